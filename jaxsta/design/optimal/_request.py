"""Check what a user asks of the solver, and say why it is refused."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._arguments import float_type, known_value
from ..._report import numbers
from ..._status import DesignError, Status
from ...compiler._cache import inspected
from ...compiler._function import Function, call_traced
from ...mechanics._actuation import is_affine
from ...mechanics._equations import Time
from ...mechanics._transfer import (
    ENDS,
    Transfer,
    arriving,
    channel_label,
    is_no_move,
    path_reads_input,
)
from .._controllability import unreachable_mode
from .._ends import check_ends, ends_status
from .._insensitivity import as_parameters, may_be_sensitive
from .._staging import limits_any, prescribes_motion
from ._preflight import costs_at_ends, force_turns_back, waits_for_free
from .transcription import (
    ForwardDynamics,
    InverseDynamics,
    PiecewiseConstant,
    PiecewiseLinear,
    Request,
    find_kinks,
    known_or_ones,
    unbounded_inputs,
)

_is_affine = inspected(lambda x: is_affine(x.system, x.num_coordinates))


def _effort(q: Array, v: Array, u: Array, p: PyTree) -> Array:
    return jnp.sum(u**2)


@inspected
def _result_of(cost: Function, *arguments: Any) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(functools.partial(call_traced, "cost", cost), *arguments)


def as_cost(cost: Callable | None, transfer: Transfer) -> Function:
    if cost is not None and not callable(cost):
        raise TypeError(
            f"`cost` must be a function of (q, v, u, p), but got {type(cost).__name__}."
        )
    q = np.zeros(transfer.num_coordinates, float_type())
    arguments = q, q, np.zeros(transfer.num_inputs, q.dtype), transfer.system.params
    function = Function.of(cost or _effort).used_on(*arguments)
    try:
        result = _result_of(function, *arguments)
    except TypeError as error:
        if "`cost`" in str(error):
            raise
        raise TypeError(f"`cost(q, v, u, p)` raised: {error}") from error
    if result.size != 1 or result.dtype.kind not in "fiu":
        raise ValueError(
            f"`cost` must return a real scalar, but returned {result.dtype} of shape "
            f"{result.shape}. Sum its terms with jnp.sum."
        )
    return function


def _follows_motion(transfer: Transfer, otherwise: bool) -> bool:
    """Tell whether the best inputs vary along with the motion, which holding them would blunt."""
    if limits_any(transfer, "acceleration") or path_reads_input(transfer):
        return True
    if _is_affine(transfer):
        return False
    # The answer does not depend on where the move goes, which is what is often traced.
    fixed = transfer.system, transfer.start, transfer.limits, transfer.start_input
    if any(known_value(x) is None for x in jax.tree.leaves(fixed)):
        return otherwise
    with jax.ensure_compile_time_eval():
        return bool(force_turns_back(known_or_ones(transfer)))


def transcribed(
    transfer: Transfer,
    cost: Function | None,
    time_weight: Array,
    duration: Time | None,
    insensitive_to: Any,
    guess_ramps: bool,
) -> Request:
    """Choose the control parametrisation and the dynamics that suit a problem."""
    insensitive = as_parameters(insensitive_to, transfer.system)
    transfer = transfer if duration is None else arriving(transfer, duration)
    continuous = limits_any(transfer, "input_rate", "jerk")
    ramps = continuous or cost is not None or _follows_motion(transfer, guess_ramps)
    kinks = find_kinks(transfer, cost)
    for role, _ in kinks if insensitive else ():
        if role != "cost":
            raise DesignError(
                f"`insensitive_to` needs forces that do not jump, but `{role}` has a kink, "
                "as dry friction does. Round it off, for example with jnp.hypot(v, small)."
            )
    is_inverse = not insensitive and prescribes_motion(transfer)
    controls = (
        PiecewiseLinear(continuous) if ramps or is_inverse else PiecewiseConstant()
    )
    dynamics = InverseDynamics() if is_inverse else ForwardDynamics()
    return Request(
        transfer, cost, time_weight, duration, controls, dynamics, insensitive, kinks
    )


def refuse_endless(request: Request) -> None:
    """Raise if a move that was not found had no reason to end."""
    if request.duration is not None:
        return
    for end in np.compress(waits_for_free(request, costs_at_ends(request)), ENDS):
        raise ValueError(
            f"With no `duration`, `time_weight` must be positive here: to wait at the `{end}` "
            "costs nothing, so a slower move is never dearer. Give one of the two."
        )


def explain_refusal(request: Request) -> NoReturn:
    """Raise for a request that the solver does not even try."""
    transfer = request.transfer
    unbounded = np.asarray(unbounded_inputs(transfer))
    if request.cost is None and unbounded.any():
        raise DesignError(
            f"`time_optimal` needs finite limits on every input, or the move takes no "
            f"time; {channel_label(transfer, 'input', int(unbounded.argmax()))} has "
            "none. Give `max_input`, and `min_input` if it differs, or limit the "
            "input's rate, the acceleration or the jerk."
        )
    if int(ends_status(transfer, start_is_held=False)) != Status.OK:
        check_ends(transfer)
    for end, value in zip(ENDS, np.asarray(costs_at_ends(request))):
        if not np.isfinite(value):
            raise ValueError(
                f"`cost` must be finite, but is {value} at the `{end}`, "
                f"{numbers(getattr(transfer, end))}, under its holding input. Check it "
                "for a division by 0, or a root or logarithm out of range."
            )
    refuse_endless(request)
    if is_no_move(transfer):
        raise DesignError("`start` equals `target`, so there is no move to make.")
    raise DesignError(
        "There is no best duration: neither the limits nor the cost keep the move from "
        "taking no time. Limit the inputs, or with sta.optimal give a `duration`."
    )


def no_move_found(designer: str, request: Request) -> DesignError:
    if mode := unreachable_mode(request.transfer, False):
        return DesignError(f"`{designer}` found no move. {mode}")
    within = "" if request.duration is None else " in this `duration`"
    cause = f"The target may be unreachable inside the limits{within}. If it is not"
    if request.duration is None and request.time_weight == 0:
        cause = f"A slower move may always be cheaper, with no `time_weight`. {cause}"
    if request.insensitive:
        cause = f"{may_be_sensitive(request.insensitive)} If none of these is the cause"
    return DesignError(
        f"`{designer}` found no move that reaches the target and survives replay. {cause}, "
        "give a `guess`, or raise `starts` or `intervals`."
    )
