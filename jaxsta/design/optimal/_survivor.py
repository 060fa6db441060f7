"""Refine the search's candidates, and keep the best that survives replay."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...solvers._interior_point import choose
from ._certificate import Certificate, certify
from ._inspection import Inspection, inspect_plan
from ._refine import ARCS, FINISHED, POLISH, Refined, Tightening, blank, refine
from ._search import NUM_CANDIDATES, Candidates, raised
from .transcription import Task

# The coarse mesh costs up to about this fraction of the value.
_COARSE = 0.02
# A plan that misses the target is solved again with this many times the steps.
_FINER = 8
# One that oversteps a limit is solved again with the limit tightened there, so many times.
_MOST_RETRIES = 3


class Survivor(NamedTuple):
    found: Refined
    inspection: Inspection


class _Selection(NamedTuple):
    next: Int[Array, ""]
    # How often the last candidate has failed its replay; 0 to go on to the next.
    retries: Int[Array, ""]
    last: Survivor
    best: Survivor


def _tightened(last: Survivor) -> Tightening:
    layout, over = last.found.layout, last.inspection.overstep
    # The peak may move into the next interval.
    near = jnp.max(jnp.stack([jnp.roll(over, k) for k in (-1, 0, 1)]), axis=0)
    fineness = jnp.where(last.inspection.lands, layout.fineness, _FINER)
    return Tightening(fineness, layout.margins + 2 * near * last.inspection.lands)


@compiled("substeps", favour="both")
def best_survivor(
    task: Task, candidates: Candidates, mode: Array, *, substeps: int, backend: Backend
) -> tuple[Survivor, Certificate | None]:
    """Refine candidates in turn, while one might still beat the best that replays."""
    plan_at = lambda i: jax.tree.map(lambda x: x[i], candidates.plans)
    check = lambda x: inspect_plan(task, x, substeps=substeps, backend=backend)
    usual = Tightening(jnp.array(1), jnp.zeros(candidates.plans.controls.shape[1]))

    def promising(carry: _Selection) -> Array:
        may_win = candidates.value[carry.next] < raised(carry.best.found.value, _COARSE)
        return (carry.retries > 0) | (carry.next < NUM_CANDIDATES) & may_win

    def attempt(carry: _Selection) -> _Selection:
        i, retries, last, best = carry
        again = last.found.plan, jnp.where(last.found.mode == ARCS, ARCS, POLISH)
        plan, first, tightening = choose(
            retries > 0, (*again, _tightened(last)), (plan_at(i), mode, usual)
        )
        first = jnp.where(promising(carry), first, FINISHED)
        found = refine(task, plan, first, tightening, substeps, backend)
        new, better = Survivor(found, check(found)), found.value < best.found.value
        lands, passes = new.inspection.lands, new.inspection.passes
        retry = better & ~passes & (lands | (tightening.fineness == 1))
        following = jnp.where(retry & (retries < _MOST_RETRIES), retries + 1, 0)
        best = choose(better & passes, new, best)
        return _Selection(i + (retries == 0), following, new, best)

    nothing = blank(task, plan_at(0), substeps, backend)
    unchecked = jax.tree.map(jnp.zeros_like, jax.eval_shape(check, nothing))
    none = Survivor(nothing, unchecked)
    start = _Selection(jnp.array(0), jnp.array(0), none, none)
    best = lax.while_loop(promising, attempt, start).best
    return best, certify(task, *best, backend) if task.controls.is_complete else None
