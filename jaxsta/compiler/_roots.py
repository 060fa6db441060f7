"""Give a power of a norm its true derivatives at 0, where the chain rule gives 0 times infinity.

At exactly 0 a root is replaced by its tangent at a negligible number. So |v|² has the
curvature 2 at rest, and |v|³ has none. Comparisons still see 0.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

ROOTS = {"sqrt", "pow"}
_EXACT_TESTS = {"eq", "ne", "gt", "ge", "lt", "le", "sign"}


def near_zero(x: Array, power: Any = 0.5) -> Array:
    """Return the tangent of x to a `power`, at a number so small that any sum loses its root."""
    negligible = jnp.asarray(1e-200 if x.dtype == jnp.float64 else 1e-36, x.dtype)
    return negligible**power + power * negligible ** (power - 1) * x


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
        x, power = jnp.asarray(operands[0]), operands[1] if name == "pow" else 0.5
        # From the second power on, the usual derivatives are finite.
        is_zero = (x == 0) & (power >= 0.5) & (power < 2)
        usual = bind(jnp.where(is_zero, 1, x), *operands[1:])
        tangent = near_zero(
            jnp.where(is_zero, x, 0),
            jnp.where(is_zero, power, 1) if name == "pow" else power,
        )
        return self.noted(
            jnp.where(is_zero, tangent, usual).astype(usual.dtype), is_zero
        )
