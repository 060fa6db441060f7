"""This module has a system's hard stops: its gaps, their restitution, and the checks on both."""

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arguments import as_floats, check_channels, has_tracer, known_value
from .._numerics import rounding_of
from .._report import numbers
from ..compiler._cache import if_known, inspected, quick_jit
from ..compiler._function import call_traced
from ..compiler._program import Program
from ..compiler._sides import Sides
from ._equations import Vector, along_motion, inertia, mass_matrix
from .model._dynamics import AbstractDynamics

PerGap: TypeAlias = Float[Array, " gaps"]


def as_restitution(value: Any) -> Array:
    array = as_floats("restitution", value)
    if array.ndim > 1:
        raise ValueError(
            "`restitution` must be a number, one for each gap, or a function of `p`, but "
            f"has shape {array.shape}."
        )
    _check_range(array)
    return array


def _in_range(restitution: Any) -> Any:
    return (restitution >= 0) & (restitution <= 1)


def _check_range(restitution: Array) -> None:
    if not has_tracer(restitution) and not _in_range(np.asarray(restitution)).all():
        raise ValueError(
            f"`restitution` must lie in [0, 1], but is {numbers(restitution)}. Give the "
            "speed after an impact as a fraction of that before it: 0 for none, 1 for no loss."
        )


def gaps(system: AbstractDynamics, q: Vector) -> PerGap:
    function = functools.partial(system._functions["gaps"], sides=Sides())
    values = call_traced("gaps", function, q, system._values())
    if not jnp.issubdtype(values.dtype, jnp.floating) or not values.size:
        raise TypeError(
            "`gaps` must return real numbers that stay at or above 0, but returned "
            f"{values.dtype} of shape {values.shape}. Write x > y as x - y."
        )
    # A stop may lie at infinity, but sums and products of its gap must stay finite.
    values, far = values.ravel().astype(q.dtype), jnp.finfo(q.dtype).max ** 0.25
    return jnp.where(values > far, far, values)


def gaps_and_rates(
    system: AbstractDynamics, q: Vector, v: Vector
) -> tuple[PerGap, PerGap]:
    return along_motion(gaps, system, q, v)


def gap_count(system: AbstractDynamics, q: Vector) -> int:
    if not system._has("gaps"):
        return 0
    return jax.eval_shape(functools.partial(gaps, system), q).size


def restitutions(system: AbstractDynamics, q: Vector) -> PerGap:
    given: Any = system._restitution
    values = system._call("restitution") if system._has("restitution") else given
    check_channels("restitution", values.shape, count := gap_count(system, q), "gap")
    return jnp.full(count, values, q.dtype)


@quick_jit
def stop_responses(
    system: AbstractDynamics, q: Float[Array, "probes coordinates"]
) -> Array:
    """Give what files know the stops by: a row of the gaps and their restitutions for each `q`."""
    if not system._has("gaps"):
        return q[:, :0]
    return jax.vmap(lambda q: jnp.append(gaps(system, q), restitutions(system, q)))(q)


def _is_clear(system: AbstractDynamics, q: Vector) -> Bool[Array, " gaps"]:
    terms = jnp.abs(jax.jacfwd(gaps, 1)(system, q)) @ jnp.abs(q)
    return gaps(system, q) >= -rounding_of(q.dtype) * terms


def may_start(system: AbstractDynamics, q: Vector) -> Bool[Array, ""]:
    """Tell whether `q` is clear of any stops, whose restitutions are possible."""
    if not system._has("gaps"):
        return jnp.array(True)
    return jnp.all(_is_clear(system, q) & _in_range(restitutions(system, q)))


@quick_jit
def _at(system: AbstractDynamics, q: Vector) -> tuple[Array, Array, Array]:
    return gaps(system, q), _is_clear(system, q), restitutions(system, q)


@inspected
def _mass_may_vary(system: AbstractDynamics, q: Vector) -> bool:
    return Program(mass_matrix, system, q, q).reads(2)


@quick_jit
def _mass_varies(system: AbstractDynamics, q: Vector) -> Bool[Array, ""]:
    """Tell whether the mass depends on the speed, whose units are unknown, at any size of that."""
    speeds = jnp.outer(jnp.logspace(-10, 10, 21), jnp.linspace(1, 2, len(q)))
    masses = jax.vmap(lambda v: jnp.diag(mass_matrix(system, q, v)))(speeds)
    return jnp.any(jnp.abs(masses / inertia(system, q)[None] - 1) > 1e-3)


def check_impulses(system: AbstractDynamics, q: Vector) -> None:
    """Refuse stops on a system whose impacts the mass matrix does not decide."""
    if system._has("gaps") and _mass_may_vary(system, q):
        if known_value(if_known(_mass_varies, system, q)):
            raise ValueError(
                "`gaps` needs a `lagrangian` that is quadratic in the velocities, or impacts would "
                "not keep the energy. Make each stop a steep potential, or a `path` of sta.Limits."
            )


def check_stops(system: AbstractDynamics, q: Vector, what: str, fix: str) -> None:
    """Raise where `may_start` is known to be False. `what` names the position."""
    if not system._has("gaps") or has_tracer(found := _at(system, q)):
        return
    values, is_clear, restitution = map(np.asarray, found)
    _check_range(restitution)  # pyright: ignore[reportArgumentType]
    for i in np.flatnonzero(~is_clear):
        raise ValueError(
            f"{what}, {numbers(q)}, lies inside a stop: entry {i} of `gaps` is "
            f"{values[i]:.6g} there, and must be at least 0. {fix}"
        )
