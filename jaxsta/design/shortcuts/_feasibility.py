"""Check a prescribed motion against the limits and the dynamics, all along it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics import rounding_of
from ..._report import digits_apart, numbers
from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...compiler._program import Program, run_in_kernels
from ...compiler._scalars import SMALL, join
from ...mechanics._allowance import Gauge, gauge, in_order
from ...mechanics._equations import definiteness, inverse_dynamics, mass_matrix
from ...mechanics._stops import gap_count
from ...mechanics._transfer import (
    Transfer,
    at_moment,
    bounds,
    channel_count,
    channel_label,
    limited,
)
from ...mechanics.model._drive import lags
from ...protocols._base import command_for
from ...protocols._inverse import AbstractInverseProtocol
from ._maxima import Maximum, find_maximum

# With more coordinates than this, XLA would repeat too much work for each of the results.
_MOST_IN_ONE_KERNEL = 3
# A mass matrix that falls to this fraction of what it is at the ends is singular.
_SINGULAR = 1e-12
# A force that grows by this factor in the last zooms of `find_maximum` has a pole.
_UNBOUNDED = 16.0
# An input is looked at in so many steps for a jump, of at least this fraction of its range.
_JUMP_POINTS, _LEAST_JUMP = 1024, 1e-4


def in_scalars(transfer: Transfer, function: Callable, *args: Any) -> Any:
    program = Program(function, *args, max_size=SMALL)
    if transfer.num_coordinates <= _MOST_IN_ONE_KERNEL:
        return join(program.run())
    return join(run_in_kernels(program, args, Backend(True, optimised=False)))


@compiled("quantities", small=True)
def values_at(
    protocol: AbstractInverseProtocol, s: Array, *, quantities: tuple[str, ...]
) -> Float[Array, " channels"]:
    """Return the quantities at a fraction `s` of the move, in the order of their `gauge`."""

    def compute(protocol: AbstractInverseProtocol, s: Array) -> Array:
        segment = s * protocol.duration

        def evaluate(t: Array) -> tuple:
            motion = protocol._motion(t, segment)
            if protocol.transfer.system._has("lag"):
                return *motion, command_for(protocol.transfer, delivered, t)
            return *motion, protocol._input_for(motion, t, segment)

        delivered = lambda t: protocol._input_for(
            protocol._motion(t, segment), t, segment
        )
        in_order_then = functools.partial(
            in_order,
            at_moment(protocol.transfer, time=segment),
            quantities,
            delivered=delivered(segment)
            if protocol.transfer.system._has("lag")
            else None,
        )
        if not {"jerk", "input_rate"} & set(quantities):
            return in_order_then(*evaluate(segment))
        values, rates = jax.jvp(evaluate, (segment,), (jnp.ones_like(s),))
        return in_order_then(*values, *rates[2:])

    return in_scalars(protocol.transfer, compute, protocol, s)


def worst_excess(
    protocol: AbstractInverseProtocol,
    quantities: tuple[str, ...],
    limits: Gauge | None = None,
) -> Maximum:
    """Return the most that any limit is overstepped. The columns are those of `Gauge.excess`."""
    if not quantities:
        below = jnp.array(-1.0)
        return Maximum(below, jnp.array(0.0), jnp.array(0), jnp.zeros(0), below)
    frozen = lax.stop_gradient(protocol)
    limits = gauge(frozen.transfer, quantities) if limits is None else limits
    return find_maximum(
        lambda s: values_at(frozen, s, quantities=quantities),
        lambda values: limits.fitted(values).excess,
        frozen.segment_edges() / frozen.duration,
    )


def describe_excess(
    transfer: Transfer, quantities: tuple[str, ...], peak: Maximum
) -> str:
    channels = [(x, i) for x in quantities for i in range(channel_count(transfer, x))]
    side, column = divmod(int(peak.column), len(channels))
    (quantity, channel), value = channels[column], np.asarray(peak.values)[column]
    limits = np.asarray(bounds(transfer, quantity))[:, channel]
    if quantity == "path":
        stops = gap_count(transfer.system, transfer.start)
        if (gap := channel - channel_count(transfer, "path") + stops) >= 0:
            return (
                f"it runs into a stop, by {numbers(value, 3)} in entry {gap} of `gaps` at "
                f"{100 * float(peak.s):.3g} % of the move"
            )
        return (
            f"entry {channel} of `path` reaches {numbers(value)} at "
            f"{100 * float(peak.s):.3g} % of the move, and must stay at or below 0"
        )
    symmetric = quantity != "position" and limits[0] == -limits[1]
    name = f"`{'max' if side or symmetric else 'min'}_{quantity}`"
    digits = digits_apart(value, limits[side])
    what = f"the {quantity.replace('_', ' ')} of {channel_label(transfer, quantity, channel)}"
    limit = f"the {numbers(limits[side], digits)} of {name}"
    if (value - limits[side]) * (1 if side else -1) <= 0:
        return (
            f"{what} rests on {limit}, which leaves only rounding to make the move with"
        )
    return (
        f"{what} reaches {numbers(value, digits)} at {100 * float(peak.s):.3g} % of the "
        f"move, beyond {limit}"
    )


def _motion_at(protocol: AbstractInverseProtocol, s: Array) -> tuple:
    return protocol._motion(s * protocol.duration, s * protocol.duration)


def _system_at(protocol: AbstractInverseProtocol, s: Array) -> Any:
    return protocol.transfer.system._at(time=s * protocol.duration)


def most_singular_point(
    protocol: AbstractInverseProtocol,
) -> tuple[Bool[Array, ""], Array]:
    """Tell whether the mass matrix turns singular along the move, and where."""
    protocol = lax.stop_gradient(protocol)
    mass = lambda s: mass_matrix(_system_at(protocol, s), *_motion_at(protocol, s)[:2])
    ends = jnp.minimum(*jax.vmap(lambda s: jnp.diag(mass(s)))(jnp.array([0.0, 1.0])))

    def closeness(s: Array) -> Array:
        matrix = mass(s)
        return -jnp.min(jnp.diag(matrix) / ends, keepdims=True) * definiteness(matrix)

    peak = find_maximum(closeness)
    return peak.height > -_SINGULAR, peak.s


def unbounded_point(protocol: AbstractInverseProtocol) -> tuple[Bool[Array, ""], Array]:
    """Tell whether the force needed is NaN or infinite anywhere along the move, and where."""
    protocol = lax.stop_gradient(protocol)
    needed = lambda protocol, s: inverse_dynamics(
        _system_at(protocol, s), *_motion_at(protocol, s)
    )

    def heights(first: Array) -> Callable:
        peak = jnp.nan_to_num(jnp.abs(first), posinf=0).max(axis=0)
        return lambda force: jnp.abs(force) / jnp.where(peak > 0, peak, jnp.inf)

    peak = find_maximum(
        lambda s: in_scalars(protocol.transfer, needed, protocol, s), heights
    )
    return jnp.isinf(peak.height) | (peak.height > _UNBOUNDED * peak.earlier), peak.s


def forbidden_jump(protocol: AbstractInverseProtocol) -> tuple[Bool[Array, ""], Array]:
    """Tell whether the input jumps where a lag, or a limit on its rate, forbids that; and where."""
    protocol = lax.stop_gradient(protocol)
    transfer, duration = protocol.transfer, protocol.duration
    # One point lies outside each end.
    s = jnp.arange(-1, _JUMP_POINTS + 2, dtype=duration.dtype) / _JUMP_POINTS

    def jumps(function: Callable) -> Array:
        def at(t: Array) -> tuple:
            own = jnp.clip(t, 0, duration)
            return jax.jvp(lambda x: function(x, t), (own,), (duration / _JUMP_POINTS,))

        u, rise = jax.vmap(at)(s * duration)
        is_inside = ((s[1:] > 0) & (s[:-1] < 1))[:, None]
        miss = jnp.abs(jnp.diff(u, axis=0) - is_inside * (rise[1:] + rise[:-1]) / 2)
        least = _LEAST_JUMP * jnp.ptp(u, axis=0) + 4 * rounding_of(u.dtype) * jnp.abs(
            u
        ).max(axis=0)
        return miss > is_inside * jnp.abs(jnp.diff(rise, axis=0)) + least[None]

    def held_before(function: Callable) -> Callable:
        return lambda t, segment: jnp.where(
            segment < 0, protocol.input(segment), function(t, segment)
        )

    found = jnp.zeros((len(s) - 1, transfer.num_inputs), bool)
    if transfer.system._has("lag"):
        lagging = lags(transfer.system, transfer.num_inputs) > 0
        found |= jumps(held_before(protocol._delivered)) & lagging[None]
    if limited(transfer, ("input_rate",)):
        is_limited = jnp.isfinite(bounds(transfer, "input_rate")[1])
        found |= (
            jumps(held_before(functools.partial(protocol.command, None)))
            & is_limited[None]
        )
    return found.any(), jnp.clip(s[found.any(axis=1).argmax()], 0, 1)
