"""Judge a plan by its replay: does it land, and keep to its limits between the nodes?"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import choose, segment_max, xp
from ...mechanics._scales import Scales
from ._refine import Refined
from ._rerun import Rerun, rerun
from .transcription import (
    Plan,
    Task,
    TaskCode,
    clear_of_clipping,
    gauges,
    own_limit_count,
)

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


class Inspection(NamedTuple):
    run: Rerun
    miss: Float[Array, ""]
    lands: Bool[Array, ""]
    # The most that a limit is overstepped, and the same for each of the plan's intervals
    # in the optimiser's units.
    violation: Float[Array, ""]
    overstep: Float[Array, " stages"]
    binds: Bool[Array, ""]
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


def _limits(task: Task, plan: Plan, run: Rerun) -> tuple[Array, Array, Array]:
    """Return the `violation`, `overstep` and `binds` of an inspection."""
    times, first = run.path.times, 0
    used = xp.diff(times) > 0
    # A move may begin or end on a limit without being held back by it.
    inner = (times[:-1] > plan.times[2]) & (times[1:] < plan.times[-3])
    worst, own, binds = xp.float64(0), xp.zeros(len(used)), xp.bool_(False)
    expected = gauges(task, task.gauge._replace(magnitude=task.ranges))
    whole = clear_of_clipping(task, 2 * TOLERANCE * task.dynamics.clearance)
    for quantity, limits in gauges(task, whole).items():
        usual = expected[quantity].magnitude
        values, first = (
            run.sampled.values[..., first:][..., : len(usual)],
            first + len(usual),
        )
        values = xp.where(used[:, None, None], values, values[:1])
        span = xp.maximum(xp.ptp(values, axis=(0, 1)), _LEAST_RANGE * usual)

        def peak(span: Array, limits=limits, values=values) -> Array:
            over = limits.sized(span).with_rounding(xp.zeros(())).excess(values)
            return xp.where(used, _peak(over.reshape(*over.shape[:2], -1)), -1.0)

        over = peak(span)
        counts = inner | (quantity not in ("position", "velocity", "path"))
        if quantity != "input":
            binds |= ((over > -_BINDS) & counts).any() | (over.max() > TOLERANCE / 10)
        worst, own = xp.maximum(worst, over.max()), xp.maximum(own, peak(usual))
    return worst, segment_max(own, run.rows, len(plan.controls)), binds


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
    violation, overstep, binds = _limits(task, plan, run)
    binds |= _is_constrained(task, found)
    return Inspection(run, miss.max(), lands, violation, overstep, binds, cost)
