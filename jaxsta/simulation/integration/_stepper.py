"""This module takes one step of a run: the measurement, the command, the motion and the record."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._numerics import tree_where
from ...compiler._anywhere import anywhere
from ...compiler._backend import Backend
from ...compiler._gpu_loop import gpu_loop
from ...compiler._program import in_kernels
from ...compiler._scalars import Scalars, join, split
from ...mechanics._equations import Phase, Time
from ...mechanics._plant import AbstractPlant, InContact, State, delivered_by, plant_of
from ...mechanics._system import System
from ...mechanics._transfer import Transfer, limited
from ...mechanics.model._drive import has_drive
from ...mechanics.model._schedule import just_after, just_before
from ...protocols._base import AbstractProtocol, saturate
from ..ensembles import TILE_AXIS
from ..observables import Observables
from . import _traits as calls
from ._adaptive import adaptive_tile
from ._disturbance import Felt
from ._kink_watch import (
    Watch,
    command_indicators,
    dynamics_indicators,
    limit_indicators,
    near_a_limit,
)
from ._observer import Observer, Seen, StageValues, auxiliary_within, nothing_seen
from ._runge_kutta import Taken, stage_times, staged_step
from ._saturation import across_limits, interpolation_times
from ._timetable import Step, call, first_state, for_command
from ._traits import Traits
from .contacts._contacts import ContactModes

_MANY_SAMPLES = 64


class Adaptive(NamedTuple):
    """In place of a method's name, this says to cross each step of the mesh adaptively."""

    tolerance: Phase
    # The finest step has this many tolerances, as it may be too long for a jump in a force.
    slack: Float[Array, ""]
    longest_step: Float[Array, ""]
    # Beyond those after which a run counts as singular.
    spare_steps: Float[Array, ""]
    # The steps to try before asking whether a segment is crossed.
    block: int


class Carry(NamedTuple):
    y: State
    state: PyTree
    watch: Watch
    record: Array | None
    seen: Seen | None


def _rows(columns: list[Array], rows: Iterable[int]) -> list[list[Array]]:
    return [[x[i] for x in columns] for i in rows]


def record_columns(transfer: Transfer) -> int:
    """Count a record's columns: q, v, u and, behind a drive, the input that is delivered."""
    inputs = (1 + has_drive(transfer.system)) * transfer.num_inputs
    return 2 * transfer.num_coordinates + inputs


@dataclasses.dataclass(frozen=True)
class Stepper:
    """This holds what stays the same all through a run."""

    protocol: AbstractProtocol
    method: str | Adaptive
    # What gives the commands: the protocol, or the `Delayed` that stands in for it.
    law: Any
    fractions: list[float]
    backend: Backend
    kind: Traits
    system: System
    limits: tuple[Scalars, Scalars]
    measurement_noises: list[Callable[[Array], Scalars]]
    # A branch makes a GPU wait for the host, and a gradient half as dear again.
    may_branch: bool
    # Whether there are enough members to hide the fixed cost of a kernel.
    is_wide: bool
    number: Int[Array, ""]
    # For the stages of a step.
    stages: Backend
    observables: Observables
    # Whether this is the solve that is observed.
    observes: Any
    # This alone changes, from step to step.
    noise: Felt = Felt({})

    def call(self, function: Callable, *args: Any, **options: Any) -> Any:
        return call(function, self.law, *args, backend=self.backend, **options)

    def begin(self, y: State, t: Time, outputs: int, backlog: int) -> Carry:
        transfer, state = self.protocol.transfer, first_state(self.protocol)
        if self.kind.delays:
            state = split(self.law.empty_line(join(self.system), backlog))
        m, kind = transfer.num_inputs, self.kind
        # The last row takes the writes of steps that have no output.
        record = jnp.zeros((outputs + 2, record_columns(transfer))) if outputs else None
        indicators = []
        if isinstance(self.method, str):
            slip = split(jnp.ones(kind.frictions)) if kind.frictions else None
            held = self.at(slip=slip, segment=t if kind.schedule_edges else None)
            indicators = held.indicators(y, split(jnp.zeros(m)), state, t, t)
        watch = Watch(indicators, [jnp.zeros(())] * len(indicators), jnp.zeros(()))
        return Carry(y, state, watch, record, nothing_seen(self.observables, transfer))

    def measured(self, carry: Carry, step: Step) -> Carry:
        """Update the protocol's state, if a sample is due."""
        if not self.kind.measures:
            return carry
        due, prepared = step.is_sampled, step.for_update

        def update(due: Any = due) -> PyTree:
            noise = tuple(
                x(jnp.maximum(step.sample, 0)) for x in self.measurement_noises
            )
            early = () if prepared is None else calls.TIMES_OF_MEASURE
            arguments = carry.state, step.start, carry.y.phase, noise, due
            return self.call(calls.measure, *arguments, early=early, prepared=prepared)

        if self.kind.keeps_own_time and self.is_wide and not self.may_branch:
            # A choice for each member is quicker outside the update's kernel.
            return carry._replace(state=tree_where(due, update(np.True_), carry.state))
        # With as many samples as a PID takes, a branch's copies cost more than it saves.
        if not self.may_branch or len(self.protocol.sample_times()) >= _MANY_SAMPLES:
            return carry._replace(state=update())
        any_due = anywhere(due) if self.kind.keeps_own_time else due
        return carry._replace(state=lax.cond(any_due, update, lambda: carry.state))

    def command(
        self, state: PyTree, step: Step, fraction: Any, **options: Any
    ) -> Scalars:
        t, length = step.start, step.length
        times = t + fraction * length, t + length / 2
        return self.call(calls.command, state, *times, **options)

    def prepared(self, step: Step) -> list[Array]:
        """Work out a step's `for_commands`."""
        each = [
            for_command(self.protocol, self.backend, *step[:2], x)
            for x in self.fractions
        ]
        return [jnp.stack(x) for x in zip(*each)]

    def for_own_commands(self, step: Step, fractions: list[float]) -> list[list[Array]]:
        """Prepare each stage's command. Away from their switches, all members take the same step
        and share this work.
        """
        at = functools.partial(for_command, self.protocol, self.backend)
        times, own = np.array(fractions, step.end.dtype), step[:2]
        common, each = lax.pmax(own, TILE_AXIS), range(len(times))
        return lax.cond(
            anywhere((own[0] != common[0]) | (own[1] != common[1])),
            lambda: _rows(lax.map(functools.partial(at, *own), times), each),
            lambda: _rows(jax.vmap(functools.partial(at, *common))(times), each),
        )

    def commands(
        self, state: PyTree, step: Step, fractions: list[float]
    ) -> list[Scalars]:
        command = functools.partial(self.command, state, step)
        if step.for_commands is not None:
            stages = _rows(step.for_commands, map(self.fractions.index, fractions))
        elif self.may_branch and not (self.kind.has_contacts or self.kind.delays):
            stages = self.for_own_commands(step, fractions)
        elif self.backend.cpu and not (self.may_branch or self.backend.threaded):
            # As one vector, so that the command and its derivatives are compiled once.
            found = jax.vmap(command)(np.array(fractions, step.end.dtype))
            columns = _rows(jax.tree.leaves(found), range(len(fractions)))
            return [jax.tree.unflatten(jax.tree.structure(found), x) for x in columns]
        else:
            return list(map(command, fractions))
        early = calls.TIMES_OF_COMMAND
        return [command(s, early=early, prepared=x) for s, x in zip(fractions, stages)]

    def under(self, noise: Felt) -> "Stepper":
        return dataclasses.replace(self, noise=noise)

    def at(self, **moment: Any) -> "Stepper":
        return dataclasses.replace(self, system=self.system._at(**moment))

    def clipped(self, u: Scalars) -> Scalars:
        if not limited(self.protocol.transfer, ("input",)):
            return u
        return jax.tree.map(saturate, u, *self.limits)

    def felt(self, u: Scalars) -> Scalars:
        """Return what the plant gets of a command: it is clipped, then noisy. A lag comes
        between.
        """
        return (
            self.clipped(u)
            if self.system._has("lag")
            else self.noise.input(self.clipped(u))
        )

    def delivered(self, t: Time, y: State, u: Scalars) -> Scalars:
        """Return what the mechanism feels, when the plant gets `u`."""
        if not self.system._has("lag"):
            return u
        plant = plant_of(self.noise.dynamics(self.system))
        return in_kernels(plant, t, y, u, function=delivered_by, backend=self.stages)[0]

    def indicators(
        self, y: State, u: Scalars, state: PyTree, t: Time, segment: Time
    ) -> list[Array]:
        found = []
        if self.kind.dynamics_indicators:
            plant = plant_of(self.noise.true_system(self.system))
            found += dynamics_indicators(plant, t, y, u, backend=self.backend)
        if self.kind.command_indicators:
            found += command_indicators(self.protocol, state, t, segment)
        return found

    def watched(self, carry: Carry, step: Step, y: State, input_at: Callable) -> Watch:
        middle, before = (step.start + step.end) / 2, carry.watch.indicators
        jump = (
            self.kind.indicators_read_input
            or self.kind.command_indicators
            or self.kind.schedule_edges
            or self.kind.has_contacts
        )
        if jump or self.noise.varies_system():
            before = self.indicators(
                carry.y, input_at(0.0), carry.state, step.start, middle
            )
        after = self.indicators(y, input_at(1.0), carry.state, step.end, middle)
        if not after:
            return carry.watch
        return self.backend.store(carry.watch.after_step(before, after))

    def observer(self) -> Observer:
        limits = self.limits
        if "input_noise" in self.noise.values:
            limits = self.noise.input(limits[0]), self.noise.input(limits[1])
        system = self.noise.true_system(self.system)
        return Observer(self.observables, self.observes, limits, system, self.stages)

    def observed(
        self,
        seen: Seen | None,
        t: Time,
        y: State,
        length: Time,
        input_at: Callable,
        method: str,
        taken: Taken,
        overrun: Time | None = None,
    ) -> Seen | None:
        """Add a step that has been `taken` to what the observables have `seen`."""
        if seen is None:
            return None
        inputs = list(map(input_at, fractions := stage_times(method)))
        if self.system._has("lag"):
            within = auxiliary_within(
                y.auxiliary, length, taken.auxiliary_rates, method
            )
            each = zip(fractions, within, inputs)
            inputs = [
                self.delivered(t + s * length, y._replace(auxiliary=x), u)
                for s, x, u in each
            ]
        stages = StageValues(t, length, y.phase, taken.accelerations, inputs, overrun)
        return self.observer().after(seen, stages, method)

    def advanced(
        self,
        plant: AbstractPlant,
        t: Time,
        both: tuple,
        length: Time,
        input_at: Callable,
    ) -> tuple[State, Callable]:
        """Take a fixed step, from a state and what has been seen. The function adds to that."""
        step: tuple = t, both[0], length, input_at, self.method
        taken = staged_step(plant, *step, self.stages)  # pyright: ignore[reportCallIssue]
        return taken.end, functools.partial(self.observed, both[1], *step, taken)

    def in_pieces(
        self, plant: AbstractPlant, carry: Carry, step: Step, method: str
    ) -> tuple[tuple, list[Scalars], Bool[Array, ""]]:
        """Take a step that is cut at the limits. Give its first and last command too, and whether
        it may still hold a kink.
        """
        commands_at = functools.partial(self.commands, carry.state, step)
        commands, first = (
            commands_at(interpolation_times(method)),
            (carry.y, carry.seen),
        )

        def advance(both: tuple, start: Any, part: Any, command_at: Callable) -> tuple:
            input_at = functools.cache(lambda x: self.felt(command_at(x)))
            t = step.start + start * step.length
            y, observed = self.advanced(plant, t, both, part * step.length, input_at)
            return y, observed()

        def whole() -> tuple[tuple, Array]:
            return self.backend.store(advance(first, 0, 1, uncut().get)), jnp.zeros(())

        uncut = lambda: dict(zip(times := stage_times(method), commands_at(times)))
        how = self.limits, method, self.backend
        cut = lambda: across_limits(advance, first, commands, uncut(), *how)
        near = anywhere(near_a_limit(commands, *self.limits))
        both, doubt = lax.cond(near, cut, whole) if self.may_branch else cut()
        return both, [commands[0], commands[-1]], doubt > 0

    def cross(
        self, carry: Carry, step: Step, modes: ContactModes | None = None
    ) -> tuple[State, Callable, Watch, Callable]:
        """Return the state after a step, the input at any fraction of it, the watch, and a function
        of any overrun that gives what has been seen.

        With `modes`, the state is that of an `InContact`.
        """
        felt, method, backend = self.felt, self.method, self.backend
        plant = plant_of(self.noise.dynamics(self.system), in_contact=bool(modes))
        y = (
            InContact.entered(step.start, carry.y, modes.closed, modes.slip)
            if modes
            else carry.y
        )
        if isinstance(method, Adaptive):

            def with_indicators(fraction: Any) -> tuple[Scalars, list[Array]]:
                u = self.command(carry.state, step, fraction)
                return felt(u), limit_indicators(
                    u, *self.limits
                ) if self.kind.saturates else []

            longest = jnp.minimum(method.longest_step / step.length, 1.0)
            y, seen = adaptive_tile(
                *(plant, step.start, y, step.length, with_indicators),
                method.tolerance,
                method.slack,
                longest,
                method.spare_steps,
                method.block,
                carry.seen,
                self.observed,
                backend,
            )
            return (
                y,
                lambda fraction: with_indicators(fraction)[0],
                carry.watch,
                lambda *_: seen,
            )
        if backend.cuts:
            (y, seen), ends, near = self.in_pieces(plant, carry, step, method)
            input_at = lambda fraction: felt(ends[int(fraction)])
            observed = lambda: seen
        else:
            commands = self.commands(carry.state, step, self.fractions)
            inputs = dict(zip(self.fractions, map(felt, commands)))
            input_at = lambda fraction: inputs[0.0 if self.kind.held else fraction]
            both = y, carry.seen
            y, observed = self.advanced(plant, step.start, both, step.length, input_at)
            near = self.kind.saturates and near_a_limit(commands, *self.limits)
        own = InContact.left(y)[0] if modes else y
        watch = self.watched(carry, step, own, input_at)
        if self.kind.saturates:
            near &= ~self.call(calls.avoids_kinks, carry.state)
            watch = watch.raised(near)
        return y, input_at, watch, observed

    def sent(self, state: PyTree, step: Step, fraction: float) -> Scalars:
        """Return the clipped command that goes into the drive, as a step begins or ends."""
        if not self.kind.delays:
            return self.clipped(self.command(state, step, fraction))
        times = (
            (step.end, just_before(step.end))
            if fraction
            else (step.start, just_after(step.start))
        )
        return self.clipped(
            call(calls.command, self.protocol, state.own, *times, backend=self.backend)
        )

    def recorded(
        self, carry: Carry, step: Step, y: State, input_at: Callable
    ) -> Array | None:
        if (record := carry.record) is None:
            return None

        def row(y: State, fraction: float) -> Array:
            inputs, t = [input_at(fraction)], step.end if fraction else step.start
            if has_drive(self.system):
                inputs = [
                    self.sent(carry.state, step, fraction),
                    self.delivered(t, y, inputs[0]),
                ]
            return jnp.concatenate(join((*y.phase, *inputs)))

        record = record.at[step.output].set(row(carry.y, 0.0))
        # Only written, as to read a row would make XLA copy the record at each step.
        return record.at[jnp.where(step.end > step.start, -2, -1)].set(row(y, 1.0))

    def moved(self, carry: Carry, step: Step) -> Carry:
        y, input_at, watch, observed = self.cross(carry, step)
        record = self.recorded(carry, step, y, input_at)
        return Carry(self.stages.store(y), carry.state, watch, record, observed())

    def step(self, carry: Carry, step: Step) -> Carry:
        return self.moved(self.measured(carry, step), step)


def repeat_steps(
    step: Callable, carry: PyTree, rows: PyTree, length: int, stepper: Stepper
) -> PyTree:
    """Run `step(carry, row)` for each row, in a loop of known length."""
    if not stepper.backend.cpu:
        return gpu_loop(
            step, carry, rows, length, stepper.number, stepper.backend.for_gradients
        )
    # Recomputing a step in a gradient is faster than storing its stages, and smaller.
    step = jax.checkpoint(step, prevent_cse=False)
    return lax.scan(lambda x, row: (step(x, row), None), carry, rows, length)[0]
