"""Refine the search's candidates, and keep the best that survives replay."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from ..._arrays import choose, cond, placeholder, traced_once, while_loop, xp
from ._refine import ARCS, FINISHED, POLISH, Refined, Tightening, refine
from ._search import Candidates, raised
from .transcription import TaskCode
from .verification._inspection import Inspection, inspect_plan

# The coarse mesh costs up to about this fraction of the value.
_COARSE = 0.02
# It costs a polynomial no freedom. If it ranked the best to within this, its order stands.
_WELL_RANKED = 1e-3
# A plan that misses the target is solved again with this many times the steps.
_FINER = 8
# One that oversteps a limit is solved again with the limit tightened there, so many times.
_MOST_RETRIES, _SLIGHT, _THIN = 3, 0.02, 300.0


class Survivor(NamedTuple):
    found: Refined
    inspection: Inspection
    # That of `found` if it passes, and otherwise inf.
    value: Float[Array, ""]


class _Selection(NamedTuple):
    next: Int[Array, ""]
    # How often the last candidate has failed its replay; 0 to go on to the next.
    retries: Int[Array, ""]
    value: Float[Array, ""]
    last: Any
    best: Any


def _tightened(last: Survivor) -> tuple:
    (layout, mode), inspection = (last.found.layout, last.found.mode), last.inspection
    # The peak may move into the next interval.
    near = xp.stack([xp.roll(inspection.overstep, k) for k in (-1, 0, 1)]).max(axis=0)
    fineness = choose(inspection.lands, layout.fineness, xp.int64(_FINER))
    margins = layout.margins + 2 * xp.where(inspection.lands, xp.maximum(near, 0), 0.0)
    mode = xp.int64(choose(mode == ARCS, ARCS, POLISH))
    return last.found.plan, mode, Tightening(fineness, margins)


def best_survivor(code: TaskCode, candidates: Candidates, mode: Any) -> Survivor:
    """Refine candidates in turn, while one might still beat the best that replays.

    If none does, the result is the one that came nearest.
    """
    values = xp.append(candidates.value, xp.inf)
    usual = Tightening(xp.int64(1), xp.zeros(candidates.plans.controls.shape[1]))

    def fresh(i: Array) -> tuple:
        return jax.tree.map(lambda x: x[i], candidates.plans), xp.int64(mode), usual

    @traced_once
    def solved(plan: Any, mode: Array, tightening: Tightening) -> Survivor:
        found = refine(code, plan, mode, tightening)
        inspection = inspect_plan(code, found)
        return Survivor(
            found, inspection, choose(inspection.passes, found.value, xp.inf)
        )

    def promising(carry: _Selection) -> Array:
        may_win = values[carry.next] < raised(carry.value, _COARSE)
        if not code.task.controls.is_complete:
            may_win &= ~(abs(values[0] - carry.value) < _WELL_RANKED * abs(values[0]))
        return (carry.retries > 0) | may_win

    def attempt(carry: _Selection) -> _Selection:
        i, retries, value, last, best = carry
        plan, first, tightening = cond(
            retries > 0, lambda: _tightened(last), lambda: fresh(i)
        )
        new = solved(
            plan, xp.int64(choose(promising(carry), first, FINISHED)), tightening
        )
        lands, better = new.inspection.lands, new.found.value < value
        # Margins mend a slight overstep. A deep one needs a finer mesh, as does one into a
        # thin wall, which is far deeper than it seems to the solver.
        seems = new.inspection.overstep.max()
        is_slight = new.inspection.violation < xp.minimum(_SLIGHT, _THIN * seems)
        retry = (
            better
            & xp.isinf(new.value)
            & choose(lands, is_slight, tightening.fineness == 1)
        )
        following = xp.int64(choose(retry & (retries < _MOST_RETRIES), retries + 1, 0))
        is_nearest = xp.isinf(value) & ((i == 0) | better & lands)
        best = choose((new.value < value) | is_nearest, new, best)
        return _Selection(i + (retries == 0), following, best.value, new, best)

    none = placeholder(solved, *fresh(xp.int64(0)))
    start = _Selection(xp.int64(0), xp.int64(0), xp.float64(xp.inf), none, none)
    return while_loop(lambda x: (x.next == 0) | promising(x), attempt, start).best
