"""This module provides the move of least running cost."""

from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import numpy as np
from jax import lax

from ..._arguments import (
    as_count,
    as_positive,
    as_scalar,
    check_sign,
    has_tracer,
    known_value,
    require_float64,
)
from ..._numerics import steps_for
from ..._progress import shows_progress
from ..._report import numbers
from ..._status import DesignError, Status
from ...mechanics._transfer import Transfer, check_transfer
from ...protocols._base import AbstractProtocol
from ._attempt import run_preflight
from ._guess import check_guess
from ._preflight import Preflight, costs_on_the_way
from ._protocols import Optimal
from ._request import as_cost, explain_refusal, no_move_found, transcribed
from ._solve import (
    MOST_GIVEN_SUBSTEPS,
    MOST_INTERVALS,
    Settings,
    fails_pontryagin,
    is_as_good,
    solve,
)
from ._time_optimal import time_optimal, usual_starts
from .transcription import Request, Task, unbounded_inputs

# Ramps lose the fourth power of their length to a smooth optimum, and limits on the motion
# put corners in it, which need more.
_FOR_SMOOTH, _FOR_CORNERS, _MOST_BY_DEFAULT = 48, 96, 1536
# A ramp spans no more of the system's fastest motion, which loses about 1e-4 of the cost.
_RADIANS_IN_A_RAMP = 0.55
_COARSE = 32
# A mesh that gains less than this fraction of the cost leaves far less to the next.
_WORTH_A_MESH = 1e-3


def _for_inputs(checked: Preflight) -> int:
    task = checked.task

    intervals = _FOR_CORNERS if task.quantities else _FOR_SMOOTH
    if has_tracer((task.rate, task.scales.time)):
        return _FOR_CORNERS
    # A free duration comes out longer than its scale.
    stretch = 2 if task.request.duration is None else 1
    radians = stretch * float(task.rate * task.scales.time)
    return steps_for(
        radians, _RADIANS_IN_A_RAMP, least=intervals, most=_MOST_BY_DEFAULT, growth=2
    )


def usual_intervals(checked: Preflight, guess: Any) -> int:
    if isinstance(guess, Optimal):
        return len(guess._plan.controls)
    # A motion that the controls prescribe need not follow the system's own.
    return checked.task.dynamics.intervals(_for_inputs(checked), _FOR_SMOOTH)


def _on_finer_meshes(result: Optimal, on_mesh: Callable) -> Optimal:
    """Take four times the intervals, for as long as the mesh is what Pontryagin's test finds."""
    while (
        result.ok
        and result.certificate.converged
        and fails_pontryagin(result.certificate)
    ):
        if (intervals := 4 * len(result._plan.controls)) > _MOST_BY_DEFAULT:
            break
        finer = on_mesh(intervals, result)
        if not is_as_good(finer, result, -_WORTH_A_MESH):
            return finer if is_as_good(finer, result, 0.0) else result
        result = finer
    return result


def _explain_failure(task: Task, request: Request) -> NoReturn:
    transfer, duration = request.transfer, request.duration
    positions, rates = map(np.asarray, costs_on_the_way(request, task.scales.time))
    for i in np.flatnonzero(~np.isfinite(rates)):
        raise ValueError(
            f"`cost` must be finite, but is {rates[i]} on the way, at q = "
            f"{numbers(positions[i])}. Correct it, or keep out of that region by the "
            "`path` of sta.Limits."
        )
    if duration is not None and not unbounded_inputs(transfer).any():
        names = request.insensitive
        fastest = time_optimal(transfer, insensitive_to=names, throw=False)
        if fastest.duration > duration:
            raise DesignError(
                f"`duration` = {float(duration):.7g} s is too short for the limits: the "
                f"fastest move that sta.time_optimal finds takes "
                f"{float(fastest.duration):.7g} s. Allow more time, or widen the limits."
            )
    raise no_move_found("optimal", request)


@shows_progress
def optimal(
    transfer: Transfer,
    duration: Any = None,
    *,
    cost: Callable | None = None,
    time_weight: Any = 0.0,
    insensitive_to: str | Iterable[str] = (),
    guess: AbstractProtocol | None = None,
    starts: int | None = None,
    intervals: int | None = None,
    substeps: int | None = None,
    throw: bool = True,
) -> Optimal:
    r"""Find the move of least cost inside all of the limits.

    With $c$ the `cost`, $w$ the `time_weight` and $T$ the duration, it minimises

    $$\int_0^T c(q, v, u, p) \, dt + w T$$

    Args:
        duration: by default it is free, and `time_weight` must then be positive.
        cost: a scalar function of (q, v, u, p), with `p` the system's `params`. By
            default the sum of the squares of the inputs.
        intervals: the inputs' mesh. By default 48, or 96 with limits on the motion, and
            more if the system swings many times or the answer shows that it needs them.

    The other arguments are as for `time_optimal`. The result's `cost` is the minimised
    value, time included.

    Needs float64. Works under `jit` and `vmap`; the cost, duration and inputs have first
    derivatives in the transfer, `duration`, `time_weight` and what `cost` closes over.
    """
    check_transfer(transfer)
    require_float64("`optimal`")
    weight = as_scalar("time_weight", time_weight)
    check_sign("time_weight", weight, allow_zero=True)
    if duration is not None:
        duration = as_positive("duration", duration)
    elif known_value(weight) == 0:
        raise ValueError(
            "With no `duration`, `time_weight` must be positive, or a slower move is "
            "always cheaper. Give one of the two."
        )
    count = usual_starts(transfer, starts)
    intervals = (
        None
        if intervals is None
        else as_count("intervals", intervals, 12, MOST_INTERVALS)
    )
    substeps = (
        None
        if substeps is None
        else as_count("substeps", substeps, most=MOST_GIVEN_SUBSTEPS)
    )
    if guess is not None:
        check_guess(guess, transfer)
    function = as_cost(cost, transfer)
    request = transcribed(transfer, function, weight, duration, insensitive_to, True)
    checked = run_preflight(request)
    if throw and not has_tracer(checked.status) and checked.status != Status.OK:
        explain_refusal(lax.stop_gradient(request))

    def on_mesh(intervals: int, guess: AbstractProtocol | None) -> Optimal:
        coarse = min(intervals, max(_COARSE, intervals // 3))
        return solve(
            transfer, checked, guess, Settings(count, intervals, coarse, substeps)
        )

    result = on_mesh(intervals or usual_intervals(checked, guess), guess)
    if intervals is None and guess is None and not has_tracer(result):
        result = _on_finer_meshes(result, on_mesh)
    if throw and not has_tracer(result) and int(result.status) != Status.OK:
        _explain_failure(checked.task, request)
    return result
