"""The global part of `time_optimal`: many starts on a coarse mesh."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ... import shapes
from ..._arguments import on_device
from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...mechanics._actuation import input_per_force
from ...mechanics._equations import applied_force, inverse_dynamics
from ...mechanics._scales import Scales
from ...mechanics._transfer import Transfer, bounds, holding_inputs
from ...protocols._shapes import derivatives
from ...solvers._interior_point import minimise
from .._starts import (
    BATCH,
    FEW_COORDINATES,
    clear_of_singularities,
    start_patterns,
    swung_position,
)
from ._arcs import Plan, regrid
from ._shooting import Layout, Shooting

# The search ends early once this many starts have found the best optimum so far.
_AGREEING = 6
NUM_CANDIDATES = 4
# A start's defects, in natural units. One between these is refined only if no other
# survives, so it is ranked as if it took this many natural durations.
_NEARLY_FEASIBLE, _HOPELESS, _LAST_RESORT = 0.03, 0.5, 1e6


class Start(NamedTuple):
    stretch: Any
    swings: Any
    caution: Any
    iterations: Any


def _starts(count: int, coordinates: int) -> Start:
    stretch, swings = start_patterns(count, coordinates)
    batch = np.arange(count) // BATCH
    if coordinates <= FEW_COORDINATES:
        # Bold steps suit arms; swing-ups need cautious ones, or the duration collapses.
        return Start(stretch, swings, 10.0 * (batch % 2), np.where(batch == 0, 50, 120))
    # A long chain whips about under bold steps, or when all of its links swing wide.
    caution = np.resize([10.0, 10.0, 30.0, 30.0, 100.0], count)
    narrowed = swings * np.sqrt(FEW_COORDINATES / coordinates)
    return Start(stretch, narrowed, caution, np.full(count, 120))


def _first_rows(problem: Shooting, swings: Array) -> Array:
    """A smooth path, with the inputs that come nearest to following it."""
    transfer, duration = problem.transfer, problem.scales.time
    system, (low, high) = transfer.system, bounds(transfer, "input")
    holding = holding_inputs(transfer)[0]

    swings = clear_of_singularities(transfer, swings * problem.scales.length[None])
    position = functools.partial(swung_position, transfer, swings, duration)

    def row(s: Array) -> Array:
        q, v, a = (x / duration**k for k, x in enumerate(derivatives(position, s, 2)))
        q = jnp.clip(q, *bounds(transfer, "position"))
        v = jnp.clip(v, *(0.9 * x for x in bounds(transfer, "velocity")))
        u = inverse_dynamics(system, q, v, a)
        if system.actuation is not None:
            near = holding[0] + (holding[1] - holding[0]) * shapes.quintic(s)
            lacking = u - applied_force(system, q, near)
            u = near + input_per_force(system, q, near) @ lacking
        share = jnp.clip(jnp.nan_to_num((u - low) / (high - low), nan=0.5), 0.05, 0.95)
        return jnp.concatenate([share, jnp.ones(1), problem.scaled(q, v)])

    return jax.vmap(row)(jnp.arange(problem.stages) / problem.stages)


class Candidates(NamedTuple):
    """Plans to refine, the most promising first; a `duration` of inf ends the list."""

    plans: Plan
    duration: Float[Array, " count"]

    @staticmethod
    def none(transfer: Transfer, intervals: int) -> "Candidates":
        plans = Plan.empty(transfer, intervals, (NUM_CANDIDATES,))
        never: Any = np.full(NUM_CANDIDATES, np.inf)
        return on_device(Candidates(plans, never))


@compiled("starts", "coarse", "intervals", "substeps", favour="compile")
def search(
    transfer: Transfer,
    scales: Scales,
    *,
    starts: int,
    coarse: int,
    intervals: int,
    substeps: int,
    backend: Backend,
) -> Candidates:
    layout = Layout(jnp.array(True), jnp.arange(coarse) == 0, jnp.zeros(()))

    def attempt(start: Start) -> tuple[Plan, Array]:
        own = scales._replace(time=start.stretch * scales.time)
        problem = Shooting(transfer, own, layout, substeps, False, backend)
        found = minimise(
            problem,
            _first_rows(problem, start.swings),
            jnp.zeros((coarse, 2 * transfer.num_coordinates)),
            barrier=0.1,
            final_barrier=2e-5,
            tolerance=1e-4,
            max_iterations=start.iterations,
            max_infeasibility=10.0,
            caution=start.caution,
        )
        plan = Plan.from_solution(problem, found)
        # A start that ran out of iterations may still be close to something good.
        doubt = jnp.where(found.converged, 0.0, 0.01 + 10 * found.infeasibility)
        last_resort = _LAST_RESORT * scales.time * (1 + found.infeasibility)
        return plan, jnp.select(
            [found.infeasibility < x for x in (_NEARLY_FEASIBLE, _HOPELESS)],
            [plan.times[-1] * (1 + doubt), last_resort],
            jnp.inf,
        )

    batches = math.ceil(starts / BATCH)
    in_batches = lambda x: jnp.asarray(x.reshape(batches, BATCH, *x.shape[1:]))
    all_starts = _starts(batches * BATCH, transfer.num_coordinates)
    all_starts = jax.tree.map(in_batches, all_starts)

    def undecided(carry: tuple) -> Array:
        batch, _, duration = carry
        agreeing = jnp.sum(
            duration < jnp.minimum(1.003 * duration.min(), _LAST_RESORT * scales.time)
        )
        return (batch < batches) & (agreeing < _AGREEING)

    def next_batch(carry: tuple) -> tuple:
        batch = carry[0]
        found = jax.vmap(attempt)(jax.tree.map(lambda x: x[batch], all_starts))
        return batch + 1, *jax.tree.map(
            lambda x, new: x.at[batch].set(new), carry[1:], found
        )

    plans = Plan.empty(transfer, coarse, (batches, BATCH))
    found = lax.while_loop(
        undecided, next_batch, (0, plans, np.full((batches, BATCH), np.inf))
    )
    plans, duration = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found[1:])
    order = jnp.argsort(duration)
    ranked = duration[order]
    repeated = jnp.append(False, ranked[1:] < ranked[:-1] * (1 + 1e-4))
    ranked = jnp.where(repeated, jnp.inf, ranked)
    best = jnp.argsort(ranked)[:NUM_CANDIDATES]
    even = lambda plan: regrid(plan, jnp.linspace(0, plan.times[-1], intervals + 1))
    return Candidates(
        jax.vmap(even)(jax.tree.map(lambda x: x[order[best]], plans)), ranked[best]
    )
