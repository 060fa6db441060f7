"""This module states one interval of the multiple-shooting problem: its cost, its defect and its
inequalities. It is all that the iteration needs of the model.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ....compiler._backend import Backend
from ....mechanics._equations import Phase, applied_force
from ....mechanics._plant import AbstractPlant, State
from ....solvers._interior_point import Values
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
from ._layout import Units
from ._task import Task
from ._walls import Walls

# One solve may stretch a duration by this factor.
LONGEST = 100.0
# A weak pull of the lengths towards 1, for when each is free on its own.
_EVENNESS = 1e-4
# Four samples show a limit over this many radians of a swing.
_RESOLVED = 1.5
# A stiff pull of a node towards the middle of its wall.
_PINNED = 1e5
# A kink is rounded off over this fraction of its indicator's range.
_ROUNDED = 0.05


class Common(NamedTuple):
    """This is what all the intervals of one solve share."""

    units: Units
    # The mean length of an interval.
    step: Float[Array, ""]
    # What is 0 in the scaled state, and the scaled state at the target.
    origin: Float[Array, " states"]
    target: Float[Array, " states"]
    free_inputs: Bool[Array, ""]
    free_nodes: Bool[Array, ""]
    # The weight of a pull towards the holding inputs.
    calm: Float[Array, ""]
    # The weight of the duration, where nothing else may keep it from growing.
    haste: Float[Array, ""]
    # Of Tsit5, for the values.
    steps: Int[Array, ""]


class Row(NamedTuple):
    """This is the layout of one interval."""

    first: Bool[Array, ""]
    last: Bool[Array, ""]
    mesh: Float[Array, ""]
    sides: Float[Array, " kinks"]
    margin: Float[Array, ""]
    wall: Walls
    # For the parametrisation's `powers`.
    basis: Array | None


def own_limit_count(task: Task) -> int:
    """Count an interval's inequalities that come before those on the motion."""
    sides = sum(x is not None for x in task.transfer.limits._given("input"))
    sampled = len(SAMPLES) * sides * ("input" in task.quantities)
    return 2 + (2 * task.request.num_bounded + sampled) * task.num_inputs


def _series(powers: list[Array], s: Any) -> Array:
    return functools.reduce(lambda total, x: x + s * total, reversed(powers))


@dataclasses.dataclass(frozen=True)
class Interval:
    """Its variables `z` are its controls, its length and its first state, all scaled."""

    task: Task
    common: Common
    row: Row
    z: Array
    # The number of steps, and their method.
    stepping: tuple[Any, str]
    backend: Backend

    @functools.cached_property
    def _parts(self) -> list[Array]:
        m = self.task.num_controls
        return jnp.split(self.z, [m, m + 1])

    @functools.cached_property
    def state(self) -> Array:
        return self.common.origin + self._parts[2] * self.common.units.state

    @functools.cached_property
    def variables(self) -> tuple[Array, Array]:
        """Give the controls, and what the interval before has handed on."""
        return self._parts[0] * self.common.units.controls, self.task.carried(
            self.state
        )

    @functools.cached_property
    def stretch(self) -> Float[Array, ""]:
        return self._parts[1].reshape(())

    @functools.cached_property
    def place(self) -> Place:
        row = self.row
        return Place(row.first, row.last, self.stretch * row.mesh, row.margin)

    @functools.cached_property
    def powers(self) -> list[Array]:
        return self.task.controls.powers(self.task, *self.variables, self.row.basis)

    def _input_limits(self, control: Array, applies: Array) -> Array:
        limits = self.task.bounds
        finite = jnp.isfinite(limits)
        edges = self.task.normalised(jnp.where(finite, limits, 0.0))
        # A far limit is scaled by its distance.
        size = jnp.maximum(jnp.abs(edges - np.array([[1.0], [0.0]])), 1)
        slope = np.array([[-1.0], [1.0]]) / lax.stop_gradient(size)
        return jnp.where(
            finite & applies, (control[None] - edges) * slope, -1.0
        ).ravel()

    def _own_limits(self) -> list[Array]:
        """Bound the interval's controls, those at the start of the move, and its length."""
        task, common, row = self.task, self.common, self.row
        pinned = row.last & task.controls.is_pinned(task, 1)
        applies = common.free_inputs & ~pinned, row.first & task.is_open(0).any()
        bounded = list(zip(self.variables, applies))[: task.request.num_bounded]
        shortest, longest = task.controls.lengths
        if task.quantities:
            radians = task.dynamics.swing(task.frequency) * common.step * row.mesh
            longest = jnp.clip(_RESOLVED / lax.stop_gradient(radians), 1.25, longest)
        longest = jnp.where(common.free_nodes, longest, LONGEST)
        lengths = [shortest - self._parts[1], self._parts[1] / longest - 1]
        return [*(self._input_limits(*x) for x in bounded), *lengths]

    def _sides_kept(self, at: Points) -> Array:
        """Require that the interval stays on its side of each kink."""
        request, row = self.task.request, self.row
        indicators = hull(jax.vmap(request.indicators)(*at.y.phase, at.u, at.t), 1)
        over = -indicators * (row.sides / self.common.units.indicators)[None] - LEEWAY
        # An end may lie on a kink of the motion, and a limit there would fight it.
        at_an_end = jnp.array([row.first, False, False, row.last])
        pinned = at_an_end[:, None] & of_the_motion(request.kinks)[None]
        return jnp.where(pinned | (row.sides[None] == 0), -1.0, over).ravel()

    def _cost(self, at: Points | None) -> Array:
        task, common, units = self.task, self.common, self.common.units
        rate = 1.0
        if at is not None and not task.only_time:
            running = functools.partial(task.request.running_cost, sides=self.sides)
            rate = jnp.sum(QUADRATURE * jax.vmap(running)(*at.y.phase, at.u, at.t))
            rate *= units.time / units.cost
        deviation = task.controls.deviation(task, *self.variables, units.controls)
        rate += common.calm * jnp.sum(deviation**2) + common.haste
        pulls = _EVENNESS * common.free_nodes * (self.stretch - 1) ** 2
        if "path" in task.quantities:
            pulls += _PINNED * self.row.wall.distance(task.motion(self.state)[0]) ** 2
        return rate * self.place.length + pulls

    @functools.cached_property
    def sides(self) -> dict:
        widths = _ROUNDED * self.common.units.indicators
        return by_role(self.task.request.kinks, self.row.sides, widths)

    @functools.cached_property
    def plant(self) -> AbstractPlant:
        return self.task.plant(self.sides)

    @functools.cached_property
    def length(self) -> Float[Array, ""]:
        return self.place.length * self.common.step

    @functools.cached_property
    def end(
        self,
    ) -> tuple[Float[Array, "1+directions 2 coordinates"], dict[str, Array]]:
        """Give the motion at the interval's end, and the plant's further states."""
        task = self.task
        span = (
            task.time(self.state),
            self.length,
            functools.partial(_series, self.powers),
        )

        def cross(plant: AbstractPlant, y: Phase) -> tuple[Phase, dict]:
            start = State(y[0], y[1], task.auxiliary(self.state))
            end = task.dynamics.cross(plant, start, *span, *self.stepping, self.backend)
            return jnp.stack(end.phase), end.auxiliary

        motion, further = task.with_derivatives(
            cross, self.plant, task.motion(self.state)
        )
        return motion, jax.tree.map(lambda x: x[0], further)

    @functools.cached_property
    def samples(self) -> Points:
        """Sample the motion within the interval. The controls stand in for the inputs."""
        task, powers, length, t = (
            self.task,
            self.powers,
            self.length,
            self.task.time(self.state),
        )
        rate_at = functools.partial(task.dynamics.rate, self.plant, self.backend)
        first, last = (
            task.plant_state(self.state),
            State(self.end[0][0, 0], self.end[0][0, 1], self.end[1]),
        )
        r0, r1 = (
            rate_at(t, first, powers[0]),
            rate_at(t + length, last, _series(powers, 1.0)),
        )
        ends = (
            first.continuous,
            (first.velocity, *r0),
            last.continuous,
            (last.velocity, *r1),
        )
        q, v, further = jax.tree.map(functools.partial(hermite_samples, length), *ends)
        if not task.only_time or "path" in task.quantities:
            # A norm of the speed has no derivatives within rounding of rest.
            final = self.row.last & (SAMPLES == 1)[:, None]
            v = jnp.where(final, task.ends[1:, 1], v)
        slopes = [k * x for k, x in enumerate(powers)][1:] or [0 * powers[0]]
        on_samples = lambda x: jnp.broadcast_to(
            _series(x, SAMPLES[:, None]), (len(SAMPLES), len(x[0]))
        )
        control, rate = on_samples(powers), on_samples(slopes) / length
        return Points(
            t + length * SAMPLES, State(q, v, further), control, control, rate
        )

    def inputs(self) -> Float[Array, "samples inputs"]:
        at, dynamics = self.samples, self.task.dynamics.for_few_points()
        input = functools.partial(dynamics.input, self.plant, self.backend)
        return jax.vmap(input)(at.t, at.y, at.control)

    def values(self, inputs: Array | None = None) -> Values:
        """Give the cost, the scaled end state and the inequalities. At the target, the end state is
        the miss. The `inputs` at the samples may be given.
        """
        task, common = self.task, self.common
        handed_on = task.controls.handed_on(*self.variables)
        t, (motion, further) = task.time(self.state) + self.length, self.end
        end = task.state(motion, handed_on, t, *further.values())
        end -= self.row.last * task.target_shift(t)
        end = (end - common.origin) / common.units.state - self.row.last * common.target
        if task.may_open_ends:
            end = jnp.where(self.row.last & task.is_open(1), 0.0, end)
        limits, at = self._own_limits(), None
        if task.quantities or task.request.kinks or not task.only_time:
            at = self.samples._replace(u=self.inputs() if inputs is None else inputs)
            limits += motion_limits(task, self.plant, at, self.place, self.backend)
            limits += [self._sides_kept(at)] if task.request.kinks else []
        return Values(self._cost(at), end, jnp.concatenate(limits))

    def forces(self) -> Array:
        """Return the forces at the start, and at the target if it ends there, over their range."""
        task, unit = self.task, self.task.per_force
        assert unit is not None
        force = lambda q, u: applied_force(task.transfer.system, q, u) * unit
        first = force(task.motion(self.state)[0, 0], self.powers[0])
        last = force(task.transfer.target, _series(self.powers, 1.0))
        return jnp.append(first, self.row.last * last)


def values(task: Task, common: Common, rows: tuple, *, backend: Backend) -> Values:
    how = (common.steps, "tsit5"), backend
    return jax.vmap(lambda row, z: Interval(task, common, row, z, *how).values())(*rows)


def rough_values(
    task: Task, common: Common, rows: tuple, *, substeps: int, backend: Backend
) -> Values:
    """Give the values by the steps that the derivatives have."""
    how = (substeps, "rk4"), backend
    return jax.vmap(lambda row, z: Interval(task, common, row, z, *how).values())(*rows)
