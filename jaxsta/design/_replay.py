"""Run a table of inputs adaptively, into a path that is accurate between its nodes too."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import collect, on_host, put, xp
from .._numerics import rounding_of, straight_through, tree_stack, tree_where
from ..compiler._backend import Backend
from ..compiler._scalars import join, split
from ..mechanics._equations import Phase, Time, Vector
from ..mechanics._plant import AbstractPlant, State, plant_of
from ..mechanics._transfer import Transfer, bounds, end_states, first_input
from ..mechanics.model._schedule import just_after, schedule_edges
from ..protocols._base import saturate
from ..protocols._shapes import derivatives, hermite
from ..protocols._table import Path
from ..protocols._underactuated import PolynomialInput
from ..simulation.integration import adaptive_solve, fixed_step, rate_in_kernels

# An interval's quintic is tested at this fraction of it. At the middle, the velocity's error
# would vanish.
_TESTED_AT = 0.382
FEWEST_INTERVALS = 64
# An interval is no shorter than this many units in the last place of its time.
_SHORTEST = 16
# The usual control of step sizes: aim a little short, and change within these factors.
_SAFETY, _CHANGE = 0.8, (0.1, 4.0)
# RK4 steps in each interval for the derivatives, which makes them stable on stiff motion.
_SUBSTEPS = 16
# A replay stops after the block of this many intervals in which it ends.
BLOCK = 32


def _accuracies(dtype: jnp.dtype) -> tuple[float, float]:
    """Return the accuracies of the interpolation and of each adaptive step, as fractions of the
    motion's range.
    """
    return (1e-9, 1e-12) if dtype == jnp.float64 else (1e-5, 1e-6)


class Table(NamedTuple):
    """This is a run with inputs that are linear within each row, or else a `polynomial`."""

    plant: AbstractPlant
    start: State
    times: Float[Array, " rows+1"]
    inputs: Float[Array, "rows 2 inputs"]
    # With the limits that clip it.
    polynomial: tuple[PolynomialInput, Array, Array] | None
    # No interval is longer than the move over this, so that none leaps a brief feature.
    fewest: Any = FEWEST_INTERVALS
    # Those of a schedule, which no interval crosses.
    edges: Float[Array, " edges"] | None = None

    @staticmethod
    def of(
        transfer: Transfer,
        times: Array,
        inputs: Array,
        polynomial: PolynomialInput | None = None,
    ) -> "Table":
        """Make a table from inputs that are held or, given one for each time, joined by lines."""
        held = len(inputs) < len(times)
        ends = (inputs, inputs) if held else (inputs[:-1], inputs[1:])
        plant, (q, v) = plant_of(transfer.system), end_states(transfer)[0]
        start = State(q, v, plant.initial_auxiliary(lambda: first_input(transfer)))
        clipped = (
            None if polynomial is None else (polynomial, *bounds(transfer, "input"))
        )
        table, edges = (
            Table(plant, start, times, jnp.stack(ends, axis=1), clipped),
            schedule_edges(transfer.system),
        )
        return table._replace(edges=edges) if len(edges) else table

    def plant_from(self, t: Time) -> AbstractPlant:
        """Give the plant of an interval that begins at `t`."""
        return (
            self.plant if self.edges is None else self.plant.at(segment=just_after(t))
        )

    def next_edge(self, row: Array, t: Time) -> Time:
        if self.edges is None:
            return self.times[row + 1]
        ahead = jnp.where(self.edges > just_after(t), self.edges, jnp.inf)
        return jnp.minimum(self.times[row + 1], ahead.min())

    def input(self, row: Array | int, t: Array, clipped: bool = True) -> Array:
        if self.polynomial is not None:
            u = self.polynomial[0](t / self.times[-1])
            return saturate(u, *self.polynomial[1:]) if clipped else u
        length = self.times[row + 1] - self.times[row]
        fraction = (t - self.times[row]) / jnp.where(length > 0, length, 1.0)
        return self.inputs[row, 0] + fraction * (
            self.inputs[row, 1] - self.inputs[row, 0]
        )

    def accelerations(
        self, row: Array, times: Array, states: State, backend: Backend
    ) -> Array:
        """Return the accelerations at both ends of an interval of a row."""

        def rate(t: Time, y: State) -> Vector:
            arguments = split((self.plant_from(times[0]), t, y, self.input(row, t)))
            return join(
                rate_in_kernels(*arguments, backend=backend.exact())
            ).acceleration

        return jax.vmap(rate)(times, states)


class Nodes(NamedTuple):
    """These tell where each interval ends, and the row that it lies in. Spare ones pad the end."""

    row: Int[Array, " intervals"]
    time: Float[Array, " intervals"]
    state: State
    # What the walk's `extra` was then.
    extra: PyTree = None

    def reach(self, end: Array) -> Bool[Array, ""]:
        return self.time[-1] >= end * (1 - _SHORTEST * xp.finfo(end.dtype).eps)


class Walk(NamedTuple):
    """This tells where a replay is, and the `length` of the interval to try next."""

    row: Array
    t: Array
    y: State
    length: Array
    # The largest distance from the start so far.
    range: Phase
    accepted: Array
    # For an `attempt` of the caller's.
    extra: PyTree

    @staticmethod
    def first(
        y: State,
        duration: Time,
        least_range: Phase,
        extra: PyTree,
        fewest: Any = FEWEST_INTERVALS,
    ) -> "Walk":
        t, length = xp.zeros_like(duration), duration / fewest
        return Walk(xp.int32(0), t, y, length, least_range, xp.bool_(False), extra)


def _cross(table: Table, walk: Walk, end: Array, backend: Backend) -> State:
    """Return the states at the tested point of the next interval, and at its `end`."""
    floats, length = jnp.finfo(end.dtype), end - walk.t
    tolerance = _accuracies(end.dtype)[1] * walk.range
    tolerance += floats.eps * jnp.abs(jnp.stack(walk.y.phase)) + floats.tiny

    def piece(y: State, fractions: Array) -> tuple:
        begin, part = (
            walk.t + fractions[0] * length,
            (fractions[1] - fractions[0]) * length,
        )
        input_at = lambda s: split(table.input(walk.row, begin + s * part))
        plant = table.plant_from(walk.t)
        y = adaptive_solve(plant, begin, y, part, input_at, tolerance, backend)
        return y, y

    return lax.scan(piece, walk.y, jnp.array([[0, _TESTED_AT], [_TESTED_AT, 1]]))[1]


def _misfit(
    table: Table, walk: Walk, moved: Walk, inside: State, backend: Backend
) -> Array:
    """Return the error of the quintic between two nodes, as a fraction of what is allowed."""
    floats, length = jnp.finfo(walk.t.dtype), moved.t - walk.t
    ends = tree_stack(walk.y, moved.y)
    a = table.accelerations(walk.row, jnp.stack([walk.t, moved.t]), ends, backend)
    quintic = functools.partial(
        hermite, (*walk.y.phase, a[0]), (*moved.y.phase, a[1]), length
    )
    found = jnp.stack(derivatives(quintic, jnp.asarray(_TESTED_AT, length.dtype), 1))
    # Times its length, the velocity is a difference of positions, and as noisy as they are.
    as_positions = jnp.array([[1.0], [length]])
    noise = jnp.abs(ends.position).max(axis=0)[None] + floats.tiny / floats.eps
    allowed = _accuracies(length.dtype)[0] * moved.range * as_positions
    allowed += rounding_of(length.dtype) * noise
    error = jnp.abs(found - jnp.stack(inside.phase) * as_positions) / allowed
    return jnp.max(jnp.where(jnp.isnan(error), jnp.inf, error))


def try_interval(table: Table, backend: Backend, walk: Walk, most: Any = None) -> Walk:
    """Go on by about `walk.length` if a quintic fits that well, and choose the next length.

    The interval is no longer than `most`.
    """
    edge, duration = table.next_edge(walk.row, walk.t), table.times[-1]
    pieces = jnp.ceil((edge - walk.t) / walk.length)
    end = jnp.where(pieces > 1, walk.t + (edge - walk.t) / pieces, edge)
    end = end if most is None else jnp.minimum(end, walk.t + most)
    both = _cross(table, walk, end, backend)
    inside, y = (jax.tree.map(operator.itemgetter(i), both) for i in (0, 1))
    reached = jnp.fmax(
        walk.range, jnp.abs(jnp.stack(y.phase) - jnp.stack(table.start.phase))
    )
    moved = walk._replace(t=end, y=y, range=reached)
    error = _misfit(table, walk, moved, inside, backend)

    length, eps = end - walk.t, jnp.finfo(end.dtype).eps
    shortest = _SHORTEST * eps * (end + eps * duration)
    diverged = ~jnp.isfinite(jnp.stack(walk.y.phase)).all()
    accepted = (error <= 1) | ~(length > shortest) | diverged
    # The velocity's error goes as the fifth power of the length.
    change = jnp.clip(_SAFETY * error**-0.2, *_CHANGE)
    # An interval that a row's end cut short says nothing against longer ones.
    planned = jnp.where(accepted, jnp.minimum(change, 1) * walk.length, 0)
    following = jnp.maximum(change * length, planned)
    following = jnp.clip(following, shortest / 2, duration / table.fewest)
    result = tree_where(accepted, moved, walk)
    return result._replace(
        length=jnp.where(diverged, duration, following), accepted=accepted
    )


def replay_block(
    table: Table, walk: Walk, backend: Backend, attempt: Callable = try_interval
) -> tuple[Walk, Nodes]:
    duration, last_row = table.times[-1], len(table.inputs) - 1

    def interval(walk: Walk, _: None) -> tuple[Walk, Nodes]:
        row = jnp.minimum(walk.row + (walk.t >= table.times[walk.row + 1]), last_row)
        walk = walk._replace(row=row, accepted=~(walk.t < duration))
        again = functools.partial(attempt, table, backend)
        walk = lax.while_loop(lambda x: ~x.accepted, again, walk)
        return walk, Nodes(walk.row, walk.t, walk.y, walk.extra)

    return lax.scan(interval, walk, length=BLOCK)


def in_blocks(advance: Callable, walk: Walk, duration: Time, capacity: int) -> Nodes:
    """Replay block after block, for at most `capacity` intervals. A trace has them all."""
    going, blocks = lambda walk: walk.t < duration, -(-capacity // BLOCK)
    _, nodes, count = collect(going, advance, walk, blocks)
    filled = xp.arange(count * BLOCK if on_host() else capacity)
    place = xp.divmod(xp.minimum(filled, count * BLOCK - 1), BLOCK)
    return jax.tree.map(lambda x: x[place], nodes)


def replay(
    table: Table,
    least_range: Phase,
    capacity: int,
    backend: Backend,
    attempt: Callable = try_interval,
    extra: PyTree = None,
) -> Nodes:
    """Run a table in at most `capacity` intervals. A component's range counts as at least
    `least_range`.
    """
    table, least_range = lax.stop_gradient((table, least_range))
    walk = Walk.first(table.start, table.times[-1], least_range, extra, table.fewest)
    advance = lambda walk: replay_block(table, walk, backend, attempt)
    return in_blocks(advance, walk, table.times[-1], capacity)


def node_times(table: Table, nodes: Nodes) -> Float[Array, " intervals"]:
    """Return the nodes' times as functions of the table: each keeps its fraction of its row."""
    first, length = table.times[nodes.row], jnp.diff(table.times)[nodes.row]
    fraction = lax.stop_gradient(
        (nodes.time - first) / jnp.where(length > 0, length, 1.0)
    )
    times = first + fraction * length
    if table.edges is not None:  # Or its place on a schedule's edge.
        is_on = nodes.time[:, None] == table.edges[None]
        times = jnp.where(is_on.any(axis=1), table.edges[is_on.argmax(axis=1)], times)
    return straight_through(times, nodes.time)


def in_fixed_steps(
    table: Table, row: Array, t: Array, end: Array, y: State, backend: Backend
) -> State:
    """Cross an interval by steps whose derivatives also work in reverse."""
    step, plant = (end - t) / _SUBSTEPS, split(table.plant_from(t))

    def advance(k: Array, y: State) -> State:
        input_at = lambda s: split(table.input(row, t + (k + s) * step))
        return fixed_step(
            plant, t + k * step, y, step, input_at, "rk4", backend.exact()
        )

    return join(lax.fori_loop(0, _SUBSTEPS, advance, split(y)))


def _retraced(table: Table, nodes: Nodes, backend: Backend) -> Nodes:
    @jax.checkpoint
    def cross(y: State, row: tuple[Time, Nodes]) -> tuple[State, State]:
        t, node = row
        y = straight_through(
            in_fixed_steps(table, node.row, t, node.time, y, backend), node.state
        )
        return y, y

    nodes = nodes._replace(time=node_times(table, nodes))
    starts = jnp.append(table.times[0], nodes.time[:-1])
    return nodes._replace(state=lax.scan(cross, table.start, (starts, nodes))[1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def differentiable(
    table: Table, nodes: Nodes, retraced: Callable, backend: Backend
) -> Nodes:
    """Return the nodes as a function of the table. Only a derivative pays for `retraced`."""
    return nodes


@differentiable.defjvp
def _(retraced: Callable, backend: Backend, primals: tuple, tangents: tuple) -> tuple:
    again = lambda table: retraced(table, primals[1], backend)
    return jax.jvp(again, primals[:1], tangents[:1])


def from_the_start(start: State, duration: Time, nodes: Nodes) -> tuple[Array, State]:
    """Return the times and states of a path. Any part of the move that the nodes do not reach is
    NaN.
    """
    complete = nodes.reach(duration)
    times = put(nodes.time, -1, xp.where(complete, nodes.time[-1], duration))
    last = xp.where(complete, 1, xp.nan)
    whole = lambda first, x: xp.concatenate([first[None], x[:-1], x[-1:] * last])
    times = xp.concatenate([xp.zeros_like(times[:1]), times])
    return times, jax.tree.map(whole, start, nodes.state)


def path_through(table: Table, nodes: Nodes, backend: Backend) -> Path:
    nodes = differentiable(table, nodes, _retraced, backend)
    times, states = from_the_start(table.start, table.times[-1], nodes)
    ends = jax.tree.map(lambda x: jnp.stack([x[:-1], x[1:]], axis=1), (times, states))
    rates = jax.vmap(functools.partial(table.accelerations, backend=backend))
    return Path(times, *states.phase, rates(nodes.row, *ends))
