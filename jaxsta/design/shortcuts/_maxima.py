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
# The fraction of the move on either side of a jump that gets a stretch of its own.
_BESIDE_A_JUMP = 1e-6
# A spike between two samples shows only its foot, and may be this many times as high.
# So many of the likeliest get a stretch of their own, from the first zoom on.
_SPIKE_RISE, _SPIKES = 1e3, 8


class Maximum(NamedTuple):
    height: Float[Array, ""]
    s: Float[Array, ""]
    column: Int[Array, ""]
    # The function's values there, and the height as it was halfway through the zooms.
    values: Float[Array, " values"]
    earlier: Float[Array, ""]


def _next_centres(
    s: Float[Array, "stretches points"],
    heights: Float[Array, "stretches points columns"],
) -> tuple[Float[Array, " stretches"], Float[Array, " spikes"]]:
    """Return where each stretch may rise highest between its points, and the likeliest spikes.

    Going by height alone, a column on or near its limit would hide another's peak.
    """
    best, top = heights.argmax(axis=1), heights.max(axis=1)
    inner = jnp.clip(best - 1, 0, _POINTS - 3)[:, None]
    curvature = jnp.take_along_axis(jnp.diff(heights, 2, axis=1), inner, axis=1)[:, 0]
    curvature = jnp.where(jnp.isfinite(curvature), jnp.abs(curvature), 0.0)
    places = jnp.take_along_axis(s, best, axis=1)
    # Even a corner rises no more than half its second difference above its best sample.
    chosen = (top + curvature / 2).argmax(axis=1)
    spikes = lax.top_k((top + _SPIKE_RISE * curvature).ravel(), _SPIKES)[1]
    return places[jnp.arange(len(s)), chosen], places.ravel()[spikes]


def find_maximum(
    function: Callable,
    heights: Callable = lambda first: lambda x: x,
    jumps: Array | None = None,
) -> Maximum:
    """Return the largest of the heights of a vector function; NaN counts as infinite.

    `heights` is given the function's values all along [0, 1], and returns the map from
    values to heights.
    """
    function = jax.jit(function)  # Traced once, though its shape is asked for first.
    offsets = jnp.linspace(-1, 1, _POINTS)
    # The spikes' stretches come first, and wait below 0 until the first samples place them.
    centre = (jnp.arange(-_SPIKES, _STRETCHES) + 0.5) / _STRETCHES
    radius = jnp.full(len(centre), 0.5 / _STRETCHES)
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
        centre, spikes = _next_centres(
            s.reshape(-1, _POINTS), found.reshape(len(centre), _POINTS, -1)
        )
        centre = jnp.where(k == 0, centre.at[:_SPIKES].set(spikes), centre)
        row, column = jnp.unravel_index(jnp.argmax(found), found.shape)
        peak = found[row, column], s[row], column, values[row]
        return (centre, radius * 2 / (_POINTS - 1), first), peak

    blank = jnp.zeros((len(centre) * _POINTS, jax.eval_shape(function, centre[0]).size))
    _, peaks = lax.scan(zoom, (centre, radius, blank), jnp.arange(_ZOOMS))
    best = jnp.argmax(peaks[0])
    return Maximum._make([*(x[best] for x in peaks), peaks[0][_ZOOMS // 2]])
