"""This module provides the fastest move under limits on velocity and acceleration."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._arguments import has_tracer
from ..._numerics import safe_root
from ..._progress import shows_progress
from ..._status import DesignError, Status, first_failure
from ...compiler._cache import quick_jit
from ...mechanics._transfer import Transfer, bounds, moving_ends
from ...protocols._inverse import BangOffBang
from .._staging import staged
from ._audit import Audit, audit, raise_for, stamped
from ._branch import with_branch

# A ramp lasts at least this many ulps of the duration, or a mesh would drop it.
_FEWEST_TICKS = 32


def _on_the_clock(ramp: Array, duration: Array) -> Array:
    """Round short ramps up, so that the braking one, timed from the end, is just as long."""
    length, end = lax.stop_gradient((ramp, duration))
    tick = jnp.ldexp(jnp.finfo(end.dtype).eps, jnp.frexp(end)[1])
    rounded = jnp.maximum(jnp.ceil(length / tick), _FEWEST_TICKS) * tick
    return jnp.where(length < end / 4, rounded + (ramp - length), ramp)


def _timing(transfer: Transfer) -> tuple[Array, Array, Array]:
    """Return the duration, each coordinate's ramp time, and whether all are possible."""
    distance = jnp.abs(transfer.target - transfer.start)
    # Reciprocals are 0 where there is no limit, which keeps gradients finite.
    slowest, fastest = bounds(transfer, "velocity")
    speed = jnp.where(transfer.target > transfer.start, fastest, -slowest)
    braking, rate = bounds(transfer, "acceleration")
    rate = jnp.where(-braking < rate, -braking, rate)
    # A limit that forbids the move is left for the audit to name.
    per_speed, per_rate = (1 / jnp.where(x > 0, x, jnp.inf) for x in (speed, rate))
    cruise, sprint = distance * per_speed, safe_root(distance * per_rate)
    coasts = cruise > sprint
    own_ramp = jnp.where(coasts, per_rate / jnp.where(coasts, per_speed, 1.0), sprint)
    own_duration = jnp.where(coasts, cruise, sprint) + own_ramp
    duration = own_duration[own_duration.argmax()]
    eps = jnp.finfo(duration.dtype).eps
    # The faster coordinates keep their full acceleration, and coast more slowly.
    slowed = (
        2
        * sprint**2
        / (duration + safe_root(jnp.maximum(duration**2 - 4 * sprint**2, 0)))
    )
    ramp = jnp.where(own_duration >= duration * (1 - 4 * eps), own_ramp, slowed)
    ramp = jnp.where(per_rate == 0, jnp.minimum(duration / 2, duration - cruise), ramp)
    moves = distance > 0
    possible = (duration > 0) & jnp.all((ramp > 0) | (per_rate > 0) | ~moves)
    ramp = jnp.where(moves, _on_the_clock(ramp, duration), 0.0)
    # A ramp that grew must not push the coasting speed over its limit.
    longer = jnp.maximum(jnp.max(cruise + ramp) - duration, 0)
    return duration + lax.stop_gradient(longer), ramp, possible


@quick_jit
def _design(transfer: Transfer) -> tuple[BangOffBang, BangOffBang, Audit]:
    duration, ramp, possible = _timing(transfer)
    draft = with_branch(
        BangOffBang(
            transfer=transfer,
            duration=duration,
            ramp_time=ramp,
            branch=None,
            status=jnp.int32(0),
        )
    )
    found = audit(draft)
    moving = transfer.target != transfer.start
    jumps = jnp.any(moving & jnp.isfinite(jnp.stack(bounds(transfer, "jerk"))).any(0))
    jumps |= jnp.any(jnp.isfinite(bounds(transfer, "input_rate")[1]))
    status = first_failure(
        (moving_ends(transfer).any(), Status.INVALID_VALUE),
        (~possible, Status.NO_SHORTEST_DURATION),
        (found.status != Status.OK, found.status),
        (jumps, Status.BREAKS_LIMIT),
    )
    return stamped(draft, status), draft, found


@shows_progress
@staged(lambda transfer: False)
def bang_off_bang(transfer: Transfer, *, throw: bool = True) -> BangOffBang:
    """Accelerate, coast and brake, with all coordinates arriving together.

    The slowest coordinate sets the duration, by `max_velocity` and `max_acceleration`.
    It brakes as hard as it accelerates, so the tighter of `min_acceleration` and
    `max_acceleration` counts. Any other limit is checked, not designed for. `throw` is
    as for `shortcut`.

    Works under `jit`, `vmap`, and forward and reverse differentiation.
    """
    if transfer.system._has("lag") or "epoch" in transfer.system._moment:
        raise DesignError(
            "`bang_off_bang` needs an input that jumps, and a start at rest. A drive's `lag` "
            "denies the first, and a `delay` under a `schedule` the second. Use sta.shortcut or "
            "sta.time_optimal."
        )
    if (inputs := transfer.num_inputs) != transfer.num_coordinates:
        kind = "underactuated" if inputs < transfer.num_coordinates else "overactuated"
        raise DesignError(
            f"`bang_off_bang` needs one input for each coordinate, but the system is {kind}, "
            f"with {inputs} for {transfer.num_coordinates}. Use sta.shortcut or sta.time_optimal."
        )
    result, draft, found = _design(transfer)
    if not throw or has_tracer(result) or int(result.status) == Status.OK:
        return result
    if moving_ends(transfer).any():
        raise DesignError(
            "`bang_off_bang` moves from rest to rest, so it cannot serve a `start_velocity` "
            "or a `target_velocity`. Use sta.shortcut or sta.time_optimal."
        )
    if result.status == Status.NO_SHORTEST_DURATION:
        raise DesignError(
            "`bang_off_bang` needs a move of some length, and a finite "
            "`max_acceleration` for the coordinate that takes longest."
        )
    if found.status == Status.OK:
        raise DesignError(
            "The acceleration and the input of `bang_off_bang` jump, so it cannot honour "
            "`max_jerk`, `min_jerk` or `max_input_rate`. Use sta.shortcut."
        )
    fix = "Lower `max_velocity` or `max_acceleration`, or use sta.time_optimal."
    raise_for(draft, found, "The bang-off-bang move breaks a limit", fix)
