"""This module provides the best move whose inputs are polynomials."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arguments import has_tracer, on_device
from ..._status import Status
from ...mechanics._transfer import Transfer, arriving
from ...protocols._underactuated import UnderactuatedShortcut
from ._attempt import run_preflight
from ._improve import Settings
from ._optimal import usual_intervals
from ._solve import solve
from .transcription import ForwardDynamics, Penalty, Request, SinglePolynomial

# The search has a third as many.
_INTERVALS_PER_DEGREE = 6


def polynomial_move(
    transfer: Transfer,
    duration: Array | None,
    degree: int,
    *,
    starts: int,
    insensitive: tuple[str, ...] = (),
    cost: Any = None,
    penalty: Penalty | None = None,
    guess: UnderactuatedShortcut | None = None,
    earlier: Status = Status.OK,
) -> UnderactuatedShortcut:
    """Minimise the integral of `cost`, plus `penalty`, plus the duration if that is None.

    `cost` is a pytree that can be called with (q, v, u, p), and has no kinks. A request
    that failed an `earlier` check gets that status.
    """
    how = SinglePolynomial(degree=degree), ForwardDynamics(), insensitive, ()
    weight = on_device(np.float64(duration is None))
    own = transfer if duration is None else arriving(transfer, duration)
    checked = run_preflight(Request(own, cost, weight, duration, *how, penalty))
    if earlier != Status.OK and (has_tracer(checked) or checked.status == Status.OK):
        checked = checked._replace(status=jnp.int32(earlier))
    intervals = max(usual_intervals(checked, None), _INTERVALS_PER_DEGREE * degree)
    return solve(
        transfer, checked, guess, Settings(starts, intervals, intervals // 3, None)
    )
