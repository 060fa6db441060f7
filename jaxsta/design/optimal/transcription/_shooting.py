"""A task as a multiple-shooting problem, in scaled variables."""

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
from ....compiler._scalars import join, split
from ....mechanics._equations import applied_force
from ....mechanics._transfer import end_states
from ....simulation.integration import fixed_step
from ....solvers._dense import gauss_newton
from ....solvers._interior_point import Values
from ....solvers._riccati import YIELDING, Freedom
from ._expansion import expanded_force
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
from ._polynomial import local_powers
from ._task import Penalty, Task

# The factor by which one solve may stretch a duration, and one node's move an interval.
LONGEST, _LONGEST_HOLD, _LONGEST_RAMP = 100.0, 4.0, 2.5
# The shortest ramp, over the mean. It stands for a jump, and its rate keeps its digits.
_SHORTEST_RAMP = 1e-4
# A weak pull of the lengths towards 1, for when each is free on its own.
_EVENNESS = 1e-4
# A weak pull towards the holding inputs, which decides among equally good moves.
_CALM = 1e-5
# A kink is rounded off over this share of its indicator's range.
_ROUNDED = 0.05
# Of Tsit5 in a whole move, so that a small mesh lands as well as a large one.
_FEWEST_STEPS = 288
# For `minimise`. Polynomials have little hold on a quick mode, or on a derivative.
_LEAP = 0.3


def own_limit_count(task: Task) -> int:
    """How many of an interval's inequalities come before those on the motion."""
    inputs = task.transfer.num_inputs
    if task.form.bounds_shares:
        return 2 * inputs * (1 + task.may_open_ends) + 2
    sides = sum(x is not None for x in task.transfer.limits._given("input"))
    return 2 + len(SAMPLES) * sides * inputs


def _series(powers: list[Array], s: Any) -> Array:
    return functools.reduce(lambda total, x: x + s * total, reversed(powers))


class _Interval(NamedTuple):
    """The layout of one interval."""

    number: Int[Array, ""]
    mesh: Float[Array, ""]
    sides: Float[Array, " kinks"]
    margin: Float[Array, ""]
    # As `local_powers` gives them, for polynomial inputs.
    powers: Float[Array, "powers basis"] | None


class Shooting(eqx.Module):
    """Each row of z is an interval: its inputs' shares, its length, and its first state.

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
    def leap(self) -> float:
        return _LEAP if self.task.form.degree else 0.0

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
        own = row[self.task.own_inputs + 1 :]
        return self.task.end_state(0) + own * self._state_unit

    def _handed_on(self, row: Array) -> Array:
        """What the state at an interval's end holds of the inputs."""
        if self.task.form.degree:
            return self.task.shares(self._physical(row))
        return row[: self.task.own_inputs]

    def _inputs(self, row: Array, stage: _Interval) -> list[Array]:
        """The solver's inputs, by powers of the share of the interval."""
        task, state = self.task, self._physical(row)
        if stage.powers is not None:
            polynomial = task.polynomial(task.shares(state))
            # About the first holding input, which may be far larger than the changes.
            origin = polynomial.holding[:1]
            weights = jnp.concatenate([polynomial.holding - origin, polynomial.terms])
            return list((stage.powers @ weights).at[:1].add(origin))
        last = task.input(row[: task.own_inputs])
        if not task.form.ramps:
            return [last]
        first = task.input(task.shares(state))
        return [first, last - first]

    def rows(self, plan: Plan) -> tuple[Array, Array]:
        """A plan's variables and multipliers."""
        states = jax.vmap(self._scaled)(plan.states[:-1])
        states = states.at[0].multiply(self.task.is_open(0))
        lengths = jnp.diff(plan.times) / self._step / self.layout.mesh
        unit = self._state_unit * self.stages / self.units.cost
        return jnp.column_stack([plan.shares, lengths, states]), plan.costates * unit[
            None
        ]

    def plan(self, z: Array, y: Array) -> Plan:
        task, m = self.task, self.task.own_inputs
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

    def _input_limits(self, share: Array, applies: Array) -> Array:
        task = self.task
        limits = jnp.stack(task.bounds)
        finite = jnp.isfinite(limits)
        low, high = jax.vmap(task.share)(jnp.where(finite, limits, 0.0))
        # A far limit is scaled by its distance.
        over = jnp.stack([low - share, share - high])
        over /= lax.stop_gradient(jnp.maximum(jnp.abs(jnp.stack([1 - low, high])), 1))
        return jnp.where(finite & applies, over, -1.0).ravel()

    def _own_limits(self, row: Array, place: Place) -> list[Array]:
        """On the interval's inputs and its length."""
        task, layout, m = self.task, self.layout, self.task.own_inputs
        pinned = place.last & task.held[1] & task.form.continuous
        found = []
        if task.form.bounds_shares:
            found.append(self._input_limits(row[:m], layout.free_inputs & ~pinned))
        if task.may_open_ends and task.form.bounds_shares:
            first = task.shares(self._physical(row))
            found.append(self._input_limits(first, place.first & task.is_open(0).any()))
        longest = _LONGEST_RAMP if task.form.ramps else _LONGEST_HOLD
        longest = jnp.where(layout.free_nodes, longest, LONGEST)
        shortest = _SHORTEST_RAMP if task.form.ramps else 0.0
        return [*found, jnp.stack([shortest - row[m], row[m] / longest - 1])]

    def _sides_kept(self, at: Points, stage: _Interval, place: Place) -> Array:
        """That the interval stays on its side of each kink."""
        indicators = hull(jax.vmap(self.task.request.indicators)(*at[:3]), 1)
        over = -indicators * (stage.sides / self.units.indicators)[None] - LEEWAY
        # An end may lie on a kink of the motion, and a limit there would fight it.
        at_an_end = jnp.array([place.first, False, False, place.last])
        pinned = at_an_end[:, None] & of_the_motion(self.task.form.kinks)[None]
        return jnp.where(pinned | (stage.sides[None] == 0), -1.0, over).ravel()

    def _cost(self, row: Array, place: Place, at: Points, sides: dict) -> Array:
        task, layout, m = self.task, self.layout, self.task.own_inputs
        rate = 1.0
        if not task.only_time:
            running = lambda q, v, u: task.request.running_cost(q, v, u, sides)
            rate = jnp.sum(QUADRATURE * jax.vmap(running)(*at[:3]))
            rate *= self.units.scales.time / self.units.cost
        if self.precise and task.form.degree:
            rate += _CALM * jnp.sum(self._handed_on(row) ** 2)
        elif self.precise:
            calm = lax.stop_gradient(task.share(task.holding.mean(axis=0)))
            stir = (row[:m] - calm) / self.units.shares
            rate += _CALM * layout.free_inputs * jnp.sum(stir**2)
        return rate * place.length + _EVENNESS * layout.free_nodes * (row[m] - 1) ** 2

    def _stage(
        self,
        row: Array,
        stage: _Interval,
        method: str,
        steps: Any,
        for_model: bool = False,
    ) -> tuple[Array, ...]:
        """An interval's cost, end state and inequalities."""
        task, backend, m = self.task, self.backend, self.task.own_inputs
        is_first, is_last = stage.number == 0, stage.number == self.stages - 1
        place = Place(is_first, is_last, row[m] * stage.mesh, stage.margin)
        state, length = self._physical(row), place.length * self._step
        powers = self._inputs(row, stage)
        slopes = [k * x for k, x in enumerate(powers)][1:] or [0 * powers[0]]
        input_at = functools.partial(_series, powers)
        u0, u1 = powers[0], input_at(1.0)
        sides = by_role(task.form.kinks, stage.sides, _ROUNDED * self.units.indicators)
        plant = task.plant(sides)

        def cross(plant: Any, y: Array) -> Array:
            if task.form.prescribed:
                mean_v = y[1] + length * (u0 / 3 + u1 / 6)
                return y + length * jnp.stack([mean_v, (u0 + u1) / 2])
            plant = split(plant)

            def step(k: Any, y: tuple) -> tuple:
                within = lambda s: split(input_at((k + s) / steps))
                return fixed_step(plant, y, length / steps, within, method, backend)

            if isinstance(steps, int) and steps == 1:
                return jnp.stack(join(step(0, split((*y,)))))
            return jnp.stack(join(lax.fori_loop(0, steps, step, split((*y,)))))

        motion = task.with_derivatives(cross, plant, task.motion(state))
        (q0, v0), (q1, v1) = task.motion(state)[0], motion[0]
        rate = functools.partial(task.accelerated, plant, backend)
        applied = functools.partial(task.applied, plant, backend)
        if for_model and task.form.prescribed:
            sizes = self.units.scales.state
            applied = functools.partial(expanded_force, plant, backend, sizes)
        at = Points.of(
            applied,
            hermite_samples(length, q0, v0, q1, v1),
            hermite_samples(length, v0, rate(q0, v0, u0), v1, rate(q1, v1, u1)),
            jnp.stack([input_at(s) for s in SAMPLES]),
            jnp.stack([_series(slopes, s) / length for s in SAMPLES]),
        )
        if not task.only_time or "path" in task.quantities:
            # A norm of the speed has no derivatives within rounding of rest.
            final = jnp.where(is_last, end_states(task.transfer)[1, 1], at.v[-1])
            at = at._replace(v=jnp.concatenate([at.v[:-1], final[None]]))
        pieces = 3 if self.precise and not task.form.prescribed else 1
        limits = self._own_limits(row, place)
        limits += motion_limits(task, plant, at, place, pieces, backend)
        if task.form.kinks and self.precise:
            limits.append(self._sides_kept(at, stage, place))
        end = self._scaled(task.state(motion, self._handed_on(row), state[-1] + length))
        if task.may_open_ends:
            end = jnp.where(is_last & task.is_open(1), self._target(), end)
        return self._cost(row, place, at, sides), end, jnp.concatenate(limits)

    def _forces(self, unit: Array, row: Array, stage: _Interval) -> Array:
        """At an interval's start, and at the target if it ends there."""
        task, powers = self.task, self._inputs(row, stage)
        force = lambda q, u: applied_force(task.transfer.system, q, u) * unit
        first = force(task.motion(self._physical(row))[0, 0], powers[0])
        last = force(task.transfer.target, _series(powers, 1.0))
        return jnp.append(first, (stage.number == self.stages - 1) * last)

    def _force_slopes(self, unit: Array, z: Array) -> Array:
        """At each row, and under the holding inputs too, as a force has none at its peak."""
        task, each = self.task, self._each_stage()
        slopes = jax.vmap(jax.jacfwd(functools.partial(self._forces, unit)))
        own = task.share(task.holding[int(task.form.ramps)])[: task.own_inputs]
        held = jnp.zeros_like(z).at[:, : len(own)].set(own)
        return jnp.concatenate([slopes(z, each), slopes(held, each)], axis=1)

    def _target(self) -> Array:
        return self._scaled(self.task.end_state(1))

    def _each_stage(self) -> _Interval:
        layout, degree = self.layout, self.task.form.degree
        powers = jnp.asarray(local_powers(self.stages, degree)) if degree else None
        return _Interval(
            jnp.arange(self.stages), layout.mesh, layout.sides, layout.margins, powers
        )

    def _rough_stage(
        self, row: Array, stage: _Interval, for_model: bool = False
    ) -> tuple:
        return self._stage(row, stage, "rk4", self.substeps, for_model)

    def _assemble(self, function: Callable, z: Array) -> Values:
        cost, ends, limits = jax.vmap(function)(z, self._each_stage())
        nodes = jnp.concatenate([z[1:, -ends.shape[1] :], self._target()[None]])
        shares = self.task.shares(self._physical(z[0]))
        penalty = penalty_value(self.task, shares, backend=self.backend)
        return Values(
            cost.sum() + penalty * self.stages / self.units.cost, ends - nodes, limits
        )

    def _penalty_model(self, penalty: Penalty, row: Array) -> tuple[Array, Array]:
        """The penalty's gradient and Hessian in the first row."""
        task, unit = self.task, self.stages / self.units.cost
        shares = self._handed_on(row)
        outputs = lambda x: penalty.outputs(task.polynomial(x), self.backend)
        slope, bend = lax.cond(
            penalty.weight > 0,
            lambda: gauss_newton(outputs, penalty.loss, shares),
            lambda: (jnp.zeros_like(shares), jnp.zeros(2 * shares.shape)),
        )
        picks = jax.jacfwd(self._handed_on)(row)
        return unit * slope @ picks, unit * picks.T @ bend @ picks

    @compiled()  # So that it is traced once, though its shapes are asked for first.
    def values(self, z: Array) -> Values:
        # Values come from finer steps than derivatives do. Newton's method tolerates
        # that, and an optimiser cannot exploit an error that it never sees.
        fine = max(3, _FEWEST_STEPS // self.stages)
        method, steps = ("tsit5", fine) if self.precise else ("rk4", 2)
        steps *= self.substeps * self.layout.fineness
        return self._assemble(lambda row, at: self._stage(row, at, method, steps), z)

    def rough_values(self, z: Array) -> Values:
        return self._assemble(self._rough_stage, z)

    def value(self, values: Values) -> Float[Array, ""]:
        """The objective in the task's units."""
        return values.objective * self.units.cost / self.stages

    def model(self, z: Array, y: Array, weights: Array) -> ShootingModel:
        def first_order(
            row: Array, stage: _Interval, y: Array, weights: Array
        ) -> tuple:
            values, pull_back = jax.vjp(
                lambda x: self._rough_stage(x, stage, True), row
            )
            return values, pull_back((jnp.ones(()), y, weights))[0]

        def along(direction: Array) -> tuple:
            everywhere = lambda z: jax.vmap(first_order)(
                z, self._each_stage(), y, weights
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
            slope, bend = self._penalty_model(task.request.penalty, z[0])
            gradient, cost = gradient.at[0].add(slope), cost.at[0].add(slope)
            hessian = hessian.at[0].add(bend)
        free_inputs = jnp.broadcast_to(
            layout.free_inputs, (self.stages, task.own_inputs)
        )
        free = jnp.column_stack([free_inputs, layout.begins_arc])
        freedom = Freedom(free, task.is_open(0) if task.may_open_ends else None)
        yields = None
        if task.form.insensitive and not task.form.degree:
            derivatives = jnp.ones(task.motion_shape).at[0].set(0.0)
            yields = task.state(YIELDING * derivatives, 0.0, 0.0)
        forces = (
            None if task.per_force is None else self._force_slopes(task.per_force, z)
        )
        return ShootingModel(
            gradient, hessian, cost, ends, limits, freedom, yields, forces
        )
