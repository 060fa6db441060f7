"""Evaluate a function with each of its kinks held on one side, or rounded off.

Either way it is smooth, as Newton's method needs. A kink's gap is the number whose sign
picks the side.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._fingerprint import all_equations

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_EXTREMES = {"max": 1, "min": -1}
_KINKS = {"abs", "sign", *_EXTREMES, *_COMPARISONS}


def hides_a_side(jaxpr: Any) -> bool:
    return any(x.primitive.name in _KINKS for x in all_equations(jaxpr))


def _root(x: Array) -> Array:
    """With a slope of 0 at 0, so that a norm has derivatives where a move rests."""
    return jnp.where(x == 0, 0.0, jnp.sqrt(jnp.where(x == 0, 1.0, x)))


class Sides:
    """For one evaluation, which leaves its `gaps` here.

    An entry of `side` is 1 or -1 to hold that kink, or 0 to round it off over `width`.
    With neither, the function keeps its values.
    """

    def __init__(
        self,
        side: Float[Array, " kinks"] | None = None,
        width: Float[Array, " kinks"] | None = None,
    ):
        self._side, self._width, self._gaps = side, width, []
        # The share in which each comparison holds, by the identity of its result.
        self._shares: dict[int, tuple[Array, Array]] = {}

    @property
    def gaps(self) -> Float[Array, " kinks"]:
        return jnp.concatenate([jnp.zeros(0), *(x.ravel() for x in self._gaps)])

    def _sign_and_size(self, gap: Array) -> tuple[Array, Array] | None:
        first = sum(x.size for x in self._gaps)
        self._gaps.append(gap)
        if self._side is None or self._width is None:
            return None
        own = lambda x: x[first : first + gap.size].reshape(gap.shape)
        side, rounded = own(self._side), jnp.sqrt(gap**2 + own(self._width) ** 2)
        sign = jnp.where(side == 0, gap / rounded, side)
        return sign, jnp.where(side == 0, rounded, side * gap)

    def apply(self, equation: Any, operands: list) -> Array | None:
        """The equation's result, or None if it is to run unchanged."""
        name, last = equation.primitive.name, equation.invars[-1:]
        if not all(jnp.issubdtype(x.aval.dtype, jnp.floating) for x in last):
            return None
        if name == "select_n" and id(operands[0]) in self._shares:
            share = self._shares[id(operands[0])][1]
            return (1 - share) * operands[1] + share * operands[2]
        if name == "sqrt":
            return _root(*operands)
        if name not in _KINKS:
            return None
        gap = operands[0] - operands[1] if len(operands) == 2 else operands[0]
        if (found := self._sign_and_size(jnp.asarray(gap))) is None:
            return None
        if name in _EXTREMES:
            return (operands[0] + operands[1] + _EXTREMES[name] * found[1]) / 2
        if name in _COMPARISONS:
            holds = (sign := _COMPARISONS[name] * found[0]) > 0
            self._shares[id(holds)] = holds, (1 + sign) / 2
            return holds
        return found[name == "abs"]
