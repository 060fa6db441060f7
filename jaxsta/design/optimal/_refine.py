"""This module is the solver's local part: from a rough plan to an optimum, with exact switching
times.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...compiler._backend import Backend
from ...solvers._interior_point import Solution, choose, minimise, unsolved
from .._starts import FEW_COORDINATES
from ._arcs import bang_bang
from ._first_guess import off_the_limits
from .transcription import LONGEST, Layout, Plan, Shooting, Task, Units

# What a round varies: the inputs on a given mesh, with kinks rounded off; the lengths of
# bang-bang arcs; the inputs and every node, which sharpens corners and jumps; or the inputs
# on a mesh that is final, from nearly their optimum or from another task's.
INPUTS, ARCS, NODES, POLISH, RESUME, FINISHED = range(6)
_MAX_ROUNDS = 7
# For each kind of round. Under `vmap` a finished problem runs along, and must not iterate.
_FIRST_BARRIER = (1e-3, 1e-4, 1e-4, 1e-5, 1e-2)
_ITERATIONS = (120, 40, 120, 60, 60, 0)
_RELAXED = (0.0, 0.0, 0.0, 0.0, 0.03)
# A round is preferred by these fractions of its value if it has exact switches, with or
# without limits on the motion; if it converged; and if its kinks are not rounded off.
_EXACT, _EXACT_BY_LIMITS, _CONVERGED, _SHARP = 1e-7, 1e-4, 2e-5, 0.5


class Tightening(NamedTuple):
    """This is what a plan that fails its replay gets more of."""

    fineness: Int[Array, ""]
    margins: Float[Array, " stages"]


class Refined(NamedTuple):
    plan: Plan
    units: Units
    layout: Layout
    solution: Solution
    mode: Int[Array, ""]
    # The plan's objective, or inf if it misses the constraints.
    value: Float[Array, ""]
    # Whether the solver converged and, for arcs, they are the right ones.
    settled: Bool[Array, ""]


def _layout(task: Task, plan: Plan, mode: Array, tightening: Tightening) -> Layout:
    lengths, tied = jnp.diff(plan.times), (mode != ARCS) & (mode != NODES)
    middles = sum(plan.at_both_ends(task, task.request.indicators))
    one_arc = jnp.arange(len(lengths)) == 0
    return Layout(
        mode != ARCS,
        mode == NODES,
        jnp.where(tied, one_arc, plan.begins_arc | (mode == NODES)),
        jnp.where(tied, lengths / lengths.mean(), 1.0),
        jnp.where(mode == INPUTS, 0.0, jnp.where(middles < 0, -1.0, 1.0)),
        tightening.margins,
        tightening.fineness,
    )


def _wants_to_move(task: Task, found: Solution) -> Array:
    """Tell whether an input on a limit would shorten the move by leaving it, or an arc vanished."""
    m = task.num_controls
    controls, lengths = found.z[:, :m], found.z[:, m]
    switching = found.gradient[:, :m] / lengths[:, None]
    wrong_way = jnp.where(controls > 0.5, switching, -switching)
    noise = 1e-4 * jnp.abs(switching).max(axis=0, keepdims=True)
    return jnp.any(wrong_way > noise) | jnp.any(lengths < 1e-5)


def blank(task: Task, plan: Plan, substeps: int, backend: Backend) -> Refined:
    """Make a result that any other beats."""
    layout = Layout.even(task, len(plan.controls))._replace(fineness=jnp.array(1))
    units = Units.of(task, plan, backend)
    problem = Shooting(task, units, layout, substeps, True, backend)
    solution = unsolved(problem, *problem.rows(plan))
    worst = jnp.array(INPUTS), jnp.array(jnp.inf), jnp.array(False)
    return Refined(plan, units, layout, solution, *worst)


def _solve(
    task: Task, plan: Plan, mode: Array, tightening: Tightening, *code
) -> Refined:
    """Solve one round."""
    substeps, backend = code
    units, layout = Units.of(task, plan, backend), _layout(task, plan, mode, tightening)
    problem = Shooting(task, units, layout, substeps, True, backend)
    arcs, barrier = mode == ARCS, jnp.array(_FIRST_BARRIER)[mode]
    if not (task.quantities or task.request.kinks):
        barrier = jnp.where(arcs, 1e-9, barrier)
    room = jnp.where(mode >= POLISH, 0.0, 3e-3)
    start = choose(arcs, plan, off_the_limits(task, plan, room))
    # Redundant end conditions agree only as well as the steps integrate.
    tolerance = 1e-10 if task.request.insensitive else task.controls.tolerance

    is_long = task.transfer.num_coordinates > FEW_COORDINATES
    lm_factor = 10.0 * is_long * task.dynamics.damping
    found = minimise(
        problem,
        *problem.rows(start),
        barrier=barrier,
        final_barrier=jnp.where(arcs, 1e-9, 1e-7),
        tolerance=tolerance,
        max_iterations=jnp.array(_ITERATIONS)[mode],
        restoring_steps=30,
        relaxed=jnp.array(_RELAXED)[mode],
        max_infeasibility=3.0,
        lm_factor=lm_factor,
        leap=task.controls.leap,
    )
    solved = problem.plan(found.z, found.y)
    value = solved.times[-1] if task.only_time else problem.value(found.values)
    runs_away = solved.times[-1] > 0.99 * LONGEST * plan.times[-1]
    feasible = (found.infeasibility < 100 * tolerance) & ~runs_away
    settled = found.converged & ~(arcs & _wants_to_move(task, found))
    value = jnp.where(feasible, value, jnp.inf)
    return Refined(solved, units, layout, found, mode, value, settled)


def _handicapped(task: Task, x: Refined) -> Array:
    # Exact switches are worth the little that a state limit's new nodes may cost.
    handicap = (_EXACT_BY_LIMITS if task.quantities else _EXACT) * x.layout.free_inputs
    handicap += _CONVERGED * ~x.solution.converged
    handicap += _SHARP * (x.mode == INPUTS) * bool(task.request.kinks)
    return x.value + handicap * jnp.where(jnp.isfinite(x.value), jnp.abs(x.value), 0.0)


def _next_mode(task: Task, new: Refined, best: Refined, better: Array, fits: Array):
    """Choose what to vary after a round, which may have beaten the best and may fit arcs."""
    fallback = jnp.where(best.layout.free_inputs, NODES, FINISHED)
    fallback = jnp.where(jnp.isfinite(best.value), fallback, INPUTS)
    is_sharp = task.only_time or bool(task.request.kinks)
    meshed = jnp.where(
        task.controls.gains_by_nodes(new.plan.controls, is_sharp), NODES, POLISH
    )
    after_inputs = jnp.where(fits, ARCS, meshed)
    after_inputs = jnp.where(jnp.isfinite(new.value), after_inputs, FINISHED)
    after_arcs = jnp.where(better, jnp.where(best.settled, FINISHED, INPUTS), fallback)
    after_nodes = jnp.where(better & fits, ARCS, POLISH)
    choices = after_inputs, after_arcs, after_nodes, FINISHED, FINISHED
    following = jnp.stack(choices)[new.mode]
    nodes_have_moved = (following == NODES) & (best.mode == NODES)
    following = jnp.where(nodes_have_moved, POLISH, following)
    needless = best.solution.converged | (best.mode == ARCS) | jnp.isinf(best.value)
    return jnp.where((following == POLISH) & needless, FINISHED, following)


def refine(
    task: Task,
    plan: Plan,
    mode: Array,
    tightening: Tightening,
    substeps: int,
    backend: Backend,
) -> Refined:
    """Alternate between mesh and arcs until the switching structure is consistent."""

    def one_round(carry: tuple) -> tuple:
        plan, mode, best, rounds = carry
        new = _solve(task, plan, mode, tightening, substeps, backend)
        rival = _handicapped(task, best)
        better = _handicapped(task, new) < rival + 1e-9 * jnp.abs(rival)
        best = choose(better, new, best)
        if not task.controls.is_held:
            following = _next_mode(task, new, best, better, jnp.array(False))
            return best.plan, following, best, rounds + 1
        sharp, fits = bang_bang(task, choose(jnp.isfinite(new.value), new.plan, plan))
        following = _next_mode(task, new, best, better, fits)
        plan = choose((mode == ARCS) | (following == ARCS), sharp, new.plan)
        from_best = (following == NODES) | (following == POLISH)
        return choose(from_best, best.plan, plan), following, best, rounds + 1

    start = (plan, mode, blank(task, plan, substeps, backend), 0)
    going = lambda carry: (carry[1] != FINISHED) & (carry[3] < _MAX_ROUNDS)
    return lax.while_loop(going, one_round, start)[2]
