"""Evaluate a function with each of its kinks held on one side, or rounded off.

Either way it is smooth, as Newton's method needs. A kink's indicator is the number whose
sign picks the side.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics import safe_root
from ._fingerprint import all_equations

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_EXTREMES = {"max": 1, "min": -1}
_KINKS = {"abs", "sign", *_EXTREMES, *_COMPARISONS}


def hides_a_side(jaxpr: Any) -> bool:
    return any(x.primitive.name in _KINKS for x in all_equations(jaxpr))


class Sides:
    """This holds the kinks' sides for one evaluation, which leaves its `indicators` here.

    An entry of `side` is 1 or -1 to hold that kink, or 0 to round it off over `width`.
    With neither, the function keeps its values.
    """

    def __init__(
        self,
        side: Float[Array, " kinks"] | None = None,
        width: Float[Array, " kinks"] | None = None,
    ):
        self._side, self._width, self._indicators = side, width, []
        # The fraction in which each comparison holds, by the identity of its result.
        self._fractions: dict[int, tuple[Array, Array]] = {}

    @property
    def indicators(self) -> Float[Array, " kinks"]:
        return jnp.concatenate([jnp.zeros(0), *(x.ravel() for x in self._indicators)])

    def _sign_and_size(self, indicator: Array) -> tuple[Array, Array] | None:
        first = sum(x.size for x in self._indicators)
        self._indicators.append(indicator)
        if self._side is None or self._width is None:
            return None
        own = lambda x: x[first : first + indicator.size].reshape(indicator.shape)
        side, rounded = own(self._side), jnp.sqrt(indicator**2 + own(self._width) ** 2)
        sign = jnp.where(side == 0, indicator / rounded, side)
        return sign, jnp.where(side == 0, rounded, side * indicator)

    def apply(self, equation: Any, operands: list) -> Array | None:
        """Return the equation's result, or None if it is to run unchanged."""
        name, last = equation.primitive.name, equation.invars[-1:]
        if not all(jnp.issubdtype(x.aval.dtype, jnp.floating) for x in last):
            return None
        if name == "select_n" and id(operands[0]) in self._fractions:
            fraction = self._fractions[id(operands[0])][1]
            return (1 - fraction) * operands[1] + fraction * operands[2]
        if name == "sqrt":
            return safe_root(*operands)  # So a norm has derivatives where a move rests.
        if name not in _KINKS:
            return None
        indicator = operands[0] - operands[1] if len(operands) == 2 else operands[0]
        if (found := self._sign_and_size(jnp.asarray(indicator))) is None:
            return None
        if name in _EXTREMES:
            return (operands[0] + operands[1] + _EXTREMES[name] * found[1]) / 2
        if name in _COMPARISONS:
            holds = (sign := _COMPARISONS[name] * found[0]) > 0
            self._fractions[id(holds)] = holds, (1 + sign) / 2
            return holds
        return found[name == "abs"]


class HeldSides(Sides):
    """This holds some kinks on a `side`, which is 0 for midway, and leaves the others alone."""

    def __init__(self, held: Bool[np.ndarray, " kinks"], side: Float[Array, " kinks"]):
        super().__init__()
        self._held, self._sides = held, side

    def apply(self, equation: Any, operands: list) -> Array | None:
        name, first = equation.primitive.name, sum(x.size for x in self._indicators)
        count = len(self._indicators)
        found = super().apply(equation, operands)
        if len(self._indicators) == count:
            return found
        indicator = self._indicators[-1]
        own = lambda x: x[first : first + indicator.size].reshape(indicator.shape)
        if not (held := own(self._held)).any():
            return None
        side = own(self._sides).astype(indicator.dtype)
        side = side if held.all() else jnp.where(held, side, jnp.sign(indicator))
        if name in _COMPARISONS:
            return _COMPARISONS[name] * side > 0
        if name in _EXTREMES:
            (x, y), side = operands, _EXTREMES[name] * side
            return jnp.where(side > 0, x, jnp.where(side < 0, y, (x + y) / 2))
        return side * indicator if name == "abs" else side


def indicators_of(function: Callable, *arguments: Any) -> Float[Array, " kinks"]:
    function(*arguments, sides=(sides := Sides()))
    return sides.indicators
