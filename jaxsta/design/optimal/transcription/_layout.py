"""This module tells what one solve keeps fixed: which variables may move, and the units that they
are in.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...._arrays import cond, xp
from ....compiler._backend import Backend
from ....compiler._cache import compiled
from ....mechanics._scales import Scales
from ._code import TaskCode
from ._plan import Plan
from ._task import Task
from ._walls import Walls

# A cost that a plan brings near 0 is scaled as if it were this fraction of the typical one.
_LEAST_COST = 1e-6
# A state's unit is at least this fraction of its range in the plan.
_OF_ITS_RANGE = 0.125
# A speed's unit covers the move's length in no more than this much of a swing.
_RADIANS = 12.0


class Layout(NamedTuple):
    """This tells which variables may move, and how each interval is treated."""

    free_inputs: Bool[Array, ""]
    free_nodes: Bool[Array, ""]
    begins_arc: Bool[Array, " stages"]
    # Each interval's length where its variable is 1, over the mean.
    mesh: Float[Array, " stages"]
    # As for `Sides`.
    sides: Float[Array, "stages kinks"]
    margins: Float[Array, " stages"]
    walls: Walls
    fineness: Int[Array, ""]

    @staticmethod
    def even(task: Task, stages: int) -> "Layout":
        flags = xp.bool_(True), xp.bool_(False), xp.arange(stages) == 0
        zeros = xp.zeros((stages, task.request.num_kinks)), xp.zeros(stages)
        walls = Walls.none(stages, task.num_coordinates * ("path" in task.quantities))
        mesh = xp.asarray(task.controls.mesh(stages))
        return Layout(*flags, mesh, *zeros, walls, xp.int64(1))


@compiled(favour="both")
def _penalty(task: Task, carried: Array, *, backend: Backend) -> Float[Array, ""]:
    assert (penalty := task.request.penalty) is not None
    polynomial = task.controls.polynomial(task, carried)
    return jnp.asarray(penalty.loss(penalty.outputs(polynomial, backend)))


def penalty_value(code: TaskCode, carried: Array) -> Float[Array, ""]:
    nothing = lambda: xp.float64(0)
    if (penalty := code.task.request.penalty) is None:
        return nothing()
    value = lambda: xp.asarray(_penalty(code.on_device, carried))
    return cond(penalty.weight > 0, value, nothing)


class Units(NamedTuple):
    time: Float[Array, ""]
    cost: Float[Array, ""]
    state: Float[Array, " states"]
    # A control with no limits may leave its span far behind.
    controls: Float[Array, " controls"]
    indicators: Float[Array, " kinks"]

    @staticmethod
    def none(task: Task) -> "Units":
        sizes = task.num_states, task.num_controls, task.request.num_kinks
        return Units(xp.float64(1), xp.float64(1), *map(xp.ones, sizes))

    @staticmethod
    def of(code: TaskCode, plan: Plan) -> "Units":
        """Choose the units in which the plan's duration, cost and states are about 1."""
        task, duration = code.task, plan.times[-1]
        rates, indicators = plan.at_both_ends(code)
        cost = duration
        if not task.only_time:
            finite = lambda x: xp.nan_to_num(xp.abs(x), posinf=0)
            cost = finite(rates).mean(axis=0) @ xp.diff(plan.times)
            cost += finite(penalty_value(code, task.carried(plan.states[0])))
            cost = xp.maximum(cost, _LEAST_COST * task.typical_cost)
        indicators = xp.abs(indicators[1]).max(axis=0)
        controls = xp.maximum(xp.ptp(plan.controls, axis=0), 1.0)
        time = 1 / xp.maximum(
            1 / duration, task.dynamics.swing(task.frequency) / _RADIANS
        )
        motion = Scales(task.scales.length, time).state.reshape(2, -1)
        ranges = xp.ptp(task.motion(plan.states)[:, 0], axis=0)
        motion = xp.fmax(motion, _OF_ITS_RANGE * ranges)
        carried = controls if len(controls) else 1.0
        state = task.state(
            motion, carried, duration, carried * (task.span[1] - task.span[0])
        )
        indicators = xp.where(indicators > 0, indicators, 1.0)
        return Units(duration, cost, state, controls, indicators)
