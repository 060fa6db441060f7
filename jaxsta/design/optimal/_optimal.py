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
    require_float64,
)
from ..._numerics import steps_for
from ..._progress import shows_progress
from ..._report import numbers
from ..._status import DesignError, Status
from ...mechanics._transfer import Transfer
from ...protocols._base import AbstractProtocol
from .._staging import optimum_must_ramp, staged
from ._attempt import run_preflight
from ._improve import Settings
from ._preflight import Preflight, costs_on_the_way
from ._protocols import Optimal
from ._request import (
    as_cost,
    explain_refusal,
    no_move_found,
    refuse_endless,
    transcribed,
)
from ._solve import MOST_GIVEN_SUBSTEPS, MOST_INTERVALS, solve
from ._time_optimal import time_optimal, usual_starts
from .starts._guess import check_guess
from .transcription import Request, Task, unbounded_inputs

# Ramps lose the fourth power of their length to a smooth optimum, and limits on the motion
# put corners in it, which need more.
_FOR_SMOOTH, _FOR_CORNERS, _MOST_BY_DEFAULT = 48, 96, 1536
# A ramp spans no more of the system's fastest motion, which loses about 1e-4 of the cost.
_RADIANS_IN_A_RAMP = 0.55
_COARSE = 32


def _for_inputs(checked: Preflight) -> int:
    task = checked.task

    intervals = _FOR_CORNERS if task.quantities else _FOR_SMOOTH
    if has_tracer((task.rate, task.scales.time)):
        return _FOR_CORNERS
    # A free duration comes out longer than its scale.
    stretch = 2 if task.request.duration is None else 1
    radians = stretch * float(task.rate) * float(task.scales.time)
    return steps_for(
        radians, _RADIANS_IN_A_RAMP, least=intervals, most=_MOST_BY_DEFAULT, growth=2
    )


def usual_intervals(checked: Preflight, guess: Any) -> int:
    if isinstance(guess, Optimal):
        return len(guess._plan.controls)
    # A motion that the controls prescribe need not follow the system's own.
    return checked.task.dynamics.intervals(_for_inputs(checked), _FOR_SMOOTH)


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
    refuse_endless(request)
    raise no_move_found("optimal", request)


@shows_progress
@staged(optimum_must_ramp, is_optimal=True)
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
        duration: by default it is free, and the cost or `time_weight` must make a slow move dear.
        cost: a scalar function of (q, v, u, p), with `p` the system's `params`. By
            default the sum of the squares of the inputs.
        intervals: the inputs' mesh. By default 48, or 96 with limits on the motion, and
            more if the system swings many times, and where the answer shows that it needs them.

    The other arguments are as for `time_optimal`. The result's `cost` is the minimised
    value, time included.

    Needs float64. Works under `jit` and `vmap`; the cost, duration and inputs have first
    derivatives in the transfer, `duration`, `time_weight` and what `cost` closes over.
    """
    require_float64("`optimal`")
    weight = as_scalar("time_weight", time_weight)
    check_sign("time_weight", weight, allow_zero=True)
    if duration is not None:
        duration = as_positive("duration", duration)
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

    count_on_mesh = intervals or usual_intervals(checked, guess)
    coarse = min(count_on_mesh, max(_COARSE, count_on_mesh // 3))
    settings = Settings(
        count, count_on_mesh, coarse, substeps, refines=intervals is None
    )
    result = solve(transfer, checked, guess, settings)
    if throw and not has_tracer(result) and int(result.status) != Status.OK:
        _explain_failure(checked.task, request)
    return result
