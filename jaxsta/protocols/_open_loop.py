"""Tabulate the input that the simulator applies for a protocol that measures nothing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree
from numpy.polynomial import legendre

from .._arguments import float_type
from .._numerics import rounding_of
from ..compiler._cache import compiled, inspected, quick_jit
from ..compiler._program import Program
from ..mechanics._transfer import bounds
from ._base import AbstractProtocol, saturate
from ._kept import kept
from ._periods import MAX_SEGMENTS

# Lines between the rows follow the input to this fraction of its range.
_FOLLOWED = {"float64": 3e-5, "float32": 3e-4}
# Each line is compared with the input at these fractions, which no even period divides.
_PROBES = np.sort(np.arange(1, 9) * 0.6180339887498949 % 1)
# A time this near a jump, as a fraction of the duration, is meant to be on it. Typed and summed
# times differ by far more than their last bit.
_ON_AN_EDGE = 1e-12
# The row before a jump is this fraction of the duration early, or a few ulps.
_BEFORE_A_JUMP = 1e-9
# A time is a decimal of so many digits if it is this near one. The shorter may be a long sum.
_DECIMALS = {
    "float64": (("%.13g", 5e-16), ("%.8g", 1e-13)),
    "float32": (("%.6g", 2.5e-7),),
}
# Times go to compiled code in batches of one size.
_BATCH = 4096
# An integral of the input is taken in no fewer pieces.
_PIECES = 257


@inspected
def measures(protocol: AbstractProtocol) -> bool:
    """Tell whether, by its formula, the protocol's state depends on what it measures."""
    state = jax.tree.map(jnp.asarray, protocol.initial_state())
    if not (jax.tree.leaves(state) and jnp.size(protocol.sample_times())):
        return False
    update = lambda protocol, state, t, y: protocol.update(state, t, *y)
    at = protocol.transfer.start
    return Program(update, protocol, state, jnp.zeros(()), (at, at)).reads(3)


@quick_jit
def _schedule(protocol: AbstractProtocol) -> tuple[Array, PyTree, Array]:
    """Return the sample times, the state before and after each, and every segment's edge."""
    state = jax.tree.map(jnp.asarray, protocol.initial_state())
    samples, at = jnp.asarray(protocol.sample_times()), protocol.transfer.start

    def update(state: PyTree, t: Array) -> tuple:
        new = protocol.update(state, t, at, at)
        return (jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), new, state),) * 2

    later = lax.scan(update, state, samples.astype(at.dtype))[1]
    states = jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), state, later)
    switches = jax.vmap(lambda _, x: jnp.asarray(protocol.switches(x)))(
        jnp.arange(len(samples) + 1), states
    )
    edges = jnp.asarray(protocol.segment_edges()), samples, switches
    return samples, states, jnp.concatenate([x.ravel() for x in edges])


@compiled("clipped", favour="compile")
def _commands(
    protocol: AbstractProtocol,
    states: PyTree,
    rows: Array,
    t: Array,
    segments: Array,
    *,
    clipped: bool,
) -> Float[Array, "times inputs"]:
    def one(row: Array, t: Array, segment: Array) -> Array:
        u = protocol.command(jax.tree.map(lambda x: x[row], states), t, segment)
        u = jnp.reshape(u, protocol.transfer.num_inputs).astype(t.dtype)
        return saturate(u, *bounds(protocol.transfer, "input")) if clipped else u

    return jax.vmap(one)(rows, t, segments)


def tidy(times: Any) -> np.ndarray:
    """Return the short decimals that these times are but for rounding, in float64."""
    times, dtype = np.asarray(times), float_type()
    found = times.astype(dtype).astype(str).astype(float)
    for pattern, rounding in _DECIMALS[dtype.name]:
        short = np.char.mod(pattern, times).astype(float)
        found = np.where(np.abs(short - times) <= rounding * times, short, found)
    return found


class AppliedInput:
    """This is a protocol's command, with any correction, clipped to the limits.

    It goes on `until` a time after the move, if that is given.
    """

    def __init__(
        self, protocol: AbstractProtocol, until: Any = 0.0, *, clipped: bool = True
    ):
        self._protocol, self._dtype, self._clipped = (
            kept(protocol),
            float_type(),
            clipped,
        )
        samples, self._states, edges = _schedule(self._protocol)
        self._samples, edges = np.asarray(samples), np.asarray(edges, self._dtype)
        end = np.asarray(protocol.duration, self._dtype)
        edges, end = np.append(edges, end), np.maximum(end, until).astype(self._dtype)
        self._slack = end * max(_ON_AN_EDGE, rounding_of(self._dtype) / 4)
        edges = np.unique(edges[(edges > self._slack) & (edges < end - self._slack)])
        edges = edges[np.diff(edges, append=end) > self._slack]
        self._edges = np.concatenate([[0], edges, [end]]).astype(self._dtype)
        self.end = float(tidy(end))

    def _placed(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each time's segment, and the time moved into that if rounding left it outside."""
        i = np.searchsorted(self._edges[1:-1], times + self._slack, "right")
        return i, np.clip(times, self._edges[i], self._edges[i + 1]).astype(self._dtype)

    def own_times(self, times: np.ndarray) -> np.ndarray:
        return self._placed(times)[1]

    def _in_segments(self, i: np.ndarray, t: np.ndarray) -> np.ndarray:
        middles = (self._edges[i] + self._edges[i + 1]) / 2
        columns = np.searchsorted(self._samples, middles), t, middles
        padded = (np.resize(x, len(t) + -len(t) % _BATCH) for x in columns)
        batches = zip(*(x.reshape(-1, _BATCH) for x in padded))
        found = [
            _commands(self._protocol, self._states, *x, clipped=self._clipped)
            for x in batches
        ]
        return np.concatenate(found)[: len(t)]

    def __call__(self, times: np.ndarray) -> Float[np.ndarray, "times inputs"]:
        """Return the input at these times. At a jump it is the new one."""
        return self._in_segments(*self._placed(times))

    def legendre(
        self, times: np.ndarray, degree: int
    ) -> Float[np.ndarray, "holds terms inputs"]:
        """Expand the input between each two times in Legendre's polynomials; the first is its
        mean.
        """
        cuts = np.unique(
            np.concatenate([times, self._edges, np.linspace(0, times[-1], _PIECES)])
        )
        cuts = cuts[cuts <= times[-1]].astype(float)
        nodes, weights = legendre.leggauss(degree + 3)
        middles, halves = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)[:, None] / 2
        hold = np.clip(np.searchsorted(times, middles) - 1, 0, len(times) - 2)
        t, segment = (
            middles[:, None] + halves * nodes,
            np.searchsorted(self._edges[1:-1], middles + self._slack, "right"),
        )
        u = self._in_segments(
            np.repeat(segment, len(nodes)), t.ravel().astype(self._dtype)
        ).reshape(*t.shape, -1)
        # About one value of each hold, so that an input that is held comes out exactly.
        own = u[np.searchsorted(cuts, (times[1:] + times[:-1]) / 2) - 1, 0]
        lengths = np.diff(times)[hold, None]
        basis = legendre.legvander(
            2 * (t - times[hold, None]) / lengths - 1, degree
        ) * (2 * np.arange(degree + 1) + 1)
        is_sliver = halves <= self._slack
        parts = np.einsum(
            "pn,pnk,pni->pki",
            ~is_sliver * halves * weights / lengths,
            basis,
            u - own[hold, None],
        )
        found = np.zeros((len(own), degree + 1, u.shape[-1]))
        np.add.at(found, hold, parts)
        found[:, 0] += own
        return found.astype(self._dtype)

    def _strays(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return how far the input strays from each line, its last values, and its range."""
        segment, first = self._placed(starts)
        last = np.minimum(ends, self._edges[segment + 1])
        fractions = np.concatenate([[0], _PROBES, [1]])
        t = (first[:, None] + np.outer(last - first, fractions)).astype(self._dtype)
        u = self._in_segments(np.repeat(segment, len(fractions)), t.ravel())
        u, s = u.reshape(*t.shape, -1), (t - t[:, :1]) / (t[:, -1:] - t[:, :1])
        lines = u[:, :1] + s[..., None] * (u[:, -1:] - u[:, :1])
        return np.abs(u - lines).max(axis=1), u[:, -1], np.ptp(u, axis=1).max(axis=0)

    @np.errstate(invalid="ignore", divide="ignore")
    def rows(self, count: int, *, upright: bool = False) -> Float[np.ndarray, " rows"]:
        """Return `count` even times, the edges, and as many more as lines between them need.

        An input that only steps is exact if held, and has rows before its jumps only if `upright`.
        """
        even, edges = tidy(np.linspace(0, self.end, count)), tidy(self._edges)
        gap = self.end * max(_BEFORE_A_JUMP, 2 * rounding_of(self._dtype))
        # A row that only rounding parts from an edge would give a false rate.
        near = np.searchsorted(edges, even - 2 * gap) < np.searchsorted(
            edges, even + 2 * gap
        )
        t = np.union1d(even[~near], edges)
        errors, before, changes = self._strays(t[:-1], t[1:])
        u = self(t)
        allowed = _FOLLOWED[u.dtype.name] * np.maximum(np.ptp(u, axis=0), changes)
        allowed += rounding_of(self._dtype) * np.abs(u).max(axis=0)
        jumps = (np.abs(before - u[1:]) > allowed / 100).any(axis=1) & (
            np.diff(t) > 2 * gap
        )
        jumps &= np.isin(t[1:], edges) & (upright or changes.any())
        found, starts, ends = [t, tidy(t[1:][jumps] - gap)], t[:-1], t[1:]
        while (cut := (errors > allowed).any(axis=1) & (ends - starts > 4 * gap)).any():
            found.append(middles := tidy((starts[cut] + ends[cut]) / 2))
            if sum(map(len, found)) > 2 * MAX_SEGMENTS:
                raise ValueError(
                    f"The input changes too often for {2 * MAX_SEGMENTS:,} rows to follow it. "
                    "Choose the rows, with `dt` or `times`."
                )
            starts, ends = (
                np.append(starts[cut], middles),
                np.append(middles, ends[cut]),
            )
            errors = self._strays(starts, ends)[0]
        return np.unique(np.concatenate(found))
