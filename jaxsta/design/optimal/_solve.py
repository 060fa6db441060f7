"""This module is the one optimal-control solver: ever more costly attempts, until one survives
replay.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._arguments import has_tracer, on_device
from ..._numerics import steps_for, straight_through
from ..._progress import doing
from ..._status import Status, first_failure
from ...compiler._backend import Backend, is_traced
from ...compiler._cache import compiled
from ...mechanics._rates import MOST_PERIODS_IN_A_DESIGN, check_periods
from ...mechanics._transfer import Transfer, holding_inputs
from ...protocols._base import AbstractProtocol
from ...protocols._underactuated import UnderactuatedShortcut
from ...solvers._implicit import differentiable
from .._replay import Table
from .._starts import FEW_COORDINATES
from ._certificate import Certificate
from ._extremals import extremal_seeds, swings_often
from ._guess import from_plan, from_protocol, has_strayed
from ._preflight import Preflight
from ._protocols import AbstractOptimal, Optimal, TimeOptimal
from ._refine import INPUTS
from ._search import Candidates, Seeds, search
from ._survivor import Survivor, best_survivor
from .transcription import Plan, Shooting, Task, has_finite_limit

_ON_MESH = np.int64(INPUTS)
# The search's RK4 steps cover this much of the system's fastest motion, if not too many.
_RADIANS_IN_A_STEP, _MOST_SUBSTEPS = 0.6, 256
# A finer solve is preferred even if it is worse by this fraction, which is the mesh's error.
_AS_GOOD = 1e-4
# An extremal's fastest motion is brief, and needs only this fraction of the steps.
_BRIEF = 0.25
# A gain of this fraction suggests that still more switches would pay.
_MUCH_BETTER = 0.1
# What a user may ask for.
MOST_INTERVALS, MOST_GIVEN_SUBSTEPS = 10_000, 1024


class Settings(NamedTuple):
    starts: int
    intervals: int
    # The search's mesh.
    coarse: int
    substeps: int | None


def _cost_with_slope(problem: Shooting, task: Task, best: Survivor) -> Array:
    """Return the replay's cost. At an optimum it changes with the task as the Lagrangian does."""
    z, y, multipliers = best.found.solution[:3]
    values = problem.given(task).rough_values(z)
    terms = jnp.sum(y * values.equalities) + jnp.sum(multipliers * values.inequalities)
    slope = problem.value(values._replace(objective=values.objective + terms))
    return straight_through(slope, best.inspection.cost)


@compiled("substeps", "traced", favour="compile")
def _assemble(
    given: Transfer,
    task: Task,
    best: Survivor,
    certificate: Certificate | None,
    status: Array,
    guess: Plan | None,
    *,
    substeps: int,
    traced: bool,
    backend: Backend,
) -> Any:
    found, frozen = best.found, lax.stop_gradient(task)
    problem = Shooting(frozen, found.units, found.layout, substeps, True, backend)
    plan = problem.given(task).plan(*differentiable(problem, task, found.solution))
    times, inputs, polynomial = plan.times, plan.inputs(task), plan.polynomial(task)
    run = Table.of(task.transfer, times, inputs, polynomial)
    path = task.dynamics.path(run, inputs, best.inspection.replay, backend)
    inputs = task.dynamics.inputs_along(run, inputs, path, backend)
    failure = Status.NO_CONVERGENCE if guess is None else Status.GUESS_DOES_NOT_FIT
    collapses = False
    if polynomial is not None and task.only_time:
        # Its limits may have no say in its speed.
        collapses = ~(best.inspection.binds | has_finite_limit(given, ("input",)))
    status = first_failure(
        (status != Status.OK, status),
        (jnp.isinf(found.value), failure),
        (collapses, Status.NO_SHORTEST_DURATION),
        (guess is not None and has_strayed(frozen, guess, found), failure),
    )
    # The intervals of a bang-bang arc become one row.
    times, inputs = task.controls.merged(
        times, inputs, found.layout.free_inputs | plan.begins_arc
    )
    spoiled = jnp.where(status == Status.OK, 1.0, jnp.nan)
    if polynomial is not None:
        return UnderactuatedShortcut(
            given, times[-1] * spoiled, polynomial, path, status
        )  # pyright: ignore[reportCallIssue]
    holding = holding_inputs(task.transfer)[0]
    fields: Any = given, times * spoiled, inputs, holding, path, certificate, status
    if task.only_time:
        return TimeOptimal(*fields, found.plan, substeps)  # pyright: ignore[reportCallIssue]
    cost = _cost_with_slope(problem, task, best) if traced else best.inspection.cost
    return Optimal(*fields, found.plan, substeps, cost * spoiled)  # pyright: ignore[reportCallIssue]


def _trimmed(result: AbstractOptimal) -> AbstractOptimal:
    """Drop the padding, which a sweep would have to step through."""
    if not result._is_held():
        return result
    times, inputs = np.asarray(result.times), np.asarray(result.inputs)
    rows = np.flatnonzero(np.diff(times) > 0)
    table = np.append(times[rows], times[-1]), inputs[rows]
    times, inputs = on_device(table)
    return dataclasses.replace(result, times=times, inputs=inputs)


def _value(result: AbstractOptimal) -> float:
    value = float(result.cost if isinstance(result, Optimal) else result.duration)
    return math.inf if math.isnan(value) else value


def is_as_good(new: AbstractOptimal, old: AbstractOptimal, rtol: float) -> bool:
    return _value(new) < _value(old) + rtol * abs(_value(old))


def fails_pontryagin(certificate: Certificate) -> bool:
    return certificate._why_no_test() is None and not certificate.obeys_pontryagin


def _substeps_for(rate: Any, duration: Any, intervals: int) -> int:
    """Count enough RK4 steps in each interval for the fastest motion."""
    if has_tracer((rate, duration)):
        return 1
    radians = float(rate) * float(duration) / intervals
    count = steps_for(radians, _RADIANS_IN_A_STEP, most=_MOST_SUBSTEPS, growth=2)
    return 4 if count == 2 else count


def can_resume(task: Task, guess: AbstractProtocol | None, intervals: int) -> bool:
    """Tell whether a guess is this solver's answer to a task of the same form and mesh."""
    if not isinstance(guess, TimeOptimal if task.only_time else Optimal):
        return False
    stages, states = guess._plan.costates.shape
    alike = states == Plan.empty(task, 1, ()).states.shape[1]
    alike &= isinstance(guess.path, task.dynamics.path_type)
    return alike and guess._is_held() == task.controls.is_held and stages >= intervals


@dataclasses.dataclass(frozen=True)
class _Attempts:
    given: Transfer
    checked: Preflight
    # The task with no derivatives.
    frozen: Task
    settings: Settings
    traced: bool

    def _ready(self, result: Any) -> Any:
        return result if self.traced else jax.block_until_ready(result)

    def _favour(self, substeps: int) -> str:
        """Choose what to compile for. A small search is over in less time than optimising its code
        would take.
        """
        few = self.given.num_coordinates <= FEW_COORDINATES
        return "compile" if few and substeps == 1 else "both"

    def _finish(
        self,
        candidates: Candidates,
        mode: Any,
        substeps: int,
        old: Plan | None = None,
        favour: str = "both",
    ) -> AbstractOptimal:
        with doing("refining"):
            how = {"substeps": substeps, "favour": favour}
            found = self._ready(best_survivor(self.frozen, candidates, mode, **how))
        status, task, _ = self.checked
        code = {"substeps": substeps, "traced": self.traced}
        return _assemble(self.given, task, *found, status, old, **code)

    def searched(
        self, effort: int, substeps: int, seeds: Seeds | None = None
    ) -> AbstractOptimal:
        starts, intervals, coarse = (effort * x for x in self.settings[:3])
        how = {"substeps": substeps, "favour": self._favour(substeps)}
        if not self.traced:  # The larger half compiles while the search is traced.
            nothing = Candidates.none(self.frozen, intervals), _ON_MESH
            best_survivor(self.frozen, *nothing, prepare=True, **how)
        seeds = seeds or Seeds.none(self.frozen, coarse)
        with doing("searching"):
            found = search(
                self.frozen, seeds, starts=starts, intervals=intervals, **how
            )
            found = self._ready(found)
        return self._finish(found, _ON_MESH, **how)

    def with_more_swings(self, first: AbstractOptimal, effort: int) -> AbstractOptimal:
        """Search from extremals, which switch as often as the dynamics ask."""
        horizon, coarse = first.duration, effort * self.settings.coarse
        if not swings_often(self.frozen, horizon):
            return first
        seeds, rate = extremal_seeds(self.frozen, horizon, coarse=coarse)
        if not seeds.used:
            return first
        substeps = max(first._substeps, _substeps_for(rate, _BRIEF, coarse))
        second = self.searched(effort, self.settings.substeps or substeps, seeds)
        if is_as_good(second, first, -_MUCH_BETTER):  # Shorter runs have finer steps.
            return self.with_more_swings(second, effort)
        return second if is_as_good(second, first, -1e-7) else first

    def resumed(
        self, old: AbstractOptimal, substeps: int, strict: bool = True
    ) -> AbstractOptimal:
        start, mode = from_plan(self.frozen, old._plan, old.certificate)
        return self._finish(start, mode, substeps, old._plan if strict else None)

    def in_turn(self, guess: Any) -> Iterator[AbstractOptimal]:
        task, (_, intervals, coarse, substeps) = self.frozen, self.settings
        steps = substeps or _substeps_for(self.checked.rate, task.scales.time, coarse)
        steps = task.dynamics.substeps(steps)
        if can_resume(task, guess, intervals):
            # One that had not converged is meant to move on.
            converged = guess.certificate.converged
            strict = has_tracer(converged) or bool(converged)
            yield self.resumed(guess, substeps or guess._substeps, strict)
        elif guess is not None:
            yield self._finish(from_protocol(task, guess, intervals), _ON_MESH, steps)
        for effort in task.controls.refinements:
            found = self.searched(effort, effort * steps)
            is_final = self.traced or found.status != Status.OK
            yield found if is_final else self.with_more_swings(found, effort)


def solve(
    given: Transfer,
    checked: Preflight,
    guess: AbstractProtocol | None,
    settings: Settings,
) -> Any:
    """Return the first attempt that succeeds, or else the last. Under tracing there is only one."""
    traced, frozen = is_traced(checked, guess), checked.task
    if (
        not has_tracer(sizes := (checked.rate, frozen.scales.time))
        and checked.status == Status.OK
    ):
        # Dynamics that integrate nothing take one substep, whatever they are offered.
        is_integrated = frozen.dynamics.substeps(2) > 1
        check_periods(
            is_integrated * float(sizes[0]) * float(sizes[1]), MOST_PERIODS_IN_A_DESIGN
        )
    if traced:
        frozen, guess = lax.stop_gradient((frozen, guess))
    attempts, result = _Attempts(given, checked, frozen, settings, traced), None
    for result in attempts.in_turn(guess):
        if traced or int(checked.status) != Status.OK:
            return result
        if int(result.status) == Status.OK:
            if not isinstance(result, AbstractOptimal):
                return result
            if result.certificate.bang_bang and fails_pontryagin(result.certificate):
                # Over many swings, the costates need finer steps than the states do.
                finer = attempts.resumed(result, 4 * result._substeps)
                result = finer if is_as_good(finer, result, _AS_GOOD) else result
            return _trimmed(result)
    return result
