"""These small numerical rules serve the whole package."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree


def rounding_of(dtype: Any) -> float:
    """Give the relative error that a short calculation may leave: 16 units in the last place."""
    return 16 * float(jnp.finfo(dtype).eps)


def tree_where(condition: Any, first: PyTree, second: PyTree) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


def tree_stack(*trees: PyTree, axis: int = 0) -> Any:
    return jax.tree.map(lambda *xs: jnp.stack(xs, axis), *trees)


def straight_through(x: PyTree, value: PyTree) -> Any:
    """Return `value`, with the derivative of `x`: a straight-through gradient."""
    return jax.tree.map(lambda x, value: value + (x - lax.stop_gradient(x)), x, value)


def safe_root(x: Array) -> Array:
    """Take a square root whose derivative at 0 is 0, and not NaN."""
    return jnp.where(x == 0, 0.0, jnp.sqrt(jnp.where(x == 0, 1.0, x)))


def steps_for(
    radians: float,
    per_step: float,
    *,
    least: int = 1,
    most: float = math.inf,
    growth: int = 1,
) -> int:
    """Count the steps that cover so many `radians` of a motion, with at most `per_step` in each.

    With a `growth`, the count is `least` times a power of that, so that similar problems share
    compiled code. Radians that are not finite tell nothing, and get the `least`.
    """
    needed = radians / per_step
    if not least < needed < math.inf:
        return least
    if growth > 1:
        needed = least * growth ** math.ceil(
            math.log2(needed / least) / math.log2(growth)
        )
    return math.ceil(min(needed, most))
