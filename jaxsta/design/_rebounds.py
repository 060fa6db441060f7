"""This module provides the replay of a table of inputs on a system that has stops."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics import straight_through, tree_where
from ..compiler._backend import Backend
from ..compiler._scalars import join, split
from ..mechanics._contact import Flags
from ..mechanics._equations import Time
from ..mechanics._plant import OnStops, State, plant_of
from ..mechanics._stops import gap_count
from ..protocols._table import Path
from ..simulation.integration import Contact, Impact, Stops, as_pace
from ._replay import (
    Nodes,
    Table,
    Walk,
    differentiable,
    from_the_start,
    in_fixed_steps,
    node_times,
    replay,
    try_interval,
)


class _Ending(NamedTuple):
    """This is the end of an interval. Its node has the state after any impact, and this the one
    `before`.
    """

    contact: Contact
    # During the interval.
    closed: Flags
    impact: Impact
    before: State


def _stops(table: Table, row: Array, step: Array, backend: Backend) -> Stops:
    pace = lax.stop_gradient(as_pace(step, table.times[-1]))
    input_at = lambda t: split(table.input(row, t))
    return Stops(split(table.plant.system), input_at, pace, backend.exact())


def _held(table: Table, closed: Flags, y: State) -> tuple[Table, State]:
    """Give the table and the state of the plant whose `closed` gaps stay so."""
    plant, closed = plant_of(table.plant.system, on_stops=True), join(closed)
    return table._replace(plant=plant), OnStops.entered(y, closed)


def _try_with_stops(table: Table, backend: Backend, walk: Walk) -> Walk:
    stops = _stops(table, walk.row, walk.length, backend)
    approach = stops.approach(walk.t, split(walk.y), walk.extra.contact, False)
    held, y = _held(table, closed := approach.contact.closed, walk.y)
    tried = try_interval(held, backend, walk._replace(y=y), approach.contact.reach)
    step = tried.t, tried.t - walk.t, table.times[walk.row + 1] - tried.t
    arrival = stops.arrive(approach, *step, split(tried.y), stops.input_at(tried.t))
    moved = tried._replace(
        t=tried.t + arrival.shift,
        y=join(arrival.after),
        extra=_Ending(arrival.contact, closed, arrival.impact, join(arrival.before)),
    )

    cut = walk._replace(extra=walk.extra._replace(contact=arrival.contact))
    unfit = walk._replace(length=tried.length)
    return tree_where(tried.accepted, tree_where(arrival.stands, moved, cut), unfit)


def replay_with_stops(
    table: Table, least_range: Array, capacity: int, backend: Backend
) -> Nodes:
    count = gap_count(table.plant.system, table.start.position)
    none = Contact.none(count)
    ending = _Ending(
        none, none.closed, Impact.none(count), lax.stop_gradient(table.start)
    )
    return replay(table, least_range, capacity, backend, _try_with_stops, ending)


def _retraced(table: Table, nodes: Nodes, backend: Backend) -> Nodes:

    def cross(t: Time, y: State, node: Nodes) -> tuple[Time, State, State]:
        ending, stops = node.extra, _stops(table, node.row, node.time - t, backend)
        held, y = _held(table, ending.closed, y)
        y = OnStops.left(in_fixed_steps(held, node.row, t, node.time, y, backend))[0]
        y = straight_through(y, ending.before)
        contact = ending.contact._replace(closed=ending.closed)
        landed = stops.landed(split(y), stops.input_at(node.time), contact)
        impact = ending.impact._replace(shift=jnp.zeros_like(t))
        shift, before, after, _ = stops.struck(node.time, landed, ending.closed, impact)
        states = y.moved_to(*join(before)), y.moved_to(*join(after))
        return node.time + shift, *straight_through(states, (ending.before, node.state))

    @jax.checkpoint
    def interval(carry: tuple, node: Nodes) -> tuple:
        t, before, y = cross(carry[0], carry[1], node)
        return (t, y), Nodes(node.row, t, y, node.extra._replace(before=before))

    # The spare nodes repeat the last, which must not strike again.
    is_spare = jnp.append(False, nodes.time[:-1] >= table.times[-1])
    impact = jax.tree.map(lambda x: jnp.where(is_spare, 0.0, x), nodes.extra.impact)
    nodes = nodes._replace(
        time=node_times(table, nodes), extra=nodes.extra._replace(impact=impact)
    )
    return lax.scan(interval, (table.times[0], table.start), nodes)[1]


def path_with_stops(table: Table, nodes: Nodes, backend: Backend) -> Path:
    """Make a path in which each interval is followed by one of no length, over which the velocity
    may jump.
    """
    nodes = differentiable(table, nodes, _retraced, backend)
    run = table.start, table.times[-1]
    times, starts = from_the_start(*run, nodes)
    ends = from_the_start(*run, nodes._replace(state=nodes.extra.before))[1]

    def accelerations(row: Array, closed: Flags, times: Array, states: State) -> Array:
        held, states = jax.vmap(_held, (None, None, 0), (None, 0))(
            table, closed, states
        )
        return held.accelerations(row, times, states, backend)

    pair = lambda first, last: jnp.stack([first[:-1], last[1:]], 1)
    pairs = jax.tree.map(pair, (times, starts), (times, ends))
    a = jax.vmap(accelerations)(nodes.row, nodes.extra.closed, *pairs)
    q, v = (
        jnp.vstack([lax.collapse(x, 0, 2), y[-1:]])
        for x, y in zip(pairs[1].phase, starts.phase)
    )
    return Path(jnp.repeat(times, 2)[1:], q, v, jnp.repeat(a, 2, axis=0))


def impacts_along(path: Path) -> Float[np.ndarray, " impacts"]:
    times, v = np.asarray(path.times), np.asarray(path.velocity)
    jumps = (np.diff(times) == 0) & np.any(np.abs(np.diff(v, axis=0)) > 0, axis=1)
    return np.unique(times[1:][jumps])
