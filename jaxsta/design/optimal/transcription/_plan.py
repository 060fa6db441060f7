"""Inputs on a mesh, with the states and costates at its nodes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ....compiler._backend import Backend
from ....formats import stored_as
from ....protocols._base import saturate
from ....protocols._underactuated import PolynomialInput
from ._polynomial import nearest_terms
from ._task import Task

_QUICK = Backend(cpu=True, optimised=False, fast_trig=False)


@stored_as("Plan")
class Plan(NamedTuple):
    """In physical units, but for the inputs."""

    times: Float[Array, " stages+1"]
    # Of the task's `span`. Inputs that ramp have these at the end of each interval.
    shares: Float[Array, "stages inputs"]
    states: Float[Array, "stages+1 states"]
    # At the end of each interval.
    costates: Float[Array, "stages states"]
    begins_arc: Bool[Array, " stages"]

    @staticmethod
    def empty(task: Task, stages: int, batch: tuple[int, ...]) -> "Plan":
        inputs = task.own_inputs
        states = jax.eval_shape(lambda x: x.state_unit(x.scales), task).size
        shapes = (stages + 1,), (stages, inputs), (stages + 1, states), (stages, states)
        floats: list[Any] = [np.zeros(batch + shape) for shape in shapes]
        return Plan._make([*floats, np.zeros((*batch, stages), bool)])

    @staticmethod
    def through(task: Task, times: Array, q: Array, v: Array, shares: Array) -> "Plan":
        """From a motion and its inputs' shares at each of the `times`."""
        own = shares[1:] if task.form.ramps else (shares[:-1] + shares[1:]) / 2
        if task.form.degree:
            holding = jax.vmap(task.share)(task.holding)
            terms = nearest_terms(holding, shares, task.form.degree).ravel()
            own, shares = own[:, :0], jnp.tile(terms, (len(times), 1))
        states = jax.vmap(task.plain_state)(q, v, shares, times)
        one_arc = jnp.arange(len(own)) == 0
        return Plan(times, own, states, jnp.zeros_like(states[1:]), one_arc)

    def polynomial(self, task: Task) -> PolynomialInput | None:
        return (
            task.polynomial(task.shares(self.states[0])) if task.form.degree else None
        )

    def share_ends(self, task: Task) -> tuple[Array, Array]:
        """The shares at the start and at the end of each interval."""
        if (polynomial := self.polynomial(task)) is not None:
            at = lambda s: task.share(polynomial(s))
            shares = jax.vmap(at)(jnp.asarray(task.node_shares(len(self.shares))))
            return shares[:-1], shares[1:]
        if not task.form.ramps:
            return self.shares, self.shares
        first = task.shares(self.states[:1])
        return jnp.concatenate([first, self.shares[:-1]]), self.shares

    def inputs(self, task: Task) -> Float[Array, "rows inputs"]:
        """The rows of the plan's table, clipped as the simulator will clip them."""
        first, last = self.share_ends(task)
        shares = jnp.concatenate([first[:1], last]) if task.form.ramps else last
        inputs = jax.vmap(task.input)(shares)
        if task.form.continuous:  # To the last bit.
            ends = jnp.where(task.held[:, None], task.holding, inputs[:: len(last)])
            inputs = inputs.at[:: len(last)].set(ends)
        return saturate(inputs, *(x[None] for x in task.bounds))

    def at_both_ends(self, task: Task, function: Any) -> tuple[Array, Array]:
        """`function(q, v, u)` at the start and at the end of each interval."""
        motion = task.motion(self.states)[:, 0]
        applied = functools.partial(task.applied, task.plant(None), _QUICK)
        at = lambda y, share: function(*y, applied(*y, task.input(share)))
        states = jnp.stack([motion[:-1], motion[1:]])
        first, last = jax.vmap(jax.vmap(at))(states, jnp.stack(self.share_ends(task)))
        return first, last


def _interpolate(t: Array, times: Array, rows: Array) -> Array:
    i = jnp.clip(
        jnp.searchsorted(times, t, method="compare_all") - 1, 0, len(times) - 2
    )
    length = times[i + 1] - times[i]
    share = jnp.where(length > 0, (t - times[i]) / length, 0.0)
    return rows[i] + share[:, None] * (rows[i + 1] - rows[i])


def interval_of(plan: Plan, t: Array) -> Array:
    return jnp.clip(
        jnp.searchsorted(plan.times, t, method="compare_all") - 1,
        0,
        len(plan.shares) - 1,
    )


def regrid(task: Task, plan: Plan, times: Array) -> Plan:
    """The plan on other nodes, as one arc."""
    states = _interpolate(times, plan.times, plan.states)
    held = plan.shares[interval_of(plan, (times[1:] + times[:-1]) / 2)]
    return Plan(
        times,
        task.shares(states[1:])[:, : task.own_inputs] if task.form.ramps else held,
        states,
        _interpolate(times[1:], plan.times[1:], plan.costates),
        jnp.arange(len(times) - 1) == 0,
    )


def evenly(task: Task, plan: Plan, intervals: int) -> Plan:
    return regrid(task, plan, plan.times[-1] * task.node_shares(intervals))
