"""Find the highest peak of a function on [0, 1], between sample points too."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

# Peaks of nearly equal height are common in optimised shapes, so the best sample of each
# of many stretches is refined, not just the best of all.
_STRETCHES, _POINTS = 64, 17
# Each zoom is by 8, so that the last finds a smooth peak's height to rounding.
_ZOOMS = 7
# The share of the move on either side of a jump that gets a stretch of its own.
_BESIDE_A_JUMP = 1e-6


class Peak(NamedTuple):
    height: Float[Array, ""]
    share: Float[Array, ""]
    column: Int[Array, ""]
    # The function's values there, and the height as it was halfway through the zooms.
    values: Float[Array, " values"]
    earlier: Float[Array, ""]


def highest_peak(
    function: Callable,
    heights: Callable = lambda first: lambda x: x,
    jumps: Array | None = None,
) -> Peak:
    """The largest of the heights of a vector function; NaN counts as infinite.

    `heights` is given the function's values all along [0, 1], and returns the map from
    values to heights.
    """
    function = jax.jit(function)  # Traced once, though its shape is asked for first.
    offsets = jnp.linspace(-1, 1, _POINTS)
    centre = (jnp.arange(_STRETCHES) + 0.5) / _STRETCHES
    radius = jnp.full(_STRETCHES, 0.5 / _STRETCHES)
    if jumps is not None:
        centre = jnp.concatenate([centre, jumps])
        radius = jnp.concatenate([radius, jnp.full(len(jumps), _BESIDE_A_JUMP)])

    def zoom(carry: tuple, k: Array) -> tuple:
        centre, radius, first = carry
        s = jnp.clip(centre[:, None] + radius[:, None] * offsets[None], 0, 1).ravel()
        values = jax.vmap(function)(s)
        first = jnp.where(k == 0, values, first)
        found = jax.vmap(heights(first))(values).reshape(len(s), -1)
        found = jnp.where(jnp.isnan(found), jnp.inf, found)
        best = found.max(axis=1).reshape(-1, _POINTS).argmax(axis=1)
        centre = s.reshape(-1, _POINTS)[jnp.arange(len(best)), best]
        row, column = jnp.unravel_index(jnp.argmax(found), found.shape)
        peak = found[row, column], s[row], column, values[row]
        return (centre, radius * 2 / (_POINTS - 1), first), peak

    blank = jnp.zeros((len(centre) * _POINTS, jax.eval_shape(function, centre[0]).size))
    _, peaks = lax.scan(zoom, (centre, radius, blank), jnp.arange(_ZOOMS))
    best = jnp.argmax(peaks[0])
    return Peak._make([*(x[best] for x in peaks), peaks[0][_ZOOMS // 2]])
