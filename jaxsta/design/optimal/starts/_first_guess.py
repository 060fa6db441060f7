"""This module provides a smooth path between a move's ends, with the inputs that come nearest to
following it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...._arrays import xp
from ....mechanics._actuation import is_affine, least_squares_step, nearest_input
from ....mechanics._equations import inverse_dynamics
from ....mechanics._transfer import Transfer, bounds
from ....protocols._shapes import derivatives, quintic
from ..._starts import clear_of_singularities, guessed_position
from ..transcription import Plan, Task, TaskCode

# How far a start keeps from the limits, as a fraction of the velocity's, or the inputs' span.
_SLOWER, _INSIDE = 0.9, 0.05
# Steps along each input at which an actuation that is not linear is tried, over its span.
_STEPS = np.outer([-1, 1], np.geomspace(1e-4, 1, 40)).ravel()


def smooth_motion(
    transfer: Transfer, coefficients: Array, duration: Array, s: Array
) -> tuple[Array, Array, Array]:
    position = functools.partial(guessed_position, transfer, coefficients, duration)
    q, v, a = (x / duration**k for k, x in enumerate(derivatives(position, s, 2)))
    low, high = bounds(transfer, "velocity")
    v = jnp.clip(v, jnp.maximum(_SLOWER * low, low), jnp.minimum(_SLOWER * high, high))
    return jnp.clip(q, *bounds(transfer, "position")), v, a


def between(holding: Float[Array, "2 inputs"], s: Array) -> Array:
    return holding[0] + (holding[1] - holding[0]) * quintic(s)


def linear_input(transfer: Transfer, near: Array, motion: tuple) -> Array:
    """Return the input that comes nearest to a motion, with the actuation linearised at `near`."""
    system, q = transfer.system, motion[0]
    force = inverse_dynamics(system, *motion)
    if system.actuation is None:
        return force
    return near + least_squares_step(system, q, force, near)


def _input_for(task: Task, s: Array, motion: tuple) -> Array:
    transfer, near = task.transfer, between(task.holding, s)
    system = transfer.system

    if is_affine(system, transfer.num_coordinates):
        return linear_input(transfer, near, motion)
    # A force that turns back, or fades, would send Newton's method anywhere.
    steps = jnp.kron(jnp.diag(task.span[1] - task.span[0]), _STEPS[:, None])
    low, high = (x[None] for x in bounds(transfer, "input"))
    force = inverse_dynamics(system, *motion)

    def improve(_: int, u: Array) -> Array:
        trials = jnp.concatenate(
            [near[None], u[None], jnp.clip(u[None] + steps, low, high)]
        )
        distance = jnp.abs(
            jax.vmap(task.normalised)(trials) - task.normalised(u)[None]
        ).sum(1)
        return nearest_input(system, motion[0], force, trials, distance)

    return lax.fori_loop(0, len(near) + 1, improve, near)


def _inside(task: Task, room: Any, controls: Array) -> Array:
    low, high = map(task.normalised, task.bounds)
    return xp.clip(controls, low + room, high - room)


def off_the_limits(task: Task, plan: Plan, room: Any) -> Plan:
    """Return the plan with its inputs inside their limits by this fraction of their span."""
    inside = functools.partial(_inside, task, room)
    controls, carried = task.controls.clipped(
        inside, plan.controls, task.carried(plan.states)
    )
    states = task.state(
        task.motion(plan.states),
        carried,
        plan.states[:, -1],
        task.delivered(plan.states),
    )
    return plan._replace(controls=controls, states=states)


def _on_a_smooth_path(
    task: Task, common: tuple, rows: tuple
) -> tuple[Array, Array, Array]:
    coefficients, duration = common
    coefficients = clear_of_singularities(
        task.transfer, coefficients * task.scales.length
    )

    def node(s: Array, given: Array) -> tuple[Array, Array, Array]:
        smooth = jnp.stack(smooth_motion(task.transfer, coefficients, duration, s))
        motion = tuple(jnp.where(jnp.isnan(given), smooth, given))
        u = task.dynamics.control(
            lambda: motion[2], lambda: _input_for(task, s, motion)
        )
        return *motion[:2], u

    return jax.vmap(node)(*rows)


def _program(code: TaskCode) -> Any:
    return code.tiled(_on_a_smooth_path, code.task.dynamics.tile + 1, seldom=True)


def prepare_first_plan(code: TaskCode) -> None:
    coefficients = np.zeros((3, code.task.num_coordinates))
    _program(code).prepare((coefficients, 1.0), (np.zeros(1), coefficients[None]))


def first_plan(
    code: TaskCode, coefficients: Any, duration: Any, stages: int, given: Any = np.nan
) -> Plan:
    """Make a first plan, whose `coefficients` are off the straight path, in natural units.

    Where (q, v, a) at the nodes are `given`, and not NaN, they replace that path's.
    """
    task, s = code.task, code.task.controls.nodes(stages)
    given = xp.broadcast_to(given, (len(s), 3, task.num_coordinates))
    q, v, u = _program(code)((coefficients, duration), (s, given))
    controls = xp.clip(xp.nan_to_num(task.normalised(u), nan=0.5), -1, 2)
    controls = _inside(task, _INSIDE, controls)
    return Plan.through(task, s * duration, q, v, controls, lambda: controls[:-1])
