"""This is the one loop for runs with events, whose members each cut the mesh's steps short."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ..._numerics import straight_through
from ...compiler._program import in_kernels
from ...compiler._scalars import join, split
from ...mechanics._equations import Time
from . import _traits as calls
from ._disturbance import Disturbance
from ._stepper import Carry, Stepper, repeat_steps
from ._timers import ScheduleTimer, next_arrival, next_edge, past_arrival, past_edge
from ._timetable import Step, Timetable


class Cursor(NamedTuple):
    """Where a run is in the timetable, if it keeps its own time."""

    row: Int[Array, ""]
    t: Time
    row_is_new: Bool[Array, ""]

    @staticmethod
    def at_row(table: Timetable, row: Any) -> "Cursor":
        return Cursor(jnp.int32(row), table.steps.start[row], jnp.array(True))

    def rest_of_row(self, table: Timetable) -> Step:
        step = table.row(self.row)
        return step._replace(
            start=self.t,
            is_sampled=step.is_sampled & self.row_is_new,
            is_new_hold=step.is_new_hold & self.row_is_new,
            output=jnp.where(self.row_is_new, step.output, -1),
            for_update=None,
            for_commands=None,
        )


class Course(NamedTuple):
    """A run's course is all that changes from one turn of the loop to the next."""

    carry: Carry
    cursor: Cursor
    noise: PyTree
    # What the loop remembers of its own kind of event.
    events: PyTree
    timer: ScheduleTimer | None


class Finish(NamedTuple):
    carry: Carry
    # Whether the run began inside a stop, or had more impacts than there are steps for.
    is_stuck: Any = False
    # With stops: any record of the impacts' times, and the turns taken beyond the mesh's.
    impacts: Array | None = None
    spare_turns: Array | None = None


class EventLoop:
    """A turn ends at the protocol's next switch, or as a timer rings. The rest of that step is
    next.

    A kind of event that the state decides is a subclass, which may end a turn earlier still.
    """

    def __init__(
        self,
        stepper: Stepper,
        noise: Disturbance,
        table: Timetable,
        span: Any,
        is_finer: Any,
        keeps_impacts: bool,
    ):
        self.stepper = stepper
        self.noise = noise
        self.table = table
        self.is_finer = is_finer
        self.keeps_impacts = keeps_impacts
        self.has_known_length = span is None
        self.first, self.stop = (0, len(table.steps.start)) if span is None else span
        # Each sample can set a run's own switches anew, and each of those takes a turn.
        kind, protocol = stepper.kind, stepper.protocol
        samples = len(protocol.sample_times())
        events = kind.switches * max(samples, 1)
        if kind.delays:  # So does each edge that comes through a delay.
            events = kind.delays * (events + samples + len(stepper.law.edges))
        self.turns = self.stop - self.first + events + kind.schedule_edges

    def advance(
        self,
        stepper: Stepper,
        carry: Carry,
        step: Step,
        row: Array,
        is_last: Array,
        events: PyTree,
    ) -> tuple[Carry, Time, Any, PyTree]:
        """Try a step of a `row`. Give the carry and the time then, whether that is its end, and
        `events`.
        """
        return stepper.moved(carry, step), step.end, True, events

    def turn(self, course: Course) -> Course:
        cursor, row = course.cursor, course.cursor.rest_of_row(self.table)
        noise, felt = self.noise.during(row, course.noise)
        stepper = self.stepper.under(felt)
        carry, end = stepper.measured(course.carry, row), row.end
        kind, timer, alarms = stepper.kind, course.timer, {}
        run = functools.partial(in_kernels, backend=stepper.backend)
        if kind.delays:
            line, alarms["delay"] = stepper.call(next_arrival, carry.state)
            carry = carry._replace(state=line)
        elif kind.switches:
            end = stepper.call(calls.next_switch, carry.state, row.start, end)
        if timer:
            alarms["edge"], segment = run(timer, row.start, function=next_edge)
            stepper = stepper.at(segment=segment)
        # One that is due as a row ends has an empty turn in the next, which carries its derivative.
        rings = {}
        for name, due in alarms.items():
            is_first = due < end
            rings = {k: x & ~is_first for k, x in rings.items()} | {name: is_first}
            end = jnp.where(
                is_first,
                straight_through(
                    due, jnp.maximum(*lax.stop_gradient((due, row.start)))
                ),
                end,
            )
        ends_row, has_more = end >= row.end, cursor.row < self.stop - 1
        step = row._replace(end=end, length=end - row.start)
        carry, t, arrived, events = self.advance(
            stepper, carry, step, cursor.row, ends_row & ~has_more, course.events
        )
        if kind.delays:
            line = stepper.call(past_arrival, carry.state, rings["delay"] & arrived)
            carry = carry._replace(state=line)
        if timer:
            timer = run(timer, rings["edge"] & arrived, function=past_edge)
        goes_on = ends_row & has_more & arrived
        return Course(
            carry, Cursor(cursor.row + goes_on, t, goes_on), noise, events, timer
        )

    def start(self, carry: Carry, events: PyTree = None) -> Course:
        stepper, cursor = self.stepper, Cursor.at_row(self.table, self.first)
        timer = (
            split(ScheduleTimer.of(join(stepper.system)))
            if stepper.kind.schedule_edges
            else None
        )
        return Course(carry, cursor, self.noise.memory, events, timer)

    def run(self, carry: Carry) -> Finish:
        if self.has_known_length:
            turn = lambda x, _: self.turn(x)
            end = repeat_steps(turn, self.start(carry), None, self.turns, self.stepper)
        else:
            end = lax.fori_loop(
                0, self.turns, lambda _, x: self.turn(x), self.start(carry)
            )
        return Finish(end.carry)
