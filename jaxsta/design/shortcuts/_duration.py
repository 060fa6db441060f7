"""The shortest duration at which a shape meets every limit."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._status import Status, first_failure
from ...compiler._backend import quick_jit
from ...mechanics._limits import QUANTITIES
from ...mechanics._transfer import limited, slack
from ...protocols._inverse import Shortcut
from ._branch import find_gap, with_branch
from ._feasibility import Peak, excess_at, worst_excess

# The limits that a change of duration can mend.
TIMED = tuple(quantity for quantity in QUANTITIES if quantity != "position")

# Feasible durations need not form a half-line, so all of these are tried, 3.7 % apart.
_DECADES, _PER_DECADE = (-12, 12), 64


class Shortest(NamedTuple):
    duration: Float[Array, ""]
    status: Int[Array, ""]
    # The least infeasible duration, to explain a failure.
    closest: Float[Array, ""]


def retimed(protocol: Shortcut, duration: Array) -> Shortcut:
    return with_branch(eqx.tree_at(lambda p: p.duration, protocol, duration))


def _scan(protocol: Shortcut, quantities: tuple[str, ...], durations: Array) -> Array:
    """The worst sampled excess at each duration: a lower bound on the true one."""

    def sampled(duration: Array) -> Array:
        trial = retimed(protocol, duration)
        values = jax.vmap(lambda s: excess_at(trial, quantities, s))(
            jnp.linspace(0, 1, 129)
        )
        return jnp.max(jnp.where(jnp.isnan(values), jnp.inf, values))

    return lax.map(jax.vmap(sampled), durations.reshape(-1, _PER_DECADE)).ravel()


def _true_excess(
    protocol: Shortcut, quantities: tuple[str, ...], duration: Array
) -> Peak:
    trial = retimed(protocol, duration)
    peak = worst_excess(trial, quantities)
    if trial.branch is None:
        return peak
    return peak._replace(value=jnp.where(find_gap(trial).found, jnp.inf, peak.value))


def _search(protocol: Shortcut, quantities: tuple[str, ...]) -> tuple[Shortest, Peak]:
    decades = _DECADES if protocol.duration.dtype == np.float64 else (-6, 6)
    count = (decades[1] - decades[0]) * _PER_DECADE
    durations = jnp.logspace(*decades, count)
    sampled = _scan(protocol, quantities, durations)
    # A window narrower than the scan's spacing shows as a dip that may reach zero.
    before, after = jnp.roll(sampled, 1), jnp.roll(sampled, -1)
    steepest = jnp.maximum(before, after) - sampled
    dips = (sampled <= before) & (sampled <= after) & (sampled <= steepest)
    candidates = jnp.isfinite(sampled) & ((sampled <= slack()) | dips)
    measure = lambda duration: _true_excess(protocol, quantities, duration)

    # One loop does three jobs, so that `measure` is compiled once: it tries the next
    # candidate, descends into a dip by golden section, and bisects a bracket.
    class Carry(NamedTuple):
        i: Array
        tries: Array
        low: Array
        best: Array
        high: Array
        best_value: Array
        active: Peak

    def begin(i: Array, active: Peak) -> Carry:
        later = candidates & (jnp.arange(count) >= i)
        i = jnp.where(jnp.any(later), jnp.argmax(later), count)
        low, best, high = (durations[jnp.clip(i + k, 0, count - 1)] for k in (-1, 0, 1))
        return Carry(i, jnp.array(0), low, best, high, jnp.array(jnp.inf), active)

    def unfinished(c: Carry) -> Array:
        tight = c.best - c.low <= 4 * jnp.finfo(c.best.dtype).eps * c.best
        return (c.i < count) & ~((c.best_value <= slack()) & tight)

    def probe(c: Carry) -> Carry:
        feasible = c.best_value <= slack()
        left = feasible | (c.best - c.low > c.high - c.best)
        towards = jnp.where(left, c.low, c.high) - c.best
        trial = c.best + jnp.where(feasible, 0.5, 0.382) * towards
        trial = jnp.where(c.tries == 0, c.best, trial)
        peak = measure(trial)
        better = peak.value <= jnp.where(feasible, slack(), c.best_value)
        moved = better & (c.tries > 0)
        low = jnp.where(left & ~better, trial, jnp.where(~left & moved, c.best, c.low))
        high = jnp.where(
            ~left & ~better, trial, jnp.where(left & moved, c.best, c.high)
        )
        # The limit that sets the duration is the one broken just below it.
        active = jax.tree.map(lambda x, y: jnp.where(better, x, y), c.active, peak)
        best = jnp.where(better, trial, c.best)
        value = jnp.where(better, peak.value, c.best_value)
        going = Carry(c.i, c.tries + 1, low, best, high, value, active)
        give_up = (value > slack()) & (c.tries >= jnp.where(dips[c.i], 40, 0))
        return jax.tree.map(
            lambda x, y: jnp.where(give_up, x, y), begin(c.i + 1, active), going
        )

    blank = Peak(jnp.array(0.0), jnp.array(0.0), jnp.array(0))
    end = lax.while_loop(unfinished, probe, begin(jnp.array(0), blank))
    status = first_failure(
        (end.i >= count, Status.NO_FEASIBLE_DURATION),
        (end.i == 0, Status.NO_SHORTEST_DURATION),
    )
    return Shortest(end.best, status, durations[jnp.argmin(sampled)]), end.active


@quick_jit
def shortest_duration(protocol: Shortcut) -> Shortest:
    """The duration is differentiable, through the limit that sets it."""
    quantities = limited(protocol.transfer, TIMED)
    if not quantities:
        one = jnp.ones_like(protocol.duration)
        return Shortest(one, jnp.int32(Status.NO_SHORTEST_DURATION), one)
    found, active = _search(lax.stop_gradient(protocol), quantities)

    def binding(protocol: Shortcut, duration: Array) -> Array:
        trial = retimed(protocol, duration)
        return excess_at(trial, quantities, active.share)[active.column]

    value = binding(protocol, found.duration)
    slope = jax.jacfwd(binding, 1)(lax.stop_gradient(protocol), found.duration)
    # Where the actuation gives out before any limit does, there is no such gradient.
    change = _tangent_only(
        value * jnp.where(jnp.isfinite(active.value), 1.0, jnp.nan) / slope
    )
    return found._replace(duration=found.duration - change)


@jax.custom_jvp
def _tangent_only(x: Array) -> Array:
    return jnp.zeros_like(x)


_tangent_only.defjvps(lambda tangent, *_: tangent)
