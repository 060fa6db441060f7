"""The local part of `time_optimal`: from a rough plan to exact switching times."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler._backend import Backend
from ...mechanics._scales import Scales
from ...mechanics._transfer import Transfer, limited
from ...solvers._interior_point import Solution, choose, minimise, unsolved
from .._starts import FEW_COORDINATES
from ._arcs import Plan, bang_bang
from ._shooting import STATE_LIMITS, Layout, Shooting

# What a round varies: the inputs on a given mesh; the lengths of bang-bang arcs; or the
# inputs and every node, which sharpens a plan that has singular or riding arcs.
INPUTS, ARCS, NODES, FINISHED = range(4)
_MAX_ROUNDS = 7


class Refined(NamedTuple):
    plan: Plan
    scales: Scales
    layout: Layout
    solution: Solution
    # The plan's duration, or inf if it misses the constraints.
    duration: Float[Array, ""]
    settled: Bool[Array, ""]
    # Whether any round so far has met the constraints without being forced back to them.
    converged: Bool[Array, ""]

    @property
    def mode(self) -> Array:
        meshed = jnp.where(self.layout.evenness > 0, NODES, INPUTS)
        return jnp.where(self.layout.free_inputs, meshed, ARCS)


def _layout(plan: Plan, mode: Array, fineness: Array) -> Layout:
    return Layout(
        mode != ARCS,
        plan.begins_arc | (mode == NODES),
        jnp.where(mode == NODES, 1e-4, 0.0),
        fineness,
    )


def _wants_to_move(problem: Shooting, found: Solution) -> Array:
    """Whether an input on a limit would shorten the move by leaving it, or an arc vanished."""
    m = problem.transfer.num_inputs
    shares, lengths = found.z[:, :m], found.z[:, m]
    switching = found.gradient[:, :m] / lengths[:, None]
    wrong_way = jnp.where(shares > 0.5, switching, -switching)
    noise = 1e-4 * jnp.abs(switching).max(axis=0, keepdims=True)
    return jnp.any(wrong_way > noise) | jnp.any(lengths < 1e-5)


def blank(
    transfer: Transfer, length: Array, plan: Plan, substeps: int, backend: Backend
) -> Refined:
    """A result that any other beats."""
    scales = Scales(length, plan.times[-1])
    layout = _layout(plan, jnp.array(INPUTS), jnp.array(1))
    problem = Shooting(transfer, scales, layout, substeps, True, backend)
    solution = unsolved(problem, *plan.rows(problem))
    no = jnp.array(False)
    return Refined(plan, scales, layout, solution, jnp.array(jnp.inf), no, no)


def _next_mode(
    mode: Array, best: Refined, feasible: Array, better: Array, fits: Array
) -> Array:
    """What to vary after a round, which may have beaten the best and may fit arcs."""
    fallback = jnp.where(best.layout.free_inputs, NODES, FINISHED)
    fallback = jnp.where(jnp.isfinite(best.duration), fallback, INPUTS)
    after_inputs = jnp.where(feasible, jnp.where(fits, ARCS, NODES), FINISHED)
    after_arcs = jnp.where(better, jnp.where(best.settled, FINISHED, INPUTS), fallback)
    after_nodes = jnp.where(better & fits, ARCS, FINISHED)
    following = jnp.stack([after_inputs, after_arcs, after_nodes])[mode]
    nodes_have_moved = best.mode == NODES
    return jnp.where((following == NODES) & nodes_have_moved, FINISHED, following)


def refine(
    transfer: Transfer,
    length: Array,
    plan: Plan,
    mode: Array,
    fineness: Array,
    substeps: int,
    backend: Backend,
) -> Refined:
    """Alternate between mesh and arcs until the switching structure is consistent."""
    has_state_limits = bool(limited(transfer, STATE_LIMITS))

    def handicapped(x: Refined) -> Array:
        # Exact switches are worth the little that a state limit's new nodes may cost.
        handicap = 1e-4 if has_state_limits else 1e-7
        return x.duration * (1 + handicap * x.layout.free_inputs)

    def one_round(carry: tuple) -> tuple:
        plan, mode, best, rounds = carry
        scales, layout = Scales(length, plan.times[-1]), _layout(plan, mode, fineness)
        problem = Shooting(transfer, scales, layout, substeps, True, backend)
        arcs = mode == ARCS
        shares = jnp.where(arcs, plan.shares, jnp.clip(plan.shares, 3e-3, 1 - 3e-3))
        iterations = jnp.where(arcs, 40, 120)
        found = minimise(
            problem,
            *plan._replace(shares=shares).rows(problem),
            barrier=jnp.array([1e-3, 1e-4 if has_state_limits else 1e-9, 1e-4])[mode],
            final_barrier=jnp.where(arcs, 1e-9, 1e-7),
            tolerance=1e-12,
            max_iterations=iterations,
            restoring_steps=30,
            max_infeasibility=3.0,
            caution=10.0 * (transfer.num_coordinates > FEW_COORDINATES),
        )
        solved = Plan.from_solution(problem, found)
        feasible = found.infeasibility < 1e-10
        duration = jnp.where(feasible, solved.times[-1], jnp.inf)
        settled = found.converged & ~(arcs & _wants_to_move(problem, found))
        converged = best.converged | (found.iterations <= iterations)
        new = Refined(solved, scales, layout, found, duration, settled, converged)
        better = handicapped(new) < handicapped(best) * (1 + 1e-9)
        best = choose(better, new, best)

        sharp, fits = bang_bang(choose(feasible, solved, plan))
        following = _next_mode(mode, best, feasible, better, fits)
        plan = choose(arcs | (following == ARCS), sharp, solved)
        return choose(following == NODES, best.plan, plan), following, best, rounds + 1

    start = (plan, mode, blank(transfer, length, plan, substeps, backend), 0)
    going = lambda carry: (carry[1] != FINISHED) & (carry[3] < _MAX_ROUNDS)
    return lax.while_loop(going, one_round, start)[2]
