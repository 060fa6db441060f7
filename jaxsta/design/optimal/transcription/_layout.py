"""This module tells what one solve keeps fixed: which variables may move, and the units that they
are in.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ....compiler._backend import Backend
from ....compiler._cache import compiled
from ....mechanics._scales import Scales
from ._plan import Plan
from ._task import Task

# A cost that a plan brings near 0 is scaled as if it were this fraction of the typical one.
_LEAST_COST = 1e-6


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
    fineness: Int[Array, ""] | int

    @staticmethod
    def even(task: Task, stages: int) -> "Layout":
        kinks = sum(count for _, count in task.request.kinks)
        flags = jnp.array(True), jnp.array(False), jnp.arange(stages) == 0
        zeros = jnp.zeros((stages, kinks)), jnp.zeros(stages)

        return Layout(*flags, jnp.asarray(task.controls.mesh(stages)), *zeros, 1)


@compiled()
def penalty_value(task: Task, carried: Array, *, backend: Backend) -> Float[Array, ""]:
    if (penalty := task.request.penalty) is None:
        return jnp.zeros(())
    value = lambda: penalty.loss(
        penalty.outputs(task.controls.polynomial(task, carried), backend)
    )
    return lax.cond(penalty.weight > 0, value, lambda: jnp.zeros(()))


class Units(NamedTuple):
    scales: Scales
    cost: Float[Array, ""]
    indicators: Float[Array, " kinks"]
    # A control with no limits may leave its span far behind.
    controls: Float[Array, " inputs"]

    @staticmethod
    def of(task: Task, plan: Plan, backend: Backend) -> "Units":
        """Choose the units in which the plan's duration and cost are about 1."""
        duration = cost = plan.times[-1]
        if not task.only_time:
            rates = jnp.abs(
                jnp.stack(plan.at_both_ends(task, task.request.running_cost))
            )
            cost = jnp.nan_to_num(rates, posinf=0).mean(axis=0) @ jnp.diff(plan.times)
            penalty = penalty_value(task, task.carried(plan.states[0]), backend=backend)
            cost += jnp.nan_to_num(jnp.abs(penalty), posinf=0)
            cost = jnp.maximum(cost, _LEAST_COST * task.typical_cost)
        indicators = jnp.abs(plan.at_both_ends(task, task.request.indicators)[1]).max(
            axis=0
        )
        scales = Scales(task.scales.length, duration)
        controls = jnp.maximum(jnp.ptp(plan.controls, axis=0), 1.0)
        return Units(scales, cost, jnp.where(indicators > 0, indicators, 1.0), controls)
