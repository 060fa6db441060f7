"""This module tells where a primitive stops being smooth."""

from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp

from ._fingerprint import all_equations
from ._steady import SMOOTH

# The name for code that branches on values which cannot be watched from outside.
OPAQUE_KINK = "opaque"

# For each primitive, its kink's indicator: a function of the operands that is 0 there.
INDICATORS: dict[str, Callable] = {
    **dict.fromkeys(("ge", "gt", "le", "lt", "max", "min"), lambda x, y: x - y),
    **dict.fromkeys(("abs", "sign", "cbrt", "pow", "rsqrt"), lambda x, *_: x),
    **dict.fromkeys(("acos", "acosh", "asin"), lambda x: 1 - x * x),
    "atan2": lambda y, x: jnp.abs(y) + jnp.maximum(x, 0),
    "clamp": lambda low, x, high: jnp.minimum(x - low, high - x),
    "sqrt": jnp.sqrt,
}
# These are smooth but for one point, which whole arrays are not watched for.
_ROOTS = {"acos", "acosh", "asin", "atan2", "cbrt", "pow", "rsqrt", "sqrt"}
_MANY_KINKS = set(
    "argmax argmin ceil cummax cummin floor io_callback le_to lt_to pure_callback "
    "reduce_max reduce_min reduce_window_max reduce_window_min rem round scatter-max "
    "scatter-min sort top_k".split()
)


def may_break(equation: Any) -> bool:
    """Tell whether the equation's own primitive can have a kink or a jump."""
    name = equation.primitive.name
    is_real = lambda x: jnp.issubdtype(getattr(x.aval, "dtype", int), jnp.floating)
    if not any(map(is_real, equation.invars)):
        return False
    if name == "convert_element_type":
        return not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact)
    return name in INDICATORS or name in _MANY_KINKS


def hides_kinks(equations: Iterable) -> bool:
    """Tell whether these equations, or any inside them, branch on real numbers."""
    for equation in equations:
        if may_break(equation) and equation.primitive.name not in _ROOTS:
            return True
        inside = all_equations(tuple(equation.params.values()), nested=False)
        if equation.params.get("name") != SMOOTH and hides_kinks(inside):
            return True
    return False
