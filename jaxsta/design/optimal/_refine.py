"""This module is the solver's local part: from a rough plan to an optimum, with exact switching
times.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import (
    choose,
    cond,
    placeholder,
    segment_sum,
    traced_once,
    while_loop,
    xp,
)
from ...solvers._interior_point import Solution, minimise
from .._starts import FEW_COORDINATES
from ._arcs import bang_bang
from .starts._first_guess import off_the_limits
from .transcription import (
    Layout,
    Plan,
    Shooting,
    Task,
    TaskCode,
    Units,
    regrid,
    spacing,
)

# What a round varies:
# - INPUTS: the inputs on a given mesh, with kinks rounded off.
# - ARCS: the lengths of bang-bang arcs.
# - NODES: the inputs and every node, which sharpens corners and jumps.
# - POLISH, RESUME: the inputs on a final mesh, from nearly their optimum or from another task's.
# - RESTORE: the inputs alone, to meet the constraints in a longer time.
# - SHORTEN: as for INPUTS, from there, with no step far from the constraints.
INPUTS, ARCS, NODES, POLISH, RESUME, RESTORE, SHORTEN, FINISHED = range(8)
_MAX_ROUNDS = 8
# For each kind of round. Under `vmap` a finished problem runs along, and must not iterate.
_FIRST_BARRIER = (1e-3, 1e-4, 1e-4, 1e-5, 1e-2, 1e-3, 1e-3, 1.0)
_ITERATIONS = (120, 40, 120, 60, 120, 60, 120, -30)
_RELAXED = (0.0, 0.0, 0.0, 0.0, 0.03, 0.0, 0.0, 0.0)
# A round is preferred by these fractions of its value if it has exact switches, with or
# without limits on the motion; if it converged; and if its kinks are not rounded off.
_EXACT, _EXACT_BY_LIMITS, _CONVERGED, _SHARP = 1e-7, 1e-4, 2e-5, 0.5
# Arcs too few for the end conditions may miss them by this, and leave the rest to the replay.
_OVERDETERMINED = 5e-7
# An arc goes once it is this fraction of the move, or the first if the solver is stuck.
_VANISHING, _VANISHED = 5e-3, 1e-6
# Scaled costates this large are on their way to infinity, at the edge of what can be reached.
_ABNORMAL = 1e4
# Nodes have moved enough once a dozen iterations gain less than this fraction.
_STAGNATION = 1e-5
# A plan that misses by less than this may be just short of the time that it needs.
_NEAR = 0.03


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
    # Whether its arcs leave no freedom to meet every end condition, as when it only brakes. Its
    # costates are then not unique.
    is_degenerate: Bool[Array, ""]


def _layout(code: TaskCode, plan: Plan, mode: Array, tightening: Tightening) -> Layout:
    task, lengths, tied = (
        code.task,
        xp.diff(plan.times),
        (mode != ARCS) & (mode != NODES),
    )
    middles = plan.at_both_ends(code)[1].sum(axis=0)
    one_arc = (xp.arange(len(lengths)) == 0) & (mode != RESTORE)
    is_rounded = (mode == INPUTS) | (mode == RESTORE) | (mode == SHORTEN)
    return Layout(
        mode != ARCS,
        mode == NODES,
        xp.where(tied, one_arc, plan.begins_arc | (mode == NODES)),
        xp.where(
            tied,
            lengths / lengths.mean(),
            choose(mode == ARCS, 1.0, spacing(task, plan)),
        ),
        xp.where(is_rounded, 0.0, xp.where(middles < 0, -1.0, 1.0)),
        tightening.margins,
        task.walls.at_nodes(task.motion(plan.states[:-1])[:, 0]),
        tightening.fineness,
    )


def _wants_to_move(task: Task, found: Solution) -> Array:
    """Tell whether an input on a limit would shorten the move by leaving it, or an arc vanished."""
    m = task.num_controls
    controls, lengths = found.z[:, :m], found.z[:, m]
    switching = found.gradient[:, :m] / lengths[:, None]
    wrong_way = xp.where(controls > 0.5, switching, -switching)
    noise = 1e-4 * xp.abs(switching).max(axis=0, keepdims=True)
    return (wrong_way > noise).any() | (lengths < 1e-5).any()


def _solve(
    code: TaskCode, plan: Plan, mode: Array, tightening: Tightening, missed: Array
) -> Refined:
    """Solve one round. Before any rescue, the constraints were `missed` by so much."""
    task = code.task
    units, layout = Units.of(code, plan), _layout(code, plan, mode, tightening)
    problem = Shooting.of(code, units, layout, precise=True)
    arcs, barrier = mode == ARCS, xp.array(_FIRST_BARRIER)[mode]
    if not (task.quantities or task.request.kinks):
        barrier = choose(arcs, 1e-9, barrier)
    is_near = (mode == POLISH) | (mode == RESUME) | (mode == SHORTEN)
    start = choose(arcs, plan, off_the_limits(task, plan, choose(is_near, 0.0, 3e-3)))
    # Redundant end conditions agree only as well as the steps integrate.
    tolerance = 1e-10 if task.request.insensitive else task.controls.tolerance
    is_few = arcs & (layout.begins_arc.sum() < 2 * task.num_coordinates)
    is_long = task.num_coordinates > FEW_COORDINATES
    found = minimise(
        problem,
        *problem.rows(start),
        barrier=barrier,
        final_barrier=choose(arcs, 1e-9, choose(mode == RESTORE, barrier, 1e-7)),
        tolerance=tolerance,
        max_iterations=xp.array(_ITERATIONS)[mode] // choose(is_few, 5, 1),
        restoring_steps=30 // choose(is_few, 5, 1),
        relaxed=xp.array(_RELAXED)[mode],
        max_infeasibility=choose(mode == SHORTEN, missed / 4, 3.0),
        lm_factor=10.0 * is_long * task.dynamics.damping,
        leap=task.controls.leap,
        stagnation=choose(
            mode == NODES, _STAGNATION, choose(mode == INPUTS, _STAGNATION / 10, 0.0)
        ),
    )
    solved, miss = problem.plan(found.z, found.y), found.infeasibility
    value = solved.times[-1] if task.only_time else problem.value(found.values)
    feasible = miss < choose(arcs, _OVERDETERMINED, 100 * tolerance)
    feasible &= ~problem.runs_away(found) & (mode != FINISHED)
    is_degenerate = arcs & feasible & (is_few | (xp.abs(found.y).max() > _ABNORMAL))
    converged = (found.converged | is_degenerate) & (mode != RESTORE)
    found = found._replace(converged=converged)
    settled = is_degenerate | converged & ~(arcs & _wants_to_move(task, found))
    value = choose(feasible, value, xp.inf)
    return Refined(solved, units, layout, found, mode, value, settled, is_degenerate)


def _handicapped(task: Task, x: Refined) -> Array:
    # Exact switches are worth the little that a state limit's new nodes may cost.
    handicap = (_EXACT_BY_LIMITS if task.quantities else _EXACT) * x.layout.free_inputs
    handicap += _CONVERGED * ~x.solution.converged
    is_rounded = (x.layout.sides == 0).any() | (x.mode == RESTORE)
    handicap += _SHARP * is_rounded
    return x.value + handicap * choose(xp.isfinite(x.value), xp.abs(x.value), 0.0)


def _next_mode(task: Task, new: Refined, best: Refined, better: Array, fits: Array):
    """Choose what to vary after a round, which may have beaten the best and may fit arcs."""
    is_found, is_near = xp.isfinite(new.value), new.solution.infeasibility < _NEAR
    rescue = choose(is_near & (task.request.duration is None), RESTORE, FINISHED)
    fallback = choose(best.layout.free_inputs, NODES, FINISHED)
    fallback = choose(
        xp.isfinite(best.value), fallback, choose(best.mode == ARCS, INPUTS, rescue)
    )
    is_sharp = task.only_time or bool(task.request.kinks)
    # A pinned node keeps its time until the nodes move.
    gains = (
        task.controls.gains_by_nodes(new.plan.controls, is_sharp)
        | task.walls.normal.any()
    )
    meshed = choose(gains, NODES, POLISH)
    lost = choose(xp.isfinite(best.value), FINISHED, rescue)
    after_inputs = choose(fits & is_near, ARCS, choose(is_found, meshed, lost))
    after_arcs = choose(better, choose(best.settled, FINISHED, INPUTS), fallback)
    after_nodes = choose(better & fits, ARCS, POLISH)
    after_restoring = choose(is_found, SHORTEN, lost)
    after = after_inputs, after_arcs, after_nodes, FINISHED, FINISHED, after_restoring
    following = xp.array([*after, after_inputs, FINISHED])[new.mode]
    following = choose((following == NODES) & (best.mode == NODES), POLISH, following)
    needless = best.solution.converged | (best.mode == ARCS) | xp.isinf(best.value)
    return xp.int64(choose((following == POLISH) & needless, FINISHED, following))


def _shortest_arc(plan: Plan) -> Float[Array, ""]:
    lengths = xp.diff(plan.times) / plan.times[-1]
    by_arc = segment_sum(lengths, plan.begins_arc.cumsum(), len(lengths) + 1)
    return xp.where(by_arc > 0, by_arc, 1.0).min()


def _stretched(task: Task, near: Refined, again: Array) -> Plan:
    """Give a plan more time, and fine intervals at its ends, where it will turn back.

    The time to undo a miss goes as its square root, or a higher root along a chain of coordinates.
    """
    miss, times = near.solution.infeasibility, near.plan.times
    extra = xp.clip(4 * miss ** choose(again, 0.25, 0.5), 2e-3, 1.0)
    crowded = (1 - np.cos(np.linspace(0, np.pi, len(times)))) / 2
    plan = (
        regrid(task, near.plan, times[-1] * crowded)
        if task.controls.is_complete
        else near.plan
    )
    return plan._replace(times=plan.times * (1 + extra), costates=0 * plan.costates)


def refine(code: TaskCode, plan: Plan, mode: Array, tightening: Tightening) -> Refined:
    """Alternate between mesh and arcs until the switching structure is consistent."""
    task = code.task
    solve = traced_once(
        lambda plan, mode, missed: _solve(code, plan, mode, tightening, missed)
    )

    def one_round(carry: tuple) -> tuple:
        plan, mode, best, rounds, rescues, missed = carry
        new = solve(plan, mode, missed)
        best = choose(rounds == 0, new, best)
        rival = _handicapped(task, best)
        better = _handicapped(task, new) < choose(
            xp.isinf(rival), rival, rival + 1e-9 * abs(rival)
        )
        # Until one is feasible, the best is the latest on a mesh.
        best = choose(better | xp.isinf(rival) & (mode == INPUTS), new, best)
        sharp, fits, prunes = best.plan, xp.bool_(False), xp.bool_(False)
        if task.controls.is_held:
            is_stuck = (mode == ARCS) & xp.isinf(new.value)
            shortest = _shortest_arc(new.plan)
            prunes = (
                is_stuck
                & (new.solution.infeasibility < _NEAR**2)
                & (shortest < _VANISHING)
            )
            least = choose(prunes, 1.01 * shortest, 0.0) + _VANISHED
            sharp, fits = bang_bang(
                code, choose(is_stuck & ~prunes, plan, new.plan), least
            )
        following = xp.int64(
            choose(prunes, ARCS, _next_mode(task, new, best, better, fits))
        )
        plan = choose((mode == ARCS) | (following == ARCS), sharp, new.plan)
        plan = choose((following == NODES) | (following == POLISH), best.plan, plan)
        rescuing = following == RESTORE
        plan = cond(rescuing, lambda: _stretched(task, best, rescues > 0), lambda: plan)
        following = choose(rescuing & (rescues > 1), xp.int64(FINISHED), following)
        missed = choose(rescuing, best.solution.infeasibility, missed)
        return plan, following, best, rounds + 1, rescues + rescuing, missed

    never, missed = xp.int64(0), xp.float64(0)
    start = plan, mode, placeholder(solve, plan, mode, missed), never, never, missed
    going = lambda x: (x[3] == 0) | (x[1] != FINISHED) & (x[3] < _MAX_ROUNDS + 2 * x[4])
    return while_loop(going, one_round, start)[2]
