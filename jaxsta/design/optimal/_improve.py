"""This module improves on an answer: by more swings, a finer mesh or finer steps.

How large each problem is depends on the last one's answer, so it runs only on the host.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._arguments import has_tracer
from ..._numerics import steps_for
from ...solvers._driver import as_numpy
from ._attempt import Answer, by_resuming, by_seeds, by_swinging, on_nodes
from ._mesh import for_limits, pieces_for_accuracy, subdivided
from .starts._extremals import extremal_seeds
from .starts._swings import find_wells
from .transcription import Plan, Task
from .verification._certificate import Certificate

# The search's RK4 steps cover this much of the system's fastest motion, if not too many.
_RADIANS_IN_A_STEP, _MOST_SUBSTEPS = 0.6, 256
# Longer steps than this may be why a move's switches were not found.
_FOR_SWITCHES = 0.2
# A finer solve is preferred even if it is worse by this fraction, which is the mesh's error.
_AS_GOOD = 1e-4
# An extremal's fastest motion is brief, and needs only this fraction of the steps.
_BRIEF = 0.25
# A gain of this fraction suggests that still more switches would pay.
_MUCH_BETTER = 0.1
# With no answer to go by, swings are looked for in these multiples of the rough duration.
_HORIZONS = 4, 12, 36
# A finer mesh that gains less than this fraction is the last.
_WORTH_A_MESH = 1e-4
_MOST_MESHES, _MOST_BY_REFINING = 16, 4096


class Settings(NamedTuple):
    starts: int
    intervals: int
    # The search's mesh.
    coarse: int
    substeps: int | None
    # Whether the mesh may grow beyond `intervals`.
    refines: bool = False


def _fails_pontryagin(certificate: Certificate | None) -> bool:
    applies = certificate is not None and certificate._why_no_test() is None
    return applies and not certificate.obeys_pontryagin  # pyright: ignore[reportOptionalMemberAccess]


def substeps_for(rate: Any, duration: Any, intervals: int) -> int:
    """Count enough RK4 steps in each interval for the fastest motion."""
    if has_tracer((rate, duration)):
        return 1
    radians = float(rate) * float(duration) / intervals
    count = steps_for(radians, _RADIANS_IN_A_STEP, most=_MOST_SUBSTEPS, growth=2)
    return 4 if count == 2 else count


def _from_extremals(first: Answer, settings: Settings, horizon: float) -> Answer:
    """Search from extremals, which switch as often as the dynamics ask."""
    if (found := extremal_seeds(first.task, horizon, settings.coarse)) is None:
        return first
    seeds, radians = found
    coarse, intervals = seeds.controls.shape[1], settings.intervals
    if settings.refines:
        intervals = max(intervals, coarse)
    steps = settings.substeps or max(
        first.substeps, substeps_for(radians, _BRIEF, coarse)
    )
    second = Answer(
        first.task,
        by_seeds(first.task, seeds, intervals=intervals, substeps=steps),
        steps,
    )
    if first.ok and second.beats(first, _MUCH_BETTER):  # Shorter runs have finer steps.
        return _from_extremals(second, settings, second.value)
    return second if second.beats(first, 1e-7) else first


def _from_wells(first: Answer, settings: Settings, duration: float) -> Answer:
    if (wells := find_wells(first.task, duration)) is None:
        return first
    mesh = {"coarse": settings.coarse, "intervals": settings.intervals}
    found = by_swinging(first.task, wells, duration, substeps=first.substeps, **mesh)
    second = first._replace(outcome=found)
    return second if second.beats(first, 1e-7) else first


def with_more_swings(answer: Answer, settings: Settings) -> Answer:
    """Search again for a move that swings many times, which the usual starts miss."""
    task = answer.task
    if task.transfer.system._has(
        "schedule"
    ):  # Those searches take the system for constant.
        return answer
    search = _from_extremals if task.only_time else _from_wells
    if answer.ok:
        return search(answer, settings, float(answer.plan.times[-1]))
    for stretch in _HORIZONS if task.request.duration is None else (1,):
        if (answer := search(answer, settings, stretch * float(task.scales.time))).ok:
            break
    return answer


def _on_nodes(
    answer: Answer, settings: Settings, task: Task, plan: Plan, times: np.ndarray
) -> Answer:
    needed = task.dynamics.substeps(substeps_for(task.rate, np.diff(times).max(), 1))
    steps = settings.substeps or max(answer.substeps, needed)
    return Answer(task, on_nodes(task, plan, times, substeps=steps), steps)


def inside_the_limits(answer: Answer, settings: Settings) -> Answer:
    """Refine the mesh where a move that lands oversteps a limit between its nodes."""
    for _ in range(_MOST_MESHES // 2):
        best, task = answer.outcome.best, answer.task
        oversteps = best.inspection.lands and np.isinf(best.value)
        if not (
            oversteps and np.isfinite(best.found.value) and task.controls.is_complete
        ):
            break
        with np.errstate(all="ignore"):
            finer = for_limits(as_numpy(task), best)
        if finer is None or len(finer[2]) > _MOST_BY_REFINING:
            break
        answer = _on_nodes(answer, settings, *finer)
    return answer


def on_finer_meshes(answer: Answer, settings: Settings) -> Answer:
    for passes in range(_MOST_MESHES * settings.refines):
        best, certificate, _ = answer.outcome
        is_in_doubt = passes > 0 or _fails_pontryagin(certificate)
        with np.errstate(all="ignore"):
            pieces = pieces_for_accuracy(as_numpy(answer.task), best, is_in_doubt)
        if not len(pieces) < pieces.sum() <= _MOST_BY_REFINING:
            break
        times = subdivided(np.asarray(answer.plan.times), pieces)
        finer = inside_the_limits(
            _on_nodes(answer, settings, answer.task, answer.plan, times), settings
        )
        if not finer.beats(answer, _WORTH_A_MESH):
            return finer if finer.beats(answer, 0.0) else answer
        answer = finer
    return answer


def with_finer_steps(answer: Answer) -> Answer:
    """Over many swings, exact switches need finer steps than the states do."""
    task, certificate, steps = (
        answer.task,
        answer.outcome.certificate,
        4 * answer.substeps,
    )
    if (
        certificate is None
        or not task.controls.is_held
        or certificate.state_limit_active
    ):
        return answer
    radians = float(task.rate) * np.diff(answer.plan.times).max() / answer.substeps
    if not (
        _fails_pontryagin(certificate)
        if certificate.bang_bang
        else radians > _FOR_SWITCHES
    ):
        return answer
    finer = Answer(
        task,
        by_resuming(task, answer.plan, certificate, strict=False, substeps=steps),
        steps,
    )
    return finer if finer.beats(answer, -_AS_GOOD) else answer
