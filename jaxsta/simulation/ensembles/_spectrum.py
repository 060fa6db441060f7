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
PAIRS_PER_ROW = _OVERSAMPLING // 2 + 1
# For each row of a table, generously: its words, waves and sums.
BYTES_PER_ROW, BYTES_PER_LATER_ROW = 96, 1024
# The draws after the move count from here.
_LATER = np.uint32(2**31)
# The error that a hold may leave in the heating, as estimated for a bare oscillator.
_BIAS = 5e-3
_COUNTS = np.geomspace(64, 2**21, 241)
# Gauss's two points, which are exact for a cubic.
_POINTS = 0.5 + np.array([-1, 1]) / math.sqrt(12)

Spectrum = Float[Array, "points channels"]


def density_at(f: Array, frequencies: Array, density: Spectrum) -> Array:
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
        piece = density_at(f, given, density) * widths[None] / 2
        upper = ((f - below) * (f + below) / (2 * below + 1))[None]
        power = power.at[:, below].add(piece * (1 - upper))
        power = power.at[:, below + 1].add(piece * upper)
    return safe_root(jnp.maximum(power, 0.0)) * jnp.sqrt(spacing)


def _waves_at(
    offset: Array, rows: int, stream: Stream, channel: int
) -> tuple[Array, Array, tuple[Array, Array]]:
    """Return one transform's waves: their signed numbers, weights, and pairs of normals."""
    last, half = _OVERSAMPLING * rows // 2, _OVERSAMPLING // 2
    wave = offset + _OVERSAMPLING * ((np.arange(rows) + rows // 2) % rows - rows // 2)
    first = np.arange(rows, dtype=np.uint32) + np.uint32(channel * (half + 1) * rows)
    # At these offsets, most waves come up twice.
    twice = (offset % half == 0) & (jnp.abs(wave) % last != 0)
    normals = stream.pair(first + offset.astype(jnp.uint32) * rows)
    return wave, jnp.where(twice, math.sqrt(0.5), 1.0), normals


def drawn(
    sizes: Float[Array, " waves"], stream: Stream, channel: int, may_branch: bool
) -> Array:
    """Return one member's values for each hold. Each wave has a normal cosine and a normal sine.

    One transform of all the waves would be `_OVERSAMPLING` times as long as the result. So
    each of several takes the waves at one offset from its own bins, above or below them.
    """
    last = len(sizes) - 1
    rows, half = 2 * last // _OVERSAMPLING, _OVERSAMPLING // 2

    def add(total: Array, offset: Array) -> tuple[Array, None]:
        wave, weight, (cosines, sines) = _waves_at(offset, rows, stream, channel)
        size = store(weight * sizes[jnp.abs(wave)])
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


def continued(
    rows: int, sizes: Float[Array, " waves"], stream: Stream, channel: int
) -> Array:
    """Return the values that follow the `rows` of `drawn`, from the closer waves of these `sizes`.

    Each coarse wave is split among the fine ones about it, which are drawn on condition that they
    add up to it where the first table ends. So even a narrow line keeps its phase.
    """
    coarse, fine = _OVERSAMPLING * rows // 2, len(sizes) - 1
    offsets = jnp.arange(_OVERSAMPLING // 2 + 1)
    wave, weight, (a, b) = jax.vmap(lambda x: _waves_at(x, rows, stream, channel))(
        offsets
    )
    # As phasors that turn forwards, at the end of the first table.
    turned = math.tau / _OVERSAMPLING * (jnp.abs(wave) % _OVERSAMPLING).astype(a.dtype)
    phasors = lax.complex(a, jnp.where(wave < 0, b, -b)) * weight * jnp.exp(1j * turned)
    wanted = jnp.zeros(coarse + 1, phasors.dtype).at[jnp.abs(wave)].add(phasors)

    upper = np.arange(fine // coarse, dtype=a.dtype) / (fine // coarse)
    unit = lax.stop_gradient(jnp.where(sizes.any(), sizes.max(), 1.0))
    power = (sizes[:-1].reshape(1, coarse, -1) / unit) ** 2 * np.stack(
        [1 - upper, upper]
    )[:, None]
    counters = (
        _LATER + np.uint32(channel * 2 * fine) + np.arange(2 * fine, dtype=np.uint32)
    )
    free = safe_root(power) * lax.complex(*stream.pair(counters)).reshape(power.shape)
    gathered = lambda x: jnp.pad(x[0].sum(1), (0, 1)) + jnp.pad(x[1].sum(1), (1, 0))
    total = gathered(power)
    lacking = (safe_root(total) * wanted - gathered(free)) / jnp.where(
        total > 0, total, 1.0
    )
    phasors = (free + power * jnp.stack([lacking[:-1], lacking[1:]])[..., None]).sum(0)
    values = jnp.fft.irfft(phasors.ravel().at[0].multiply(2.0), 2 * fine)
    return unit * (fine * values[: 2 * fine // _OVERSAMPLING - rows])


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
    heating = density_at(f, given, density / jnp.where(largest > 0, largest, 1.0))
    widths = jnp.diff(f, prepend=f[:1]) + jnp.diff(f, append=f[-1:])
    heating *= (widths / (1 + (math.pi * (f - resonance)) ** 2))[None]

    def is_enough(count: Array) -> Array:
        errors = jnp.minimum((math.tau * f / count) ** 2 / 12, 1.0)
        return jnp.all(heating @ errors <= _BIAS * heating.sum(axis=1))

    counts = jnp.asarray(_COUNTS, given.dtype)
    return jnp.where(lax.map(is_enough, counts), counts, counts[-1]).min()
