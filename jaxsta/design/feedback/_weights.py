"""Check the weights of a quadratic cost, and say how `tune` may vary them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arguments import as_floats, check_sign, known_value
from ...protocols._base import Free

# A typed matrix may be this far from symmetric, or from positive, in its diagonal's units.
_TYPED = 1e-6


def as_matrix(weight: Array, unit: Array) -> Array:
    matrix = (
        (weight + weight.T) / 2
        if weight.ndim == 2
        else jnp.diag(jnp.broadcast_to(weight, unit.shape))
    )
    return unit[:, None] * matrix * unit[None]


def as_weight(name: str, value: Any, size: int, of: str, allow_zero: bool) -> Array:
    weight = as_floats(name, value)
    if weight.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"`{name}` must be a scalar, a diagonal of shape ({size},) or a matrix of shape "
            f"({size}, {size}), for {of}, but has shape {weight.shape}."
        )
    if weight.ndim < 2:
        check_sign(name, weight, allow_zero=allow_zero)
    elif (matrix := known_value(weight)) is not None:
        root = np.sqrt(np.abs(np.diag(matrix)))
        root = np.where(root > 0, root, _TYPED * root.max() or 1.0)
        matrix = matrix / root[:, None] / root[None]
        if np.abs(matrix - matrix.T).max() > _TYPED:
            raise ValueError(
                f"`{name}` must be symmetric. Use the mean of it and its transpose."
            )
        if np.linalg.eigvalsh(matrix)[0] <= (
            -_TYPED if allow_zero else size * np.finfo(matrix.dtype).eps
        ):
            kind, cost = ("semi-", "below 0") if allow_zero else ("", "of 0 or less")
            raise ValueError(
                f"`{name}` must be positive {kind}definite, but gives a cost {cost} in some "
                "direction. Raise its diagonal."
            )
    return weight


def free_weight(weight: Array, unit: Array) -> Free:
    """An entry of 0 takes the scale at which it would cost as much as the dearest."""
    diagonal = jnp.diag(weight) if weight.ndim == 2 else weight
    like = jnp.max(diagonal * unit**2) / unit**2 if weight.ndim else diagonal
    scale = jnp.where(diagonal > 0, diagonal, like)
    if weight.ndim < 2:
        return Free(low=0.0, scale=scale)
    return Free(
        np.where(np.eye(len(weight)), 0.0, -np.inf),
        scale=jnp.sqrt(jnp.outer(scale, scale)),
    )


def with_correlations(new: Array, old: Array) -> Array:
    """Update a weight. A matrix takes only a new diagonal, and so stays positive."""
    if old.ndim < 2:
        return new
    root = jnp.sqrt(jnp.where(jnp.diag(old) > 0, jnp.diag(old), 1.0))
    stretch = jnp.sqrt(jnp.diag(new)) / root
    return jnp.where(
        np.eye(len(old), dtype=bool), new, old * jnp.outer(stretch, stretch)
    )
