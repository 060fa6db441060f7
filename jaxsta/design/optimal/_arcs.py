"""This module takes the step from held inputs on a mesh to their bang-bang arcs."""

from typing import Any

from jaxtyping import Array, Bool

from ..._arrays import searchsorted, xp
from .transcription import Plan, TaskCode, interval_of, regrid

# An input within this fraction of its range from a limit counts as on it.
ON_LIMIT = 2e-3
# More intervals than this off the limits, in a row, are a singular or riding arc.
_LONGEST_SWITCH = 3


def _between_limits(plan: Plan) -> Bool[Array, "stages inputs"]:
    return (plan.controls > ON_LIMIT) & (plan.controls < 1 - ON_LIMIT)


def _round_to_limits(plan: Plan) -> tuple[Array, Array, Array]:
    """Return each interval's first level, last level and switching time, keeping its mean."""
    between, high = _between_limits(plan), plan.controls > 0.5

    # An interval off the limits begins at the level before it, and ends at the other one. A move
    # that opens off the limits does so on its way to the first level that it holds.
    number = xp.arange(len(high))[:, None]
    last_held = xp.maximum.accumulate(xp.where(between, -1, number))
    anchor = xp.where(last_held < 0, xp.argmin(between, axis=0), last_held)
    flips = xp.where(number > anchor, number - anchor - 1, anchor - number)
    first = xp.take_along_axis(high, anchor, axis=0) ^ (flips % 2 == 1)
    fraction = xp.where(first, plan.controls, 1 - plan.controls)
    switch = plan.times[:-1, None] + fraction * xp.diff(plan.times)[:, None]
    return first, first ^ between, switch


def _crossings(code: TaskCode, plan: Plan) -> Array:
    """Tell when each kink is crossed in each interval; the duration if it is not."""
    first, last = plan.at_both_ends(code)[1]
    crosses = first * last < 0
    fraction = first / xp.where(crosses, first - last, 1.0)
    times = plan.times[:-1, None] + fraction * xp.diff(plan.times)[:, None]
    return xp.where(crosses, times, plan.times[-1])


def bang_bang(
    code: TaskCode, plan: Plan, shortest: Any
) -> tuple[Plan, Bool[Array, ""]]:
    """Return the plan with its inputs on their limits and nodes at their switches, if it fits.

    Arcs go that are shorter than this fraction of the move.
    """
    stages, end = len(plan.controls), plan.times[-1]
    first, last, inner = _round_to_limits(plan)
    switches = xp.concatenate(
        [
            xp.where(first != last, inner, end).ravel(),
            xp.where(first[1:] != last[:-1], plan.times[1:-1, None], end).ravel(),
            _crossings(code, plan).ravel(),
        ]
    )
    most = stages // 3
    fits = xp.sum(switches < end) < most
    edges = xp.append(0.0, xp.sort(switches)[:most])
    edges = xp.sort(
        xp.where(
            xp.append(True, xp.diff(edges) > shortest * end)
            & (edges < end * (1 - shortest)),
            edges,
            end,
        )
    )
    lengths = xp.diff(edges)

    # Every arc gets one interval, and the rest are shared out by length.
    arcs = xp.cumsum(lengths > 0)
    ends = arcs + xp.round((stages - arcs[-1]) * edges[1:] / end).astype(int)
    counts, stage = xp.diff(ends, prepend=0), xp.arange(stages)
    arc = xp.minimum(searchsorted(ends, stage, "right"), most - 1)
    place = stage - (ends - counts)[arc]
    times = xp.append(edges[arc] + lengths[arc] * place / counts[arc], end)

    middle = (edges[arc] + edges[arc + 1]) / 2
    old = interval_of(plan, middle)
    levels = xp.where(middle[:, None] < inner[old], first[old], last[old])
    between = _between_limits(plan)
    runs = [
        between[i : stages - _LONGEST_SWITCH + i] for i in range(_LONGEST_SWITCH + 1)
    ]
    fits &= ~xp.any(xp.all(xp.stack(runs), axis=0))
    return regrid(code.task, plan, times)._replace(
        controls=levels.astype(end.dtype), begins_arc=place == 0
    ), fits
