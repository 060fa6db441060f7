"""Dry friction is a kink of the Rayleigh function, where a velocity or a difference of them is 0.

That velocity is a *contact's* slip speed. With each contact held to one direction, its *slip*, the
function is smooth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_context
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._arguments import float_type
from ...compiler._cache import inspected, quick_jit
from ...compiler._function import Function
from ...compiler._sides import HeldSides, indicators_of
from ._dynamics import AbstractDynamics

PerContact: TypeAlias = Float[Array, " contacts"]
# The contacts are told by the formula, and so at random values: a friction of 0 may be swept.
_DRAWS = 6
# Two gradients are the same, or parallel, to this fraction.
_ALIKE = 1e-4


class FrictionKinks(NamedTuple):
    # The contact that each kink belongs to, or -1; a Stribeck curve has several for one.
    of_kink: Int[np.ndarray, " kinks"]
    # The kink whose indicator is each contact's slip speed.
    kinks: Int[np.ndarray, " contacts"]
    # Whether no friction is midway between sliding forwards and backwards.
    is_even: bool


class _Probe(NamedTuple):
    """This is how the kinks behave at one draw of the position and the parameters."""

    # Of the indicators, at two velocities. A last column has their values at rest, as the speeds
    # on a belt and on the floor are two contacts.
    gradients: Float[Array, "2 kinks coordinates+1"]
    # Whether the force differs between the two sides: on the kink, and off it.
    differs: Bool[Array, "kinks 2"]
    is_even: Bool[Array, ""]


def _parallel(gradients: Any) -> Any:
    """Give the cosine of each pair of rows if they are parallel, and else 0."""
    xp: Any = np if isinstance(gradients, np.ndarray) else jnp
    size = xp.abs(gradients).max(axis=-1, keepdims=True)
    unit = gradients / xp.where(size > 0, size, 1.0)
    apart = lambda sign: xp.abs(unit[:, None] - sign * unit[None]).max(axis=-1)
    return (size > 0) * ((apart(1) < _ALIKE) * 1.0 - (apart(-1) < _ALIKE))


@quick_jit
def _probed(draws: tuple) -> _Probe:
    def one(
        function: Function, params: PyTree, q: Array, speeds: Array, others: Array
    ) -> _Probe:
        indicators = lambda v: indicators_of(function, q, v, params)
        gradients = jax.vmap(jax.jacfwd(indicators))(speeds)
        of_speed, every = gradients[0].any(axis=1), np.ones(len(others), bool)

        def force(v: Array, own: Array, side: Any) -> Array:
            sides = jnp.where(of_speed, jnp.sign(indicators(v)), others)
            sides = jnp.where(own != 0, side * own, sides)
            held = lambda v: function(q, v, params, sides=HeldSides(every, sides))
            return jax.grad(lambda v: jnp.sum(held(v)))(v)

        def differs(k: Array, own: Array) -> Array:
            unit = gradients[0, k] / jnp.abs(gradients[0, k]).max()
            onto = lambda _, v: v - unit * indicators(v)[k] / (unit @ gradients[0, k])
            at = jnp.stack([lax.fori_loop(0, 3, onto, 0 * q), speeds[0]])
            jump = lambda v: jnp.any(force(v, own, 1.0) != force(v, own, -1.0))
            return jax.vmap(jump)(at)

        rows = jax.vmap(lambda x: jnp.column_stack([x, indicators(0 * q)]))(gradients)
        found = jax.vmap(differs)(jnp.arange(len(others)), _parallel(rows[0]))
        return _Probe(rows, found, ~force(0 * q, 1.0 * of_speed, 0.0).any())

    return jax.vmap(one)(*draws)


def _draws(function: Function, q: Array, params: PyTree, kinks: int) -> tuple:
    generator = np.random.default_rng(0)
    draw = lambda *shape: generator.uniform(0.5, 1.5, (_DRAWS, *shape)).astype(
        float_type()
    )
    signs = lambda *shape: np.sign(draw(*shape) - 1)
    numbers = jax.tree.map(lambda x: draw(*x.shape).astype(x.dtype), (function, params))
    n = len(q)
    return *numbers, draw(n) * signs(n), draw(2, n) * signs(2, n), signs(kinks)


@inspected
def _contacts(function: Function, q: Array, params: PyTree) -> FrictionKinks | None:
    count = len(indicators_of(function, q, q, params))
    if not count:
        return None
    with eval_context():
        found = jax.tree.map(np.asarray, _probed(_draws(function, q, params, count)))
    first, second = np.nan_to_num(found.gradients).swapaxes(0, 1)
    size = np.abs(first[..., :-1]).max(axis=-1)
    is_affine = (np.abs(first - second).max(axis=-1) <= _ALIKE * size).all(axis=0)
    on, off = found.differs.any(axis=0).T
    is_dry = is_affine & size.any(axis=0) & (on | ~off)
    if not is_dry.any():
        return None
    alike = np.all(
        [(_parallel(x) != 0) | ~x.any(axis=1)[:, None] for x in first], axis=0
    )
    leaders = (alike & is_dry[None]).argmax(axis=1)
    kinks = np.unique(leaders[is_dry])
    of_kink = np.where(is_dry, np.searchsorted(kinks, leaders), -1)
    return FrictionKinks(of_kink, kinks, bool(found.is_even.all()))


def contacts_of(system: AbstractDynamics, q: Array) -> FrictionKinks | None:
    function = system._functions.get("rayleigh")
    if function is None or not function.may_have_sides(q, q, system.params):
        return None
    return _contacts(function, q, system.params)


def contact_count(system: AbstractDynamics, q: Array) -> int:
    """Count the contacts that may stick. None does in a system whose slips are given."""
    contacts = None if "slip" in system._moment else contacts_of(system, q)
    return 0 if contacts is None else len(contacts.kinks)


def _indicators(system: AbstractDynamics, q: Array) -> Callable[[Array], Array]:
    return lambda v: indicators_of(
        system._functions["rayleigh"], q, v, system._values()
    )


def slip_speeds(system: AbstractDynamics, q: Array, v: Array) -> PerContact:
    contacts = contacts_of(system, q)
    return (
        jnp.zeros(0) if contacts is None else _indicators(system, q)(v)[contacts.kinks]
    )


def held_sides(system: AbstractDynamics, q: Array, slip: PerContact) -> HeldSides:
    """Hold the Rayleigh function's kinks as these slips do."""
    contacts: Any = contacts_of(system, q)
    own = np.maximum(contacts.of_kink, 0)
    side = jnp.broadcast_to(slip, contacts.kinks.shape)[own]
    follows = (contacts.of_kink >= 0) & (contacts.kinks[own] != np.arange(len(own)))
    if follows.any():
        rows = jax.jacfwd(_indicators(*lax.stop_gradient((system, q))))(
            jnp.zeros_like(q)
        )
        signs = jnp.sign(rows) * jnp.sign(rows[contacts.kinks[own]])
        side = jnp.where(follows, side * jnp.sign(signs.sum(axis=1)), side)
    return HeldSides(contacts.of_kink >= 0, side)
