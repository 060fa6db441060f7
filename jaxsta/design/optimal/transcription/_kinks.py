"""This module provides kinks at which a force, or a cost's slope, jumps: dry friction, or fuel as
|u|.

The solver first rounds them off. It then holds each interval on one side, and moves a
node onto every crossing.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ...._arguments import known_value, on_device
from ....compiler._cache import compiled, inspected
from ....compiler._function import Function
from ....compiler._sides import Sides, indicators_of
from ....mechanics._system import System
from ....mechanics._transfer import Transfer, holding_inputs
from ....mechanics.model._dynamics import AbstractWrapper

# The role of each function that has such kinks, and how many.
Kinks: TypeAlias = tuple[tuple[str, int], ...]

_ROLES = ("lagrangian", "rayleigh", "actuation", "cost")
# A step of less than this fraction of a force is rounding.
_LEAST_JUMP = 1e-6
_NEWTON_STEPS = 8


def arguments_of(role: str, q: Any, v: Any, u: Any) -> tuple:
    return {"actuation": (q, u), "cost": (q, v, u)}.get(role, (q, v))


def _all_arguments(function: Function, role: str, state: Any, p: PyTree) -> tuple:
    q, v, u = state
    named = {"v": v, "rate": u}
    return (
        *arguments_of(role, q, v, u),
        p,
        *map(named.get, getattr(function, "keywords", ())),
    )


def of_the_motion(kinks: Kinks) -> np.ndarray:
    """Tell which of the kinks cannot depend on the input."""
    return np.concatenate([np.full(n, role in _ROLES[:2]) for role, n in kinks])


def by_role(kinks: Kinks, side: Array, width: Array) -> dict[str, tuple[Array, Array]]:
    found, first = {}, 0
    for role, count in kinks:
        found[role] = side[first : first + count], width[first : first + count]
        first += count
    return found


def with_sides(sides: dict | None, role: str) -> Sides | None:
    return Sides(*sides[role]) if sides and role in sides else None


class Sided(AbstractWrapper):
    """This is a system whose kinks are held or rounded off, as `sides` says for each role."""

    system: System
    sides: dict[str, tuple[Array, Array]]

    def _call(self, role: str, *args: Array, sides: Sides | None = None) -> Array:
        return self.system._call(
            role, *args, sides=with_sides(self.sides, role) or sides
        )


@inspected
def _count(function: Function, *arguments: Any) -> int:
    return len(indicators_of(function, *arguments))


@compiled("role", favour="compile")
def _jumps(function: Function, transfer: Transfer, *, role: str) -> Bool[Array, ""]:
    """Tell whether the force differs between the two sides of any of the function's kinks.

    A pole, as in a repulsion of 1 / |x|, is never crossed.
    """
    n, params = transfer.num_coordinates, transfer.system.params
    travel, holding = transfer.target - transfer.start, holding_inputs(transfer)[0]
    size = jnp.where(travel != 0, jnp.abs(travel), jnp.abs(travel).max())
    unit = jnp.concatenate([size, size, jnp.abs(holding).max(axis=0)])
    unit = jnp.where(unit > 0, unit, 1.0)
    origin = jnp.zeros_like(unit).at[:n].set(transfer.start)
    at = lambda x: _all_arguments(
        function, role, jnp.split(origin + unit * x, [n, 2 * n]), params
    )
    indicators = lambda x: indicators_of(function, *at(x))
    anywhere = jnp.linspace(0.31, 0.73, len(unit))

    def force(x: Array, side: Array) -> Array:
        value = lambda x: function(*at(x), sides=Sides(side, jnp.ones_like(side)))
        return (
            value(x) if role == "actuation" else jax.grad(lambda x: value(x).sum())(x)
        )

    def step_at(kink: Array) -> Array:
        def towards(_: int, x: Array) -> Array:
            indicator, slope = jax.value_and_grad(lambda x: indicators(x) @ kink)(x)
            return x - indicator * slope / (slope @ slope)

        x = lax.fori_loop(0, _NEWTON_STEPS, towards, anywhere)
        side = jnp.where(indicators(x) < 0, -1.0, 1.0)
        step = jnp.abs(force(x, side) - force(x, side * (1 - 2 * kink)))
        usual = jnp.abs(force(anywhere, jnp.where(indicators(anywhere) < 0, -1.0, 1.0)))
        reached = jnp.abs(indicators(x) @ kink) <= _LEAST_JUMP**2 * jnp.abs(
            indicators(anywhere) @ kink
        )
        is_pole = (
            ~jnp.all(jnp.abs(force(x, side)) * _LEAST_JUMP**2 <= usual.max())
            & usual.any()
        )
        return reached & ~is_pole & jnp.any(step > _LEAST_JUMP * usual.max())

    return jax.vmap(step_at)(jnp.eye(len(indicators(anywhere)))).any()


def known_or_ones(tree: PyTree) -> PyTree:
    def stand_in(x: Array) -> Array:
        value = known_value(x)
        return on_device(jnp.ones(x.shape) if value is None else value)

    return jax.tree.map(stand_in, tree)


def find_kinks(transfer: Transfer, cost: Function | None) -> Kinks:
    """Find the kinks. Where values are traced, the functions are tried with ones in their place."""
    functions: dict = transfer.system._functions | {"cost": cost}
    q = transfer.start
    u = jax.ShapeDtypeStruct((transfer.num_inputs,), q.dtype)
    found = []
    for role in _ROLES:
        is_held = role == "rayleigh" and "slip" in transfer.system._moment
        if (function := functions.get(role)) is None or is_held:
            continue
        count = _count(
            function, *_all_arguments(function, role, (q, q, u), transfer.system.params)
        )
        with jax.ensure_compile_time_eval():
            if count and _jumps(*known_or_ones((function, transfer)), role=role):
                found.append((role, count))
    return tuple(found)
