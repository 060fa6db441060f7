"""This module is the solver's global part: many starts on a coarse mesh."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import choose, collect, mapped, put, xp
from ...solvers._driver import on_cores
from ...solvers._interior_point import minimise
from .._starts import BATCH, FEW_COORDINATES, start_patterns
from .starts._first_guess import first_plan
from .transcription import Layout, Plan, Shooting, Task, TaskCode, Units, evenly

# The search ends early once this many starts have found the best optimum so far.
_AGREEING = 6
NUM_CANDIDATES = 4
# A start creeps along a flat valley if a dozen iterations gain less than this fraction.
_STAGNATION = 2e-4
# Two answers are one if their values differ by less than the first fraction; or by the second, and
# their paths by less than the third of the natural length.
_SAME, _NEAR, _SAME_PATH = 1e-4, 3e-3, 0.1
# So many batches of hopeless starts mean that the mesh or its steps are too coarse.
_PATIENCE = 2
# A start's defects, in natural units. One between these is refined only if no other
# survives, so it is ranked as if it had this many times the typical cost.
_NEARLY_FEASIBLE, _HOPELESS, _LAST_RESORT = 0.03, 0.5, 1e6
# The damping and the iterations for a seed.
FROM_A_SEED = 10.0, 120


class Start(NamedTuple):
    stretch: Any
    coefficients: Any
    lm_factor: Any
    iterations: Any


def _starts(count: int, coordinates: int) -> Start:
    stretch, coefficients = start_patterns(count, coordinates)
    batch = np.arange(count) // BATCH
    if coordinates <= FEW_COORDINATES:
        # Bold steps suit arms; swing-ups need cautious ones, or the duration collapses.
        lm_factor, iterations = 10.0 * (batch % 2), np.where(batch == 0, 50, 120)
        return Start(stretch, coefficients, lm_factor, iterations)
    # A long chain whips about under bold steps, or when all of its links swing wide.
    lm_factor = np.resize([10.0, 10.0, 30.0, 30.0, 100.0], count)
    narrowed = coefficients * np.sqrt(FEW_COORDINATES / coordinates)
    return Start(stretch, narrowed, lm_factor, np.full(count, 120))


class Candidates(NamedTuple):
    """These are plans to refine, the most promising first; a `value` of inf ends the list."""

    plans: Plan
    value: Float[Array, " count"]

    @staticmethod
    def only(plan: Plan) -> "Candidates":
        return Candidates(jax.tree.map(lambda x: x[None], plan), xp.zeros(1))


def raised(value: Array, fraction: Any) -> Array:
    """Return a value of either sign, made worse by a fraction of itself."""
    return value * (1 + xp.sign(value) * fraction)


def coarse_optimum(
    code: TaskCode, plan: Plan, lm_factor: Any, iterations: Any
) -> tuple[Plan, Array]:
    """Solve roughly from a plan, and rank the answer by a value, which is inf if it is hopeless."""
    task, layout = code.task, Layout.even(code.task, len(plan.controls))
    problem = Shooting.of(code, Units.of(code, plan), layout, precise=False)
    found = minimise(
        problem,
        *problem.rows(plan),
        barrier=0.1,
        final_barrier=2e-5,
        tolerance=1e-4,
        max_iterations=iterations,
        max_infeasibility=10.0,
        leap=task.controls.leap,
        stagnation=_STAGNATION,
        lm_factor=lm_factor * task.dynamics.damping,
    )
    # A start that ran out of iterations may still be close to something good.
    miss = found.infeasibility
    doubt = choose(
        found.converged, 0.0, choose(found.stagnated, miss / 10, 0.01 + 10 * miss)
    )
    value = raised(problem.value(found.values), doubt)
    last_resort = _LAST_RESORT * task.typical_cost * (1 + miss)
    value = choose(miss < _NEARLY_FEASIBLE, value, last_resort)
    return problem.plan(found.z, found.y), choose(miss < _HOPELESS, value, xp.inf)


def distinct_best(task: Task, plans: Plan, value: Array, intervals: int) -> Candidates:
    order = xp.argsort(value, stable=True)
    ranked = value[order]
    path = task.motion(plans.states[order])[:, :, 0, 0] / task.scales.length
    apart = xp.where(
        xp.abs(xp.diff(path, axis=0)).max(axis=(1, 2)) < _SAME_PATH, _NEAR, _SAME
    )
    repeated = xp.append(False, ranked[1:] < raised(ranked[:-1], apart))
    ranked = xp.where(repeated, xp.inf, ranked)
    best = xp.argsort(ranked, stable=True)[:NUM_CANDIDATES]
    chosen = jax.tree.map(lambda x: x[order[best]], plans)
    finer = mapped(lambda x: evenly(task, x, intervals), chosen)
    return Candidates(finer, ranked[best])


def from_seeds(code: TaskCode, seeds: Plan, intervals: int) -> Candidates:
    plans, values = on_cores(lambda x: coarse_optimum(code, x, *FROM_A_SEED), seeds)
    return distinct_best(code.task, plans, values, intervals)


def search(
    code: TaskCode, starts: int, coarse: int, intervals: int, may_give_up: bool
) -> Candidates:
    """Try the starts, a batch at a time. It `may_give_up` if a finer search is to follow."""
    task, batches = code.task, math.ceil(starts / BATCH)
    in_batches = lambda x: xp.asarray(x.reshape(batches, BATCH, *x.shape[1:]))
    every = jax.tree.map(in_batches, _starts(batches * BATCH, task.num_coordinates))
    # Most starts may agree on the wrong side of an obstacle, or on the wrong whip of a long chain.
    may_whip = task.dynamics.is_integrated and task.controls.is_held
    may_whip &= task.num_coordinates > FEW_COORDINATES
    fewest = 2 if "path" in task.quantities or may_whip else 1

    def attempt(start: Start) -> tuple[Plan, Array]:
        stretch = start.stretch if task.request.duration is None else 1.0
        plan = first_plan(code, start.coefficients, stretch * task.scales.time, coarse)
        return coarse_optimum(code, plan, start.lm_factor, start.iterations)

    def undecided(carry: tuple) -> Array:
        done, value = carry
        near = xp.minimum(raised(value.min(), 3e-3), _LAST_RESORT * task.typical_cost)
        is_lost = may_give_up & (done >= _PATIENCE) & xp.isinf(value.min())
        return (((value <= near).sum() < _AGREEING) | (done < fewest)) & ~is_lost

    def next_batch(carry: tuple) -> tuple:
        done, values = carry
        plans, value = on_cores(attempt, Start._make(x[done] for x in every))
        return (done + 1, put(values, done, value)), plans

    first = xp.int64(0), xp.full((batches, BATCH), xp.inf, float)
    (_, values), plans, _ = collect(undecided, next_batch, first, batches)
    plans = jax.tree.map(lambda x: x.reshape(len(x) * BATCH, *x.shape[2:]), plans)
    return distinct_best(task, plans, values.ravel()[: len(plans.times)], intervals)
