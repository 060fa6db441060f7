"""This module provides the minimum-time move."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jax import lax

from ..._arguments import as_count, has_tracer, known_values, on_device, require_float64
from ..._numerics import steps_for
from ..._progress import shows_progress
from ..._status import Status
from ...mechanics._transfer import Transfer
from ...protocols._base import AbstractProtocol
from .._staging import optimum_must_ramp, staged
from .._starts import as_starts
from ._attempt import run_preflight
from ._improve import Settings
from ._protocols import TimeOptimal
from ._request import explain_refusal, no_move_found, transcribed
from ._solve import MOST_GIVEN_SUBSTEPS, MOST_INTERVALS, solve
from .starts._guess import check_guess
from .transcription import Task

_USUAL, _MOST_BY_DEFAULT = 96, 1536
# With limits on the motion, an interval spans no more of the quickest swing.
_RADIANS_IN_AN_INTERVAL = 1.0


def usual_starts(transfer: Transfer, starts: Any) -> int:
    usual = 48 if transfer.num_coordinates <= 3 else 16
    return usual if starts is None else as_starts(starts)


def _intervals(task: Task, given: int | None) -> int:
    count, sizes = given or _USUAL, known_values((task.frequency, task.scales.time))
    if given is None and task.quantities and sizes:
        radians = float(sizes[0]) * float(sizes[1])
        count = steps_for(
            radians, _RADIANS_IN_AN_INTERVAL, least=count, most=_MOST_BY_DEFAULT
        )
    return task.dynamics.intervals(count, max((given or _USUAL) // 2, 24))


@shows_progress
@staged(optimum_must_ramp, is_optimal=True)
def time_optimal(
    transfer: Transfer,
    *,
    insensitive_to: str | Iterable[str] = (),
    guess: AbstractProtocol | None = None,
    starts: int | None = None,
    intervals: int | None = None,
    substeps: int | None = None,
    throw: bool = True,
) -> TimeOptimal:
    """Find the shortest move inside all of the transfer's limits.

    With a limit on the input's rate or on jerk the input is continuous, and at an end
    that rests it is the holding input.

    Args:
        insensitive_to: names of parameters in which the final state's first derivative
            must be 0. One that is an array stands for all of its entries.
        guess: an earlier protocol to start from, in place of the global search. If it
            is a time-optimal one that no longer fits, the search runs after all; under a
            JAX transformation the status is `GUESS_DOES_NOT_FIT` instead.
        starts: the most starts that the search tries, eight at a time. It stops once
            six agree on the best duration. By default 48, or 16 beyond three coordinates.
        intervals: the final mesh, which allows a third as many switches. A robot's has
            half as many, as its accelerations ramp. By default 96, and more where the answer
            shows that it needs them.
        substeps: Runge-Kutta steps in each interval. It is found from the system's
            poles, except under a JAX transformation, where it is the guess's, or 1.
        throw: as for `shortcut`.

    Needs float64. Works under `jit` and `vmap`; the duration, switching times and inputs
    have first derivatives in everything in the transfer, forward and reverse.
    """
    require_float64("`time_optimal`")
    count = usual_starts(transfer, starts)
    if intervals is not None:
        intervals = as_count("intervals", intervals, 24, MOST_INTERVALS)
    substeps = (
        None
        if substeps is None
        else as_count("substeps", substeps, most=MOST_GIVEN_SUBSTEPS)
    )
    if guess is not None:
        check_guess(guess, transfer)
    guess_ramps = isinstance(guess, TimeOptimal) and not guess._is_held()
    weight = on_device(np.ones(()))
    request = transcribed(transfer, None, weight, None, insensitive_to, guess_ramps)
    checked = run_preflight(request)
    if throw and not has_tracer(checked.status) and int(checked.status) != Status.OK:
        explain_refusal(lax.stop_gradient(request))
    mesh = _intervals(checked.task, intervals)
    settings = Settings(count, mesh, mesh // 3, substeps, refines=intervals is None)
    result = solve(transfer, checked, guess, settings)
    if throw and not has_tracer(result) and int(result.status) != Status.OK:
        raise no_move_found("time_optimal", request)
    return result
