"""This module defines a plan: inputs on a mesh, with the states and costates at its nodes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ....compiler._backend import Backend
from ....formats import stored_as
from ....mechanics._equations import Time
from ....mechanics._plant import State
from ....protocols._base import saturate
from ....protocols._underactuated import PolynomialInput
from ._task import Task

_QUICK = Backend(cpu=True, optimised=False, fast_trig=False)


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
    def empty(task: Task, stages: int, batch: tuple[int, ...]) -> "Plan":
        inputs = task.num_controls
        states = jax.eval_shape(lambda x: x.state_unit(x.scales), task).size
        shapes = (stages + 1,), (stages, inputs), (stages + 1, states), (stages, states)
        floats: list[Any] = [np.zeros(batch + shape) for shape in shapes]
        return Plan._make([*floats, np.zeros((*batch, stages), bool)])

    @staticmethod
    def through(
        task: Task, times: Array, q: Array, v: Array, at_nodes: Array, means: Callable
    ) -> "Plan":
        """Make a plan of a motion and its normalised inputs: at the `times`, and between them."""
        controls, carried = task.controls.from_samples(task, at_nodes, means)
        states = jax.vmap(task.plain_state)(q, v, carried, times)
        one_arc = jnp.arange(len(controls)) == 0
        return Plan(times, controls, states, jnp.zeros_like(states[1:]), one_arc)

    def polynomial(self, task: Task) -> PolynomialInput | None:
        return task.controls.polynomial(task, task.carried(self.states[0]))

    def inputs(self, task: Task) -> Float[Array, "rows inputs"]:
        """Return the rows of the plan's table, clipped as the simulator will clip them."""
        inputs = task.controls.table(task, self.controls, task.carried(self.states))
        return saturate(inputs, *(x[None] for x in task.bounds))

    def at_both_ends(self, task: Task, function: Any) -> tuple[Array, Array]:
        """Evaluate `function(q, v, u)` at the start and at the end of each interval."""
        motion, plant = task.motion(self.states)[:, 0], task.plant()

        def at(t: Time, y: Array, control: Array) -> Any:
            u = task.dynamics.input(
                plant, _QUICK, t, State(y[0], y[1]), task.input(control)
            )
            return function(y[0], y[1], u)

        t, y = (jnp.stack([x[:-1], x[1:]]) for x in (self.times, motion))
        controls = task.controls.at_both_ends(
            task, self.controls, task.carried(self.states)
        )
        first, last = jax.vmap(jax.vmap(at))(t, y, jnp.stack(controls))
        return first, last


def _interpolate(t: Array, times: Array, rows: Array) -> Array:
    i = jnp.clip(
        jnp.searchsorted(times, t, method="compare_all") - 1, 0, len(times) - 2
    )
    length = times[i + 1] - times[i]
    fraction = jnp.where(length > 0, (t - times[i]) / length, 0.0)
    return rows[i] + fraction[:, None] * (rows[i + 1] - rows[i])


def interval_of(plan: Plan, t: Array) -> Array:
    return jnp.clip(
        jnp.searchsorted(plan.times, t, method="compare_all") - 1,
        0,
        len(plan.controls) - 1,
    )


def regrid(task: Task, plan: Plan, times: Array) -> Plan:
    """Put the plan on other nodes, as one arc."""
    states = _interpolate(times, plan.times, plan.states)
    held = plan.controls[interval_of(plan, (times[1:] + times[:-1]) / 2)]
    return Plan(
        times,
        task.controls.regridded(held, task.carried(states)),
        states,
        _interpolate(times[1:], plan.times[1:], plan.costates),
        jnp.arange(len(times) - 1) == 0,
    )


def evenly(task: Task, plan: Plan, intervals: int) -> Plan:
    return regrid(task, plan, plan.times[-1] * task.controls.nodes(intervals))
