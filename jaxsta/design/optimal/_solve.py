"""This module is the one optimal-control solver: ever more costly attempts, until one survives
replay, and then those that might improve on it.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from ..._arguments import has_tracer, known_value, known_values
from ..._numerics import steps_for
from ..._status import Status, first_failure
from ...compiler._backend import is_traced
from ...mechanics._rates import MOST_PERIODS_IN_A_DESIGN, check_periods
from ...mechanics._transfer import Transfer
from ...protocols._base import AbstractProtocol
from ._attempt import Outcome, as_protocol, by_resuming, by_samples, by_search, by_seeds
from ._certificate import Certificate
from ._extremals import extremal_seeds, swings_often
from ._guess import sample_protocol
from ._preflight import Preflight
from ._protocols import Optimal, TimeOptimal
from .transcription import Plan, Task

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


class _Answer(NamedTuple):
    outcome: Outcome
    substeps: int

    @property
    def plan(self) -> Plan:
        return self.outcome.best.found.plan

    @property
    def value(self) -> float:
        is_ok = self.outcome.status == Status.OK
        return float(self.outcome.best.inspection.cost) if is_ok else math.inf

    def beats(self, other: "_Answer", rtol: float) -> bool:
        """Tell whether it is better by this fraction, or if that is negative, not worse by it."""
        return self.value < other.value - rtol * min(abs(other.value), 1e300)


def is_as_good(new: Any, old: Any, rtol: float) -> bool:
    return float(new.cost) < float(old.cost) + rtol * abs(float(old.cost))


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
    alike = states == task.num_states and isinstance(
        guess.path, task.dynamics.path_type
    )
    return alike and guess._is_held() == task.controls.is_held and stages >= intervals


@dataclasses.dataclass(frozen=True)
class _Attempts:
    # With no derivatives.
    task: Task
    settings: Settings

    def resumed(
        self, plan: Plan, certificate: Any, substeps: int, strict: bool = True
    ) -> _Answer:
        found = by_resuming(
            self.task, plan, certificate, strict=strict, substeps=substeps
        )
        return _Answer(found, substeps)

    def with_more_swings(self, first: _Answer, effort: int) -> _Answer:
        """Search from extremals, which switch as often as the dynamics ask."""
        horizon, (_, intervals, coarse, given) = first.plan.times[-1], self.settings
        if not swings_often(self.task, horizon):
            return first
        seeds, worthwhile, rate = extremal_seeds(
            self.task, horizon, coarse=effort * coarse
        )
        if not np.any(worthwhile):
            return first
        seeds = jax.tree.map(lambda x: np.asarray(x)[np.asarray(worthwhile)], seeds)
        steps = given or max(
            first.substeps, _substeps_for(rate, _BRIEF, effort * coarse)
        )
        found = by_seeds(self.task, seeds, intervals=effort * intervals, substeps=steps)
        second = _Answer(found, steps)
        if second.beats(first, _MUCH_BETTER):  # Shorter runs have finer steps.
            return self.with_more_swings(second, effort)
        return second if second.beats(first, 1e-7) else first

    def in_turn(self, guess: Any) -> Iterator[_Answer]:
        task, (starts, intervals, coarse, substeps) = self.task, self.settings
        steps = substeps or _substeps_for(task.rate, task.scales.time, coarse)
        steps = task.dynamics.substeps(steps)
        if can_resume(task, guess, intervals):
            # One that had not converged is meant to move on.
            converged = guess.certificate.converged
            strict = has_tracer(converged) or bool(converged)
            own = substeps or guess._substeps
            yield self.resumed(guess._plan, guess.certificate, own, strict)
        elif guess is not None:
            samples = sample_protocol(task, guess, intervals)
            yield _Answer(by_samples(task, samples, substeps=steps), steps)
        for effort in task.controls.refinements:
            mesh = {"coarse": effort * coarse, "intervals": effort * intervals}
            own = task.dynamics.substeps(effort * steps)
            found = _Answer(
                by_search(task, starts=effort * starts, substeps=own, **mesh), own
            )
            is_final = has_tracer(found) or found.outcome.status != Status.OK
            yield found if is_final else self.with_more_swings(found, effort)

    def improved(self, answer: _Answer) -> _Answer:
        certificate = answer.outcome.certificate
        if certificate and certificate.bang_bang and fails_pontryagin(certificate):
            # Over many swings, the costates need finer steps than the states do.
            finer = self.resumed(answer.plan, certificate, 4 * answer.substeps)
            return finer if finer.beats(answer, -_AS_GOOD) else answer
        return answer

    def best(self, guess: Any, status: Any) -> _Answer:
        """Return the first attempt that succeeds, or else the last. A trace has only one."""
        answers = self.in_turn(guess)
        answer = next(answers)
        if has_tracer((answer, status)) or status != Status.OK:
            return answer
        while answer.outcome.status != Status.OK and (later := next(answers, None)):
            answer = later
        return self.improved(answer) if answer.outcome.status == Status.OK else answer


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
        # Dynamics that integrate nothing take one substep, whatever they are offered.
        is_integrated = task.dynamics.substeps(2) > 1
        radians = is_integrated * float(task.rate) * float(task.scales.time)
        check_periods(radians, MOST_PERIODS_IN_A_DESIGN)
    outcome, substeps = _Attempts(task, settings).best(guess, status)
    if known_value(status) != Status.OK:
        status = first_failure((status != Status.OK, status), (True, outcome.status))
        outcome = outcome._replace(status=status)
    return as_protocol(given, checked.task, outcome, substeps)
