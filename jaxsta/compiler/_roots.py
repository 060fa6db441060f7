"""Give a power of a norm its true derivatives at 0, where the chain rule gives 0 times infinity.

A root of exactly 0 is taken of a negligible number instead. So |v|² has the curvature 2 at
rest, and |v|³ has none. Comparisons still see 0.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

ROOTS = {"sqrt", "pow"}
_EXACT_TESTS = {"eq", "ne", "gt", "ge", "lt", "le", "sign"}


def negligible(dtype: Any) -> float:
    """Return a number whose root is lost in any sum, and still has finite derivatives."""
    return 1e-100 if dtype == jnp.float64 else 1e-24


class Roots:
    """This serves one evaluation, and remembers which of its values are such roots."""

    def __init__(self) -> None:
        self._is_zero: dict[int, tuple[Array, Array]] = {}

    def noted(self, root: Array, is_zero: Array) -> Array:
        self._is_zero[id(root)] = root, is_zero
        return root

    def _exact(self, x: Any) -> Any:
        known = self._is_zero.get(id(x))
        return x if known is None else jnp.where(known[1], 0.0, x)

    def apply(self, name: str, bind: Callable, operands: list) -> Array | None:
        """Return a primitive's result, or None if it is to run unchanged."""
        if name in _EXACT_TESTS and any(id(x) in self._is_zero for x in operands):
            return bind(*map(self._exact, operands))
        if name not in ROOTS or jnp.result_type(operands[0]) not in (
            "float32",
            "float64",
        ):
            return None
        x, *power = operands
        is_zero = (x == 0) & (power[0] >= 0.5) if power else x == 0
        dtype = jnp.result_type(x)
        shift = jnp.where(is_zero, negligible(dtype), 0.0).astype(dtype)
        return self.noted(bind(x + shift, *power), is_zero)
