"""Judge a plan by its replay: does it land, and keep to its limits between the nodes?"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ...._arrays import choose, segment_max, xp
from ....mechanics._allowance import Gauge
from ....mechanics._scales import Scales
from .._refine import Refined
from ..transcription import (
    Plan,
    Task,
    TaskCode,
    clear_of_clipping,
    gauges,
    own_limit_count,
)
from ._obstacles import Summit
from ._rerun import Rerun, rerun

# The fraction of the motion's range by which a replay may miss, or of a limit's size overstep.
TOLERANCE = 1e-6
# A coordinate that hardly moves counts as having this fraction of its natural range.
_STILL = 1e-2
# A limit with no size of its own gets at least this fraction of the expected range.
_LEAST_RANGE = 0.05
# The ulps of a state that a replay may lose, for a short move far from the origin.
_ROUNDING = 1e3
# A limit this near, as a fraction of its size, binds.
_BINDS = 1e-4
# So does one whose multiplier is this many times its slack.
_ACTIVE = 100.0
# A path's size at a peak is at least this fraction of its size over the move.
_FINEST = 1e-16
_OF_THE_STATE = "position", "velocity", "path"


class Inspection(NamedTuple):
    run: Rerun
    miss: Float[Array, ""]
    lands: Bool[Array, ""]
    # The most that a limit is overstepped, and the same for each of the plan's intervals
    # in the optimiser's units.
    violation: Float[Array, ""]
    overstep: Float[Array, " stages"]
    binds: Bool[Array, ""]
    # How far each interval of the replay keeps, in the mean, from the nearest limit.
    idle: Float[Array, " intervals"]
    cost: Float[Array, ""]

    @property
    def passes(self) -> Bool[Array, ""]:
        return self.lands & (self.violation <= TOLERANCE) & xp.isfinite(self.cost)


def _peak(over: Float[Array, "intervals points limits"]) -> Float[Array, " intervals"]:
    """Return the highest that parabolas through each three points rise."""
    before, middle, after = over[:, :-2], over[:, 1:-1], over[:, 2:]
    slope, curvature = (after - before) / 2, 2 * middle - before - after
    inside = xp.abs(slope) < curvature
    rise = xp.where(inside, slope**2 / xp.where(inside, 2 * curvature, 1.0), 0.0)
    return xp.maximum((middle + rise).max(axis=(1, 2)), over.max(axis=(1, 2)))


class _Excess(NamedTuple):
    """This tells how far one quantity is beyond its limits, in each interval of a replay."""

    # As a fraction of the limit's size, at each point and at the most.
    at_points: Float[Array, "intervals points"]
    peak: Float[Array, " intervals"]
    # The same in the optimiser's units.
    for_solver: Float[Array, " intervals"]


def _excess(limits: Gauge, usual: Array, values: Array, top: Summit | None) -> _Excess:
    span = xp.maximum(xp.ptp(values, axis=(0, 1)), _LEAST_RANGE * usual)
    sized = [limits.sized(x).with_rounding(xp.zeros(())) for x in (span, usual)]
    over = [x.excess(values).reshape(*values.shape[:2], -1) for x in sized]
    peaks = [_peak(x) for x in over]
    if top is not None:
        size = xp.clip(top.size, _FINEST * sized[0].size[1], sized[0].size[1])
        found = (top.value / x for x in (size, sized[1].size[1]))
        # Beside a thin wall, parabolas rise where the limit does not.
        peaks = [
            xp.maximum(x.max(axis=1), y.max(axis=(1, 2))) for x, y in zip(found, over)
        ]
    return _Excess(over[0].max(axis=2), *peaks)


def _excesses(task: Task, run: Rerun) -> dict[str, _Excess]:
    used, found, first = xp.diff(run.path.times) > 0, {}, 0
    whole = clear_of_clipping(task, 2 * TOLERANCE * task.dynamics.clearance)
    for (quantity, limits), count in zip(gauges(task, whole).items(), task.channels):
        own, first = slice(first, first + count), first + count
        values = run.sampled.values[..., own]
        values = xp.where(used[:, None, None], values, values[:1])
        top = run.sampled.summit if quantity == "path" else None
        at_points, *peaks = _excess(limits, task.ranges[own], values, top)
        found[quantity] = _Excess(at_points, *(xp.where(used, x, -1.0) for x in peaks))
    return found


def _binds(plan: Plan, run: Rerun, excesses: dict[str, _Excess]) -> Bool[Array, ""]:
    # A move may begin or end on a limit without being held back by it.
    inner = (run.path.times[:-1] > plan.times[2]) & (
        run.path.times[1:] < plan.times[-3]
    )
    binds = xp.bool_(False)
    for quantity, (_, over, _) in excesses.items():
        counts = inner | (quantity not in _OF_THE_STATE)
        if quantity != "input":
            binds |= ((over > -_BINDS) & counts).any() | (over.max() > TOLERANCE / 10)
    return binds


def _idle(
    task: Task, run: Rerun, excesses: dict[str, _Excess]
) -> Float[Array, " intervals"]:
    (low, high), u = task.input_bounds, run.sampled.input
    room = xp.nan_to_num(xp.minimum(u - low, high - u) / (high - low) * 2, nan=1.0)
    rooms = [-x.at_points for name, x in excesses.items() if name != "position"]
    return xp.clip(xp.stack([room.min(axis=2), *rooms]).min(axis=0), 0, 1).mean(axis=1)


def _is_constrained(task: Task, found: Refined) -> Bool[Array, ""]:
    """Tell whether a limit holds the optimiser back, which keeps a little clear of a corner."""
    if not task.quantities:
        return xp.bool_(False)
    inner, solution = np.s_[2:-2, own_limit_count(task) :], found.solution
    return (solution.multipliers[inner] > _ACTIVE * solution.slacks[inner]).any()


def _lands(miss: Array, states: Array, least_range: Array) -> Bool[Array, ""]:
    """Tell whether the `miss` is small beside the motion's range."""
    size = xp.maximum(xp.ptp(states, axis=0), least_range)
    allowed = xp.clip(TOLERANCE, TOLERANCE / 10 * size, TOLERANCE * size)
    rounding = _ROUNDING * np.finfo(miss.dtype).eps * xp.abs(states).max(axis=0)
    return (miss <= allowed + rounding).all()


def _is_insensitive(slopes: Array, unit: Array) -> Bool[Array, ""]:
    size = xp.maximum(xp.abs(slopes).max(axis=0), unit)
    return (xp.abs(slopes[-1]) <= TOLERANCE * size).all()


def inspect_plan(code: TaskCode, found: Refined) -> Inspection:
    task, plan = code.task, found.plan
    natural = Scales(task.scales.length, found.units.time).state.reshape(2, -1)
    least_range = _STILL * natural
    planned = xp.maximum(xp.ptp(task.motion(plan.states)[:, 0], axis=0), least_range)
    # A plan that misses the constraints is not worth a replay.
    times = choose(xp.isfinite(found.value), plan.times, xp.zeros_like(plan.times))
    run = rerun(code, plan._replace(times=times), planned)
    states = xp.stack([run.path.position, run.path.velocity], axis=1)
    miss = xp.abs(states[-1] - task.ends[1]) + task.dynamics.drift(run.nodes)
    lands = _lands(miss, states, least_range) & _is_insensitive(
        run.nodes.extra, least_range
    )
    lengths = xp.diff(run.path.times)
    cost = xp.where(lengths > 0, run.sampled.cost, 0.0) @ lengths
    excesses, none = _excesses(task, run), xp.full(len(lengths), -1.0)
    violation = xp.stack([none + 1, *(x.peak for x in excesses.values())]).max()
    overstep = xp.stack([none, *(x.for_solver for x in excesses.values())]).max(axis=0)
    return Inspection(
        run,
        miss.max(),
        lands,
        violation,
        segment_max(overstep, run.rows, len(plan.controls), -1.0),
        _binds(plan, run, excesses) | _is_constrained(task, found),
        _idle(task, run, excesses),
        cost,
    )
