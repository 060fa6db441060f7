"""A schedule changes parameters with time. Its kinks are edges, at which a step must end."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._arguments import float_type
from ...compiler._cache import inspected
from ...compiler._function import Function, call_for_tree
from ...compiler._program import Program
from ...compiler._sides import HeldSides, Sides, indicators_of
from ._dynamics import AbstractDynamics
from ._params import parameter_name, updated

# Beyond so many kinks a schedule is a table, which the adaptive solver crosses.
_MOST_KINKS = 64
# This fraction of an edge's time away from it, rounding cannot mistake the side.
_CLEAR = {"float64": 1e-11, "float32": 4e-6}
# The fractions of a run at which a schedule is looked at, which no even period divides.
_PROBES = np.arange(1, 1025) * 0.6180339887498949 % 1


def _changed(
    function: Function, t: Array, params: PyTree, sides: Sides | None
) -> PyTree:
    changes = call_for_tree(
        "schedule", functools.partial(function, sides=sides), t, params
    )
    if not isinstance(changes, dict):
        raise TypeError(
            "`schedule` must return a dict of the parameters that change, such as "
            "{'k': 1 + t}. Put what it returns in one."
        )

    def like(path: tuple, old: Array, new: Any) -> Array:
        new = jnp.asarray(new, old.dtype)
        if new.shape not in ((), old.shape):
            raise ValueError(
                f"`schedule` gives `{parameter_name(path)}` the shape {new.shape}, but it has "
                f"{old.shape}."
            )
        return jnp.broadcast_to(new, old.shape)

    return jax.tree.map_with_path(like, params, updated(params, changes, "schedule"))


@inspected
def _timed_kinks(function: Function, params: PyTree) -> Bool[np.ndarray, " kinks"]:
    """Tell which kinks have an indicator that is affine in the time, while the others are held."""
    t = jnp.zeros(())
    count = len(indicators_of(function, t, params))
    if count > _MOST_KINKS:
        return np.zeros(count, bool)
    found = np.zeros(count, bool)
    for k in range(count):

        def indicator(t: Array, params: PyTree, side: Array, k: int = k) -> Array:
            function(t, params, sides=(sides := HeldSides(found, side)))
            return sides.indicators[k]

        at = t, params, jnp.ones(count)
        code = Program(indicator, *at, values_only=True)
        inner, is_hidden = code.indicators((0,))
        is_smooth = code.reads(0) and not (len(inner) or is_hidden)
        found[k] = is_smooth and not Program(jax.jacfwd(indicator), *at).reads(0)
    return found


def scheduled(system: AbstractDynamics) -> PyTree:
    """Return the parameters at the system's moment."""
    function, params, sides = system._functions["schedule"], system.params, None
    epoch = system._time("epoch")
    if "segment" in system._moment and (held := _timed_kinks(function, params)).any():
        at = lax.stop_gradient((system._time("segment") + epoch, params))
        sides = HeldSides(held, jnp.where(indicators_of(function, *at) < 0, -1.0, 1.0))
    return _changed(function, system._time() + epoch, params, sides)


def edge_count(system: AbstractDynamics) -> int:
    """Count the edges that there is room for. A kink within another may be met twice."""
    if not system._has("schedule"):
        return 0
    kinks = int(_timed_kinks(system._functions["schedule"], system.params).sum())
    return max(2 * kinks - 1, 0)


def just_after(t: Array) -> Array:
    return t + _CLEAR[t.dtype.name] * jnp.abs(t) + jnp.finfo(t.dtype).tiny ** 0.5


def just_before(t: Array) -> Array:
    return t * (1 - _CLEAR[t.dtype.name])


def schedule_edges(system: AbstractDynamics) -> Float[Array, " edges"]:
    """Return the times after 0 at which the schedule has a kink or a jump, padded with inf."""
    if not (count := edge_count(system)):
        return jnp.zeros(0)
    function, params = system._functions["schedule"], system.params
    held, epoch = _timed_kinks(function, params), system._time("epoch")

    def following(last: Array, _: None) -> tuple[Array, Array]:
        t = just_after(lax.stop_gradient(jnp.where(jnp.isinf(last), 0.0, last)))
        own = lambda t: indicators_of(function, t, params)[held]
        value, slope = jax.jvp(own, (t,), (jnp.ones_like(t),))
        is_ahead = (jnp.sign(value) * jnp.sign(slope) < 0) & jnp.isfinite(value + last)
        wait = jnp.where(is_ahead, value, 0.0) / jnp.where(is_ahead, slope, 1.0)
        roots = jnp.where(is_ahead, t - wait, jnp.inf)
        first = roots[roots.argmin()]
        return first, first

    return lax.scan(following, epoch, length=count)[1] - epoch


def schedule_rate(system: AbstractDynamics, duration: Array) -> Float[Array, ""]:
    """Estimate the angular frequency of a schedule, from the total variation over its range.

    That of its slope shows a small quick ripple on a large slow change.
    """
    if not system._has("schedule"):
        return jnp.zeros(())
    system, duration = lax.stop_gradient((system, duration))
    flat = lambda x: jnp.concatenate([y.ravel() for y in jax.tree.leaves(x)])
    value = lambda s: flat(system._at(time=s * duration)._values())
    slope = jax.jacfwd(value)
    at = lambda s: jnp.stack([value(s), slope(s), jax.jacfwd(slope)(s)])
    table = jnp.nan_to_num(
        jax.vmap(at)(_PROBES.astype(float_type())), posinf=0, neginf=0
    )
    ranges, variations = (
        jnp.ptp(table[:, :2], axis=0),
        jnp.abs(table[:, 1:]).mean(axis=0),
    )
    radians = jnp.pi * jnp.where(ranges > 0, variations / ranges, 0.0).max()
    return radians / duration
