"""The replay of a table of inputs on a system that has stops."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..compiler._backend import Backend
from ..compiler._scalars import join, split
from ..mechanics._contact import Flags, OnStops
from ..mechanics._equations import Phase
from ..mechanics._stops import gap_count
from ..protocols._table import Path
from ..simulation.integration import Blow, Contact, Stops, as_pace, unbounded_tallies
from ._replay import (
    Nodes,
    Table,
    Walk,
    differentiable,
    from_the_start,
    in_fixed_steps,
    mended,
    node_times,
    replay,
    try_interval,
)


class _Ending(NamedTuple):
    """Of an interval. Its node has the state after any impact, and this the one `before`."""

    contact: Contact
    # During the interval.
    closed: Flags
    blow: Blow
    before: Phase


def _stops(table: Table, row: Array, step: Array, backend: Backend) -> Stops:
    pace = lax.stop_gradient(as_pace(step, table.times[-1]))
    input_at = lambda t: split(table.input(row, t))
    return Stops(split(table.system), input_at, pace, backend.exact())


def _held(table: Table, closed: Flags, y: Array) -> tuple[Table, Array]:
    """The table of an `OnStops`, and its state."""
    closed = join(closed)
    padded = lambda y: jnp.pad(y, [(0, 0)] * (y.ndim - 1) + [(0, len(closed))])
    system: Any = OnStops(table.system, closed)
    return table._replace(system=system, start=padded(table.start)), padded(y)


def _whole(y: Any) -> Phase:
    return jnp.stack(join(y))


def _try_with_stops(table: Table, backend: Backend, walk: Walk) -> Walk:
    stops, n = _stops(table, walk.row, walk.length, backend), walk.y.shape[1]
    approach = stops.approach(walk.t, split((*walk.y,)), walk.extra.contact, False)
    held, y = _held(table, closed := approach.contact.closed, walk.y)
    padded = walk._replace(y=y, range=unbounded_tallies(walk.range, y.shape[1] - n))
    tried = try_interval(held, backend, padded, approach.contact.reach)
    step = tried.t, tried.t - walk.t, table.times[walk.row + 1] - tried.t
    arrival = stops.arrive(approach, *step, split((*tried.y,)), stops.input_at(tried.t))
    moved = tried._replace(
        t=tried.t + arrival.shift,
        y=_whole(arrival.after),
        range=tried.range[:, :n],
        extra=_Ending(arrival.contact, closed, arrival.blow, _whole(arrival.before)),
    )
    either = lambda first, *both: jax.tree.map(
        functools.partial(jnp.where, first), *both
    )
    cut = walk._replace(extra=walk.extra._replace(contact=arrival.contact))
    unfit = walk._replace(length=tried.length)
    return either(tried.accepted, either(arrival.stands, moved, cut), unfit)


def replay_with_stops(
    table: Table, least_range: Array, capacity: int, backend: Backend
) -> Nodes:
    count = gap_count(table.system, table.start[0])
    none = Contact.none(count)
    ending = _Ending(
        none, none.closed, Blow.none(count), lax.stop_gradient(table.start)
    )
    return replay(table, least_range, capacity, backend, _try_with_stops, ending)


def _retraced(table: Table, nodes: Nodes, backend: Backend) -> Nodes:
    n = table.start.shape[1]

    def cross(t: Array, y: Array, node: Nodes) -> tuple[Array, Array, Array]:
        ending, stops = node.extra, _stops(table, node.row, node.time - t, backend)
        held, y = _held(table, ending.closed, y)
        y = in_fixed_steps(held, node.row, t, node.time, y, backend)[:, :n]
        y, contact = (
            mended(y, ending.before),
            ending.contact._replace(closed=ending.closed),
        )
        landed = stops.landed(split((*y,)), stops.input_at(node.time), contact)
        blow = ending.blow._replace(shift=jnp.zeros_like(t))
        shift, before, after, _ = stops.struck(node.time, landed, ending.closed, blow)
        states = (
            mended(_whole(before), ending.before),
            mended(_whole(after), node.state),
        )
        return node.time + shift, *states

    @jax.checkpoint
    def interval(carry: tuple, node: Nodes) -> tuple:
        t, before, y = cross(carry[0], carry[1], node)
        return (t, y), Nodes(node.row, t, y, node.extra._replace(before=before))

    # The spare nodes repeat the last, which must not strike again.
    is_spare = jnp.append(False, nodes.time[:-1] >= table.times[-1])
    blow = jax.tree.map(lambda x: jnp.where(is_spare, 0.0, x), nodes.extra.blow)
    nodes = nodes._replace(
        time=node_times(table, nodes), extra=nodes.extra._replace(blow=blow)
    )
    return lax.scan(interval, (table.times[0], table.start), nodes)[1]


def path_with_stops(table: Table, nodes: Nodes, backend: Backend) -> Path:
    """Each interval is followed by one of no length, over which the velocity may jump."""
    nodes = differentiable(table, nodes, _retraced, backend)
    times, starts = from_the_start(table, nodes)
    ends = from_the_start(table, nodes._replace(state=nodes.extra.before))[1][1:]

    def accelerations(row: Array, closed: Flags, times: Array, states: Array) -> Array:
        held, states = _held(table, closed, states)
        return held.accelerations(row, times, states, backend)[:, : starts.shape[2]]

    pairs = jnp.stack([times[:-1], times[1:]], 1), jnp.stack([starts[:-1], ends], 1)
    a = jax.vmap(accelerations)(nodes.row, nodes.extra.closed, *pairs)
    states = jnp.vstack([*pairs[1].reshape(1, -1, *starts.shape[1:]), starts[-1:]])
    times = jnp.repeat(times, 2)[1:]
    return Path(times, states[:, 0], states[:, 1], jnp.repeat(a, 2, axis=0))


def impacts_along(path: Path) -> Float[np.ndarray, " impacts"]:
    times, v = np.asarray(path.times), np.asarray(path.velocity)
    jumps = (np.diff(times) == 0) & np.any(np.abs(np.diff(v, axis=0)) > 0, axis=1)
    return np.unique(times[1:][jumps])
