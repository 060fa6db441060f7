"""Draw a noise of any spectrum as a sum of waves, by Fourier transforms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics import safe_root
from ...compiler._kernels import store
from ._random import Stream

# The waves' frequencies are this many times closer than a run can resolve. So even a line
# between two of them heats as it should, to 0.6 % of what it would at resonance.
_OVERSAMPLING = 12
# For each row of a table, generously: its words, waves and sums.
BYTES_PER_ROW = 96
# The error that a hold may leave in the heating, as estimated for a bare oscillator.
_BIAS = 5e-3
_COUNTS = np.geomspace(64, 2**21, 241)
# Gauss's two points, which are exact for a cubic.
_POINTS = 0.5 + np.array([-1, 1]) / math.sqrt(12)

Spectrum = Float[Array, "points channels"]


def _density_at(f: Array, frequencies: Array, density: Spectrum) -> Array:
    column = lambda x: jnp.interp(f, frequencies, x, left=0, right=0)
    return jax.vmap(column, 1)(density)


def amplitudes(
    frequencies: Array, density: Spectrum, hold: Array, rows: int
) -> Float[Array, "channels waves"]:
    """Return the RMS of waves from 0 to half the rate of the holds. Any power beyond is left out.

    The power between two waves is shared so as to keep its sum and its mean squared frequency.
    """
    last = _OVERSAMPLING * rows // 2
    spacing = 1 / (2 * last * hold)
    given, waves = frequencies / spacing, jnp.arange(last + 1, dtype=hold.dtype)
    edges = jnp.sort(jnp.append(waves, jnp.minimum(given, last)))
    widths = jnp.diff(edges)
    below = jnp.minimum(edges[:-1].astype(jnp.int32), last - 1)
    power = jnp.zeros((density.shape[1], last + 1), hold.dtype)
    for point in _POINTS.tolist():
        f = edges[:-1] + point * widths
        piece = _density_at(f, given, density) * widths[None] / 2
        upper = ((f - below) * (f + below) / (2 * below + 1))[None]
        power = power.at[:, below].add(piece * (1 - upper))
        power = power.at[:, below + 1].add(piece * upper)
    return safe_root(jnp.maximum(power, 0.0)) * jnp.sqrt(spacing)


def drawn(
    sizes: Float[Array, " waves"], stream: Stream, channel: int, may_branch: bool
) -> Array:
    """Return one member's values for each hold. Each wave has a normal cosine and a normal sine.

    One transform of all the waves would be `_OVERSAMPLING` times as long as the result. So
    each of several takes the waves at one offset from its own bins, above or below them.
    """
    last = len(sizes) - 1
    rows, half = 2 * last // _OVERSAMPLING, _OVERSAMPLING // 2
    bins = _OVERSAMPLING * ((np.arange(rows) + rows // 2) % rows - rows // 2)
    first = np.arange(rows, dtype=np.uint32) + np.uint32(channel * (half + 1) * rows)

    def add(total: Array, offset: Array) -> tuple[Array, None]:
        wave = jnp.abs(offset + bins)
        # At these offsets, most waves come up twice.
        twice = (offset % half == 0) & (wave % last != 0)
        size = store(jnp.where(twice, math.sqrt(0.5) * sizes[wave], sizes[wave]))
        cosines, sines = stream.pair(first + offset.astype(jnp.uint32) * rows)
        summed = jnp.fft.fft(lax.complex(size * cosines, size * sines))
        turned = math.tau * offset * (jnp.arange(rows, dtype=sizes.dtype) / (2 * last))
        # Stored, or XLA would work them out again for each member.
        cos, sin = store((jnp.cos(turned), jnp.sin(turned)))
        return total + summed.real * cos + summed.imag * sin, None

    silence = jnp.zeros(rows, sizes.dtype)
    waves = lambda: lax.scan(add, silence, jnp.arange(half + 1))[0]
    return (
        waves()
        if not may_branch
        else lax.cond(jnp.any(sizes != 0), waves, lambda: silence)
    )


def holds_needed(
    frequencies: Array, density: Spectrum, rate: Array, duration: Array
) -> Float[Array, ""]:
    """Return the fewest that keep those frequencies which do the heating, however far from
    resonance.
    """
    given, resonance = frequencies * duration, rate * duration / math.tau
    away = np.geomspace(0.05, _COUNTS[-1], 400).astype(given.dtype)
    f = jnp.concatenate([given, resonance - away, resonance + away])
    f = jnp.sort(jnp.clip(f, given[0], given[-1]))
    largest = density.max(axis=0, keepdims=True)
    heating = _density_at(f, given, density / jnp.where(largest > 0, largest, 1.0))
    widths = jnp.diff(f, prepend=f[:1]) + jnp.diff(f, append=f[-1:])
    heating *= (widths / (1 + (math.pi * (f - resonance)) ** 2))[None]

    def is_enough(count: Array) -> Array:
        errors = jnp.minimum((math.tau * f / count) ** 2 / 12, 1.0)
        return jnp.all(heating @ errors <= _BIAS * heating.sum(axis=1))

    counts = jnp.asarray(_COUNTS, given.dtype)
    return jnp.where(lax.map(is_enough, counts), counts, counts[-1]).min()
