"""Limits on a move."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._arguments import as_floats, check_sign, has_tracer, on_device

QUANTITIES = ("input", "position", "velocity", "acceleration", "jerk", "input_rate")


class Limits(eqx.Module):
    """Limits on the inputs and the motion.

    Each is optional, and a scalar or one number for each channel; an infinite entry
    means no limit. `min_input` defaults to `-max_input`. The limits on velocity,
    acceleration, jerk and `max_input_rate` (|du/dt|, the bandwidth) are symmetric.
    """

    max_input: Array | None
    min_input: Array | None
    max_position: Array | None
    min_position: Array | None
    max_velocity: Array | None
    max_acceleration: Array | None
    max_jerk: Array | None
    max_input_rate: Array | None

    def __init__(
        self,
        max_input: Any = None,
        min_input: Any = None,
        max_position: Any = None,
        min_position: Any = None,
        max_velocity: Any = None,
        max_acceleration: Any = None,
        max_jerk: Any = None,
        max_input_rate: Any = None,
    ):
        self.max_input = _as_limit("max_input", max_input)
        self.max_position = _as_limit("max_position", max_position)
        self.min_position = _as_limit("min_position", min_position)
        self.max_velocity = _as_magnitude("max_velocity", max_velocity)
        self.max_acceleration = _as_magnitude("max_acceleration", max_acceleration)
        self.max_jerk = _as_magnitude("max_jerk", max_jerk)
        self.max_input_rate = _as_magnitude("max_input_rate", max_input_rate)
        if min_input is None and self.max_input is not None:
            high = self.max_input
            check_sign("max_input", high)
            min_input = -high if has_tracer(high) else on_device(-np.asarray(high))
        self.min_input = _as_limit("min_input", min_input)
        _check_order("input", self.min_input, self.max_input)
        _check_order("position", self.min_position, self.max_position)

    def _given(self, quantity: str) -> tuple[Array | None, Array | None]:
        """The lower and upper limit as given; symmetric ones have only an upper."""
        return getattr(self, f"min_{quantity}", None), getattr(self, f"max_{quantity}")


def _as_limit(name: str, value: Any) -> Array | None:
    if value is None:
        return None
    array = as_floats(name, value, allow_inf=True)
    if array.ndim > 1:
        raise ValueError(
            f"`{name}` must be a scalar or one number for each channel, but has shape "
            f"{array.shape}."
        )
    return array


def _as_magnitude(name: str, value: Any) -> Array | None:
    array = _as_limit(name, value)
    if array is not None:
        check_sign(name, array)
    return array


def _check_order(quantity: str, low: Array | None, high: Array | None) -> None:
    names = f"`min_{quantity}` and `max_{quantity}`"
    if low is not None and high is not None and low.ndim == high.ndim == 1:
        if low.shape != high.shape:
            raise ValueError(
                f"{names} must be equally long, but have shapes {low.shape} and "
                f"{high.shape}."
            )
    if has_tracer((low, high)):
        return
    lower = np.asarray(-np.inf if low is None else low)
    upper = np.asarray(np.inf if high is None else high)
    if np.any(lower >= upper):
        raise ValueError(
            f"{names} are crossed: each entry of {lower} must be below that of {upper}."
        )
