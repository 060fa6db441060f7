"""This module provides the replay of a table of inputs on a system with stops or dry friction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics import straight_through, tree_where
from ..compiler._backend import Backend
from ..compiler._scalars import join, split
from ..mechanics._equations import Time
from ..mechanics._plant import InContact, State, plant_of
from ..mechanics._stops import gap_count
from ..mechanics._transfer import Transfer
from ..mechanics.model._friction import contact_count
from ..protocols._table import Path
from ..simulation.integration import ContactModes, Contacts, Impact, as_pace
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

# A jump in the velocity below this fraction of its range is friction's saltation, and no impact.
_NO_IMPACT = 1e-5


class _Ending(NamedTuple):
    """This is the end of an interval. Its node has the state after any impact or change of slip,
    and this the one `before`.
    """

    modes: ContactModes
    during: ContactModes
    impact: Impact | None
    before: State


def _contacts(
    table: Table, row: Array, t: Time, step: Array, backend: Backend
) -> Contacts:
    pace = lax.stop_gradient(as_pace(step, table.times[-1]))
    input_at = lambda t: split(table.input(row, t))
    return Contacts(pace, backend.exact(), split(table.plant_from(t).system), input_at)


def _held(table: Table, modes: ContactModes, t: Time, y: State) -> tuple[Table, State]:
    """Give the table and the state of the plant that keeps to these modes."""
    closed, slip = join((modes.closed, modes.slip))
    plant = plant_of(table.plant.system._at(slip=slip), in_contact=True)
    return table._replace(plant=plant), InContact.entered(t, y, closed, slip)


def _try_in_contact(table: Table, backend: Backend, walk: Walk) -> Walk:
    contacts = _contacts(table, walk.row, walk.t, walk.length, backend)
    opening = contacts.approach(walk.t, split(walk.y), walk.extra.modes, False)
    held, y = _held(table, opening.modes, walk.t, join(opening.y))
    tried = try_interval(held, backend, walk._replace(y=y), opening.modes.reach)
    step = tried.t, tried.t - walk.t, table.next_edge(walk.row, walk.t) - tried.t
    arrival = contacts.arrive(
        opening, *step, split(tried.y), contacts.input_at(tried.t)
    )
    moved = tried._replace(
        t=tried.t + arrival.shift,
        y=join(arrival.after),
        extra=_Ending(
            arrival.modes, opening.modes, arrival.impact, join(arrival.before)
        ),
    )
    cut = walk._replace(extra=walk.extra._replace(modes=arrival.modes))
    unfit = walk._replace(length=tried.length)
    return tree_where(tried.accepted, tree_where(arrival.stands, moved, cut), unfit)


def has_contacts(transfer: Transfer) -> bool:
    return (
        transfer.system._has("gaps")
        or contact_count(transfer.system, transfer.start) > 0
    )


def replay_in_contact(
    table: Table, least_range: Array, capacity: int, backend: Backend
) -> Nodes:
    at = table.plant.system, table.start.position
    none = ContactModes.none(gaps := gap_count(*at), contact_count(*at))
    impact = Impact.none(gaps) if gaps else None
    ending = _Ending(none, none, impact, lax.stop_gradient(table.start))
    return replay(table, least_range, capacity, backend, _try_in_contact, ending)


def _retraced(table: Table, nodes: Nodes, backend: Backend) -> Nodes:
    def cross(t: Time, y: State, node: Nodes) -> tuple[Time, State, State]:
        ending, contacts = (
            node.extra,
            _contacts(table, node.row, t, node.time - t, backend),
        )
        at = lambda t, y: (t, split(y), contacts.input_at(t), ending.during)
        if slip := ending.during.slip:
            y = y.moved_to(
                *join(contacts.friction(*at(t, y)).stilled(split(y.phase), slip))
            )
        held, y = _held(table, ending.during, t, y)
        y = InContact.left(in_fixed_steps(held, node.row, t, node.time, y, backend))[0]
        before = after = y = straight_through(y, ending.before)
        shift = jnp.zeros_like(t)
        if slip:
            change = split(y.phase), slip, ending.modes.slip, node.time - t
            after = y.moved_to(
                *join(contacts.friction(*at(node.time, y)).changed(*change))
            )
        if contact := ending.during.stops:
            stops, impact = (
                contacts.stops(*at(node.time, y)),
                ending.impact._replace(shift=shift),
            )
            landed = stops.landed(split(after.phase), contact)
            shift, *phases, _ = stops.struck(node.time, landed, contact.closed, impact)
            y = join(contacts.shifted(*at(node.time, y)[:3], shift))
            before, after = (y.moved_to(*join(x)) for x in phases)
        return node.time + shift, *straight_through(
            (before, after), (ending.before, node.state)
        )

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


def path_in_contact(table: Table, nodes: Nodes, backend: Backend) -> Path:
    """Make a path in which each interval is followed by one of no length, over which the velocity
    may jump.
    """
    nodes = differentiable(table, nodes, _retraced, backend)
    run = table.start, table.times[-1]
    times, starts = from_the_start(*run, nodes)
    ends = from_the_start(*run, nodes._replace(state=nodes.extra.before))[1]

    def accelerations(
        row: Array, modes: ContactModes, times: Array, states: State
    ) -> Array:
        held, states = jax.vmap(_held, (None, None, 0, 0), (None, 0))(
            table, modes, times, states
        )
        return held.accelerations(row, times, states, backend)

    pair = lambda first, last: jnp.stack([first[:-1], last[1:]], 1)
    pairs = jax.tree.map(pair, (times, starts), (times, ends))
    a = jax.vmap(accelerations)(nodes.row, nodes.extra.during, *pairs)
    q, v = (
        jnp.vstack([lax.collapse(x, 0, 2), y[-1:]])
        for x, y in zip(pairs[1].phase, starts.phase)
    )
    return Path(jnp.repeat(times, 2)[1:], q, v, jnp.repeat(a, 2, axis=0))


def impacts_along(path: Path) -> Float[np.ndarray, " impacts"]:
    times, v = np.asarray(path.times), np.asarray(path.velocity)
    jumps = (np.diff(times) == 0) & np.any(
        np.abs(np.diff(v, axis=0)) > _NO_IMPACT * np.ptp(v, axis=0), axis=1
    )
    return np.unique(times[1:][jumps])
