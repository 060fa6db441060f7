"""This module provides the single-shot correction of Shi, Pan, Ban and Chen."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import as_floats, as_scalar, has_tracer, known_value, on_device
from .._report import digits_apart, numbers
from ..formats import stored_as
from ..mechanics._equations import Input, Time, Vector
from ._base import AbstractFeedback, AbstractProtocol, Free
from ._checks import check_input_per_coordinate, check_open_loop


def as_measurement_time(t_measure: Any, duration: Time) -> Time:
    time = as_scalar("t_measure", t_measure)
    value, end = known_value(time), known_value(duration)
    if value is not None and end is not None and not 0 <= value < end:
        digits = digits_apart(value, end)
        raise ValueError(
            f"`t_measure` must lie in [0, {numbers(end, digits)}), inside the move, but got "
            f"{numbers(value, digits)}."
        )
    return time


class _Stages(NamedTuple):
    first_input: Input
    first_end: Input
    second_input: Input
    second_end: Input


@stored_as("SingleShot")
class SingleShot(AbstractFeedback):
    r"""Measure the position once, then correct each channel in two held stages.

    Let $e$ be a channel's reference less its measurement, $ε$ that over its travel, and $Q$ its
    nominal input at the measurement. For $t_1 = |e / v_\text{ref}|$, and then for
    $t_2 = t_1 / c_1$, the channel holds

    $$Q \left(1 + \frac{c_2 ε}{t_1 + c_3}\right), \quad
    Q \left(1 - \frac{c_4 ε}{t_2 + c_5}\right)$$

    The nominal input then resumes. Stages stop at the end of the move. A channel whose error,
    travel or reference velocity is zero is left alone.

    Args:
        t_measure: by default a tenth of the duration.
        c: c1 to c5, of shape (5,) or (5, inputs); c1 is positive, c3 and c5 are not
            negative. The default has c2 = c4 = 0, and is meant to be given to `tune`.
    """

    protocol: AbstractProtocol
    t_measure: Time
    c: Float[Array, "5 *inputs"]

    def __init__(
        self, protocol: AbstractProtocol, t_measure: Any = None, c: Any = None
    ):
        check_open_loop(protocol, "SingleShot")
        check_input_per_coordinate(protocol.transfer, "SingleShot")
        self.protocol = protocol
        duration, inputs = protocol.duration, protocol.transfer.num_inputs
        tenth = (duration if has_tracer(duration) else np.asarray(duration)) / 10
        self.t_measure = as_measurement_time(
            tenth if t_measure is None else t_measure, duration
        )
        self.c = as_floats("c", [1, 0, tenth / 10, 0, tenth / 10] if c is None else c)
        if self.c.shape not in ((5,), (5, inputs)):
            raise ValueError(
                f"`c` must have shape (5,) or (5, {inputs}), but has {self.c.shape}."
            )
        c = known_value(self.c)
        if c is not None and (np.any(c[0] <= 0) or np.any(c[[2, 4]] < 0)):
            raise ValueError(f"`c` needs c1 > 0, c3 >= 0 and c5 >= 0, but got {c}.")

    def sample_times(self) -> Float[Array, " 1"]:
        return (
            self.t_measure[None]
            if has_tracer(self.t_measure)
            else on_device(np.asarray(self.t_measure)[None])
        )

    def initial_state(self) -> _Stages:
        zero = jnp.zeros(self.transfer.num_inputs)
        return _Stages(zero, zero, zero, zero)

    def update(self, state: _Stages, t: Time, q: Vector, v: Vector) -> _Stages:
        c1, c2, c3, c4, c5 = self.c
        position, speed, _ = self.reference(t)
        travel = self.transfer.target - self.transfer.start
        active = (travel != 0) & (speed != 0)
        error = jnp.where(active, position - q, 0.0)
        t1 = jnp.abs(_ratio(error, speed))
        t2 = t1 / c1
        relative, nominal = _ratio(error, travel), self.input(t)
        return _Stages(
            nominal * (1 + c2 * _ratio(relative, t1 + c3)),
            jnp.minimum(t + t1, self.duration),
            nominal * (1 - c4 * _ratio(relative, t2 + c5)),
            jnp.minimum(t + t1 + t2, self.duration),
        )

    def switches(self, state: _Stages) -> Float[Array, " switches"]:
        return jnp.concatenate([state.first_end, state.second_end])

    def command(self, state: _Stages, t: Time, segment: Time) -> Input:
        nominal = self.nominal(t, segment)
        later = jnp.where(segment < state.second_end, state.second_input, nominal)
        return jnp.where(segment < state.first_end, state.first_input, later)

    def avoids_kinks(self, state: Any) -> bool:
        return True

    def free_parameters(self) -> dict[str, Free]:
        column = (5,) + (1,) * (self.c.ndim - 1)
        low = np.reshape([0, -np.inf, 0, -np.inf, 0], column)
        lib: Any = jnp if has_tracer(self.duration) else np
        stage = lib.asarray(self.duration) / 100
        scale = lib.array([1, 100 * stage, stage, 100 * stage, stage]).reshape(column)
        return {
            "t_measure": Free(0.0, self.duration),
            "c": Free(low, scale=scale, labels=("c1", "c2", "c3", "c4", "c5")),
        }


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Return a quotient whose numerator is zero wherever its denominator is."""
    return numerator / jnp.where(denominator == 0, 1.0, denominator)
