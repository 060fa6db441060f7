"""The global part of `time_optimal`: many starts on a coarse mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import shapes
from .._backend import Backend, compiled
from ..mechanics._actuation import input_jacobian
from ..mechanics._equations import applied_force, inverse_dynamics, mass_matrix
from ..mechanics._system import linearize
from ..mechanics._transfer import Transfer, bounds, holding_inputs
from ..protocols._shapes import bumps, derivatives
from ._arcs import Plan, regrid
from ._interior_point import minimise
from ._shooting import Layout, Scales, Shooting


def natural_scales(transfer: Transfer) -> Scales:
    """A typical excursion of each coordinate, and a rough duration."""
    system, travel = transfer.system, transfer.target - transfer.start
    rest = jnp.zeros_like(travel)
    points = transfer.start + jnp.outer(jnp.linspace(0, 1, 5), travel)
    mass = jax.vmap(lambda q: mass_matrix(system, q, rest))(points).mean(axis=0)
    # A coordinate that barely travels may still swing, with a like share of the energy.
    alike = jnp.sqrt(travel @ mass @ travel / jnp.diag(mass))
    length = jnp.maximum(jnp.abs(travel), 0.3 * alike)

    low, high = bounds(transfer, "input")
    response = input_jacobian(system, transfer.start, holding_inputs(transfer)[0][0])
    half_range = jnp.where(jnp.isfinite(high - low), (high - low) / 2, jnp.inf)
    force = jnp.sum(jnp.where(response != 0, jnp.abs(response) * half_range[None], 0.0), axis=1)
    drag = inverse_dynamics(system, points[2], travel, rest) - inverse_dynamics(system, points[2], -travel, rest)
    per_force = jnp.where(force > 0, 1 / force, 0.0)
    pushed = 2 * jnp.sqrt(jnp.abs(mass @ travel) * per_force) + jnp.abs(drag) / 2 * per_force
    # Coordinates with no input of their own are moved by the others' work.
    worked = 2 * jnp.sqrt(travel @ mass @ travel / (force @ length))
    distance = jnp.abs(travel)
    times = [
        pushed.max(),
        worked,
        jnp.max(distance / bounds(transfer, "velocity")[1]),
        jnp.max(2 * jnp.sqrt(distance / bounds(transfer, "acceleration")[1])),
    ]
    return Scales(length, jnp.stack(times).max())


def _poles(transfer: Transfer) -> Array:
    ends = jnp.stack([transfer.start, transfer.target])
    return jax.vmap(lambda q: linearize(transfer.system, q).poles)(ends).ravel()


@jax.jit
def time_scales(transfer: Transfer) -> tuple[Scales, Array]:
    """The scales of the search, and the fastest rate of the system's own motion."""
    scales, rates = natural_scales(transfer), jnp.abs(_poles(transfer))
    fastest = rates.max()
    if transfer.num_inputs < transfer.num_coordinates:
        # However strong the inputs, they must wait for the free coordinates to swing.
        slowest = jnp.min(jnp.where(rates > 0.2 * fastest, rates, jnp.inf))
        scales = scales._replace(time=jnp.maximum(scales.time, jnp.minimum(2 / slowest, 10 * scales.time)))
    return scales, fastest


def start_patterns(count: int, coordinates: int) -> tuple[np.ndarray, np.ndarray]:
    """Each start's duration and its swings off the straight path, in natural units.

    Swings come in opposite pairs, since a local optimum is mostly a choice of side.
    """
    generator = np.random.default_rng(0)
    swings = np.zeros((count + 1, 3, coordinates))
    for pair, i in enumerate(range(2, count, 2)):
        if pair < coordinates and pair < (count - 2) // 2 - 1:
            swings[i, 0, pair] = 1.0
        else:
            swings[i] = generator.normal(size=(3, coordinates)) * [[0.7], [1.5], [0.7]]
        swings[i + 1] = -swings[i]
    stretch = np.resize([1.3, 3.0, 1.6, 1.6, 1.6, 1.6, 2.2, 2.2, 4.0, 4.0, 1.2, 1.2, 8.0, 8.0], count)
    return stretch, swings[:count]


def _first_rows(problem: Shooting, swings: Array) -> Array:
    """A smooth path, with the inputs that come nearest to following it."""
    transfer, duration = problem.transfer, problem.scales.time
    system, (low, high) = transfer.system, bounds(transfer, "input")
    holding = holding_inputs(transfer)[0]

    def position(s: Array) -> Array:
        straight = transfer.start + (transfer.target - transfer.start) * shapes.quintic(s)
        return straight + problem.scales.length * bumps(swings, s)

    def row(s: Array) -> Array:
        q, v, a = (x / duration**k for k, x in enumerate(derivatives(position, s, 2)))
        q = jnp.clip(q, *bounds(transfer, "position"))
        v = jnp.clip(v, *(0.9 * x for x in bounds(transfer, "velocity")))
        u = inverse_dynamics(system, q, v, a)
        if system.actuation is not None:
            near = holding[0] + (holding[1] - holding[0]) * shapes.quintic(s)
            lacking = u - applied_force(system, q, near)
            u = near + jnp.linalg.pinv(input_jacobian(system, q, near)) @ lacking
        share = jnp.clip(jnp.nan_to_num((u - low) / (high - low), nan=0.5), 0.05, 0.95)
        return jnp.concatenate([share, jnp.ones(1), problem.scaled(q, v)])

    return jax.vmap(row)(jnp.arange(problem.stages) / problem.stages)


class Candidates(NamedTuple):
    """Plans to refine, the most promising first; a `duration` of inf ends the list."""

    plans: Plan
    duration: Float[Array, " count"]


NUM_CANDIDATES = 4


@compiled("starts", "coarse", "intervals", "substeps")
def search(
    transfer: Transfer, scales: Scales, *, starts: int, coarse: int, intervals: int, substeps: int, backend: Backend
) -> Candidates:
    layout = Layout(jnp.array(True), jnp.arange(coarse) == 0, jnp.zeros(()))

    def attempt(stretch: Array, swings: Array) -> tuple[Plan, Array]:
        own = scales._replace(time=stretch * scales.time)
        problem = Shooting(transfer, own, layout, substeps, False, backend)
        z = _first_rows(problem, swings)
        found = minimise(
            problem,
            z,
            jnp.zeros((coarse, 2 * transfer.num_coordinates)),
            barrier=0.1,
            final_barrier=1e-4,
            tolerance=1e-4,
            max_iterations=60 if starts <= 12 else 250,
            max_infeasibility=10.0,
        )
        plan = Plan.from_solution(problem, found)
        # A start that ran out of iterations may still be close to something good.
        duration = plan.times[-1] * (1 + jnp.where(found.converged, 0.0, 0.01 + 10 * found.infeasibility))
        return plan, jnp.where(found.infeasibility < 0.03, duration, jnp.inf), found.iterations, found.infeasibility

    plans, duration, *dbg = jax.vmap(attempt)(*start_patterns(starts, transfer.num_coordinates))
    if DEBUG: jax.debug.print("search {} {} {} {}", scales, plans.times[:, -1], *dbg)
    order = jnp.argsort(duration)
    ranked = duration[order]
    repeated = jnp.append(False, ranked[1:] < ranked[:-1] * (1 + 3e-4))
    ranked = jnp.where(repeated, jnp.inf, ranked)
    best = jnp.resize(jnp.argsort(ranked), NUM_CANDIDATES)
    even = lambda plan: regrid(plan, jnp.linspace(0, plan.times[-1], intervals + 1))
    return Candidates(jax.vmap(even)(jax.tree.map(lambda x: x[order[best]], plans)), ranked[best])
import os; DEBUG = os.environ.get("DBG")
