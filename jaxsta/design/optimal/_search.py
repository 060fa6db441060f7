"""This module is the solver's global part: many starts on a coarse mesh."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._arguments import on_device
from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...solvers._interior_point import choose, minimise
from .._starts import BATCH, FEW_COORDINATES, clear_of_singularities, start_patterns
from ._first_guess import first_plan
from .transcription import Layout, Plan, Shooting, Task, Units, evenly

# The search ends early once this many starts have found the best optimum so far.
_AGREEING = 6
NUM_CANDIDATES = 4
# A start's defects, in natural units. One between these is refined only if no other
# survives, so it is ranked as if it had this many times the typical cost.
_NEARLY_FEASIBLE, _HOPELESS, _LAST_RESORT = 0.03, 0.5, 1e6
_FROM_A_SEED = {"lm_factor": np.float64(10), "iterations": np.int64(120)}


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
    def none(task: Task, intervals: int) -> "Candidates":
        plans = Plan.empty(task, intervals, (NUM_CANDIDATES,))
        never: Any = np.full(NUM_CANDIDATES, np.inf)
        return on_device(Candidates(plans, never))


class Seeds(NamedTuple):
    """This is one batch of plans on the coarse mesh, to try in place of the usual starts."""

    plans: Plan
    used: Bool[Array, ""]

    @staticmethod
    def none(task: Task, coarse: int) -> "Seeds":
        unused: Any = np.False_
        return on_device(Seeds(Plan.empty(task, coarse, (BATCH,)), unused))


def raised(value: Array, fraction: Any) -> Array:
    """Return a value of either sign, made worse by a fraction of itself."""
    return value * (1 + jnp.sign(value) * fraction)


def _attempt(task: Task, plan: Plan, start: Start, *code: Any) -> tuple[Plan, Array]:
    substeps, backend = code
    layout = Layout.even(task, len(plan.controls))
    units = Units.of(task, plan, backend)
    problem = Shooting(task, units, layout, substeps, False, backend)
    found = minimise(
        problem,
        *problem.rows(plan),
        barrier=0.1,
        final_barrier=2e-5,
        tolerance=1e-4,
        max_iterations=start.iterations,
        max_infeasibility=10.0,
        leap=task.controls.leap,
        lm_factor=start.lm_factor * task.dynamics.damping,
    )
    # A start that ran out of iterations may still be close to something good.
    doubt = jnp.where(found.converged, 0.0, 0.01 + 10 * found.infeasibility)
    last_resort = _LAST_RESORT * task.typical_cost * (1 + found.infeasibility)
    return problem.plan(found.z, found.y), jnp.select(
        [found.infeasibility < x for x in (_NEARLY_FEASIBLE, _HOPELESS)],
        [raised(problem.value(found.values), doubt), last_resort],
        jnp.inf,
    )


def _distinct_best(task: Task, plans: Plan, value: Array, intervals: int) -> Candidates:
    order = jnp.argsort(value)
    ranked = value[order]
    repeated = jnp.append(False, ranked[1:] < raised(ranked[:-1], 1e-4))
    ranked = jnp.where(repeated, jnp.inf, ranked)
    best = jnp.argsort(ranked)[:NUM_CANDIDATES]
    chosen = jax.tree.map(lambda x: x[order[best]], plans)
    return Candidates(
        jax.vmap(lambda x: evenly(task, x, intervals))(chosen), ranked[best]
    )


@compiled("starts", "intervals", "substeps", favour="compile")
def search(
    task: Task,
    seeds: Seeds,
    *,
    starts: int,
    intervals: int,
    substeps: int,
    backend: Backend,
) -> Candidates:
    transfer, coarse = task.transfer, seeds.plans.controls.shape[1]

    def attempt(start: Start, seed: Plan) -> tuple[Plan, Array]:
        stretch = start.stretch if task.request.duration is None else 1.0
        coefficients = clear_of_singularities(
            transfer, start.coefficients * task.scales.length[None]
        )
        plan = first_plan(task, coefficients, stretch * task.scales.time, coarse)
        start = choose(seeds.used, start._replace(**_FROM_A_SEED), start)
        return _attempt(task, choose(seeds.used, seed, plan), start, substeps, backend)

    batches = math.ceil(starts / BATCH)
    in_batches = lambda x: jnp.asarray(x.reshape(batches, BATCH, *x.shape[1:]))
    all_starts = _starts(batches * BATCH, transfer.num_coordinates)
    all_starts = jax.tree.map(in_batches, all_starts)
    # Most starts may agree on the wrong side of an obstacle.
    fewest = 2 if "path" in task.quantities else 1

    def undecided(carry: tuple) -> Array:
        batch, _, value = carry
        near = jnp.minimum(raised(value.min(), 3e-3), _LAST_RESORT * task.typical_cost)
        agreed = (jnp.sum(value <= near) >= _AGREEING) & (batch >= fewest)
        return (batch < jnp.where(seeds.used, 1, batches)) & ~agreed

    def next_batch(carry: tuple) -> tuple:
        batch = carry[0]
        own = jax.tree.map(lambda x: x[batch], all_starts)
        found = lax.map(lambda x: attempt(*x), (own, seeds.plans))
        return batch + 1, *jax.tree.map(
            lambda x, new: x.at[batch].set(new), carry[1:], found
        )

    plans = Plan.empty(task, coarse, (batches, BATCH))
    found = lax.while_loop(
        undecided, next_batch, (0, plans, np.full((batches, BATCH), np.inf))
    )
    plans, value = jax.tree.map(lambda x: lax.collapse(x, 0, 2), found[1:])
    return _distinct_best(task, plans, value, intervals)
