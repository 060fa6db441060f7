"""This module provides noises with a spectrum. Each is drawn as one value for each hold."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox import AbstractVar
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._arguments import as_floats, check_sign, float_type, has_tracer, known_value
from ..._module import replaceable
from ..._numerics import safe_root
from ...compiler._scalars import Scalars
from ...formats import stored_as
from . import _spectrum
from ._random import Stream, as_width

# A hold resolves a noise if so many fit in its correlation time, or in its shortest period.
_IN_A_CORRELATION_TIME, _IN_A_PERIOD = 2, 4
# In float32, a density below this is too near the end of the range to be worked with.
_FAINT = 1e-30


class Timing(eqx.Module):
    """This tells what a noise must know of its holds."""

    length: Float[Array, ""]
    # For independent draws beside a noise with a spectrum: the holds that each one lasts.
    stride: Int[Array, ""] | None
    # The length of a table that has a row for each hold; 0 if no noise needs one.
    room: int = eqx.field(static=True)
    # The length that it would have for the move alone, with no settling.
    room_in_the_move: int = eqx.field(static=True, default=0)

    def table_bytes(self) -> int:
        """Return the memory that one member takes to draw a measured noise."""
        goes_on = self.room > self.room_in_the_move
        return self.room * (
            _spectrum.BYTES_PER_LATER_ROW if goes_on else _spectrum.BYTES_PER_ROW
        )


class Signal(NamedTuple):
    """This is one member's noise. `draw(spare, hold, is_new)` gives what to keep for later, and a
    draw.

    That is the value, unless the noise has a `memory`.
    """

    draw: Callable[[PyTree, Int[Array, ""], Bool[Array, ""]], tuple[PyTree, Scalars]]
    spare: PyTree = None
    # The fraction of the last value that a new hold keeps, and the value before the first.
    memory: tuple[Scalars, Scalars] | None = None

    @staticmethod
    def of(value: Callable[[Int[Array, ""]], Scalars]) -> "Signal":
        return Signal(lambda spare, hold, is_new: (None, value(hold)))


def _normals(stream: Stream, std: Array, may_branch: bool) -> Signal:
    """Return independent draws, from the stream's second pair on. Each pair serves two holds."""
    size = per_scalar(std, stream.shape)

    def draw(pairs: Any, hold: Array, is_new: Array) -> tuple:
        fresh, is_even = lambda: stream.pairs(1 + (hold >> 1)), hold & 1 == 0
        pairs = (
            lax.cond(is_new & is_even, fresh, lambda: pairs) if may_branch else fresh()
        )
        value = jax.tree.map(lambda x, a, b: x * jnp.where(is_even, a, b), size, *pairs)
        return pairs if may_branch else None, value

    zeros = per_scalar(jnp.zeros(()), stream.shape)
    return Signal(draw, (zeros, zeros) if may_branch else None)


def per_scalar(x: Array, shape: tuple[int, ...]) -> Scalars:
    return Scalars(tuple(jnp.unstack(jnp.broadcast_to(x, shape).ravel())), shape)


class AbstractNoise(eqx.Module):
    """This is a stationary Gaussian process of zero mean, independent in each channel."""

    def _shapes(self) -> list[tuple[int, ...]]:
        """Return the shapes of the numbers that may be given for each channel."""
        return [x.shape for x in jax.tree.leaves(self)]

    def _root_density(self, rate: Array) -> Any:
        """Return the root of the density of a white noise that is as strong at this rate."""
        return 0.0

    def _count_pairs(self, timing: Any, holds: int) -> int:
        """Count the pairs of normal numbers that a channel draws. Too few only slow a search."""
        return 1 + math.ceil(holds / 2)

    @abc.abstractmethod
    def _held_std(self, hold: Array) -> Array: ...

    @abc.abstractmethod
    def _resolving_rate(self) -> Any:
        """Return the holds in a unit of time that show all of it."""

    @abc.abstractmethod
    def _signal(self, stream: Stream, timing: Timing, may_branch: bool) -> Signal: ...


class _AbstractWithDensity(AbstractNoise):
    """A density is the square of a size, and so may lie below float32's range, as an atom's does.

    It is then kept in units of the square of a `_unit`, which has one entry for each channel.
    """

    _density: AbstractVar[Array]
    _unit: AbstractVar[Array | None]

    @property
    def density(self) -> Any:
        if self._unit is None:
            return self._density
        return np.asarray(self._density, float) * np.asarray(self._unit, float) ** 2

    def _sized(self, root: Array) -> Array:
        return (
            root
            if self._unit is None
            else root * jnp.broadcast_to(self._unit, root.shape)
        )


def _as_density(density: Any, axis: int | tuple) -> tuple[Array, Array | None]:
    if float_type() == np.float32 and not has_tracer(density):
        with jax.enable_x64(True):
            given = np.asarray(as_width("density", density))
        if np.any((given > 0) & (given < _FAINT)):
            largest = given.max(axis=axis if given.ndim else ())
            largest = np.where(largest > 0, largest, 1.0)
            return as_width("density", given / largest), as_width(
                "density", largest**0.5
            )
    return as_width("density", density), None


@replaceable
@stored_as("WhiteNoise")
class WhiteNoise(_AbstractWithDensity):
    r"""This is noise with no memory. With $S$ the `density`, a scalar or one for each channel,

    $$⟨ξ(t) ξ(s)⟩ = S \, δ(t - s)$$

    Its one-sided spectral density per Hz, as `MeasuredNoise` takes it, is $2 S$.
    """

    _density: Array
    _unit: Array | None

    def __init__(self, density: Any):
        self._density, self._unit = _as_density(density, ())

    def _root_density(self, rate: Any) -> Array:
        return self._sized(safe_root(self._density))

    def _held_std(self, hold: Array) -> Array:
        return self._root_density(0.0) / jnp.sqrt(hold)

    def _resolving_rate(self) -> float:
        return math.inf

    def _signal(self, stream: Stream, timing: Timing, may_branch: bool) -> Signal:
        return _normals(stream, self._held_std(timing.length), may_branch)


@stored_as("ColoredNoise")
class ColoredNoise(AbstractNoise):
    """This is an Ornstein–Uhlenbeck process. With $σ$ the `std` and $τ$ the `correlation_time`,

    $$⟨ξ(t) ξ(s)⟩ = σ^2 e^{-|t - s| / τ}$$

    Each is a scalar, or one for each channel.
    """

    std: Array
    correlation_time: Array

    def __init__(self, std: Any, correlation_time: Any):
        self.std = as_width("std", std)
        self.correlation_time = as_floats("correlation_time", correlation_time)
        check_sign("correlation_time", self.correlation_time)

    def _root_density(self, rate: Array) -> Array:
        time = self.correlation_time
        return self.std * jnp.sqrt(2 * time) / jnp.hypot(1.0, rate * time)

    def _held_std(self, hold: Array) -> Array:
        return self.std * jnp.sqrt(jnp.minimum(2 * self.correlation_time / hold, 1.0))

    def _resolving_rate(self) -> Array:
        return _IN_A_CORRELATION_TIME / self.correlation_time.min()

    def _signal(self, stream: Stream, timing: Timing, may_branch: bool) -> Signal:
        # The bilinear rule keeps the density at low frequencies for any hold, which the
        # exponential does not. A hold beyond two correlation times leaves white noise.
        lost = jnp.minimum(2 / (1 + 2 * self.correlation_time / timing.length), 1.0)
        std = self._held_std(timing.length)
        kept, size = (per_scalar(x, stream.shape) for x in (1 - lost, std))
        before = jax.tree.map(jnp.multiply, size, stream.pairs(0)[0])
        fresh = _normals(stream, std * jnp.sqrt(lost * (2 - lost)), may_branch)
        return fresh._replace(memory=(kept, before))


@replaceable
@stored_as("MeasuredNoise")
class MeasuredNoise(_AbstractWithDensity):
    """This is noise with a one-sided spectral `density` per Hz: its variance is the area beneath.

    Args:
        frequencies: in Hz, increasing. The density is linear between them, and 0 outside.
        density: a row for each frequency, which is a scalar or has one entry for each channel.
    """

    frequencies: Float[Array, " points"]
    _density: Float[Array, "points *channels"]
    _unit: Array | None

    def __init__(self, frequencies: Any, density: Any):
        self.frequencies = as_width("frequencies", frequencies)
        self._density, self._unit = _as_density(density, 0)
        if self.frequencies.ndim != 1 or len(self.frequencies) < 2:
            raise ValueError(
                "`frequencies` must be a vector of two or more, but has shape "
                f"{self.frequencies.shape}."
            )
        if self._density.shape[:1] != self.frequencies.shape:
            raise ValueError(
                f"`density` must have {len(self.frequencies)} rows, one for each of the "
                f"`frequencies`, but has shape {self._density.shape}."
            )
        if (known := known_value(self.frequencies)) is not None:
            for i in np.flatnonzero(np.diff(known) <= 0)[:1]:
                raise ValueError(
                    f"`frequencies` must increase strictly, but {known[i + 1]:g} follows "
                    f"{known[i]:g} at index {i + 1}. Sort them, and `density` with them."
                )

    def _shapes(self) -> list[tuple[int, ...]]:
        return [self._density.shape[1:]]

    def _count_pairs(self, timing: Timing, holds: int) -> int:
        return _spectrum.PAIRS_PER_ROW * timing.room_in_the_move

    def _columns(self) -> Float[Array, "points channels"]:
        return self._density.reshape(len(self._density), -1)

    def _root_density(self, rate: Array) -> Array:
        density = _spectrum.density_at(
            rate / math.tau, self.frequencies, self._columns()
        )
        return self._sized(jnp.sqrt(density / 2).reshape(self._density.shape[1:]))

    def _held_std(self, hold: Array) -> Array:
        areas = jnp.trapezoid(self._columns().T, self.frequencies[None])
        return self._sized(jnp.sqrt(areas).reshape(self._density.shape[1:]))

    def _resolving_rate(self) -> Array:
        return _IN_A_PERIOD * self.frequencies[-1]

    def _signal(self, stream: Stream, timing: Timing, may_branch: bool) -> Signal:
        rooms = timing.room_in_the_move, timing.room
        spectrum = self.frequencies, self._columns(), timing.length
        sizes = [self._sized(_spectrum.amplitudes(*spectrum, x).T).T for x in {*rooms}]
        first, whole = min(sizes, key=jnp.size), max(sizes, key=jnp.size)

        def table(i: int) -> Array:
            found = _spectrum.drawn(first[i % len(first)], stream, i, may_branch)
            if first is whole:
                return found
            return jnp.append(
                found, _spectrum.continued(rooms[0], whole[i % len(whole)], stream, i)
            )

        tables = list(map(table, range(math.prod(stream.shape))))
        return Signal.of(
            lambda hold: Scalars(tuple(x[hold] for x in tables), stream.shape)
        )
