"""This module provides limits on a move."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._arguments import as_floats, check_sign, has_tracer, on_device
from .._module import check_arguments, replaceable
from ..compiler._function import Function, named_keywords
from ..formats import stored_as

# The quantities whose limits are numbers, and all that can be limited.
BOUNDED = ("input", "position", "velocity", "acceleration", "jerk", "input_rate")
QUANTITIES = (*BOUNDED, "path")
# By the `id` of live limits. It is no field, so that limits of the same numbers are one pytree.
_GIVES_MIN_INPUT: dict[int, bool] = {}


@replaceable
@stored_as("Limits")
class Limits(eqx.Module):
    """These are limits on the inputs and the motion.

    Each is optional, and a scalar or one number for each channel; an infinite entry
    means no limit. Except for the position's, a `min_` defaults to minus its `max_`.

    Args:
        max_input_rate: bounds $|du/dt|$, the bandwidth.
        path: a function of (q, v, p) that gives a scalar or an array, which must stay at or
            below 0 throughout: an obstacle, a swing angle, a tool's speed. `p` is the
            system's `params`. If it names the keyword-only argument `u`, it gets the delivered
            input, as for a motor's power.
    """

    max_input: Array | None
    min_input: Array | None
    max_position: Array | None
    min_position: Array | None
    max_velocity: Array | None
    max_acceleration: Array | None
    max_jerk: Array | None
    max_input_rate: Array | None
    min_velocity: Array | None
    min_acceleration: Array | None
    min_jerk: Array | None
    _path: Function | None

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
        *,
        min_velocity: Any = None,
        min_acceleration: Any = None,
        min_jerk: Any = None,
        path: Callable | None = None,
        _replaces: "Limits | None" = None,
    ):
        if _replaces is not None and _replaces._is_mirrored(min_input):
            min_input = None
        _GIVES_MIN_INPUT[id(self)] = min_input is not None
        weakref.finalize(self, _GIVES_MIN_INPUT.pop, id(self), None)
        self.min_input, self.max_input = _as_range("input", min_input, max_input)
        if min_input is None and (high := self.max_input) is not None:
            self.min_input = -high if has_tracer(high) else on_device(-np.asarray(high))
        self.min_position, self.max_position = _as_range(
            "position", min_position, max_position
        )
        self.min_velocity, self.max_velocity = _as_range(
            "velocity", min_velocity, max_velocity
        )
        self.min_acceleration, self.max_acceleration = _as_range(
            "acceleration", min_acceleration, max_acceleration
        )
        self.min_jerk, self.max_jerk = _as_range("jerk", min_jerk, max_jerk)
        self.max_input_rate = _as_range("input_rate", None, max_input_rate)[1]
        if path is not None and not callable(path):
            raise TypeError(
                "`path` must be a function of (q, v, p) that stays at or below 0, but "
                f"got {type(path).__name__}."
            )
        self._path = (
            None
            if path is None
            else Function.of(path, named_keywords("path", path, ("u",)))
        )

    def replace(self, **arguments: Any) -> "Limits":
        """Return a copy with these arguments changed. A `min_` that was left out still follows."""
        check_arguments(type(self), arguments)
        return dataclasses.replace(self, **arguments)

    @property
    def path(self) -> Callable | None:
        return None if self._path is None else self._path.original

    # So `dataclasses.replace` hands the constructor the original.
    _replaces = property(lambda self: self)

    def _is_mirrored(self, min_input: Any) -> bool:
        """Tell whether this is the `min_input` that was left out, and so follows `max_input`."""
        low, high = self.min_input, self.max_input
        if min_input is not low or low is None or high is None:
            return False
        if id(self) in _GIVES_MIN_INPUT:
            return not _GIVES_MIN_INPUT[id(self)]
        return not has_tracer((low, high)) and np.array_equal(low, -np.asarray(high))

    def _given(self, quantity: str) -> tuple[Any, Any]:
        """Return the lower and upper limit as given."""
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


def _as_range(quantity: str, low: Any, high: Any) -> tuple[Array | None, Array | None]:
    high, low = _as_limit(f"max_{quantity}", high), _as_limit(f"min_{quantity}", low)
    if low is None and high is not None and quantity != "position":
        check_sign(f"max_{quantity}", high)
    _check_order(quantity, low, high)
    return low, high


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
