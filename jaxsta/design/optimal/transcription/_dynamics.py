"""The solver's controls are either the system's inputs, or else its accelerations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...._arrays import xp
from ....compiler._backend import Backend
from ....compiler._program import in_kernels
from ....compiler._scalars import join, split
from ....mechanics._equations import (
    Input,
    Time,
    inertia,
    mass_matrix,
    solve_mass,
)
from ....mechanics._plant import (
    AbstractPlant,
    Rate,
    State,
    delivered_by,
    plant_of,
    required_force,
)
from ....mechanics._scales import Scales, typical_input
from ....mechanics._transfer import (
    Transfer,
    at_moment,
    bounds,
    path_reads_input,
    path_values,
)
from ....mechanics.model._schedule import schedule_edges
from ....protocols._table import Path, Spline
from ....simulation.integration import fixed_step, rate_in_kernels
from ..._replay import Nodes, Table, Walk, from_the_start, path_through, replay_block
from ._controls import AbstractControls
from ._following import follow_block
from ._scaling import AMPLE


def _in_steps(
    plant: AbstractPlant,
    y: State,
    t: Time,
    length: Time,
    control_at: Callable,
    *how: Any,
) -> State:
    plant, steps = split(plant), how[0]

    def step(k: Any, y: State) -> State:
        within = lambda s: split(control_at((k + s) / steps))
        return fixed_step(
            plant, t + k * length / steps, y, length / steps, within, *how[1:]
        )

    if isinstance(steps, int) and steps == 1:
        return join(step(0, split(y)))
    return join(lax.fori_loop(0, steps, step, split(y)))


@dataclasses.dataclass(frozen=True)
class ForwardDynamics:
    """The controls are the inputs, and the motion is integrated."""

    # The class of the motion in the result.
    path_type = Path
    # A limit is put on the convex hulls of so many pieces of an interval.
    pieces = 3
    # Whether the inputs are worth expanding apart from the rest of an interval.
    is_expanded = False
    # Whether the system's own time scales decide the steps.
    is_integrated = True
    # The intervals that the compiled code takes at once.
    tile = 32
    # This scales the Levenberg-Marquardt damping: a long chain whips about under bold steps.
    damping = 1.0
    # This scales the margin by which a replayed input must keep from being clipped.
    clearance = 0.0

    def bounds(self, transfer: Transfer) -> tuple[Array, Array]:
        """Give the limits on the controls, in physical units."""
        return bounds(transfer, "input")

    def num_bounded(self, controls: AbstractControls) -> int:
        return controls.num_bounded()

    def scaling(
        self,
        controls: AbstractControls,
        transfer: Transfer,
        holding: Array,
        scales: Scales,
        used: Array,
    ) -> tuple:
        """Give the transfer to solve, the controls' span, those that hold the ends, and the
        range of the inputs.
        """
        needed = typical_input(
            lax.stop_gradient(transfer), *scales, lax.stop_gradient(holding[0])
        )
        transfer, span = controls.span(transfer, holding, needed, used)
        return transfer, span, holding, lax.stop_gradient(span[1] - span[0])

    def intervals(self, for_inputs: int, for_accelerations: int) -> int:
        return for_inputs

    def substeps(self, for_own_motion: int) -> int:
        return for_own_motion

    def swing(self, own_frequency: Any) -> Any:
        """Give the frequency at which the motion may swing within an interval."""
        return own_frequency

    def control(
        self, acceleration: Callable[[], Array], input: Callable[[], Array]
    ) -> Array:
        return input()

    def extent(self, span: Array, inputs: Array) -> Array:
        """Give the rows whose range is the inputs'."""
        return span

    def input(
        self, plant: AbstractPlant, backend: Backend, t: Time, y: State, control: Array
    ) -> Input:
        return control

    def rate(
        self, plant: AbstractPlant, backend: Backend, t: Time, y: State, control: Array
    ) -> Rate:
        """Give the rates. A state with no further ones has a drive that rests on the control."""
        y = y._replace(
            auxiliary=y.auxiliary or plant.initial_auxiliary(lambda: control)
        )
        return join(rate_in_kernels(*split((plant, t, y, control)), backend=backend))

    def under_input(
        self,
        plant: AbstractPlant,
        backend: Backend,
        t: Time,
        y: State,
        u: Input,
        *near: Array,
    ) -> Rate:
        """Give the rates under the input `u`. `near` is a control, and its input."""
        return self.rate(plant, backend, t, y, u)

    def path_values(
        self, transfer: Transfer, backend: Backend, t: Time, y: State, u: Input
    ) -> Array:
        u = delivered_by(plant_of(transfer.system), t, y, u)[0]
        return path_values(at_moment(transfer, time=t), *y.phase, u)

    def cross(
        self,
        plant: AbstractPlant,
        y: State,
        t: Time,
        length: Time,
        control_at: Callable,
        *how: Any,
    ) -> State:
        """Cross an interval. `how` is the number of steps, their method, and the back end."""
        if not len(edges := schedule_edges(plant.system)):
            return _in_steps(plant, y, t, length, control_at, *how)
        fractions = (jnp.clip(edges, t, t + length) - t) / jnp.where(
            length > 0, length, 1.0
        )
        fractions = jnp.pad(fractions, 1, constant_values=(0, 1))

        def piece(y: State, ends: tuple) -> tuple[State, None]:
            first, part = ends[0], ends[1] - ends[0]
            own = plant.at(segment=t + (first + part / 2) * length)
            within = lambda s: control_at(first + s * part)
            return _in_steps(
                own, y, t + first * length, part * length, within, *how
            ), None

        return lax.scan(piece, y, (fractions[:-1], fractions[1:]))[0]

    def for_few_points(self) -> "ForwardDynamics":
        """Give these dynamics as they are best compiled where they are seldom run."""
        return self

    def planned(self, motion: Array, times: Array, controls: Array) -> Array:
        """Give the states that a table is meant to pass, from the solver's `motion`."""
        return motion

    def replay_nodes(self, for_a_path: int, stages: int) -> int:
        return for_a_path

    def replay(
        self, table: Table, planned: Array, walk: Walk, backend: Backend, *system: Any
    ) -> tuple[Walk, Nodes]:
        """Run a block of a table. `system` is the inputs' limits, and the fastest rate."""
        return replay_block(table, walk, backend)

    def drift(self, nodes: Nodes) -> Any:
        """Give how far the replay has left the result's path, in q and in v."""
        return 0.0

    def course(
        self, start: State, times: Array, controls: Array, nodes: Nodes
    ) -> tuple[Array, Array, State]:
        """Give the row of each interval of the result's path, and its times and states."""
        return nodes.row, *from_the_start(start, times[-1], nodes)

    def piece(
        self, table: Table, times: Array, ends: State, backend: Backend
    ) -> Path | Spline:
        """Make the path of one interval, in a table's first row."""
        a = table.accelerations(jnp.int32(0), times, ends, backend)
        return Path(times, *ends.phase, a[None])

    def joined(
        self, times: Array, states: State, accelerations: Array
    ) -> Path | Spline:
        return Path(times, *states.phase, accelerations)

    def path(
        self, table: Table, controls: Array, nodes: Nodes, backend: Backend
    ) -> Path | Spline:
        return path_through(table, nodes, backend)

    def inputs_along(self, table: Table, controls: Array, path: Any) -> Array:
        return controls


@dataclasses.dataclass(frozen=True)
class InverseDynamics:
    """The controls are the accelerations, which ramp. The inputs follow, and are limited as the
    motion is. That suits a robot, whose inverse dynamics are far cheaper than the forward ones.
    """

    # Scalar code is several times as quick as the loops over the bodies, but long to compile.
    unrolled: bool = True

    path_type, pieces, is_expanded, tile = Spline, 1, True, 16
    is_integrated, damping, clearance = False, 0.0, 1.0

    def bounds(self, transfer: Transfer) -> tuple[Array, Array]:
        none = xp.full(transfer.num_inputs, xp.inf, transfer.start.dtype)
        return -none, none

    def num_bounded(self, controls: AbstractControls) -> int:
        return 0

    def scaling(
        self,
        controls: AbstractControls,
        transfer: Transfer,
        holding: Array,
        scales: Scales,
        used: Array,
    ) -> tuple:
        most = AMPLE * scales.length / scales.time**2
        forces = (
            2 * most * inertia(*lax.stop_gradient((transfer.system, transfer.start)))
        )
        return transfer, (span := jnp.stack([-most, most])), 0 * span, forces

    def intervals(self, for_inputs: int, for_accelerations: int) -> int:
        return for_accelerations

    def substeps(self, for_own_motion: int) -> int:
        return 1

    def swing(self, own_frequency: Any) -> Any:
        return 0.0

    def control(
        self, acceleration: Callable[[], Array], input: Callable[[], Array]
    ) -> Array:
        return acceleration()

    def extent(self, span: Array, inputs: Array) -> Array:
        return inputs

    def input(
        self, plant: AbstractPlant, backend: Backend, t: Time, y: State, control: Array
    ) -> Input:
        if not self.unrolled:
            return required_force(plant, t, y, control)
        arguments = split((plant, t, y, control))
        return join(in_kernels(*arguments, function=required_force, backend=backend))

    def rate(
        self, plant: AbstractPlant, backend: Backend, t: Time, y: State, control: Array
    ) -> Rate:
        return Rate(control)

    def under_input(
        self,
        plant: AbstractPlant,
        backend: Backend,
        t: Time,
        y: State,
        u: Input,
        *near: Array,
    ) -> Rate:
        control, own = near
        return Rate(control + solve_mass(mass_matrix(plant.system, *y.phase), u - own))

    def path_values(
        self, transfer: Transfer, backend: Backend, t: Time, y: State, u: Input
    ) -> Array:
        if not self.unrolled:
            return path_values(transfer, *y.phase, u)
        named = [split(u)] * path_reads_input(transfer)
        return join(
            in_kernels(
                transfer, *split(y.phase), *named, function=path_values, backend=backend
            )
        )

    def cross(
        self,
        plant: AbstractPlant,
        y: State,
        t: Time,
        length: Time,
        control_at: Callable,
        *how: Any,
    ) -> State:
        first, last = control_at(0), control_at(1.0)
        mean_v = y.velocity + length * (first / 3 + last / 6)
        return y.moved_to(
            y.position + length * mean_v, y.velocity + length * ((first + last) / 2)
        )

    def for_few_points(self) -> "InverseDynamics":
        return InverseDynamics(unrolled=False)

    def planned(self, motion: Array, times: Array, controls: Array) -> Array:
        path = Spline.of(motion[0], times, controls)
        return xp.stack([path.position, path.velocity], axis=1)

    def replay_nodes(self, for_a_path: int, stages: int) -> int:
        return stages

    def replay(
        self, table: Table, planned: Array, walk: Walk, backend: Backend, *system: Any
    ) -> tuple[Walk, Nodes]:
        return follow_block(table, planned, walk, *system)

    def drift(self, nodes: Nodes) -> Any:
        return xp.stack(nodes.state.phase).sum(axis=1)

    def course(
        self, start: State, times: Array, controls: Array, nodes: Nodes
    ) -> tuple[Array, Array, State]:
        path = Spline.of(xp.stack(start.phase), times, controls)
        return xp.arange(len(times) - 1), times, State(path.position, path.velocity)

    def piece(
        self, table: Table, times: Array, ends: State, backend: Backend
    ) -> Path | Spline:
        return Spline(times, *ends.phase, table.inputs[0])

    def joined(
        self, times: Array, states: State, accelerations: Array
    ) -> Path | Spline:
        a = xp.concatenate([accelerations[:1, 0], accelerations[:, 1]])
        return Spline(times, *states.phase, a)

    def path(
        self, table: Table, controls: Array, nodes: Nodes, backend: Backend
    ) -> Path | Spline:
        return Spline.of(jnp.stack(table.start.phase), table.times, controls)

    def inputs_along(self, table: Table, controls: Array, path: Any) -> Array:
        input = functools.partial(required_force, table.plant)
        return jax.vmap(input)(
            table.times, State(path.position, path.velocity), controls
        )


Dynamics: TypeAlias = ForwardDynamics | InverseDynamics
