"""This module is the one optimal-control solver: ever more costly attempts, until one survives
replay, and then those that might improve on it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import lax

from ..._arguments import has_tracer, known_value, known_values
from ..._status import Status, first_failure
from ...compiler._backend import is_traced
from ...mechanics._rates import MOST_PERIODS_IN_A_DESIGN, check_periods
from ...mechanics._transfer import Transfer
from ...protocols._base import AbstractProtocol
from ._attempt import Answer, by_resuming, by_samples, by_search, is_stiff
from ._improve import (
    Settings,
    inside_the_limits,
    on_finer_meshes,
    substeps_for,
    with_finer_steps,
    with_more_swings,
)
from ._preflight import Preflight
from ._protocols import Optimal, TimeOptimal
from ._result import as_protocol
from .starts._guess import sample_protocol
from .transcription import Task

# What a user may ask for.
MOST_INTERVALS, MOST_GIVEN_SUBSTEPS = 10_000, 1024


def can_resume(task: Task, guess: AbstractProtocol | None, intervals: int) -> bool:
    """Tell whether a guess is this solver's answer to a task of the same form and mesh."""
    if not isinstance(guess, TimeOptimal if task.only_time else Optimal):
        return False
    stages, states = guess._plan.costates.shape
    alike = states == task.num_states and isinstance(
        guess.path, task.dynamics.path_type
    )
    return alike and guess._is_held() == task.controls.is_held and stages >= intervals


def _from_a_guess(task: Task, guess: Any, settings: Settings, steps: int) -> Answer:
    if not can_resume(task, guess, 0 if settings.refines else settings.intervals):
        samples = sample_protocol(task, guess, settings.intervals)
        return Answer(task, by_samples(task, samples, substeps=steps), steps)
    # One that had not converged is meant to move on.
    strict = has_tracer(converged := guess.certificate.converged) or bool(converged)
    steps = settings.substeps or guess._substeps
    found = by_resuming(
        task, guess._plan, guess.certificate, strict=strict, substeps=steps
    )
    return Answer(task, found, steps)


def _attempts(
    task: Task, guess: Any, settings: Settings
) -> Iterator[tuple[Answer, Any]]:
    """Give each answer, with the settings of its search; None if it had none."""
    steps = settings.substeps or substeps_for(
        task.rate, task.scales.time, settings.coarse
    )
    if guess is not None:
        yield _from_a_guess(task, guess, settings, task.dynamics.substeps(steps)), None
    for effort in (1, 2):
        starts, intervals, coarse = (effort * x for x in settings[:3])
        own = task.dynamics.substeps(effort * steps)
        may_give_up = effort == 1 and task.controls.is_complete and not has_tracer(task)
        how = {"coarse": coarse, "intervals": intervals, "may_give_up": may_give_up}
        answer = Answer(task, by_search(task, starts=starts, substeps=own, **how), own)
        yield answer, Settings(starts, intervals, coarse, *settings[3:])
        # A finer mesh adds no freedom to a polynomial.
        if not (
            task.controls.is_complete
            or is_stiff(task, answer.outcome.best.found, substeps=own)
        ):
            return


def _best(task: Task, guess: Any, settings: Settings, status: Any) -> Answer:
    """Improve on the first attempt that succeeds, or else give the last. A trace has only one."""
    for answer, searched in _attempts(task, guess, settings):
        if has_tracer((answer, status)) or known_value(status) != Status.OK:
            return answer
        answer = inside_the_limits(answer, settings)
        if searched is not None:
            answer = with_more_swings(answer, searched)
        if answer.ok:
            return with_finer_steps(on_finer_meshes(answer, settings))
    return answer  # pyright: ignore[reportPossiblyUnboundVariable]


def solve(
    given: Transfer,
    checked: Preflight,
    guess: AbstractProtocol | None,
    settings: Settings,
) -> Any:
    status, task = checked
    if is_traced(checked, guess):  # Under `grad` alone the values are known.
        frozen = status, task, guess
        status, task, guess = known_values(frozen) or lax.stop_gradient(frozen)
    if known_value(status) == Status.OK and not has_tracer(task):
        radians = float(task.rate) * float(task.scales.time)
        radians *= task.dynamics.is_integrated
        check_periods(radians, MOST_PERIODS_IN_A_DESIGN)
    answer = _best(task, guess, settings, status)
    found = answer.outcome.status
    if known_value(status) != Status.OK:
        found = first_failure((status != Status.OK, status), (True, found))
    if has_tracer(checked) and np.any(known_value(answer.task.walls.normal)):
        # A pinned node does not follow its wall, so the derivatives would be wrong.
        found = np.int32(Status.NO_CONVERGENCE)
    return as_protocol(
        given,
        checked.task,
        answer._replace(outcome=answer.outcome._replace(status=found)),
    )
