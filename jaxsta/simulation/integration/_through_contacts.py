"""The state decides impacts, lift-offs, sticking and slipping, so their number is unknown."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics import tree_where
from ...compiler._anywhere import anywhere, until_done
from ...compiler._gpu_loop import in_short_kernels
from ...compiler._program import Program, in_kernels
from ...compiler._scalars import Scalars
from ...mechanics._equations import Time
from ...mechanics._stops import gaps_and_rates, may_start
from ...mechanics._system import System
from . import _traits as calls
from ._events import Course, Cursor, EventLoop, Finish
from ._observer import Seen, StageValues
from ._stepper import Adaptive, Carry, Stepper
from ._timetable import Step
from .contacts._contacts import Arrival, ContactModes, Contacts
from .contacts._margins import as_pace, is_far

# The steps that a run may take beyond those of its mesh; an impact takes one to three. Under a
# transformation even those not taken have a cost, so there are as many as the mesh has, or this.
_SPARE_STEPS, _TRACED_SPARE_STEPS = 2**15, 2**11
# The times that a traced run keeps.
_TRACED_IMPACTS = 2**10
_BLOCK = 16
# In a record of impacts' times.
NO_IMPACT = -1.0


def no_impacts(is_final: bool, *leading: int) -> Float[Array, "*members impacts"]:
    room = _SPARE_STEPS if is_final else _TRACED_IMPACTS
    return jnp.full((*leading, room), NO_IMPACT)


class _Encounters(NamedTuple):
    modes: ContactModes
    is_over: Bool[Array, ""]
    num_impacts: Int[Array, ""]
    spare_turns: Int[Array, ""]
    impacts: Float[Array, " impacts"] | None


def _looked(system: System, y: tuple, before: tuple, step: tuple) -> tuple:
    after, length = gaps_and_rates(system._at(time=step[0]), *y), step[1]
    return after, is_far(before, after, length)


def _reversibly_until_over(turn: Callable, first: Course, most: int) -> Course:
    """Loop in blocks, which are skipped once all runs are over. A gradient keeps their starts."""
    again = functools.partial(jax.checkpoint, prevent_cse=False)
    repeat = lambda f, x, n: lax.scan(lambda x, _: (again(f)(x), None), x, length=n)[0]
    # Its own checkpoint spares a skipped block the blanking of all that it would store.
    block = again(lambda x: repeat(turn, x, _BLOCK))
    unless_over = lambda x: lax.cond(anywhere(~x.events.is_over), block, lambda x: x, x)
    return repeat(unless_over, first, math.ceil(most / _BLOCK))


def _up_to_the_impact(
    stepper: Stepper, step: Step, observed: Callable, arrival: Arrival, u: Scalars
) -> Seen:
    """Observe a step with the slide to its impact, which carries that time's derivative.

    A step that is too short to be extended, or adaptive, is followed by a slide of its own.
    """
    if arrival.impact is None:
        return observed()
    u = stepper.delivered(step.end, arrival.before, u)
    extends = (step.length > 4 * jnp.abs(arrival.shift)) & isinstance(
        stepper.method, str
    )
    seen = observed(jnp.where(extends, arrival.shift, 0.0))
    slide = StageValues(step.end, arrival.shift, arrival.before.phase, [], [u])
    slid = stepper.observer().after(seen, slide, None)
    return tree_where(arrival.strikes & ~extends, slid, seen)


class ThroughContacts(EventLoop):
    """This loop also has stops or dry friction. A stuck run, which is NaN, starts inside a stop or
    runs out of steps.
    """

    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        method = self.stepper.method
        # Infinite, unless one step of the method could hold a whole swing.
        self.longest = method.longest_step if isinstance(method, Adaptive) else jnp.inf
        duration = lax.stop_gradient(self.table.steps.end[self.stop - 1])
        usual = jnp.minimum(duration / (self.stop - self.first), self.longest)
        self.pace = as_pace(usual, duration)

    def _prepared(self, stepper: Stepper, step: Step, row: Array) -> list[Array]:
        """Prepare the commands: from the timetable, unless some member takes only part of its
        row.
        """
        whole, own = self.table.row(row), lambda: stepper.prepared(step)
        is_cut = (step.length > 0) & (
            (step.start != whole.start) | (step.end != whole.end)
        )
        return lax.cond(anywhere(is_cut), own, lambda: whole.for_commands)

    def advance(
        self,
        stepper: Stepper,
        carry: Carry,
        step: Step,
        row: Array,
        is_last: Array,
        events: _Encounters,
    ) -> tuple[Carry, Time, Array, _Encounters]:
        middle = step.start + step.length / 2
        system = stepper.noise.dynamics(stepper.system)
        input_at = lambda t: stepper.felt(
            stepper.call(calls.command, carry.state, t, middle)
        )
        if (
            isinstance(stepper.method, str)
            and stepper.kind.held
            and not stepper.kind.is_timed
        ):  # The timetable has the command.
            step = step._replace(for_commands=self.table.row(row).for_commands)
            held = stepper.felt(stepper.commands(carry.state, step, [0.0])[0])
            input_at = lambda t: held
        contacts = Contacts(self.pace, stepper.backend, system, input_at)
        opening = contacts.approach(step.start, carry.y, events.modes, self.is_finer)
        reach = jnp.minimum(opening.modes.reach, self.longest)
        is_cut = ~(reach >= step.length)
        length = jnp.where(is_cut, reach, step.length)
        end = jnp.where(is_cut, step.start + length, step.end)
        part = step._replace(end=end, length=length)
        if (
            stepper.may_branch
            and part.for_commands is None
            and self.table.steps.for_commands
        ):
            part = part._replace(for_commands=self._prepared(stepper, part, row))
        stepper, start = (
            stepper.at(slip=opening.modes.slip),
            carry._replace(y=opening.y),
        )
        y, inputs, watch, observed = stepper.cross(start, part, opening.modes)
        room = jnp.where(events.is_over, -jnp.inf, step.length - length)
        arrival = contacts.arrive(opening, end, length, room, y, inputs(1.0))
        stands, t = arrival.stands & ~events.is_over, end + arrival.shift
        record = stepper.recorded(carry, part, arrival.after, inputs)
        seen = carry.seen and _up_to_the_impact(
            stepper, part, observed, arrival, inputs(1.0)
        )
        new = arrival.after, watch, seen, t
        old = carry.y, carry.watch, carry.seen, step.start
        y, watch, seen, t = stepper.backend.store(tree_where(stands, new, old))
        # A turn that strikes ends no row, since another impact may be due at the same instant.
        arrived = stands & ~(is_cut | arrival.strikes)
        has_failed = ~jnp.isfinite(functools.reduce(lax.add, jax.tree.leaves((y, t))))
        if (impacts := events.impacts) is not None:
            time = jnp.where(arrival.strikes, t, NO_IMPACT)
            impacts = impacts.at[events.num_impacts].set(time, mode="drop")
        is_over = events.is_over | has_failed | (arrived & is_last)
        spare = events.spare_turns + ~(arrived | events.is_over)
        counts = events.num_impacts + arrival.strikes, spare
        events = _Encounters(arrival.modes, is_over, *counts, impacts)
        return Carry(y, carry.state, watch, record, seen), t, arrived, events

    def _while_far(self, course: Course) -> Course:
        """Take plain steps, at a fraction of the cost, until a member of the tile nears a stop."""
        stepper, table = self.stepper, self.table
        run = functools.partial(in_kernels, stepper.system, backend=stepper.backend)

        def step(at: tuple) -> tuple:
            _, i, gaps, kept = at
            memory, felt = self.noise.during(row := table.row(i), kept[1])
            carry = stepper.under(felt).step(kept[0], row)
            gaps, far = run(
                carry.y.phase, gaps, (row.end, row.length), function=_looked
            )
            stands = ~anywhere(far == 0)
            kept = stepper.backend.store(tree_where(stands, (carry, memory), kept))
            return stands, i + stands, gaps, kept

        gaps = run(*course.carry.y.phase, function=gaps_and_rates)
        start = True, self.first, gaps, (course.carry, course.noise)
        going = lambda at: at[0] & (at[1] < self.stop - 1)
        _, row, _, (carry, memory) = lax.while_loop(going, step, start)
        return Course(
            carry, Cursor.at_row(table, row), memory, course.events, course.timer
        )

    def run(self, carry: Carry) -> Finish:
        stepper, backend = self.stepper, self.stepper.backend
        is_sound = Program(
            may_start, *lax.stop_gradient((stepper.system, carry.y.position))
        ).run()
        kind = stepper.kind
        impacts = (
            no_impacts(backend.final) if self.keeps_impacts and kind.stops else None
        )
        none = ContactModes.none(kind.stops, kind.frictions)
        counts = jnp.int32(0), jnp.int32(0)
        course = self.start(carry, _Encounters(none, ~is_sound, *counts, impacts))
        is_adaptive = isinstance(stepper.method, Adaptive)
        if (
            stepper.may_branch
            and not (is_adaptive or kind.is_timed or kind.frictions)
            and carry.record is None
        ):
            course = self._while_far(course)
        turn = (
            self.turn
            if backend.cpu
            else in_short_kernels(self.turn, course, crowded=True)
        )
        if backend.spare_turns:
            turns = self.turns + backend.spare_turns
            course = lax.fori_loop(0, turns, lambda _, x: turn(x), course)
        elif is_adaptive or backend.final:
            over = lambda x: x.events.is_over
            most = self.turns + _SPARE_STEPS
            course = until_done(turn, course, over, most, block=1)
        else:
            most = self.turns + max(self.turns, _TRACED_SPARE_STEPS)
            course = _reversibly_until_over(turn, course, most)
        carry, events = course.carry, course.events
        is_whole = is_sound & events.is_over
        spoiled = lambda x: jnp.where(is_whole, x, jnp.nan)
        y, record = jax.tree.map(spoiled, (carry.y, carry.record))
        carry, is_stuck = carry._replace(y=y, record=record), ~is_whole
        if backend.spare_turns:
            # One that ran out of turns is solved again, as at a kink.
            carry = carry._replace(watch=carry.watch.raised(~events.is_over))
            is_stuck = ~is_sound
        return Finish(carry, is_stuck, events.impacts, events.spare_turns)
