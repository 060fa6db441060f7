"""This module joins a task's intervals into a multiple-shooting problem, in scaled variables."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._arrays import cond, put, xp
from ....compiler._backend import Backend
from ....compiler._cache import compiled
from ....compiler._executable import Executable
from ....solvers._dense import gauss_newton
from ....solvers._driver import Tiled
from ....solvers._interior_point import Solution, Values
from ....solvers._riccati import ADAPTIVE_REGULARISATION, Freedom, prepare_newton_step
from ._code import TaskCode
from ._derivatives import Derivatives, derivatives
from ._interval import LONGEST, Common, Row, rough_values, values
from ._layout import Layout, Units, penalty_value
from ._model import ShootingModel
from ._plan import Plan
from ._task import Task

# A weak pull towards the holding inputs, which decides among equally good moves.
_CALM = 1e-5
# A weak pull towards a short move, where the duration is free and has no weight. If it is a
# fraction `_RULES` of the objective, it is all that stops the move from growing.
_HASTE, _RULES = 1e-4, 0.02
# Of Tsit5 in a whole move, so that a small mesh lands as well as a large one.
_FEWEST_STEPS = 288


@compiled(favour="both")
def _penalty_model(task: Task, carried: Array, *, backend: Backend) -> tuple:
    """Return the penalty's gradient and Hessian in what is carried."""
    assert (penalty := task.request.penalty) is not None
    outputs = lambda x: penalty.outputs(task.controls.polynomial(task, x), backend)
    return gauss_newton(outputs, penalty.loss, carried)


class Shooting(NamedTuple):
    """Each row of z is an interval: its controls, its length, and its first state.

    A length of 1 is the time scale over the number of intervals. The objective is the
    task's, in units in which an interval costs about 1.
    """

    code: TaskCode
    layout: Layout
    common: Common
    each: Row
    freedom: Freedom

    @staticmethod
    def of(code: TaskCode, units: Units, layout: Layout, precise: bool) -> "Shooting":
        task, stages = code.task, len(layout.begins_arc)
        # Values come from finer steps than derivatives do. Newton's method tolerates
        # that, and an optimiser cannot exploit an error that it never sees.
        steps = max(3, _FEWEST_STEPS // stages) if precise else 2
        origin = task.end_state(0)
        common = Common(
            units,
            units.time / stages,
            origin,
            (task.end_state(1) - origin) / units.state,
            layout.free_inputs,
            layout.free_nodes,
            _CALM * precise * layout.free_inputs,
            _HASTE * (task.request.time_weight == 0) * (task.request.duration is None),
            steps * code.substeps * layout.fineness,
        )
        number, bases = xp.arange(stages), task.controls.bases(stages)
        ends = number == 0, number == stages - 1
        each = Row(
            *ends, layout.mesh, layout.sides, layout.margins, layout.walls, bases
        )
        free_inputs = xp.broadcast_to(layout.free_inputs, (stages, task.num_controls))
        opening = task.is_open(0) if task.may_open_ends else None
        freedom = Freedom(xp.column_stack([free_inputs, layout.begins_arc]), opening)
        return Shooting(code, layout, common, each, freedom)

    @property
    def stages(self) -> int:
        return len(self.layout.begins_arc)

    def given(self, task: Task) -> "Shooting":
        code = TaskCode(task, self.code.substeps)
        return Shooting.of(code, self.common.units, self.layout, True)

    def _states(self, z: Array) -> Array:
        origin = self.common.origin
        return origin + z[..., -len(origin) :] * self.common.units.state

    def rows(self, plan: Plan) -> tuple[Array, Array]:
        """Return a plan's variables and multipliers."""
        common, units, opening = self.common, self.common.units, self.freedom.opening
        states = (plan.states[:-1] - common.origin) / units.state
        states = put(states, 0, 0.0 if opening is None else states[0] * opening)
        lengths = xp.diff(plan.times) / common.step / self.layout.mesh
        z = xp.column_stack([plan.controls / units.controls, lengths, states])
        return z, plan.costates * (units.state * self.stages / units.cost)

    def plan(self, z: Array, y: Array) -> Plan:
        task, units, states = self.code.task, self.common.units, self._states(z)
        controls = z[:, : (m := task.num_controls)] * units.controls
        handed_on = task.controls.handed_on(controls[-1], task.carried(states[-1]))
        times = xp.append(0.0, xp.cumsum(z[:, m] * self.layout.mesh)) * self.common.step
        last = task.state(0.0, handed_on, times[-1], task.delivered(states[-1]))
        last = xp.where(task.is_open(1), last, task.end_state(1))
        if task.request.duration is not None:  # To the last bit.
            times = put(times, -1, task.request.duration)
        costates = y * (units.cost / self.stages / units.state)
        states = xp.concatenate([states, last[None]])
        return Plan(times, controls, states, costates, self.layout.begins_arc)

    def _joined(self, z: Array, each: Values) -> Values:
        cost, ends, limits = each
        following = xp.concatenate(
            [z[1:, -ends.shape[1] :], 0 * self.common.origin[None]]
        )
        cost = cost.sum()
        if (task := self.code.task).request.penalty is not None:
            penalty = penalty_value(self.code, task.carried(self._states(z[0])))
            cost += penalty * self.stages / self.common.units.cost
        return Values(cost, ends - following, limits)

    def _values(self) -> Tiled:
        return self.code.tiled(values, self.code.task.dynamics.tile)

    def _derivatives(self) -> Tiled:
        code = self.code
        tile = code.task.dynamics.tile
        return code.tiled(derivatives, tile, substeps=code.substeps)

    def values(self, z: Array) -> Values:
        return self._joined(z, self._values()(self.common, (self.each, z)))

    def rough_values(self, z: Array) -> Values:
        rough = self.code.tiled(rough_values, None, substeps=self.code.substeps)
        return self._joined(z, rough(self.common, (self.each, z)))

    def value(self, values: Values) -> Float[Array, ""]:
        """Return the objective in the task's units."""
        return values.objective * self.common.units.cost / self.stages

    def runs_away(self, found: Solution) -> Bool[Array, ""]:
        """Tell whether a longer move would always be cheaper."""
        stretch = found.z[:, self.code.task.num_controls] @ self.layout.mesh
        is_hasty = self.common.haste * stretch > _RULES * abs(found.values.objective)
        return (stretch > 0.99 * LONGEST * self.stages) | is_hasty

    def _with_penalty(self, own: Derivatives, row: Array):
        """Add the penalty's derivatives to those of the first row."""
        task, units = self.code.task, self.common.units
        carried = task.carried(self._states(row))
        slope, curvature = cond(
            task.request.penalty.weight > 0,  # pyright: ignore[reportOptionalMemberAccess]
            lambda: jax.tree.map(
                xp.asarray, _penalty_model(self.code.on_device, carried)
            ),
            lambda: (xp.zeros_like(carried), xp.zeros(2 * carried.shape)),
        )
        picks = task.carried(xp.eye(len(row))[:, -len(units.state) :] * units.state)
        slope, curvature = picks @ slope, picks @ curvature @ picks.T
        added = lambda x, more: put(x, 0, x[0] + more * self.stages / units.cost)
        return own._replace(
            gradient=added(own.gradient, slope),
            hessian=added(own.hessian, curvature),
            cost=added(own.cost, slope),
        )

    def model(self, z: Array, y: Array, multipliers: Array) -> ShootingModel:
        task = self.code.task
        own = self._derivatives()(self.common, (self.each, z, y, multipliers))
        if task.request.penalty is not None:
            own = self._with_penalty(own, z[0])
        later = np.s_[1:, -y.shape[1] :]
        gradient = put(own.gradient, later, own.gradient[later] - y[:-1])
        redundant = None
        if task.request.insensitive and task.num_controls:
            slopes = put(xp.ones(task.motion_shape), 0, 0.0)
            redundant = task.state(ADAPTIVE_REGULARISATION * slopes, 0.0, 0.0)
        return ShootingModel._make([gradient, *own[1:], self.freedom, redundant])

    @staticmethod
    def blank(code: TaskCode) -> tuple["Shooting", Array, Array]:
        """Make a problem and a point of the right shapes, to compile for."""
        task = code.task
        problem = Shooting.of(code, Units.none(task), Layout.even(task, 1), True)
        return problem, *problem.rows(Plan.empty(task, 1))


def prepare_values(code: TaskCode) -> Executable:
    """Start compiling what does not depend on the substeps."""
    problem, z, y = Shooting.blank(code)
    if code.task.num_controls:
        prepare_newton_step(1, z.shape[1], y.shape[1], code.task.may_open_ends)
    return problem._values().prepare(problem.common, (problem.each, z))


def prepare_derivatives(code: TaskCode) -> Executable:
    problem, z, y = Shooting.blank(code)
    multipliers = np.zeros((1, prepare_values(code).shapes.inequalities.shape[1]))
    return problem._derivatives().prepare(
        problem.common, (problem.each, z, y, multipliers)
    )
