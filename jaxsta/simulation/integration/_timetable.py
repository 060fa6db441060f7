"""This module works out all that a step needs and that every member shares, before the loop."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._arguments import has_tracer
from ..._memory import check_memory
from ...compiler._backend import Backend
from ...compiler._program import in_kernels
from ...compiler._scalars import SMALL, split
from ...mechanics._equations import Time
from ...protocols._base import AbstractProtocol
from . import _traits as calls
from ._mesh import Mesh
from ._runge_kutta import stage_times
from ._saturation import interpolation_times
from ._traits import traits

# Room for most meshes, at little cost: only the steps in use are taken.
_LEAST_CAPACITY, _LARGE, _BYTES_PER_STEP = 4096, 2**18, 300
# A padded table is filled this many steps at a time.
_PAGE = 32


class Step(NamedTuple):
    start: Time
    end: Time
    # The numbers of the noise hold, and of the sample and the output that are due, or -1.
    hold: Int[Array, ""]
    sample: Int[Array, ""]
    output: Int[Array, ""]
    # These follow from the rest, but a GPU may spend a launch on working them out.
    length: Time
    is_sampled: Bool[Array, ""]
    is_new_hold: Bool[Array, ""]
    # What the time alone decides of the protocol's `update`, and of each stage's `command`.
    for_update: list[Array] | None = None
    for_commands: list[Float[Array, " stages"]] | None = None


class Timetable(NamedTuple):
    steps: Step  # With a leading axis.
    # The first row of each run and the row after its last. None stands for one run of all
    # the rows: a loop of known length, which a GPU and reverse-mode gradients need.
    spans: Int[Array, "runs 2"] | None = None

    def only_span(self) -> Int[Array, " 2"] | None:
        return None if self.spans is None else self.spans[0]

    def row(self, i: Array) -> Step:
        take = functools.partial(lax.dynamic_index_in_dim, index=i, keepdims=False)
        return jax.tree.map(take, self.steps)


def timetable(mesh: Mesh) -> Timetable:
    xp: Any = jnp if has_tracer(mesh) else np
    before = lambda x: xp.concatenate([xp.zeros(1, x.dtype), x[:-1]])
    sample = xp.where(mesh.samples > before(mesh.samples), mesh.samples - 1, -1)
    # Output times that coincide all take the first step that starts at them.
    output = xp.where(mesh.outputs > before(mesh.outputs), before(mesh.outputs), -1)
    start, end = mesh.times[:-1], mesh.times[1:]
    flags = sample >= 0, mesh.holds + 1 > before(mesh.holds + 1)
    return Timetable(Step(start, end, mesh.holds, sample, output, end - start, *flags))


def padded(*meshes: Mesh) -> Timetable:
    """Put known meshes in one table, of a length that seldom changes and so seldom recompiles.

    The rows after the last change nothing.
    """
    edges, capacity = np.cumsum([0, *(x.size for x in meshes)]), _LEAST_CAPACITY
    while capacity < edges[-1]:
        capacity *= 8 if capacity < _LARGE else 2
    fix = "Lower `steps`, or shorten the run."
    check_memory(f"A table of {edges[-1]:,} steps", _BYTES_PER_STEP * capacity, fix)
    each = [timetable(x).steps for x in meshes]
    idle = jax.tree.map(lambda x: np.full(capacity - edges[-1], x[-1]), each[-1])
    for column in (idle.length, idle.is_sampled, idle.is_new_hold):
        column[:] = 0
    steps = jax.tree.map(lambda *xs: np.concatenate(xs), *each, idle)
    return Timetable(steps, np.stack([edges[:-1], edges[1:]], 1, dtype=np.int32))  # pyright: ignore[reportArgumentType]


def call(function: Any, protocol: AbstractProtocol, *args: Any, **options: Any) -> Any:
    """Make one of the simulator's calls to a protocol, as scalar code."""
    return in_kernels(protocol, *args, function=function, max_size=SMALL, **options)


def first_state(protocol: AbstractProtocol) -> PyTree:
    return split(calls.as_state(protocol.initial_state()))


def command_times(
    protocol: AbstractProtocol, methods: tuple[str, ...], backend: Backend
) -> list[float]:
    """Return the fractions of a step at which the command is worked out."""
    if backend.cuts and methods:
        return sorted({*interpolation_times(methods[-1]), *stage_times(*methods)})
    return [0.0] if traits(protocol).held else stage_times(*methods)


def for_command(
    protocol: AbstractProtocol, backend: Backend, start: Time, end: Time, fraction: Any
) -> list[Array]:
    times = start + fraction * (end - start), start + (end - start) / 2
    arguments = calls.command, protocol, first_state(protocol), *times
    return call(*arguments, early=calls.TIMES_OF_COMMAND, backend=backend)


def filled(
    protocol: AbstractProtocol, table: Timetable, methods: tuple, backend: Backend
) -> Timetable:
    """Return the table with the protocol's own columns. Only fixed steps have `methods`."""
    kind = traits(protocol)
    if kind.switches or kind.delays:  # Each member then keeps its own time.
        return table

    @jax.jit  # Traced once, though its shapes are asked for first.
    @jax.vmap
    def columns(start: Time, end: Time) -> dict[str, list[Array]]:
        found = {}
        if kind.measures:
            q, state = split(protocol.transfer.start), first_state(protocol)
            arguments = calls.measure, protocol, state, start, (q, q), (q, q), np.True_
            early = calls.TIMES_OF_MEASURE
            found["for_update"] = call(*arguments, early=early, backend=backend)
        if methods:
            at = functools.partial(for_command, protocol, backend, start, end)
            fractions = np.array(command_times(protocol, methods, backend), start.dtype)
            found["for_commands"] = jax.vmap(at)(fractions)
        return found

    times = table.steps[:2]
    if table.spans is None:
        return Timetable(table.steps._replace(**columns(*times)))

    def fill(page: Array, whole: dict) -> dict:
        first = page * _PAGE
        part = columns(*(lax.dynamic_slice_in_dim(x, first, _PAGE) for x in times))
        write = lambda x, rows: lax.dynamic_update_slice_in_dim(x, rows, first, 0)
        return jax.tree.map(write, whole, part)

    blank = jax.tree.map(
        lambda x: jnp.zeros((len(times[0]), *x.shape[1:]), x.dtype),
        columns.eval_shape(*(x[:_PAGE] for x in times)),
    )
    found = lax.fori_loop(0, (table.spans[-1, 1] - 1) // _PAGE + 1, fill, blank)
    return table._replace(steps=table.steps._replace(**found))
