"""Merge switches, samples, noise holds and output times into one sequence of steps.

Known times are merged with NumPy, which drops empty segments. Traced times go through
the same code with `jax.numpy`, at a fixed length, and stay differentiable.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._arguments import float_type, has_tracer
from ...compiler._cache import quick_jit
from ...mechanics.model._drive import drive_times
from ...mechanics.model._schedule import edge_count, schedule_edges
from ...protocols._base import AbstractProtocol, run_end
from ...protocols._periods import SLIVER
from ..ensembles import Holds

# Edges within this many ulps of the duration of each other are one.
_SAME_TIME = 4


class Mesh(NamedTuple):
    """A mesh has steps between `times`, with the events that each one's start has passed."""

    times: Float[Array, " steps+1"]
    samples: Int[Array, " steps"]
    holds: Int[Array, " steps"]
    outputs: Int[Array, " steps"]

    @property
    def size(self) -> int:
        return self.holds.shape[-1]


@quick_jit
def _edges_at_the_plant(protocol: AbstractProtocol) -> Float[Array, " edges"]:
    """Return the nominal times at which the protocol's edges arrive, and those of a schedule."""
    system, edges = protocol.transfer.system, jnp.ravel(protocol.segment_edges())
    if system._has("delay"):
        sent = jnp.concatenate(
            [jnp.array([0, protocol.duration]), edges, protocol.sample_times()]
        )
        delays = drive_times(system, "delay", protocol.transfer.num_inputs)
        edges = (delays[:, None] + sent[None]).ravel()
    return jnp.append(edges, jax.lax.stop_gradient(schedule_edges(system)))


def segments(protocol: AbstractProtocol, holds: Holds, outputs: Any = ()) -> Mesh:
    """Return a mesh with one step for each segment."""
    system = protocol.transfer.system
    is_timed = system._has("delay") or edge_count(system)
    with jax.ensure_compile_time_eval():
        edges = _edges_at_the_plant(protocol) if is_timed else protocol.segment_edges()
        given = run_end(protocol), edges, protocol.sample_times()
    xp: Any = jnp if has_tracer((given, holds, outputs)) else np
    end, edges, samples, outputs = (
        xp.asarray(x, float_type()) for x in (*given, outputs)
    )
    hold = end / holds.count if holds.length is None else xp.asarray(holds.length)
    noise = hold * xp.arange(1, holds.count, dtype=end.dtype)
    # Too few holds, or a sample time that is NaN, must fail the run.
    covered = (hold * holds.count >= end * (1 - SLIVER)) & xp.all(samples == samples)

    # The protocol's own edges sort first among equals. The empty segment after one then
    # has the new input, and the gradient in that edge is right.
    groups = [xp.zeros(1, end.dtype), edges.ravel(), samples, noise, outputs]
    kinds = np.repeat(np.arange(5), [len(group) for group in groups])
    starts = xp.concatenate(groups)
    starts = xp.where(starts < 0, 0, xp.where(starts < end, starts, end))
    order = xp.argsort(starts, stable=True)
    starts, kinds = starts[order], xp.asarray(kinds)[order]
    passed = [
        xp.cumsum((kinds == k) & (starts < end)).astype(np.int32) for k in (2, 3, 4)
    ]
    if xp is np:
        keep = np.diff(starts, append=end) > _SAME_TIME * np.finfo(end.dtype).eps * end
        starts, passed = starts[keep], [counts[keep] for counts in passed]
    return Mesh(xp.append(starts, xp.where(covered, end, np.nan)), *passed)


def record_rows(mesh: Mesh, count: int) -> Any:
    """Find each output time's row of a record. Times that coincide share the row of the first;
    those at the end take the last.
    """
    xp: Any = jnp if has_tracer(mesh) else np
    taken = xp.concatenate([xp.zeros(1, np.int32), mesh.outputs])
    first = taken[xp.searchsorted(taken, xp.arange(count), side="right") - 1]
    return xp.where(first < taken[-1], first, count).astype(np.int32)


def subdivide(mesh: Mesh, steps: int, refinement: float = 1) -> Mesh:
    """Cut the segments into steps of at most duration / `steps`.

    `refinement` then multiplies the number in every segment, rounding up.
    """
    xp: Any = jnp if has_tracer(mesh) else np
    lengths = xp.diff(mesh.times)
    wanted = xp.nan_to_num(steps * lengths / mesh.times[-1] * (1 - SLIVER))
    counts = xp.ceil(refinement * (xp.floor(wanted) + 1)).astype(np.int32)
    if xp is np:
        total = int(counts.sum())
    else:
        most_rounding = 1 - 1 / Fraction(refinement).denominator
        total = int(refinement * (steps + mesh.size - 1) + most_rounding * mesh.size)
    ends, step = xp.cumsum(counts), xp.arange(total)
    segment = xp.minimum(xp.searchsorted(ends, step, side="right"), mesh.size - 1)
    fraction = ((step - (ends - counts)[segment]) / counts[segment]).astype(
        lengths.dtype
    )
    starts = mesh.times[segment] + fraction * lengths[segment]
    times = xp.append(xp.where(fraction < 1, starts, mesh.times[-1]), mesh.times[-1])
    return Mesh(times, *(x[segment] for x in (mesh.samples, mesh.holds, mesh.outputs)))
