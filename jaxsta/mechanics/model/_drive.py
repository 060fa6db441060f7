"""A drive stands between the command and the mechanism."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._arguments import as_floats, check_channels, check_sign, float_type
from ._dynamics import AbstractDynamics

DRIVE_TIMES = "lag", "delay"


class Drive(eqx.Module):
    r"""This is an amplifier or a motor that takes time to deliver what it is told.

    The command $u$ is clipped to the limits, waits for the `delay` $d$, and passes a first-order
    `lag` $τ$. Any input noise is then added to the delivered input $w$:

    $$τ \dot w(t) + w(t) = u(t - d)$$

    Args:
        lag, delay: each a time, one for each input, or a function of the system's `params`, which
            an ensemble can then vary.

    The drive starts at rest on the input that holds the start. A run lasts for the protocol's
    duration and the longest nominal delay.
    """

    lag: Array | Callable
    delay: Array | Callable

    def __init__(self, lag: Any = 0.0, delay: Any = 0.0):
        self.lag, self.delay = _as_time("lag", lag), _as_time("delay", delay)


def _as_time(name: str, value: Any) -> Array | Callable:
    if callable(value):
        return value
    array = as_floats(name, value)
    if array.ndim > 1:
        raise ValueError(
            f"`{name}` must be a number, one for each input, or a function of `p`, but has "
            f"shape {array.shape}."
        )
    check_sign(name, array, allow_zero=True)
    return array


def drive_times(
    system: AbstractDynamics, name: str, inputs: int
) -> Float[Array, " channels"]:
    """Return the "lag" or the "delay": one that all inputs share, or one for each."""
    if not system._has(name):
        return jnp.zeros(1)
    values = system._call(name)
    check_channels(name, values.shape, inputs, "input")
    return jnp.atleast_1d(values).astype(float_type())


def lags(system: AbstractDynamics, inputs: int) -> Float[Array, " inputs"]:
    return jnp.broadcast_to(drive_times(system, "lag", inputs), inputs)


def longest_delay(system: AbstractDynamics, inputs: int) -> Float[Array, ""]:
    delays = drive_times(system, "delay", inputs)
    return delays[delays.argmax()]


def lag_rate(system: AbstractDynamics, inputs: int) -> Float[Array, ""]:
    """Return the size of the drive's quickest pole; 0 if it has none."""
    lag = drive_times(system, "lag", inputs)
    return jnp.max(jnp.where(lag > 0, 1 / lag, 0.0))


def has_drive(system: AbstractDynamics) -> bool:
    return any(map(system._has, DRIVE_TIMES))


def is_causal(system: AbstractDynamics, inputs: int) -> Bool[Array, ""]:
    times = [drive_times(system, name, inputs) for name in DRIVE_TIMES]
    return jnp.all(jnp.concatenate(times) >= 0)
