"""This module provides a user's shape as a table, since a file holds no code."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arguments import float_type
from ..protocols._shapes import TabulatedShape, derivatives

# A finer table turns rounding into acceleration, so each is tried only if the last fails.
_CELLS = {np.dtype(np.float64): (1024, 4096, 16384), np.dtype(np.float32): (16, 64)}
# The fraction of the shape's second derivative by which a table is good enough.
_ACCURACY = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-3}


def _sampled(shape: Callable, points: np.ndarray) -> Array:
    progress = lambda s: jnp.asarray(shape(s), s.dtype).squeeze()
    return jnp.stack(
        jax.vmap(lambda s: derivatives(progress, s, 2))(points.astype(float_type()))
    )


def tabulate(shape: Callable, batch: tuple[int, ...]) -> TabulatedShape:
    """Return the table of one shape, or of a batch of them."""

    def attempt(shape: Callable, cells: int) -> tuple[TabulatedShape, Array]:
        table = TabulatedShape(_sampled(shape, np.linspace(0, 1, cells + 1)))
        between = (np.arange(cells) + 0.5) / cells
        exact, found = (_sampled(x, between)[2] for x in (shape, table))
        return table, jnp.abs(found - exact).max() / jnp.abs(exact).max()

    tables = []
    for cells in _CELLS[float_type()]:
        one = lambda shape, cells=cells: attempt(shape, cells)
        for size in reversed(batch):
            one = jax.vmap(one, axis_size=size)
        table, errors = jax.jit(one)(shape)
        tables.append((float(errors.max()), table))
        if tables[-1][0] <= _ACCURACY[float_type()]:
            break
    return min(tables, key=lambda x: x[0])[1]
