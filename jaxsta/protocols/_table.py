"""This module provides protocols whose input is a table."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox import AbstractVar
from jaxtyping import Array, Float, PyTree

from .._arguments import has_tracer, on_device
from .._arrays import xp
from ..compiler._cache import compiled
from ..formats import stored_as
from ..mechanics._equations import Input, Phase, Time, inverse_dynamics
from ..mechanics._transfer import end_states
from ._base import (
    AbstractProtocol,
    Free,
    Motion,
    after_the_move,
    as_times,
    at_each_time,
    distinct_times,
    run_end,
)
from ._shapes import derivatives, hermite

# Up to this many, comparing with them all is quicker than bisecting.
_FEW_TIMES = 256
# The length of a spline's interval, over the mean, below which its ends are breakpoints.
_AS_GOOD_AS_A_JUMP = 0.01


def find_interval(times: Float[Array, " points"], t: Time) -> Array:
    """Return the last interval that starts by `t`, ignoring empty ones that pad the end."""
    method = "compare_all" if len(times) <= _FEW_TIMES else "scan"
    starts = jnp.where(times[:-1] < times[-1], times[:-1], jnp.inf)
    return jnp.maximum(jnp.searchsorted(starts, t, "right", method=method) - 1, 0)


def _part(times: Array, index: int | slice) -> Array:
    """Index the times, by NumPy if it can, as each of JAX's eager operations compiles."""
    if has_tracer(times):
        return times[..., index]
    return on_device(np.asarray(times)[..., index])


@stored_as("Path")
class Path(eqx.Module):
    """This is a simulated motion, interpolated by quintics between its nodes."""

    times: Float[Array, " nodes"]
    position: Float[Array, "nodes coordinates"]
    velocity: Float[Array, "nodes coordinates"]
    # At the start and at the end of each interval, as it jumps with the input.
    acceleration: Float[Array, "intervals 2 coordinates"]

    def within(self, i: Array | int, s: Array) -> Motion:
        """Return the motion at a fraction of the way through interval `i`."""
        length = self.times[i + 1] - self.times[i]
        length = jnp.where(length > 0, length, 1.0)
        left, right = (
            (self.position[i + end], self.velocity[i + end], self.acceleration[i, end])
            for end in (0, 1)
        )
        q, slope, curvature = derivatives(
            lambda s: hermite(left, right, length, s), s, 2
        )
        return q, slope / length, curvature / length**2

    def __call__(self, t: Time) -> Motion:
        i = find_interval(self.times, t)
        return self.within(i, (t - self.times[i]) / (self.times[i + 1] - self.times[i]))


@stored_as("Spline")
class Spline(eqx.Module):
    """This is a prescribed motion, whose accelerations are joined by lines."""

    times: Float[Array, " nodes"]
    position: Float[Array, "nodes coordinates"]
    velocity: Float[Array, "nodes coordinates"]
    acceleration: Float[Array, "nodes coordinates"]

    @staticmethod
    def of(start: Phase, times: Array, a: Array) -> "Spline":
        total = lambda first, steps: xp.cumsum(xp.vstack([first[None], steps]), axis=0)
        h = xp.diff(times)[:, None]
        v = total(start[1], h * (a[:-1] + a[1:]) / 2)
        q = total(start[0], h * (v[:-1] + h * (a[:-1] / 3 + a[1:] / 6)))
        return Spline(times, q, v, a)

    def within(self, i: Array | int, s: Array) -> Motion:
        t = s * (self.times[i + 1] - self.times[i])
        q, v, a = self.position[i], self.velocity[i], self.acceleration[i]
        rise = s * (self.acceleration[i + 1] - a)
        return q + t * (v + t * (a / 2 + rise / 6)), v + t * (a + rise / 2), a + rise

    __call__ = Path.__call__


class AbstractWithPath(AbstractProtocol):
    """This is an open-loop protocol that keeps its motion, and the inputs that hold its ends."""

    holding: AbstractVar[Float[Array, "2 inputs"]]
    path: AbstractVar[Path | Spline]

    def input(self, t: Any) -> Float[Array, "*times inputs"]:
        return _input(self, as_times(t))

    def reference(self, t: Any) -> Motion:
        return _reference(self, as_times(t))

    def avoids_kinks(self, state: PyTree) -> bool:
        return True

    def free_parameters(self) -> dict[str, Free]:
        return {}


class AbstractTable(AbstractWithPath):
    """A table has inputs held between `times`, or, given one for each time, joined by lines.

    With a `Spline` for a path, they are joined by the inputs that follow it exactly.
    """

    times: AbstractVar[Float[Array, " points"]]
    inputs: AbstractVar[Float[Array, "rows inputs"]]

    @property
    def duration(self) -> Time:
        return _part(self.times, -1)

    def segment_edges(self) -> Float[Array, " edges"]:
        return _part(self.times, slice(1, -1))

    def _is_held(self) -> bool:
        return self.inputs.shape[-2] < self.times.shape[-1]

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        lib: Any = jnp if has_tracer((self.times, self.inputs)) else np
        times = lib.asarray(self.times)
        if isinstance(self.path, Spline):
            lengths = lib.diff(times)
            steep = lengths < _AS_GOOD_AS_A_JUMP * lengths.mean(axis=-1, keepdims=True)
            changes = steep[..., :-1] | steep[..., 1:]
        elif self._is_held():
            changes = (lib.diff(lib.asarray(self.inputs), axis=-2) != 0).any(axis=-1)
        else:
            return _part(self.times, slice(0))
        return distinct_times(lib.where(changes, times[..., 1:-1], 0), self.duration)

    def command(self, state: PyTree, t: Time, segment: Time) -> Input:
        late = segment > self.duration
        held = after_the_move(self.transfer, self.holding[1], t, segment)
        return jnp.where(late, held, self._during(t, segment))

    def _during(self, t: Time, segment: Time) -> Input:
        i = find_interval(self.times, segment)
        if self._is_held():
            return self.inputs[i]
        s = (t - self.times[i]) / (self.times[i + 1] - self.times[i])
        if isinstance(self.path, Spline):
            return inverse_dynamics(self.transfer.system, *self.path.within(i, s))
        return self.inputs[i] + s * (self.inputs[i + 1] - self.inputs[i])


def _by_phase(end: Time, t: Time, before: Any, during: Any, after: Any) -> Any:
    early, late = t < 0, t > end
    inside = during(jnp.where(early, 0.0, jnp.where(late, end, t)))
    choose = lambda a, b, c: jnp.where(early, a, jnp.where(late, c, b))
    return jax.tree.map(choose, before, inside, after)


@compiled()
def _input(table: AbstractWithPath, t: Array) -> Array:
    during = lambda t: table.command(None, t, t)
    before, last = table.holding
    after = lambda t: after_the_move(table.transfer, last, t, t)
    return at_each_time(
        lambda t: _by_phase(table.duration, t, before, during, after(t)), t
    )


@compiled()
def _reference(table: AbstractWithPath, t: Array) -> Motion:
    before, after = ((q, v, 0.0) for q, v in end_states(table.transfer))
    end = run_end(table)
    return at_each_time(lambda t: _by_phase(end, t, before, table.path, after), t)
