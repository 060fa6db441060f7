"""This module defines a plan: inputs on a mesh, with the states and costates at its nodes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from ...._arrays import searchsorted, xp
from ....compiler._backend import Backend
from ....formats import stored_as
from ....mechanics._plant import State
from ....protocols._base import saturate
from ....protocols._underactuated import PolynomialInput
from ._code import TaskCode
from ._task import Task


def _pointwise(task: Task, _: None, rows: tuple, *, backend: Backend) -> tuple:
    def at(t: Array, y: Array, control: Array) -> tuple[Array, Array]:
        (q, v), request = y, task.request
        u = task.dynamics.input(
            task.plant(), backend, t, State(q, v), task.input(control)
        )
        return request.running_cost(q, v, u, t), request.indicators(q, v, u, t)

    return jax.vmap(at)(*rows)


@stored_as("Plan")
class Plan(NamedTuple):
    """A plan is in physical units, but for the inputs."""

    times: Float[Array, " stages+1"]
    # Normalised, and as the task's parametrisation has them.
    controls: Float[Array, "stages inputs"]
    states: Float[Array, "stages+1 states"]
    # At the end of each interval.
    costates: Float[Array, "stages states"]
    begins_arc: Bool[Array, " stages"]

    @staticmethod
    def empty(task: Task, stages: int, batch: tuple[int, ...] = ()) -> "Plan":
        inputs, states = task.num_controls, task.num_states
        shapes = (stages + 1,), (stages, inputs), (stages + 1, states), (stages, states)
        floats = [xp.zeros(batch + shape) for shape in shapes]
        return Plan._make([*floats, xp.zeros((*batch, stages), bool)])

    @staticmethod
    def through(
        task: Task, times: Array, q: Array, v: Array, at_nodes: Array, means: Callable
    ) -> "Plan":
        """Make a plan of a motion and its normalised inputs: at the `times`, and between them."""
        controls, carried = task.controls.from_samples(task, at_nodes, means)
        states = task.plain_state(q, v, carried, times, task.input(at_nodes))
        one_arc = xp.arange(len(controls)) == 0
        return Plan(times, controls, states, xp.zeros_like(states[1:]), one_arc)

    def polynomial(self, task: Task) -> PolynomialInput | None:
        return task.controls.polynomial(task, task.carried(self.states[0]))

    def inputs(self, task: Task) -> Float[Array, "rows inputs"]:
        """Return the rows of the plan's table, clipped as the simulator will clip them."""
        inputs = task.controls.table(task, self.controls, task.carried(self.states))
        return saturate(inputs, *task.bounds)

    def at_both_ends(
        self, code: TaskCode
    ) -> tuple[Float[Array, "2 stages"], Float[Array, "2 stages kinks"]]:
        """Give the running cost and the kinks' indicators, at each interval's start and end."""
        task, shape = code.task, (2, len(self.controls))
        if task.only_time and not task.request.kinks:
            return xp.ones(shape), xp.zeros((*shape, 0))
        t, y = self.times, task.motion(self.states)[:, 0]
        controls = task.controls.at_both_ends(
            task, self.controls, task.carried(self.states)
        )
        rows = (t[:-1], t[1:]), (y[:-1], y[1:]), controls
        program = code.tiled(_pointwise, 6 * task.dynamics.tile, seldom=True)
        found = program(None, tuple(map(xp.concatenate, rows)))
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), found)


def _interpolate(t: Array, times: Array, rows: Array) -> Array:
    i = xp.clip(searchsorted(times, t) - 1, 0, len(times) - 2)
    length = times[i + 1] - times[i]
    fraction = xp.where(length > 0, (t - times[i]) / length, 0.0)
    return rows[i] + fraction[:, None] * (rows[i + 1] - rows[i])


def interval_of(plan: Plan, t: Array) -> Array:
    return xp.clip(searchsorted(plan.times, t) - 1, 0, len(plan.controls) - 1)


def regrid(task: Task, plan: Plan, times: Array) -> Plan:
    """Put the plan on other nodes, as one arc."""
    states = _interpolate(times, plan.times, plan.states)
    held = plan.controls[interval_of(plan, (times[1:] + times[:-1]) / 2)]
    return Plan(
        times,
        task.controls.regridded(held, task.carried(states)),
        states,
        _interpolate(times[1:], plan.times[1:], plan.costates),
        xp.arange(len(times) - 1) == 0,
    )


def evenly(task: Task, plan: Plan, intervals: int) -> Plan:
    return regrid(task, plan, plan.times[-1] * task.controls.nodes(intervals))


def spacing(task: Task, plan: Plan) -> Float[Array, " stages"]:
    """Give the lengths, over their mean, that a plan's intervals had before its nodes moved.

    They were even, unless some are longer than moving makes them. Then the mesh was refined.
    """
    lengths = xp.diff(plan.times) / plan.times[-1] * len(plan.controls)
    padded = xp.concatenate([lengths[1:2], lengths, lengths[-2:-1]])
    # One that is far shorter than both of its neighbours stands for a jump.
    own = xp.maximum(lengths, xp.minimum(padded[:-2], padded[2:]) / 2)
    is_refined = (lengths.max() > task.controls.lengths[1]) | task.walls.normal.any()
    return xp.where(is_refined, own / own.mean(), 1.0)
