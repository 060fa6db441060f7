"""The loop of a run whose system has stops. Each member cuts its own steps short."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...compiler._anywhere import anywhere
from ...compiler._gpu_loop import in_short_kernels
from ...compiler._program import Program, in_kernels
from ...mechanics._stops import gaps_and_rates, may_start
from ...mechanics._system import System
from ...protocols._base import Time
from . import _traits as calls
from ._disturbance import Disturbance
from ._impacts import Contact, Stops
from ._margins import as_pace, is_far
from ._stepper import Adaptive, Carry, Cursor, Stepper
from ._timetable import Timetable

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


class _Course(NamedTuple):
    carry: Carry
    cursor: Cursor
    memory: PyTree
    contact: Contact
    is_over: Bool[Array, ""]
    num_impacts: Int[Array, ""]
    impacts: Float[Array, " impacts"] | None


class _Setting(NamedTuple):
    stepper: Stepper
    noise: Disturbance
    table: Timetable
    last_row: Any
    pace: Time
    # Infinite, unless one step of the method could hold a whole swing.
    longest: Any
    is_finer: Any


def _turn(setting: _Setting, course: _Course) -> _Course:
    cursor, row = course.cursor, course.cursor.rest_of_row(setting.table)
    memory, felt = setting.noise.during(row, course.memory)
    stepper = setting.stepper.under(felt)
    carry = stepper.measured(course.carry, row)
    rest = stepper.until_switch(carry.state, row)
    middle = rest.start + rest.length / 2
    input_at = lambda t: stepper.felt(
        stepper.call(calls.command, carry.state, t, middle)
    )
    plant = felt.dynamics(stepper.plant)
    stops = Stops(plant, input_at, setting.pace, stepper.backend)

    approach = stops.approach(rest.start, carry.y, course.contact, setting.is_finer)
    reach = jnp.minimum(approach.contact.reach, setting.longest)
    is_cut = ~(reach >= rest.length)
    length = jnp.where(is_cut, reach, rest.length)
    end = jnp.where(is_cut, rest.start + length, rest.end)
    step = rest._replace(end=end, length=length)
    y, inputs, watch = stepper.cross(carry, step, approach.contact.closed)
    room = jnp.where(course.is_over, -jnp.inf, rest.length - length)
    arrival = stops.arrive(approach, end, length, room, y, inputs(1.0))

    stands, t = arrival.stands & ~course.is_over, end + arrival.shift
    record = stepper.recorded(carry, step, arrival.after, inputs)
    new, old = (arrival.after, watch, t), (carry.y, carry.watch, cursor.t)
    kept = jax.tree.map(functools.partial(jnp.where, stands), new, old)
    y, watch, t = stepper.backend.store(kept)
    # A turn that strikes ends no row, since another impact may be due at the same instant.
    ends_row = stands & ~(is_cut | arrival.strikes) & (rest.end >= row.end)
    goes_on = ends_row & (cursor.row < setting.last_row)
    has_failed = ~jnp.isfinite(functools.reduce(lax.add, jax.tree.leaves((y, t))))
    impacts = course.impacts
    if impacts is not None:
        time = jnp.where(arrival.strikes, t, NO_IMPACT)
        impacts = impacts.at[course.num_impacts].set(time, mode="drop")
    return _Course(
        Carry(y, carry.state, watch, record),
        Cursor(cursor.row + goes_on, t, goes_on),
        memory,
        arrival.contact,
        course.is_over | has_failed | (ends_row & ~goes_on),
        course.num_impacts + arrival.strikes,
        impacts,
    )


def _looked(plant: System, y: tuple, before: tuple, length: Time) -> tuple:
    after = gaps_and_rates(plant, *y)
    return after, is_far(before, after, length)


def _while_far(setting: _Setting, course: _Course, first: Any) -> _Course:
    """Plain steps, at a fraction of the cost, until a member of the tile nears a stop."""
    stepper, table = setting.stepper, setting.table
    run = functools.partial(in_kernels, stepper.plant, backend=stepper.backend)

    def step(at: tuple) -> tuple:
        _, i, gaps, kept = at
        memory, felt = setting.noise.during(row := table.row(i), kept[1])
        carry = stepper.under(felt).step(kept[0], row)
        gaps, far = run(carry.y, gaps, row.length, function=_looked)
        stands = ~anywhere(far == 0)
        choose = functools.partial(jnp.where, stands)
        kept = stepper.backend.store(jax.tree.map(choose, (carry, memory), kept))
        return stands, i + stands, gaps, kept

    gaps = run(*course.carry.y, function=gaps_and_rates)
    start = True, first, gaps, (course.carry, course.memory)
    going = lambda at: at[0] & (at[1] < setting.last_row)
    _, row, _, (carry, memory) = lax.while_loop(going, step, start)
    return course._replace(carry=carry, cursor=Cursor.at_row(table, row), memory=memory)


def _until_over(turn: Callable, first: _Course, most: Any) -> _Course:
    unfinished = lambda x: (x[0] < most) & anywhere(~x[1].is_over)
    return lax.while_loop(unfinished, lambda x: (x[0] + 1, turn(x[1])), (0, first))[1]


def _reversibly_until_over(turn: Callable, first: _Course, most: int) -> _Course:
    """In blocks, which are skipped once all runs are over. A gradient keeps their starts."""
    again = functools.partial(jax.checkpoint, prevent_cse=False)
    repeat = lambda f, x, n: lax.scan(lambda x, _: (again(f)(x), None), x, length=n)[0]
    # Its own checkpoint spares a skipped block the blanking of all that it would store.
    block = again(lambda x: repeat(turn, x, _BLOCK))
    unless_over = lambda x: lax.cond(anywhere(~x.is_over), block, lambda x: x, x)
    return repeat(unless_over, first, math.ceil(most / _BLOCK))


def through_stops(
    stepper: Stepper,
    carry: Carry,
    noise: Disturbance,
    table: Timetable,
    span: Any,
    is_finer: Any,
) -> tuple[Carry, Array | None, Bool[Array, ""]]:
    """The end of a run, its impacts' times if it has a record, and whether it is stuck.

    A stuck run starts inside a stop or runs out of steps, and is NaN.
    """
    first, stop = (0, len(table.steps.start)) if span is None else span
    method, backend, rows = stepper.method, stepper.backend, stop - first
    is_adaptive = isinstance(method, Adaptive)
    longest = method.longest_step if is_adaptive else jnp.inf
    duration = lax.stop_gradient(table.steps.end[stop - 1])
    pace = as_pace(jnp.minimum(duration / rows, longest), duration)
    setting = _Setting(stepper, noise, table, stop - 1, pace, longest, is_finer)
    is_sound = Program(may_start, *lax.stop_gradient((stepper.plant, carry.y[0]))).run()
    course = _Course(
        carry,
        Cursor.at_row(table, first),
        noise.memory,
        Contact.none(stepper.kind.stops),
        ~is_sound,
        jnp.int32(0),
        None if carry.record is None else no_impacts(backend.final),
    )
    has_own_needs = is_adaptive or stepper.kind.switches or carry.record is not None
    if stepper.may_branch and not has_own_needs:
        course = _while_far(setting, course, first)
    turn, steps = functools.partial(_turn, setting), rows + stepper.most_switches()
    turn = turn if backend.cpu else in_short_kernels(turn, course, crowded=True)
    if is_adaptive or backend.final:
        course = _until_over(turn, course, steps + _SPARE_STEPS)
    else:
        most = steps + max(steps, _TRACED_SPARE_STEPS)
        course = _reversibly_until_over(turn, course, most)
    is_stuck = ~(is_sound & course.is_over)
    spoiled = lambda x: jnp.where(is_stuck, jnp.nan, x)
    y, record = jax.tree.map(spoiled, (course.carry.y, course.carry.record))
    return course.carry._replace(y=y, record=record), course.impacts, is_stuck
