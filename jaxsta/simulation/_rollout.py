"""One run of a protocol over a mesh. A sweep is a `vmap` of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..compiler._backend import Backend
from ..compiler._program import in_kernels
from ..compiler._scalars import SMALL, Scalars, join, split
from ..mechanics._system import System
from ..mechanics._transfer import bounds, limited
from ..protocols._base import AbstractProtocol, Time, saturate
from . import _traits as calls
from ._members import Members
from ._mesh import Mesh
from ._solver import State, adaptive_solve, fixed_step, stage_times
from ._traits import Traits, traits
from ._watch import Watch, command_gaps, dynamics_gaps, near_a_limit


class Adaptive(NamedTuple):
    """In place of a method's name: cross each step of the mesh adaptively."""

    tolerance: Float[Array, "2 coordinates"]
    longest_step: Float[Array, ""]


class Run(NamedTuple):
    final: Float[Array, "2 coordinates"]
    # Whether the run may have met a kink inside a step, which spoils a fixed step.
    kinked: Bool[Array, ""]
    # Rows of (q, v, u) at the mesh's output times, and one more at the end.
    record: Float[Array, "outputs+1 columns"] | None


class _Carry(NamedTuple):
    y: State
    state: PyTree
    step: Array
    t: Time
    samples_taken: Array
    outputs_taken: Array
    watch: Watch
    record: Array | None


@dataclasses.dataclass(frozen=True)
class _Stepper:
    """What stays the same all through a run."""

    protocol: AbstractProtocol
    member: Members
    mesh: Mesh
    method: str | Adaptive
    backend: Backend
    kind: Traits
    plant: System
    limits: tuple[Scalars, Scalars]

    def call(self, function: Callable, *args: Any) -> Any:
        return in_kernels(
            self.protocol,
            *args,
            function=function,
            backend=self.backend,
            max_size=SMALL,
        )

    def begin(self, outputs: int) -> _Carry:
        transfer, zero = self.protocol.transfer, jnp.int32(0)
        n, m = transfer.num_coordinates, transfer.num_inputs
        y = self.member.initial_state(transfer.start)
        state = split(calls.as_state(self.protocol.initial_state()))
        # The last row takes the writes of steps that have no output.
        record = jnp.zeros((outputs + 2, 2 * n + m)) if outputs else None
        gaps = []
        if isinstance(self.method, str):
            t = self.mesh.times[0]
            gaps = self.gaps(y, split(jnp.zeros(m)), state, t, t)
        watch = Watch(gaps, [jnp.zeros(())] * len(gaps), jnp.zeros(()))
        return _Carry(y, state, zero, self.mesh.times[0], zero, zero, watch, record)

    def measured(self, carry: _Carry) -> PyTree:
        """The protocol's state, updated if a sample is due."""
        samples = self.mesh.samples[carry.step]

        def update() -> PyTree:
            noise = self.member.value(
                "measurement_noise", carry.y[0].shape, samples - 1
            )
            noise = self.backend.store(noise)
            return self.call(calls.measure, carry.state, carry.t, *carry.y, noise)

        due = samples > carry.samples_taken
        if self.mesh.used is None:  # A branch would make a gradient half as dear again.
            return jax.tree.map(
                functools.partial(jnp.where, due), update(), carry.state
            )
        return lax.cond(due, update, lambda: carry.state)

    def command(self, carry: _Carry, length: Time, share: Any) -> Scalars:
        t = carry.t
        return self.call(calls.command, carry.state, t + share * length, t + length / 2)

    def stage_commands(
        self, carry: _Carry, length: Time, shares: list
    ) -> list[Scalars]:
        command = functools.partial(self.command, carry, length)
        if self.kind.held:
            return [command(0.0)] * len(shares)
        if not self.kind.open_loop or self.kind.switches:
            return [command(share) for share in shares]
        # Shared by all members, so one small kernel serves every stage.
        table = jax.vmap(command)(jnp.array(shares))
        return [jax.tree.map(lambda x, i=i: x[i], table) for i in range(len(shares))]

    def actuator(self, carry: _Carry) -> Callable[[Scalars], Scalars]:
        """What the plant feels of a command during this step: it is clipped, then noisy."""
        transfer, noise = self.protocol.transfer, None
        if self.member.has("input_noise"):
            hold = self.mesh.holds[carry.step]
            noise = self.member.value("input_noise", (transfer.num_inputs,), hold)
            noise = self.backend.store(noise)

        def felt(u: Scalars) -> Scalars:
            if limited(transfer, ("input",)):
                u = jax.tree.map(saturate, u, *self.limits)
            return u if noise is None else jax.tree.map(jnp.add, u, noise)

        return felt

    def gaps(self, y: State, u: Scalars, *state_t_and_segment: Any) -> list[Array]:
        found = []
        if self.kind.dynamics_gaps:
            found += dynamics_gaps(self.plant, *y, u, backend=self.backend)
        if self.kind.command_gaps:
            found += command_gaps(self.protocol, *state_t_and_segment)
        return found

    def watched(
        self, carry: _Carry, length: Time, y: State, input_at: Callable
    ) -> Watch:
        t, middle, before = carry.t, carry.t + length / 2, carry.watch.gaps
        if (
            self.kind.gaps_read_input or self.kind.command_gaps
        ):  # They jump between steps.
            before = self.gaps(carry.y, input_at(0.0), carry.state, t, middle)
        after = self.gaps(y, input_at(1.0), carry.state, t + length, middle)
        return (
            self.backend.store(carry.watch.after_step(before, after))
            if after
            else carry.watch
        )

    def cross(self, carry: _Carry, length: Time) -> tuple[State, Callable, Watch]:
        """The state after a step, the input at any share of it, and the watch."""
        felt, method, backend = self.actuator(carry), self.method, self.backend
        if isinstance(method, Adaptive):
            input_at = lambda share: felt(self.command(carry, length, share))
            longest = jnp.minimum(method.longest_step / length, 1.0)
            start = jnp.stack(join(carry.y))
            q, v = adaptive_solve(
                self.plant, start, length, input_at, method.tolerance, longest, backend
            )
            return split((q, v)), input_at, carry.watch
        shares = stage_times(method)
        commands = self.stage_commands(carry, length, shares)
        input_at = dict(zip(shares, map(felt, commands))).__getitem__
        y = fixed_step(self.plant, carry.y, length, input_at, method, backend)
        watch = self.watched(carry, length, y, input_at)
        if self.kind.saturates:
            near = near_a_limit(commands, *self.limits)
            near &= ~self.call(calls.avoids_kinks, carry.state)
            watch = watch.raised(near)
        return y, input_at, watch

    def recorded(self, carry: _Carry, end: Time, y: State, input_at: Callable) -> Any:
        if carry.record is None:
            return None
        row = lambda y, share: jnp.concatenate(join((*y, input_at(share))))
        # Output times that coincide all take the first step that starts at them.
        due = self.mesh.outputs[carry.step] > carry.outputs_taken
        slot = jnp.where(due, carry.outputs_taken, -1)
        record = carry.record.at[slot].set(row(carry.y, 0.0))
        return record.at[-2].set(jnp.where(end > carry.t, row(y, 1.0), record[-2]))

    def step(self, carry: _Carry) -> _Carry:
        mesh, i = self.mesh, carry.step
        if self.kind.measures:
            carry = carry._replace(state=self.measured(carry))
        end = edge = mesh.times[i + 1]
        if self.kind.switches:
            end = self.call(calls.next_switch, carry.state, carry.t, edge)
        y, input_at, watch = self.cross(carry, end - carry.t)
        record = self.recorded(carry, end, y, input_at)
        # A run's own switch cuts a step short; the rest of that step comes next.
        following = jnp.minimum(
            i + (end >= edge if self.kind.switches else 1), mesh.size - 1
        )
        taken = mesh.samples[i], mesh.outputs[i]
        return _Carry(
            self.backend.store(y), carry.state, following, end, *taken, watch, record
        )


def rollout(
    protocol: AbstractProtocol,
    member: Members,
    mesh: Mesh,
    method: str | Adaptive,
    backend: Backend,
    outputs: int = 0,
) -> Run:
    """Run one member. The state is carried as scalars, so that members vectorise."""
    transfer, kind, fixed = protocol.transfer, traits(protocol), isinstance(method, str)
    mesh, backend = (
        jax.tree.map(jnp.asarray, mesh),
        backend if fixed else backend.exact(),
    )
    plant, limits = split((member.plant(transfer.system), bounds(transfer, "input")))
    stepper = _Stepper(protocol, member, mesh, method, backend, kind, plant, limits)
    count = mesh.size if mesh.used is None else mesh.used
    # Each sample can set a run's own switches anew, and each of those takes a step.
    count += kind.switches * max(len(protocol.sample_times()), 1)
    step = lambda _, carry: stepper.step(carry)
    if mesh.used is None and fixed:
        # Recomputing a step in a gradient is faster than storing its stages, and smaller.
        step = jax.checkpoint(step, prevent_cse=False)
    end = lax.fori_loop(0, count, step, stepper.begin(outputs))
    kinked = end.watch.kinked | (fixed and kind.has_unwatched_kinks)
    return Run(
        jnp.stack(join(end.y)), kinked, None if end.record is None else end.record[:-1]
    )
