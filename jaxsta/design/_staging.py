"""Reduce a move on a real machine to one that the designers know.

A delay only shifts the commands. Friction at rest is broken by a ramp of the input, after which
each contact slides one way, and is a smooth force.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._arguments import as_positive, as_scalar, has_tracer, known_value
from .._numerics import safe_root
from .._report import numbers
from .._status import DesignError, Status, first_failure
from ..compiler._backend import is_traced
from ..compiler._cache import compiled, inspected, quick_jit
from ..mechanics._actuation import favours_inverse
from ..mechanics._equations import Time
from ..mechanics._scales import natural_length
from ..mechanics._transfer import (
    Transfer,
    bounds,
    check_transfer,
    first_input,
    holding_inputs,
    moving_ends,
    with_system,
)
from ..mechanics.model._drive import drive_times, lags, longest_delay
from ..mechanics.model._friction import contact_count, slip_speeds
from ..protocols._base import AbstractProtocol
from ..protocols._shapes import derivatives, quintic
from ..protocols._staged import Ramp, Staged, Staging
from ._ends import check_ends
from ._input_table import nominal_path

# Where a ramp is held to the limits, with this much to spare for the points between.
_ALONG, _SPARE = np.linspace(0, 1, 257)[1:-1], 1.001
# The largest slope and curvature of the quintic.
_SLOPE, _CURVATURE = 1.875, 5.7736
# A smooth ramp lasts at least this many lags, which keeps its command near what it delivers.
_LAGS = 0.5
# A contact that is not meant to slide may move by this fraction of the terms of its speed.
_STILL = {"float64": 1e-7, "float32": 1e-4}
_Designer = TypeVar("_Designer", bound=Callable)

prescribes_motion = inspected(lambda x: favours_inverse(x.system, x.num_coordinates))


def limits_any(transfer: Transfer, *quantities: str) -> bool:
    """Tell whether one of these has a finite limit, or a traced one that may be."""
    given = [x for name in quantities for x in transfer.limits._given(name)]
    values = [known_value(x) for x in given if x is not None]
    return any(x is None or np.isfinite(x).any() for x in values)


def inputs_cannot_jump(transfer: Transfer) -> bool:
    return transfer.system._has("lag") or limits_any(transfer, "input_rate")


def optimum_must_ramp(transfer: Transfer) -> bool:
    """Tell whether the optimiser's input is continuous, and so cannot break away at once."""
    is_continuous = limits_any(
        transfer, "input_rate", "jerk"
    ) and not prescribes_motion(transfer)
    return transfer.system._has("lag") or is_continuous


def _ramp(transfer: Transfer, ends: Array, is_sharp: bool) -> Ramp:
    """Make the quickest ramp whose command keeps to the limits. One that cannot is NaN."""
    lag, (low, high) = (
        lags(transfer.system, transfer.num_inputs),
        bounds(transfer, "input"),
    )
    change = ends[1] - ends[0]
    moves = jnp.abs(change) > 0
    size = jnp.where(moves, jnp.abs(change), 1.0)
    limit = jnp.where(change > 0, high, low)
    is_bound = moves & (lag > 0) & jnp.isfinite(limit)
    # How far the command may go, in changes.
    room = jnp.where(
        is_bound, jnp.abs(jnp.where(is_bound, limit, 0.0) - ends[0]) / size, 2.0
    )
    if is_sharp:
        lengths = -lag.max() * jnp.log1p(-1 / room)
        return Ramp(ends, jnp.where(moves & (lag > 0), lengths, 0.0).max(), True)  # pyright: ignore[reportCallIssue]
    value, slope = derivatives(quintic, jnp.asarray(_ALONG, lag.dtype), 1)
    lengths = _SPARE * (slope[:, None] / (room[None] - value[:, None])).max(axis=0)
    lengths = lag * jnp.maximum(jnp.where(is_bound, lengths, 0.0), _LAGS)
    most = bounds(transfer, "input_rate")[1]
    time = jnp.where(
        jnp.isfinite(most), size / jnp.where(jnp.isfinite(most), most, 1.0), 0.0
    )
    half = _SLOPE * time / 2
    slowed = half + safe_root(half**2 + _CURVATURE * lag * time)
    return Ramp(ends, jnp.where(moves, jnp.maximum(lengths, slowed), 0.0).max(), False)  # pyright: ignore[reportCallIssue]


@compiled("is_sharp", "stops_at_once", favour="compile")
def _one_way(
    transfer: Transfer, *, is_sharp: bool, stops_at_once: bool
) -> tuple[Staging, Array]:
    """Stage a move on which each contact slides one way. Tell too whether inputs can break away."""
    start, travel = transfer.start, transfer.target - transfer.start
    speeds = lambda v: slip_speeds(transfer.system, start + travel / 2, v)
    at_rest, along = jax.jvp(speeds, (0 * travel,), (travel,))
    slip = jnp.sign(jax.lax.stop_gradient(jnp.where(at_rest == 0, along, at_rest)))
    holding = holding_inputs(transfer)[0]
    staging = Staging(slip=slip, target_input=holding[1] if stops_at_once else None)
    sliding, exist = holding_inputs(staging.inner(transfer))
    lead = _ramp(transfer, jnp.stack([holding[0], sliding[0]]), is_sharp)
    tail = _ramp(transfer, jnp.stack([sliding[1], holding[1]]), is_sharp)
    return staging._replace(lead=lead, tail=tail), exist.all()


@quick_jit
def _drive(transfer: Transfer) -> tuple[Array, Array]:
    """Return the times of the wait for the first command, and the input during it."""
    delay = longest_delay(transfer.system, transfer.num_inputs)
    return jnp.stack([0 * delay, delay]), first_input(transfer)


@quick_jit
def _obstacles(transfer: Transfer, staging: Staging) -> Bool[Array, " 2"]:
    """Tell whether an end that moves would have to wait: for a ramp, or for the other inputs."""
    moves = moving_ends(transfer)
    delays = drive_times(transfer.system, "delay", transfer.num_inputs)
    ramps = jnp.array(staging.lengths()) > 0
    return jnp.stack([jnp.any(moves & ramps), moves[1] & (jnp.ptp(delays) > 0)])


@quick_jit
def _overhead(transfer: Transfer, staging: Staging) -> Time:
    return staging.overhead(transfer)


@quick_jit
def _finished(
    transfer: Transfer, move: Any, staging: Staging, can_break_away: Any
) -> tuple[Time, Int[Array, ""], Bool[Array, ""]]:
    """Return the duration and the status, and whether a contact slides that was to stay at rest."""
    strays = jnp.array(False)
    if staging.slip is not None:
        q, v, _ = move.reference(
            move.duration * np.linspace(0, 1, 129, dtype=transfer.start.dtype)
        )
        speeds = jax.vmap(functools.partial(slip_speeds, transfer.system))(q, v)
        normals = jax.jacfwd(slip_speeds, 2)(transfer.system, q[0], v[0])
        terms = jnp.abs(normals) @ (
            jnp.abs(v).max(axis=0) + natural_length(transfer) / move.duration
        )
        is_moving = jnp.abs(speeds).max(axis=0) > _STILL[q.dtype.name] * terms
        strays = jnp.any(is_moving & (staging.slip == 0))
    overhead = staging.overhead(transfer)
    status = first_failure(
        (_obstacles(transfer, staging).any(), Status.INVALID_VALUE),
        (move.status != Status.OK, move.status),
        (strays | ~(can_break_away & jnp.isfinite(overhead)), Status.NO_INPUT),
    )
    return (
        (move.duration + overhead) * jnp.where(status == Status.OK, 1.0, jnp.nan),
        status,
        strays,
    )


def _cannot_slide_one_way(name: str) -> DesignError:
    return DesignError(
        f"Here `{name}` needs each contact with dry friction to be driven by the inputs, and to "
        "slide one way from `start` to `target` or else stay at rest; `rayleigh` has one that does "
        "not. Round that kink off for the design, for example with jnp.hypot(v, small), and then "
        "sweep the move on the true system."
    )


def _check(
    name: str, transfer: Transfer, staging: Staging, can_break_away: Any
) -> None:
    waits_for_a_ramp, waits_for_inputs = np.asarray(_obstacles(transfer, staging))
    if waits_for_inputs:
        raise DesignError(
            f"`{name}` cannot serve a `target_velocity` with inputs whose `delay`s differ, as the "
            "system would move on before the run ends. Give all inputs the longest delay."
        )
    if waits_for_a_ramp:
        raise DesignError(
            f"`{name}` cannot serve an end that moves while a contact with dry friction rests, if "
            "the input lags or has a limited rate. Let that end rest, or all contacts slide."
        )
    if staging.slip is None or staging.lead is None:
        return
    check_ends(transfer)
    is_few = transfer.num_inputs < transfer.num_coordinates
    if not can_break_away or is_few and not np.all(staging.slip):
        raise _cannot_slide_one_way(name)
    (low, high), needed = (
        np.asarray(bounds(transfer, "input")),
        np.asarray(staging.lead.ends)[1],
    )
    if np.any((needed < low) | (needed > high)) or not np.isfinite(staging.lead.length):
        raise DesignError(
            f"The inputs cannot overcome the dry friction at the `start`: that takes more than "
            f"{numbers(needed)}, but the limits allow {numbers(low)} to {numbers(high)}. Widen "
            "them."
        )


def _staging(
    name: str, transfer: Transfer, slides: bool, is_optimal: bool
) -> tuple[Staging, Any]:
    system = transfer.system
    if slides and system._has("schedule"):
        raise DesignError(
            f"`{name}` cannot break dry friction away under a `schedule`, if the input lags, has a "
            "limited rate or is a polynomial. Round the friction off for the design, for example "
            "with jnp.hypot(v, small), or leave the schedule out."
        )
    staging, can_break_away = Staging(), np.True_
    if slides:
        is_sharp = is_optimal and not limits_any(transfer, "input_rate")
        stops_at_once = is_optimal and not limits_any(transfer, "jerk")
        staging, can_break_away = _one_way(
            transfer, is_sharp=is_sharp, stops_at_once=stops_at_once
        )
    if system._has("delay") and (
        system._has("schedule") or transfer.start_velocity is not None
    ):
        times, first = _drive(transfer)
        if known_value(times[1]) != 0:
            wait = nominal_path(
                with_system(transfer, system._without("delay")), times, first[None]
            )
            staging = staging._replace(wait=wait, start_input=first)
    return staging, can_break_away


def _reversing_or_else_one_way(design: Callable[[bool], Any]) -> AbstractProtocol:
    """Let friction reverse. A contact with time to spare may then linger at rest, where the solver
    cannot hold it; sliding one way, it has no kink.
    """

    def one_way() -> AbstractProtocol | None:
        try:
            move = design(True)
        except DesignError:
            return None
        return move if known_value(move.status) == Status.OK else None

    try:
        move = design(False)
    except DesignError:
        if (other := one_way()) is None:
            raise
        return other
    failed = known_value(move.status) == Status.NO_CONVERGENCE
    return move if not failed or (other := one_way()) is None else other


def staged(
    must_ramp: Callable[[Transfer], bool] = inputs_cannot_jump,
    *,
    is_optimal: bool = False,
) -> Callable[[_Designer], _Designer]:
    """Let a designer serve a delay, and friction at rest wherever its input `must_ramp`."""

    def decorate(design: Any) -> Any:
        name, signature = design.__name__, inspect.signature(design)

        def attempt(
            slides: bool, transfer: Transfer, *args: Any, **options: Any
        ) -> Any:
            if not (slides or transfer.system._has("delay")):
                return design(transfer, *args, **options)
            given = signature.bind(transfer, *args, **options).arguments
            staging, can_break_away = _staging(name, transfer, slides, is_optimal)
            throws = given.get("throw", True) and not is_traced(transfer)
            if throws:
                _check(name, transfer, staging, can_break_away)
            given["transfer"], overhead = (
                staging.inner(transfer),
                _overhead(transfer, staging),
            )
            if (whole := given.get("duration")) is not None:
                whole = (as_scalar if has_tracer(whole) else as_positive)(
                    "duration", whole
                )
                given["duration"] = _what_is_left(
                    whole, overhead, given.get("throw", True)
                )
            if isinstance(guess := given.get("guess"), Staged):
                given["guess"] = guess._own_move()
            try:
                move = design(**given)
            except DesignError as error:
                if not known_value(overhead):
                    raise
                raise DesignError(f"{error} {_goes_to_the_drive(overhead)}") from None
            duration, status, strays = _finished(
                transfer, move, staging, can_break_away
            )
            if throws and known_value(strays):
                raise _cannot_slide_one_way(name)
            return Staged.of(move, transfer, staging, duration, status)

        @functools.wraps(design)
        def call(transfer: Transfer, *args: Any, **options: Any) -> AbstractProtocol:
            check_transfer(transfer)
            rubs = contact_count(transfer.system, transfer.start) > 0
            way = lambda slides: attempt(slides, transfer, *args, **options)
            if rubs and is_optimal and not must_ramp(transfer):
                return _reversing_or_else_one_way(way)
            return way(rubs and must_ramp(transfer))

        return call

    return decorate


def _goes_to_the_drive(overhead: Time) -> str:
    return (
        f"A further {float(overhead):.7g} s of the protocol go to breaking friction away, or to "
        "inputs whose delays differ."
    )


def _what_is_left(duration: Time, overhead: Time, throw: bool) -> Time:
    left = duration - overhead
    if has_tracer(left) or left > 0:
        return left
    if throw:
        raise DesignError(
            f"`duration` = {float(duration):g} s leaves no time for the move itself. "
            f"{_goes_to_the_drive(overhead).replace('A further ', '')} Allow more."
        )
    return jnp.finfo(left.dtype).eps * duration
