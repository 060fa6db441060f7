"""This module states a task as a multiple-shooting problem, in scaled variables."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ....compiler._backend import Backend
from ....compiler._cache import compiled
from ....mechanics._equations import Phase, applied_force
from ....mechanics._plant import AbstractPlant, State
from ....mechanics._transfer import end_states
from ....solvers._dense import gauss_newton
from ....solvers._interior_point import Values
from ....solvers._riccati import ADAPTIVE_REGULARISATION, Freedom
from ._inequalities import (
    LEEWAY,
    QUADRATURE,
    SAMPLES,
    Place,
    Points,
    hermite_samples,
    hull,
    motion_limits,
)
from ._kinks import by_role, of_the_motion
from ._layout import Layout, Units, penalty_value
from ._model import ShootingModel
from ._plan import Plan
from ._task import Penalty, Task

# One solve may stretch a duration by this factor.
LONGEST = 100.0
# A weak pull of the lengths towards 1, for when each is free on its own.
_EVENNESS = 1e-4
# A weak pull towards the holding inputs, which decides among equally good moves.
_CALM = 1e-5
# A kink is rounded off over this fraction of its indicator's range.
_ROUNDED = 0.05
# Of Tsit5 in a whole move, so that a small mesh lands as well as a large one.
_FEWEST_STEPS = 288


def own_limit_count(task: Task) -> int:
    """Count an interval's inequalities that come before those on the motion."""
    sides = sum(x is not None for x in task.transfer.limits._given("input"))
    sampled = len(SAMPLES) * sides * ("input" in task.quantities)
    return 2 + (2 * task.request.num_bounded + sampled) * task.transfer.num_inputs


def _series(powers: list[Array], s: Any) -> Array:
    return functools.reduce(lambda total, x: x + s * total, reversed(powers))


class _Interval(NamedTuple):
    """This is the layout of one interval."""

    number: Int[Array, ""]
    mesh: Float[Array, ""]
    sides: Float[Array, " kinks"]
    margin: Float[Array, ""]
    # For the parametrisation's `powers`.
    basis: Array | None


class Shooting(eqx.Module):
    """Each row of z is an interval: its controls, its length, and its first state.

    A length of 1 is the time scale over the number of intervals. The objective is the
    task's, in units in which an interval costs about 1.
    """

    task: Task
    units: Units
    layout: Layout
    substeps: int = eqx.field(static=True)
    precise: bool = eqx.field(static=True)
    backend: Backend = eqx.field(static=True)

    @property
    def stages(self) -> int:
        return len(self.layout.begins_arc)

    @property
    def _step(self) -> Float[Array, ""]:
        return self.units.scales.time / self.stages

    @property
    def _state_unit(self) -> Float[Array, " states"]:
        return self.task.state_unit(self.units.scales)

    def given(self, task: Task) -> "Shooting":
        return eqx.tree_at(lambda x: x.task, self, task)

    def _scaled(self, state: Array) -> Array:
        return (state - self.task.end_state(0)) / self._state_unit

    def _physical(self, row: Array) -> Array:
        own = row[self.task.num_controls + 1 :]
        return self.task.end_state(0) + own * self._state_unit

    def _variables(self, row: Array) -> tuple[Array, Array]:
        """Give an interval's controls, and what the one before has handed on."""
        return row[: self.task.num_controls], self.task.carried(self._physical(row))

    def _handed_on(self, row: Array) -> Array:
        return self.task.controls.handed_on(*self._variables(row))

    def _powers(self, row: Array, stage: _Interval) -> list[Array]:
        return self.task.controls.powers(self.task, *self._variables(row), stage.basis)

    def rows(self, plan: Plan) -> tuple[Array, Array]:
        """Return a plan's variables and multipliers."""
        states = jax.vmap(self._scaled)(plan.states[:-1])
        states = states.at[0].multiply(self.task.is_open(0))
        lengths = jnp.diff(plan.times) / self._step / self.layout.mesh
        unit = self._state_unit * self.stages / self.units.cost
        return jnp.column_stack([plan.controls, lengths, states]), plan.costates * unit[
            None
        ]

    def plan(self, z: Array, y: Array) -> Plan:
        task, m = self.task, self.task.num_controls
        last = jnp.where(
            task.is_open(1),
            task.state(0.0, self._handed_on(z[-1]), 0.0),
            task.end_state(1),
        )
        times = jnp.append(0.0, jnp.cumsum(z[:, m] * self.layout.mesh)) * self._step
        if task.request.duration is not None:  # To the last bit.
            times = times.at[-1].set(task.request.duration)
        return Plan(
            times,
            z[:, :m],
            jnp.concatenate([jax.vmap(self._physical)(z), last[None]]),
            y * (self.units.cost / self.stages / self._state_unit)[None],
            self.layout.begins_arc,
        )

    def _input_limits(self, control: Array, applies: Array) -> Array:
        task = self.task
        limits = jnp.stack(task.bounds)
        finite = jnp.isfinite(limits)
        low, high = jax.vmap(task.normalised)(jnp.where(finite, limits, 0.0))
        # A far limit is scaled by its distance.
        over = jnp.stack([low - control, control - high])
        over /= lax.stop_gradient(jnp.maximum(jnp.abs(jnp.stack([1 - low, high])), 1))
        return jnp.where(finite & applies, over, -1.0).ravel()

    def _own_limits(self, row: Array, place: Place) -> list[Array]:
        """Bound the interval's controls, those at the start of the move, and its length."""
        task, layout, length = self.task, self.layout, row[self.task.num_controls]
        pinned = place.last & task.controls.is_pinned(task, 1)
        applies = layout.free_inputs & ~pinned, place.first & task.is_open(0).any()
        bounded = list(zip(self._variables(row), applies))[: task.request.num_bounded]
        shortest, longest = task.controls.lengths
        longest = jnp.where(layout.free_nodes, longest, LONGEST)
        return [
            *(self._input_limits(*x) for x in bounded),
            jnp.stack([shortest - length, length / longest - 1]),
        ]

    def _sides_kept(self, at: Points, stage: _Interval, place: Place) -> Array:
        """Require that the interval stays on its side of each kink."""
        indicators = hull(jax.vmap(self.task.request.indicators)(*at.y.phase, at.u), 1)
        over = -indicators * (stage.sides / self.units.indicators)[None] - LEEWAY
        # An end may lie on a kink of the motion, and a limit there would fight it.
        at_an_end = jnp.array([place.first, False, False, place.last])
        pinned = at_an_end[:, None] & of_the_motion(self.task.request.kinks)[None]
        return jnp.where(pinned | (stage.sides[None] == 0), -1.0, over).ravel()

    def _cost(self, row: Array, place: Place, at: Points, sides: dict) -> Array:
        task, layout, m = self.task, self.layout, self.task.num_controls
        rate = 1.0
        if not task.only_time:
            running = lambda q, v, u: task.request.running_cost(q, v, u, sides)
            rate = jnp.sum(QUADRATURE * jax.vmap(running)(*at.y.phase, at.u))
            rate *= self.units.scales.time / self.units.cost
        if self.precise:
            deviation = task.controls.deviation(
                task, *self._variables(row), self.units.controls
            )
            rate += _CALM * layout.free_inputs * jnp.sum(deviation**2)
        return rate * place.length + _EVENNESS * layout.free_nodes * (row[m] - 1) ** 2

    def _shoot(
        self,
        row: Array,
        stage: _Interval,
        place: Place,
        plant: AbstractPlant,
        input: Callable,
        *how: Any,
    ) -> tuple[Array, Points]:
        """Cross an interval. Give its scaled end state, and samples of the motion within it."""
        task, dynamics, state = self.task, self.task.dynamics, self._physical(row)
        t = task.time(state)
        length = place.length * self._step
        powers = self._powers(row, stage)
        slopes = [k * x for k, x in enumerate(powers)][1:] or [0 * powers[0]]
        control_at = functools.partial(_series, powers)

        def cross(plant: AbstractPlant, y: Phase) -> Phase:
            end = dynamics.cross(
                plant, t, State(*y), length, control_at, *how, self.backend
            )
            return jnp.stack(end.phase)

        motion = task.with_derivatives(cross, plant, task.motion(state))
        first, last = State(*task.motion(state)[0]), State(*motion[0])
        a0 = dynamics.acceleration(plant, self.backend, t, first, powers[0])
        a1 = dynamics.acceleration(
            plant, self.backend, t + length, last, control_at(1.0)
        )
        (q0, v0), (q1, v1) = first.phase, last.phase
        at = Points.of(
            functools.partial(input, plant, self.backend),
            t + length * SAMPLES,
            State(
                hermite_samples(length, q0, v0, q1, v1),
                hermite_samples(length, v0, a0, v1, a1),
            ),
            jnp.stack([control_at(s) for s in SAMPLES]),
            jnp.stack([_series(slopes, s) / length for s in SAMPLES]),
        )
        return self._scaled(
            task.state(motion, self._handed_on(row), state[-1] + length)
        ), at

    def _stage(
        self, row: Array, stage: _Interval, input: Callable, *how: Any
    ) -> tuple[Array, ...]:
        """Give an interval's cost, end state and inequalities. `how` is the steps and
        their method.
        """
        task, is_last = self.task, stage.number == self.stages - 1
        place = Place(
            stage.number == 0,
            is_last,
            row[task.num_controls] * stage.mesh,
            stage.margin,
        )
        sides = by_role(
            task.request.kinks, stage.sides, _ROUNDED * self.units.indicators
        )
        end, at = self._shoot(
            row, stage, place, plant := task.plant(sides), input, *how
        )
        if not task.only_time or "path" in task.quantities:
            # A norm of the speed has no derivatives within rounding of rest.
            q, v = at.y.phase
            final = jnp.where(is_last, end_states(task.transfer)[1, 1], v[-1])
            at = at._replace(y=at.y.moved_to(q, jnp.concatenate([v[:-1], final[None]])))
        pieces = task.dynamics.pieces if self.precise else 1
        limits = self._own_limits(row, place) + motion_limits(
            task, plant, at, place, pieces, self.backend
        )
        if task.request.kinks and self.precise:
            limits.append(self._sides_kept(at, stage, place))
        if task.controls.may_open_ends(task.transfer):
            end = jnp.where(is_last & task.is_open(1), self._target(), end)
        return self._cost(row, place, at, sides), end, jnp.concatenate(limits)

    def _forces(self, unit: Array, row: Array, stage: _Interval) -> Array:
        """Return the forces at an interval's start, and at the target if it ends there."""
        task, powers = self.task, self._powers(row, stage)
        force = lambda q, u: applied_force(task.transfer.system, q, u) * unit
        first = force(task.motion(self._physical(row))[0, 0], powers[0])
        last = force(task.transfer.target, _series(powers, 1.0))
        return jnp.append(first, (stage.number == self.stages - 1) * last)

    def _force_slopes(self, unit: Array, z: Array) -> Array:
        """Return the forces' slopes at each row, and under the holding inputs too, as a force has
        none at its peak.
        """
        task, each = self.task, self._each_stage()
        slopes = jax.vmap(jax.jacfwd(functools.partial(self._forces, unit)))
        own = task.controls.at_rest(task)
        held = jnp.zeros_like(z).at[:, : len(own)].set(own)
        return jnp.concatenate([slopes(z, each), slopes(held, each)], axis=1)

    def _target(self) -> Array:
        return self._scaled(self.task.end_state(1))

    def _each_stage(self) -> _Interval:
        layout, bases = self.layout, self.task.controls.bases(self.stages)
        return _Interval(
            jnp.arange(self.stages), layout.mesh, layout.sides, layout.margins, bases
        )

    def _assemble(self, z: Array, *how: Any) -> Values:
        one = lambda row, stage: self._stage(row, stage, self.task.dynamics.input, *how)
        cost, ends, limits = jax.vmap(one)(z, self._each_stage())
        nodes = jnp.concatenate([z[1:, -ends.shape[1] :], self._target()[None]])
        penalty = penalty_value(
            self.task, self._variables(z[0])[1], backend=self.backend
        )
        return Values(
            cost.sum() + penalty * self.stages / self.units.cost, ends - nodes, limits
        )

    def _penalty_model(self, penalty: Penalty, row: Array) -> tuple[Array, Array]:
        """Return the penalty's gradient and Hessian in the first row."""
        task, unit = self.task, self.stages / self.units.cost
        carried = self._handed_on(row)
        outputs = lambda x: penalty.outputs(
            task.controls.polynomial(task, x), self.backend
        )
        slope, curvature = lax.cond(
            penalty.weight > 0,
            lambda: gauss_newton(outputs, penalty.loss, carried),
            lambda: (jnp.zeros_like(carried), jnp.zeros(2 * carried.shape)),
        )
        picks = jax.jacfwd(self._handed_on)(row)
        return unit * slope @ picks, unit * picks.T @ curvature @ picks

    @compiled()  # So that it is traced once, though its shapes are asked for first.
    def values(self, z: Array) -> Values:
        # Values come from finer steps than derivatives do. Newton's method tolerates
        # that, and an optimiser cannot exploit an error that it never sees.
        fine = max(3, _FEWEST_STEPS // self.stages)
        method, steps = ("tsit5", fine) if self.precise else ("rk4", 2)
        steps *= self.substeps * self.layout.fineness
        return self._assemble(z, steps, method)

    def rough_values(self, z: Array) -> Values:
        return self._assemble(z, self.substeps, "rk4")

    def value(self, values: Values) -> Float[Array, ""]:
        """Return the objective in the task's units."""
        return values.objective * self.units.cost / self.stages

    def model(self, z: Array, y: Array, multipliers: Array) -> ShootingModel:
        input = functools.partial(
            self.task.dynamics.expanded_input, self.units.scales.state
        )

        def first_order(
            row: Array, stage: _Interval, y: Array, multipliers: Array
        ) -> tuple:
            values, pull_back = jax.vjp(
                lambda x: self._stage(x, stage, input, self.substeps, "rk4"), row
            )
            return values, pull_back((jnp.ones(()), y, multipliers))[0]

        def along(direction: Array) -> tuple:
            everywhere = lambda z: jax.vmap(first_order)(
                z, self._each_stage(), y, multipliers
            )
            (_, gradient), rates = jax.jvp(
                everywhere, (z,), (jnp.broadcast_to(direction, z.shape),)
            )
            return gradient, rates

        # Directions go outermost, so that the intervals stay on the contiguous axis.
        gradient, rates = jax.vmap(along, out_axes=(None, -1))(jnp.eye(z.shape[1]))
        (cost, ends, limits), hessian = rates
        gradient = gradient.at[1:, -y.shape[1] :].add(-y[:-1])
        task, layout = self.task, self.layout
        if task.request.penalty is not None:
            slope, curvature = self._penalty_model(task.request.penalty, z[0])
            gradient, cost = gradient.at[0].add(slope), cost.at[0].add(slope)
            hessian = hessian.at[0].add(curvature)
        free_inputs = jnp.broadcast_to(
            layout.free_inputs, (self.stages, task.num_controls)
        )
        free = jnp.column_stack([free_inputs, layout.begins_arc])
        may_open = task.controls.may_open_ends(task.transfer)
        freedom = Freedom(free, task.is_open(0) if may_open else None)
        redundant = None
        if task.request.insensitive and task.num_controls:
            derivatives = jnp.ones(task.motion_shape).at[0].set(0.0)
            redundant = task.state(ADAPTIVE_REGULARISATION * derivatives, 0.0, 0.0)
        forces = (
            None if task.per_force is None else self._force_slopes(task.per_force, z)
        )
        return ShootingModel(
            gradient, hessian, cost, ends, limits, freedom, redundant, forces
        )
