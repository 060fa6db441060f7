"""This module provides distributions of errors, drawn from a key, a member's index and nothing
else.
"""

import abc
import math
import zlib
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, UInt32

from ..._arguments import as_floats, check_sign, float_type
from ..._numerics import tree_where
from ...compiler import _trig
from ...compiler._kernels import store
from ...compiler._scalars import Scalars
from ...formats import stored_as

Words = tuple[UInt32[Array, ""], UInt32[Array, ""]]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# Of the logarithm's series, which then leaves only rounding.
_LOG_TERMS = {"float64": 11, "float32": 4}


def threefry(key: Words, counter: Words) -> Words:
    """Hash by Threefry-2x32, JAX's own generator, bit for bit.

    JAX runs its rounds as a loop on a CPU, and keys must be folded for each draw. This
    is straight code, which input noise calls a thousand times for each member.
    """
    keys = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = counter[0] + keys[0], counter[1] + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ ((y << bits) | (y >> (32 - bits)))
        x, y = x + keys[group % 3], y + (keys[(group + 1) % 3] + np.uint32(group))
        if group == 2:  # A core overlaps more members in two short kernels than in one.
            x, y = store((x, y))
    return x, y


def stream_key(key: UInt32[Array, " 2"], name: str) -> Words:
    """Return a key for one kind of error, so that adding another leaves its draws alone."""
    label = jnp.uint32(zlib.crc32(name.encode()))
    return threefry((key[0], key[1]), (label, jnp.uint32(0)))


def _unit(word: Array) -> Float[Array, ""]:
    if float_type() != np.float64:
        return (word.astype(float_type()) + 0.5) * 2.0**-32
    # The same number. Most processors convert only signed integers in vectors.
    signed = lax.bitcast_convert_type(word ^ np.uint32(2**31), jnp.int32)
    return (signed.astype(np.float64) + (2**31 + 0.5)) * 2.0**-32


def _log(x: Array) -> Array:
    """Take the logarithm of a normal float. XLA's is slower, and in float64 calls libm for each
    element.
    """
    info, cast = np.finfo(x.dtype), lax.bitcast_convert_type
    bits, bias = np.dtype(f"uint{info.bits}"), info.maxexp - 1
    biased = cast(x * math.sqrt(2), bits) >> info.nmant
    mantissa = x * cast((2 * bias - biased) << info.nmant, x.dtype)
    # log m = 2 artanh(s), and |s| < 0.172 for m between the square roots of 1/2 and 2.
    s, terms = (mantissa - 1) / (mantissa + 1), _LOG_TERMS[x.dtype.name]
    fraction = s * _trig.series([2 / (2 * k + 1) for k in range(terms)], s * s)
    # Only AVX-512 converts 64-bit integers in vectors, so it becomes a float's last bits.
    whole = np.array(2.0**info.nmant, x.dtype)
    exponent = cast(biased | whole.view(bits), x.dtype) - (whole + bias)
    return exponent * math.log(2) + fraction


def normal_of(word: Array) -> Float[Array, ""]:
    """Invert the normal distribution function, from the nearer end so that no digits are lost."""
    is_upper = word >= np.uint32(2**31)
    lower = ndtri(_unit(jnp.where(is_upper, ~word, word)))
    return jnp.where(is_upper, -lower, lower)


def _normals(words: Words) -> tuple[Array, Array]:
    """Draw two normals by Box and Muller's method; 32 bits reach 6.8 standard deviations."""
    radius = jnp.sqrt(-2 * _log(_unit(words[0])))
    # With its sign, the word is the same angle within half a turn of 0.
    signed = lax.bitcast_convert_type(words[1], jnp.int32).astype(radius.dtype)
    angle = (signed + 0.5) * (math.tau * 2.0**-32)
    return radius * _trig.reduced_cos(angle), radius * _trig.reduced_sin(angle)


class Stream(NamedTuple):
    """These are one member's random bits for one kind of error, which has this `shape`."""

    key: Words
    member: UInt32[Array, ""]
    shape: tuple[int, ...]
    # Normal numbers that stand in for its first draws.
    given: Float[Array, " normals"] | None = None

    def words(self, counter: Any) -> Words:
        # In a kernel of their own, twice as many words fit in a vector as doubles do.
        return store(threefry(self.key, (self.member, counter)))

    def drawn(self, draw: Any, channels: list["AbstractDistribution"]) -> Scalars:
        """Return the draw of this number. Each hash serves two channels."""
        pairs = math.ceil(len(channels) / 2)
        first = jnp.asarray(draw).astype(jnp.uint32) * pairs
        if self.given is None:
            words = [self.words(first + i) for i in range(pairs)]
            parts = (x._from_bits(words[i // 2], i % 2) for i, x in enumerate(channels))
        else:
            normals = [x for i in range(pairs) for x in self.pair(first + i)]
            parts = (x._from_normal(z) for x, z in zip(channels, normals))
        return Scalars(tuple(parts), self.shape)

    def pair(self, counter: Any) -> tuple[Array, Array]:
        """Return two normal draws."""
        found = _normals(self.words(counter))
        if self.given is not None:
            table = jnp.pad(self.given, (0, len(self.given) % 2)).reshape(-1, 2)
            row = jnp.minimum(counter, len(table) - 1)
            found = tree_where(row == counter, (table[row, 0], table[row, 1]), found)
        return store(found)

    def pairs(self, draw: Any) -> tuple[Scalars, Scalars]:
        """Do the same for each channel."""
        count = math.prod(self.shape)
        first = jnp.asarray(draw).astype(jnp.uint32) * count
        a, b = zip(*(self.pair(first + i) for i in range(count)))
        return Scalars(a, self.shape), Scalars(b, self.shape)


def as_width(name: str, value: Any, allow_inf: bool = False) -> Array:
    width = as_floats(name, value, allow_inf=allow_inf)
    check_sign(name, width, allow_zero=True)
    return width


class AbstractDistribution(eqx.Module):
    """These are independent, zero-mean errors, with a scalar width or one for each channel."""

    @abc.abstractmethod
    def _width(self) -> Array: ...

    @abc.abstractmethod
    def _from_bits(self, words: Words, which: int) -> Array:
        """Return the first or the second of two draws from 64 random bits, for scalar widths."""

    @abc.abstractmethod
    def _from_normal(self, z: Array) -> Array:
        """Return the draw that is as far into the distribution as this normal number is."""

    def _from_fraction(self, word: Array) -> Array:
        """Do the same for a fraction of the distribution, in 32 bits."""
        return self._from_normal(normal_of(word))


@stored_as("Gaussian")
class Gaussian(AbstractDistribution):
    """These are normal errors about 0, clipped to ±`clip`, which has the units of `std`."""

    std: Array
    clip: Array | None

    def __init__(self, std: Any, *, clip: Any = None):
        self.std = as_width("std", std)
        self.clip = None if clip is None else as_width("clip", clip, allow_inf=True)

    def _width(self) -> Array:
        return self.std

    def _from_bits(self, words: Words, which: int) -> Array:
        return self._from_normal(_normals(words)[which])

    def _from_normal(self, z: Array) -> Array:
        draw = self.std * z
        return draw if self.clip is None else jnp.clip(draw, -self.clip, self.clip)


@stored_as("Uniform")
class Uniform(AbstractDistribution):
    """These are errors spread evenly over ±`half_width`."""

    half_width: Array

    def __init__(self, half_width: Any):
        self.half_width = as_width("half_width", half_width)

    def _width(self) -> Array:
        return self.half_width

    def _from_bits(self, words: Words, which: int) -> Array:
        return self._from_fraction(words[which])

    def _from_normal(self, z: Array) -> Array:
        return self.half_width * lax.erf(z * math.sqrt(0.5))

    def _from_fraction(self, word: Array) -> Array:
        return self.half_width * (2 * _unit(word) - 1)
