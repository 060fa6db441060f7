"""Sobol points, each of which depends only on the key and on its member's number.

Members take turns among a few replicates of the sequence, each with its own nested scrambling,
so that the spread of their means gives a standard error. The scrambling is Owen's, by the hash of
Laine and Karras, with Vegdahl's multipliers.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from ._random import Stream

# More would make the standard error surer, and the mean less accurate.
REPLICATES = 8
_INDEX_BITS = 29
_MULTIPLIERS = 0x3D20ADEA, 0x05526C56, 0x53A22864


def _reversed_bits(x: Array | np.ndarray) -> Array | np.ndarray:
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**width + 1))
        x = ((x >> width) & mask) | ((x & mask) << width)
    return x


@functools.cache
def directions(dimensions: int) -> UInt32[np.ndarray, "dimensions bits"]:
    """Return Joe and Kuo's direction numbers, with their bits reversed."""
    from scipy.stats import qmc

    if dimensions > qmc.Sobol.MAXDIM:
        raise ValueError(
            f'`sampling="sobol"` serves up to {qmc.Sobol.MAXDIM:,} drawn numbers a member, but '
            f'there are {dimensions:,}. Use "random".'
        )
    # SciPy's public methods reach a point only through all those before it.
    table = qmc.Sobol(dimensions, scramble=False, bits=32)._sv  # pyright: ignore
    return np.asarray(_reversed_bits(table[:, :_INDEX_BITS].astype(np.uint32)))


def sobol_words(stream: Stream, own: UInt32[Array, "channels bits"]) -> list[Array]:
    """Return a member's point in these dimensions, as 32 bits for each."""
    index, replicate = divmod(stream.member, np.uint32(REPLICATES))
    bits = (index >> np.arange(_INDEX_BITS, dtype=np.uint32)) & 1
    points = lax.reduce(bits[None] * own, np.uint32(0), lax.bitwise_xor, (1,))

    def scrambled(channel: int) -> Array:
        shift, factor = stream._replace(member=replicate).words(jnp.uint32(channel))
        first, *others = map(np.uint32, _MULTIPLIERS)
        x = points[channel]
        x = ((x ^ x * first) + shift) * (factor | 1)
        for multiplier in others:
            x ^= x * multiplier
        return jnp.asarray(_reversed_bits(x))

    return list(map(scrambled, range(len(own))))
