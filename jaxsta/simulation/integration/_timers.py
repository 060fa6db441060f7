"""A timer ends a step at times that may differ from member to member.

One delays the commands, and one follows the edges of a schedule. Each keeps the last edge that it
has passed, so that rounding never mistakes the side of one.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._arguments import float_type
from ..._numerics import tree_where
from ...mechanics._equations import Input, Time, Vector
from ...mechanics._transfer import Transfer, first_input
from ...mechanics.model._drive import drive_times
from ...mechanics.model._dynamics import AbstractDynamics
from ...mechanics.model._schedule import just_after, just_before, schedule_edges
from ...protocols._base import AbstractProtocol
from . import _traits as calls

# Later than any run ends, but finite, which keeps gradients so.
_NEVER = 1e30


def _between(t: Time, since: Time, until: Time) -> Time:
    return jax.lax.stop_gradient(jnp.clip(t, just_after(since), just_before(until)))


class ScheduleTimer(NamedTuple):
    # The last one that was passed, and then those to come.
    edges: Float[Array, " edges"]

    @staticmethod
    def of(system: AbstractDynamics) -> "ScheduleTimer":
        edges = jnp.pad(schedule_edges(system), 1, constant_values=(0, _NEVER))
        return ScheduleTimer(jnp.where(edges < _NEVER, edges, _NEVER))


def next_edge(timer: ScheduleTimer, t: Time) -> tuple[Time, Time]:
    """Return the next edge, and a time near `t` that is clear of that and of the last."""
    return timer.edges[1], _between(t, timer.edges[0], timer.edges[1])


def past_edge(timer: ScheduleTimer, rings: Bool[Array, ""]) -> ScheduleTimer:
    later = jnp.append(timer.edges[1:], _NEVER)
    return ScheduleTimer(jnp.where(rings, later, timer.edges))


class DelayTap(NamedTuple):
    """This is what has come through one delay. Its times are those at which it was sent."""

    delay: Time
    since: Time
    until: Time
    # The number of the protocol's own edges that it has passed, and the protocol's state then.
    edges: Int[Array, ""]
    heard: PyTree


class DelayLine(NamedTuple):
    # The protocol's state now; and as its last samples left it, the newest first, with their times.
    own: PyTree
    past: PyTree
    sent: Float[Array, " backlog"]
    # One that all inputs share, or one for each.
    channels: list[DelayTap]


class Delayed(eqx.Module):
    """This stands in for a protocol, and gives the commands that arrive at the drive."""

    protocol: AbstractProtocol
    edges: Float[Array, " edges"]
    holding: Input

    @staticmethod
    def of(protocol: AbstractProtocol) -> "Delayed":
        ends = jnp.array([0, protocol.duration, _NEVER], float_type())
        edges = jnp.append(
            ends, jnp.clip(jnp.ravel(protocol.segment_edges()), 0, _NEVER)
        )
        return Delayed(protocol, jnp.sort(edges), first_input(protocol.transfer))

    @property
    def transfer(self) -> Transfer:
        return self.protocol.transfer

    def empty_line(self, system: AbstractDynamics, backlog: int) -> DelayLine:
        """Start a member's line, with room for so many samples on their way."""
        state, before = calls.as_state(self.protocol.initial_state()), -jnp.ones(())
        past = jax.tree.map(lambda x: jnp.broadcast_to(x, (backlog, *x.shape)), state)
        delays = drive_times(system, "delay", self.transfer.num_inputs)
        channels = [
            DelayTap(x, before, 0 * before, jnp.int32(0), state) for x in delays
        ]
        return DelayLine(state, past, jnp.full(backlog, before), channels)

    def update(self, line: DelayLine, t: Time, q: Vector, v: Vector) -> DelayLine:
        own = calls.as_state(self.protocol.update(line.own, t, q, v), line.own)
        pushed = lambda new, old: jnp.concatenate([new[None], old[:-1]])
        # A sample that is dropped before it has arrived fails the run.
        since = jnp.stack([x.since for x in line.channels]).min()
        holds = jnp.where(line.sent[-1] > since, jnp.nan, 1.0)
        channels = [x._replace(delay=x.delay * holds) for x in line.channels]
        past, sent = jax.tree.map(pushed, (own, t), (line.past, line.sent))
        return DelayLine(own, past, sent, channels)

    def command(self, line: DelayLine, t: Time, segment: Time) -> Input:
        def through(x: DelayTap) -> Input:
            inside = _between(segment - x.delay, x.since, x.until)
            sent = jnp.where(x.since < 0, 0.0, t - x.delay)
            u = calls.command(
                self.protocol, x.heard, sent, jnp.where(x.since < 0, 0.0, inside)
            )
            return jnp.where(x.since < 0, self.holding, u) + 0 * x.delay

        found = list(map(through, line.channels))
        return found[0] if len(found) == 1 else jnp.diag(jnp.stack(found))

    def avoids_kinks(self, line: DelayLine) -> Any:
        return jnp.all(
            jnp.array([self.protocol.avoids_kinks(x.heard) for x in line.channels])
        )


def _dues(line: DelayLine) -> Float[Array, " channels"]:
    return jnp.stack([x.until + x.delay for x in line.channels])


def next_arrival(delayed: Delayed, line: DelayLine) -> tuple[DelayLine, Time]:
    """Find each channel's next edge, and the time at which the first of those arrives."""

    def looking_ahead(x: DelayTap) -> DelayTap:
        switches = jnp.ravel(delayed.protocol.switches(x.heard))
        others = jnp.append(line.sent, switches)
        others = jnp.where((others > x.since) & (others >= 0), others, _NEVER)
        edges = jnp.append(delayed.edges[x.edges], others)
        return x._replace(until=edges[edges.argmin()])

    line = line._replace(channels=list(map(looking_ahead, line.channels)))
    return line, _dues(line)[_dues(line).argmin()]


def past_arrival(
    delayed: Delayed, line: DelayLine, rings: Bool[Array, ""]
) -> DelayLine:
    def passed(x: DelayTap) -> DelayTap:
        has_come = line.sent <= x.until
        newest = jax.tree.map(lambda x: x[has_come.argmax()], line.past)
        edges = x.edges + (delayed.edges[x.edges] <= x.until)
        return x._replace(
            since=x.until,
            edges=edges,
            heard=tree_where(has_come.any(), newest, x.heard),
        )

    first = _dues(line).argmin()
    each = enumerate(line.channels)
    return line._replace(
        channels=[tree_where(rings & (first == i), passed(x), x) for i, x in each]
    )
