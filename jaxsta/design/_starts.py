"""This module provides first guesses for an optimiser, spread over a move's natural scales."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arguments import as_count
from ..mechanics._equations import mass_matrix
from ..mechanics._transfer import Transfer, may_move
from ..protocols._inverse import carried
from ..protocols._shapes import quintic, shape_series

# How many starts an optimiser runs at once.
BATCH, _MOST_STARTS = 8, 4096
# With more coordinates than this, optimisers must step with care.
FEW_COORDINATES = 2


def as_starts(starts: Any) -> int:
    return as_count("starts", starts, most=_MOST_STARTS)


def start_patterns(count: int, coordinates: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each start's duration and its coefficients off the straight path, in natural units.

    Swings come in opposite pairs, since a local optimum is mostly a choice of side.
    """
    generator = np.random.default_rng(0)
    coefficients = np.zeros((count + 1, 3, coordinates))
    for pair, i in enumerate(range(2, count, 2)):
        if pair < min(coordinates, 2):
            coefficients[i, 0, pair] = 1.0
        else:
            coefficients[i] = generator.normal(size=(3, coordinates)) * [
                [0.7],
                [1.5],
                [0.7],
            ]
        coefficients[i + 1] = -coefficients[i]
    stretch = np.exp(generator.uniform(np.log(1.2), np.log(10), count))
    stretch[:BATCH] = [1.3, 3.0, 1.6, 1.6, 1.6, 1.6, 2.2, 2.2][:count]
    return stretch, coefficients[:count]


def guessed_position(
    transfer: Transfer, coefficients: Array, duration: Any, s: Array
) -> Array:
    travel = transfer.target - transfer.start
    q = transfer.start + travel * quintic(s) + shape_series(coefficients, s)
    return q + duration * carried(transfer, s) if may_move(transfer) else q


def clear_of_singularities(transfer: Transfer, coefficients: Array) -> Array:
    """Return the coefficients, shrunk if they pass where some coordinate has almost no inertia."""

    def inertia(size: Array, s: Array) -> Array:
        q = guessed_position(transfer, size * coefficients, 0.0, s)
        return jnp.diag(mass_matrix(transfer.system, q, jnp.zeros_like(q)))

    sizes = jnp.array([1, 0.7, 0.5, 0.3, 0.1, 0])
    along = jax.vmap(inertia, (None, 0))
    least = jax.vmap(along, (0, None))(sizes, jnp.linspace(0, 1, 65)).min(axis=1)
    clear = jnp.all(least > 0.1 * least[-1:], axis=1)
    return coefficients * jnp.max(jnp.where(clear, sizes, 0.0))
