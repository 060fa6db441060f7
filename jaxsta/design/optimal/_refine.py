"""This module is the solver's local part: from a rough plan to an optimum, with exact switching
times.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ..._arrays import choose, placeholder, traced_once, while_loop, xp
from ...solvers._interior_point import Solution, minimise
from .._starts import FEW_COORDINATES
from ._arcs import bang_bang
from ._first_guess import off_the_limits
from .transcription import LONGEST, Layout, Plan, Shooting, Task, TaskCode, Units

# What a round varies: the inputs on a given mesh, with kinks rounded off; the lengths of
# bang-bang arcs; the inputs and every node, which sharpens corners and jumps; or the inputs
# on a mesh that is final, from nearly their optimum or from another task's.
INPUTS, ARCS, NODES, POLISH, RESUME, FINISHED = range(6)
_MAX_ROUNDS = 7
# For each kind of round. Under `vmap` a finished problem runs along, and must not iterate.
_FIRST_BARRIER = (1e-3, 1e-4, 1e-4, 1e-5, 1e-2, 1.0)
_ITERATIONS = (120, 40, 120, 60, 60, 0)
_RELAXED = (0.0, 0.0, 0.0, 0.0, 0.03, 0.0)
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


def _layout(code: TaskCode, plan: Plan, mode: Array, tightening: Tightening) -> Layout:
    lengths, tied = xp.diff(plan.times), (mode != ARCS) & (mode != NODES)
    middles = plan.at_both_ends(code)[1].sum(axis=0)
    one_arc = xp.arange(len(lengths)) == 0
    return Layout(
        mode != ARCS,
        mode == NODES,
        xp.where(tied, one_arc, plan.begins_arc | (mode == NODES)),
        xp.where(tied, lengths / lengths.mean(), 1.0),
        xp.where(mode == INPUTS, 0.0, xp.where(middles < 0, -1.0, 1.0)),
        tightening.margins,
        tightening.fineness,
    )


def _wants_to_move(task: Task, found: Solution) -> Array:
    """Tell whether an input on a limit would shorten the move by leaving it, or an arc vanished."""
    m = task.num_controls
    controls, lengths = found.z[:, :m], found.z[:, m]
    switching = found.gradient[:, :m] / lengths[:, None]
    wrong_way = xp.where(controls > 0.5, switching, -switching)
    noise = 1e-4 * xp.abs(switching).max(axis=0, keepdims=True)
    return xp.any(wrong_way > noise) | xp.any(lengths < 1e-5)


def _solve(code: TaskCode, plan: Plan, mode: Array, tightening: Tightening) -> Refined:
    """Solve one round."""
    task = code.task
    units, layout = Units.of(code, plan), _layout(code, plan, mode, tightening)
    problem = Shooting.of(code, units, layout, precise=True)
    arcs, barrier = mode == ARCS, xp.array(_FIRST_BARRIER)[mode]
    if not (task.quantities or task.request.kinks):
        barrier = xp.where(arcs, 1e-9, barrier)
    room = xp.where(mode >= POLISH, 0.0, 3e-3)
    start = choose(arcs, plan, off_the_limits(task, plan, room))
    # Redundant end conditions agree only as well as the steps integrate.
    tolerance = 1e-10 if task.request.insensitive else task.controls.tolerance

    is_long = task.num_coordinates > FEW_COORDINATES
    lm_factor = 10.0 * is_long * task.dynamics.damping
    found = minimise(
        problem,
        *problem.rows(start),
        barrier=barrier,
        final_barrier=xp.where(arcs, 1e-9, 1e-7),
        tolerance=tolerance,
        max_iterations=xp.array(_ITERATIONS)[mode],
        restoring_steps=30,
        relaxed=xp.array(_RELAXED)[mode],
        max_infeasibility=3.0,
        lm_factor=lm_factor,
        leap=task.controls.leap,
    )
    solved = problem.plan(found.z, found.y)
    value = solved.times[-1] if task.only_time else problem.value(found.values)
    runs_away = solved.times[-1] > 0.99 * LONGEST * plan.times[-1]
    feasible = (found.infeasibility < 100 * tolerance) & ~runs_away & (mode != FINISHED)
    settled = found.converged & ~(arcs & _wants_to_move(task, found))
    value = xp.where(feasible, value, xp.inf)
    return Refined(solved, units, layout, found, mode, value, settled)


def _handicapped(task: Task, x: Refined) -> Array:
    # Exact switches are worth the little that a state limit's new nodes may cost.
    handicap = (_EXACT_BY_LIMITS if task.quantities else _EXACT) * x.layout.free_inputs
    handicap += _CONVERGED * ~x.solution.converged
    handicap += _SHARP * (x.mode == INPUTS) * bool(task.request.kinks)
    return x.value + handicap * xp.where(xp.isfinite(x.value), xp.abs(x.value), 0.0)


def _next_mode(task: Task, new: Refined, best: Refined, better: Array, fits: Array):
    """Choose what to vary after a round, which may have beaten the best and may fit arcs."""
    fallback = xp.where(best.layout.free_inputs, NODES, FINISHED)
    fallback = xp.where(xp.isfinite(best.value), fallback, INPUTS)
    is_sharp = task.only_time or bool(task.request.kinks)
    meshed = xp.where(
        task.controls.gains_by_nodes(new.plan.controls, is_sharp), NODES, POLISH
    )
    after_inputs = xp.where(fits, ARCS, meshed)
    after_inputs = xp.where(xp.isfinite(new.value), after_inputs, FINISHED)
    after_arcs = xp.where(better, xp.where(best.settled, FINISHED, INPUTS), fallback)
    after_nodes = xp.where(better & fits, ARCS, POLISH)
    choices = after_inputs, after_arcs, after_nodes, FINISHED, FINISHED, FINISHED
    following = xp.array(choices)[new.mode]
    nodes_have_moved = (following == NODES) & (best.mode == NODES)
    following = xp.where(nodes_have_moved, POLISH, following)
    needless = best.solution.converged | (best.mode == ARCS) | xp.isinf(best.value)
    return xp.where((following == POLISH) & needless, FINISHED, following)


def refine(code: TaskCode, plan: Plan, mode: Array, tightening: Tightening) -> Refined:
    """Alternate between mesh and arcs until the switching structure is consistent."""
    task = code.task
    solve = traced_once(lambda plan, mode: _solve(code, plan, mode, tightening))

    def one_round(carry: tuple) -> tuple:
        plan, mode, best, rounds = carry
        new = solve(plan, mode)
        best = choose(rounds == 0, new, best)
        rival = _handicapped(task, best)
        better = _handicapped(task, new) < rival + 1e-9 * xp.abs(rival)
        best = choose(better, new, best)
        if not task.controls.is_held:
            following = _next_mode(task, new, best, better, xp.bool_(False))
            return best.plan, following, best, rounds + 1
        sharp, fits = bang_bang(code, choose(xp.isfinite(new.value), new.plan, plan))
        following = _next_mode(task, new, best, better, fits)
        plan = choose((mode == ARCS) | (following == ARCS), sharp, new.plan)
        from_best = (following == NODES) | (following == POLISH)
        return choose(from_best, best.plan, plan), following, best, rounds + 1

    start = plan, mode, placeholder(solve, plan, mode), xp.int64(0)
    going = lambda x: (x[3] == 0) | (x[1] != FINISHED) & (x[3] < _MAX_ROUNDS)
    return while_loop(going, one_round, start)[2]
