"""This module provides the shortest duration at which a shape meets every limit."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics import tree_where
from ..._status import Status, first_failure
from ...compiler._cache import quick_jit
from ...mechanics._allowance import Gauge, gauge, slack
from ...mechanics._equations import inertia
from ...mechanics._transfer import (
    Transfer,
    bounds,
    end_states,
    holding_inputs,
    limited,
    may_move,
)
from ...protocols._inverse import Shortcut
from ._branch import find_impasse, with_branch
from ._feasibility import values_at, worst_excess
from ._maxima import Maximum

# Feasible durations need not form a half-line, so all are tried over this many decades,
# 3.7 % apart. A first scan, of as many durations, finds where those decades should lie.
_DECADES, _PER_DECADE = 12, 64
_COUNT = _DECADES * _PER_DECADE
# Points of the move at which a scan looks. The durations that it passes are checked fully.
_SAMPLES = 129
# Where samples are dear, the first scan takes one duration in so many. The second skips those
# between two whose excess is this many times the least, and the limit.
_SPARSE, _HOPELESS = 8, 100.0
_GOLDEN_SECTION = 0.382
# Golden sections of a dip, which narrow it to 1e-9 of the duration.
_MOST_SECTIONS = 40
# Steps of false position, which end a smooth search; bisection takes over from them.
_MOST_SECANTS = 16
# An excess this near to the slack is on it, to rounding.
_ON_THE_SLACK = 1e-15
# Where the actuation gives out, only bisection helps. It stops at this fraction of the duration.
_BY_HALVING = 1e-9


class Shortest(NamedTuple):
    duration: Float[Array, ""]
    status: Int[Array, ""]
    # The least infeasible duration, to explain a failure.
    closest: Float[Array, ""]


def _timed(transfer: Transfer) -> tuple[str, ...]:
    """Return the limits that a change of duration can mend."""
    return tuple(x for x in limited(transfer) if x != "position" or may_move(transfer))


def retimed(protocol: Shortcut, duration: Array, **options: Any) -> Shortcut:
    return with_branch(eqx.tree_at(lambda p: p.duration, protocol, duration), **options)


class _Scan(NamedTuple):
    durations: Float[Array, " count"]
    # The worst sampled excess at each: a lower bound on the true one.
    excess: Float[Array, " count"]

    def dips(self) -> Bool[Array, " count"]:
        """Find the dips: a window narrower than the scan's spacing shows as a dip that may reach
        zero.
        """
        before, after = jnp.roll(self.excess, 1), jnp.roll(self.excess, -1)
        steepest = jnp.maximum(before, after) - self.excess
        return (self.excess <= jnp.minimum(before, after)) & (self.excess <= steepest)


def _widest_range(protocol: Shortcut) -> Float[Array, " 2"]:
    """Return the logarithms of the durations between which no cube, and no force, is lost."""
    transfer, floats = protocol.transfer, jnp.finfo(protocol.duration.dtype)
    most = 0.3 * np.log10(float(floats.max))
    impulse = jnp.log10(inertia(transfer.system, transfer.start))
    speed = jnp.abs(end_states(transfer)[:, 1]).max(axis=0)
    impulse += jnp.log10(jnp.maximum(jnp.abs(transfer.target - transfer.start), speed))
    longest = (impulse.max() - np.log10(float(floats.tiny / floats.eps))) / 2
    return jnp.array([-most, jnp.clip(longest, _DECADES - most, most)], floats.dtype)


def _may_pass(logs: Array, excess: Array, closer: Array) -> Bool[Array, " count"]:
    """Tell which of the `closer` logarithms of durations a sparse scan does not rule out."""
    logs, excess = logs[::_SPARSE], excess[::_SPARSE]
    hopeless = jnp.isfinite(excess) & (excess > _HOPELESS * jnp.fmax(excess.min(), 1))
    return jnp.interp(closer, logs, 1.0 * ~hopeless) > 0


def _scan(
    protocol: Shortcut, at: Callable, quantities: tuple[str, ...], limits: Gauge
) -> _Scan:
    # The search for spare inputs needs no closer seeds, and under `vmap` would wait for the
    # duration that is the hardest.
    has_spare = protocol.transfer.num_inputs > protocol.transfer.num_coordinates

    def sampled(duration: Array) -> Array:
        trial = at(duration, **({"points": _SAMPLES} if has_spare else {}))
        values = jax.vmap(lambda s: values_at(trial, s, quantities=quantities))(
            jnp.linspace(0, 1, _SAMPLES)
        )
        excess = jax.vmap(limits.fitted(values).excess)(values)
        return jnp.max(jnp.where(jnp.isnan(excess), jnp.inf, excess))

    def if_wanted(row: tuple[Array, Array]) -> Array:
        return lax.cond(row[1], sampled, lambda x: x + jnp.inf, row[0])

    def narrow(rows: tuple[Array, Array], _: None) -> tuple[tuple, _Scan]:
        logs, wanted = rows
        if has_spare:
            excess = lax.map(if_wanted, (10**logs, wanted))
        else:
            excess = lax.map(sampled, 10**logs, batch_size=_PER_DECADE)
        # Up to the first feasible duration, or else about where the excess levels off.
        feasible, level = excess <= slack(), excess <= 2 * excess.min()
        last = jnp.where(
            feasible.any(),
            logs[feasible.argmax()] + 1,
            logs[level.argmax()] + _DECADES / 2,
        )
        last = jnp.clip(last, widest[0] + _DECADES, widest[1])
        closer = jnp.linspace(last - _DECADES, last, _COUNT)
        wanted = _may_pass(logs, excess, closer) if has_spare else wanted
        return (closer, wanted), _Scan(10**logs, excess)

    widest = _widest_range(protocol)
    first = jnp.linspace(widest[0], widest[1], _COUNT), np.arange(_COUNT) % _SPARSE == 0
    return jax.tree.map(lambda x: x[-1], lax.scan(narrow, first, length=2)[1])


class _Bracket(NamedTuple):
    """This is the search about the scan's duration number `i`."""

    i: Array
    tries: Array
    low: Array
    best: Array
    high: Array
    best_excess: Array
    # The limit that sets the duration is the one broken just below it.
    active: Maximum
    # How far `low` is over the slack and `best` under it, as false position weighs them.
    weights: Float[Array, " 2"]
    # How fast the excess fell between the last two values of `low`; 0 until there are two.
    fall: Array


def _next_candidate(scan: _Scan, i: Array, active: Maximum) -> _Bracket:
    later = jnp.isfinite(scan.excess) & ((scan.excess <= slack()) | scan.dips())
    later &= jnp.arange(_COUNT) >= i
    i = jnp.where(jnp.any(later), jnp.argmax(later), _COUNT)
    low, best, high = (
        scan.durations[jnp.clip(i + k, 0, _COUNT - 1)] for k in (-1, 0, 1)
    )
    unknown = jnp.array([jnp.inf, 0.0])
    rest = unknown[0], active, unknown, unknown[1]
    return _Bracket(i, jnp.array(0), low, best, high, *rest)


def _unfinished(c: _Bracket) -> Array:
    tight = c.best - c.low <= 4 * jnp.finfo(c.best.dtype).eps * c.best
    tight |= (c.best_excess >= slack() - _ON_THE_SLACK) & jnp.isfinite(c.weights[0])
    tight |= jnp.isinf(c.active.height) & (c.best - c.low <= _BY_HALVING * c.best)
    return (c.i < _COUNT) & ~((c.best_excess <= slack()) & tight)


def _reweighted(weights: Array, better: Array, new: Array) -> Float[Array, " 2"]:
    """Apply Anderson and Björck's rule, which keeps one end of a bracket from standing still."""
    replaced = jnp.array([~better, better])
    factor = 1 - new / jnp.where(better, weights[1], weights[0])
    return jnp.where(replaced, new, weights * jnp.where(factor > 0, factor, 0.5))


def _probe(scan: _Scan, measure: Callable, c: _Bracket) -> _Bracket:
    """Try a candidate, descend into a dip, or close in: `measure` is compiled once for all."""
    feasible = c.best_excess <= slack()
    left = feasible | (c.best - c.low > c.high - c.best)
    towards = jnp.where(left, c.low, c.high) - c.best
    # An input that rests on a limit hides how much room there is, so the secant comes from below.
    from_below = 1 + (c.active.height - slack() / 2) / c.fall / towards
    rests = jnp.abs(c.best_excess) < slack() / 4
    fraction = jnp.where(rests, from_below, c.weights[1] / c.weights.sum())
    fraction = jnp.where(
        (fraction > 0) & (fraction < 1) & (c.tries <= _MOST_SECANTS), fraction, 0.5
    )
    trial = c.best + jnp.where(feasible, fraction, _GOLDEN_SECTION) * towards
    trial = jnp.where(c.tries == 0, c.best, trial)
    peak = measure(trial)
    better = peak.height <= jnp.where(feasible, slack(), c.best_excess)
    moved = better & (c.tries > 0)
    low = jnp.where(left & ~better, trial, jnp.where(~left & moved, c.best, c.low))
    high = jnp.where(~left & ~better, trial, jnp.where(left & moved, c.best, c.high))
    active = tree_where(better, c.active, peak)
    best = jnp.where(better, trial, c.best)
    excess = jnp.where(better, peak.height, c.best_excess)
    weights = _reweighted(c.weights, better, jnp.abs(peak.height - slack()))
    weights = jnp.where(feasible, weights, jnp.array([jnp.inf, slack() - excess]))
    has_two = feasible & ~better & jnp.isfinite(c.weights[0])
    fall = jnp.where(has_two, (c.active.height - peak.height) / (trial - c.low), c.fall)
    going = _Bracket(c.i, c.tries + 1, low, best, high, excess, active, weights, fall)
    give_up = (excess > slack()) & (
        c.tries >= jnp.where(scan.dips()[c.i], _MOST_SECTIONS, 0)
    )
    following = _next_candidate(scan, c.i + 1, active)
    return tree_where(give_up, following, going)


def _search(
    protocol: Shortcut, quantities: tuple[str, ...]
) -> tuple[Shortest, Maximum]:
    limits = gauge(protocol.transfer, quantities)
    at = functools.partial(
        retimed, protocol, holding=holding_inputs(protocol.transfer)[0]
    )
    scan = _scan(protocol, at, quantities, limits)

    def measure(duration: Array) -> Maximum:
        trial = at(duration)
        peak = worst_excess(trial, quantities, limits)
        if trial.branch is None:
            return peak
        return peak._replace(
            height=jnp.where(find_impasse(trial).found, jnp.inf, peak.height)
        )

    zero = jnp.zeros(())
    blank = Maximum(zero, zero, jnp.array(0), jnp.zeros_like(limits.magnitude), zero)
    first = _next_candidate(scan, jnp.array(0), blank)
    end = lax.while_loop(_unfinished, lambda c: _probe(scan, measure, c), first)
    status = first_failure(
        (end.i >= _COUNT, Status.NO_FEASIBLE_DURATION),
        (end.i == 0, Status.NO_SHORTEST_DURATION),
    )
    closest = scan.durations[jnp.argmax(scan.excess <= 1.001 * scan.excess.min())]
    return Shortest(end.best, status, closest), end.active


@quick_jit
def shortest_duration(protocol: Shortcut) -> Shortest:
    """Find the shortest duration. It is differentiable, through the limit that sets it."""
    quantities = _timed(protocol.transfer)
    if not quantities:
        one = jnp.ones_like(protocol.duration)
        return Shortest(one, jnp.int32(Status.NO_SHORTEST_DURATION), one)
    found, active = _search(lax.stop_gradient(protocol), quantities)
    return found._replace(
        duration=_set_by_a_limit(quantities, protocol, found.duration, active)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _set_by_a_limit(
    quantities: tuple[str, ...], protocol: Shortcut, duration: Array, active: Maximum
) -> Array:
    """Return the duration, which changes with the protocol so that the `active` limit stays met."""
    return duration


@_set_by_a_limit.defjvp
def _(
    quantities: tuple[str, ...], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    protocol, duration, active = primals

    def beyond(protocol: Shortcut, duration: Array) -> Array:
        values = values_at(retimed(protocol, duration), active.s, quantities=quantities)
        limits = jnp.hstack(
            [jnp.stack(bounds(protocol.transfer, x)) for x in quantities]
        )
        return (values[None] - limits).ravel()[active.column]

    change = jax.jvp(lambda x: beyond(x, duration), (protocol,), tangents[:1])[1]
    # In the duration's logarithm, which keeps the slope in range in any units.
    slope = jax.jacfwd(lambda x: beyond(protocol, x * duration))(
        jnp.ones_like(duration)
    )
    # Where the actuation gives out before any limit does, there is no such gradient.
    rate = jnp.where(jnp.isfinite(active.height), -duration, jnp.nan)
    return duration, rate * (change / slope)
