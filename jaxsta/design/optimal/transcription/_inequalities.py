"""This module states the limits on one interval, in a form that holds between its nodes too.

Each quantity is sampled at four points. The cubic through them lies in the convex hull of
its Bézier points, and the limits are put on those.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._arrays import product, xp
from ....compiler._backend import Backend
from ....mechanics._allowance import Gauge
from ....mechanics._equations import Time
from ....mechanics._plant import AbstractPlant, State
from ....mechanics._transfer import given_limits, path_reads_input
from ._dynamics import Dynamics
from ._task import Task

SAMPLES = np.linspace(0, 1, 4)
# Simpson's rule on them.
QUADRATURE = np.array([1, 3, 3, 1]) / 8
# Lets a motion lie exactly on a limit, as when a move starts there.
LEEWAY = 2e-8
# About the most that an input strays from its cubic, as a fraction of its limit.
_OFF_THE_CUBIC = 1e-4
# Beyond this many times its size, a path's value grows only as its logarithm.
_FAR = 1e3
# The quantities that the ends of a move fix, and how many Bézier points at its target.
_FIXED_AT_THE_ENDS = {"position": 2, "path": 2, "velocity": 1}

_POWERS = np.vander(SAMPLES, 4, increasing=True)
_HERMITE = np.array([[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]])
# From a cubic's (x0, x0', x1, x1') to its samples.
_TO_SAMPLES = np.round(_POWERS @ _HERMITE.T * 27) / 27


def _hull_weights(pieces: int) -> np.ndarray:
    """Return the map from a cubic's samples to the Bézier points of its pieces, less those at
    joints.
    """
    basis = np.linalg.inv(_POWERS).T
    value = lambda s: basis @ [1, s, s**2, s**3]
    slope = lambda s: basis @ [0, 1, 2 * s, 3 * s**2] / (3 * pieces)
    rows = [np.eye(4)[0]]
    for a, b in zip(np.arange(pieces) / pieces, np.arange(1, pieces + 1) / pieces):
        rows += [value(a) + slope(a), value(b) - slope(b)]
    return np.array([*rows, np.eye(4)[-1]])


def hull(samples: Float[Array, "4 channels"], pieces: int) -> Array:
    return product(jnp.asarray(_hull_weights(pieces)), samples)


def hermite_samples(length: Array, *ends: Array) -> Float[Array, "4 channels"]:
    """Sample a cubic from the value and the rate at the start, and the same at the end."""
    x0, rate0, x1, rate1 = ends
    scaled = jnp.stack([x0, length * rate0, x1, length * rate1])
    return product(jnp.asarray(_TO_SAMPLES), scaled)


class Points(NamedTuple):
    """These sample a motion, with the system's inputs, and the solver's controls and their rate."""

    t: Float[Array, " points"]
    y: State
    u: Float[Array, "points inputs"]
    control: Float[Array, "points inputs"]
    rate: Float[Array, "points inputs"]

    @staticmethod
    def of(
        input: Callable, t: Array, y: State, control: Array, rate: Array
    ) -> "Points":
        return Points(t, y, jax.vmap(input)(t, y, control), control, rate)


def values_of(
    task: Task,
    dynamics: Dynamics,
    plant: AbstractPlant,
    quantity: str,
    at: Points,
    backend: Backend,
) -> Float[Array, "points channels"]:
    if quantity == "input":
        return at.u
    if quantity == "path":
        return jax.vmap(
            functools.partial(dynamics.path_values, task.transfer, backend)
        )(at.t, at.y, at.u)
    rate_at = functools.partial(dynamics.rate, plant, backend)
    accelerate = lambda *point: rate_at(*point).acceleration

    def along_motion(
        function: Callable, t: Time, y: State, control: Array, rate: Array
    ) -> Array:
        rates = (
            jnp.ones_like(t),
            State(y.velocity, *rate_at(t, y, control)),
            rate,
        )
        return jax.jvp(function, (t, y, control), rates)[1]

    functions = {
        "position": lambda t, y, _: y.position,
        "velocity": lambda t, y, _: y.velocity,
        "acceleration": accelerate,
    }
    input = functools.partial(dynamics.input, plant, backend)
    if function := {"jerk": accelerate, "input_rate": input}.get(quantity):
        return jax.vmap(functools.partial(along_motion, function))(
            at.t, at.y, at.control, at.rate
        )
    return jax.vmap(functions[quantity])(at.t, at.y, at.control)


def clear_of_clipping(task: Task, margin: float) -> Gauge:
    """Return the task's gauge, with any inputs in it this fraction inside their limits.

    The least clipping would throw a light link, or an unstable system, off its path.
    """
    whole = task.gauge
    if "input" not in task.quantities:
        return whole
    is_input = np.arange(len(whole.needed)) < task.num_inputs
    room = xp.where(is_input[None] & xp.isfinite(whole.size), margin * whole.size, 0.0)
    return whole._replace(limits=whole.limits + room * np.array([[1], [-1]]))


def gauges(task: Task, whole: Gauge) -> dict[str, Gauge]:
    """Return the part of a gauge for each of the task's quantities."""
    edges = np.cumsum([0, *task.channels])
    return {
        quantity: Gauge._make(x[..., first:last] for x in whole)
        for quantity, first, last in zip(task.quantities, edges, edges[1:])
    }


def _limited_sides(task: Task, quantity: str) -> slice:
    low, high = given_limits(task.transfer, quantity)
    has_low = low is not None or quantity not in ("input", "position", "path")
    return slice(0 if has_low else 1, 1 if high is None else 2)


class Place(NamedTuple):
    """This is the place of an interval in the move."""

    first: Bool[Array, ""]
    last: Bool[Array, ""]
    # Over the mean.
    length: Float[Array, ""]
    # By which the limits are tightened, as a fraction of their size.
    margin: Float[Array, ""]


def motion_limits(
    task: Task,
    plant: AbstractPlant,
    at: Points,
    place: Place,
    backend: Backend,
) -> list[Array]:
    """Return numbers that are at most 0 if the interval keeps to the limits on its motion."""
    found = []
    fixed_at_the_ends = _FIXED_AT_THE_ENDS | dict.fromkeys(
        task.controls.fixed_at_ends, 1
    )
    if path_reads_input(task.transfer):
        del fixed_at_the_ends["path"]
    whole = clear_of_clipping(task, _OFF_THE_CUBIC).sized(task.ranges)
    for quantity, limits in gauges(task, whole).items():
        values = values_of(task, task.dynamics, plant, quantity, at, backend)
        steady = quantity == "input_rate" and task.request.num_bounded
        points = values[:1] if steady else hull(values, task.dynamics.pieces)
        over = limits.excess(points)[:, _limited_sides(task, quantity)]
        if (
            quantity == "path"
        ):  # A thin wall's values far away would swamp the tolerance.
            over = _FAR * jnp.arcsinh(over / _FAR)
        if not steady:
            over += place.margin - LEEWAY
        if quantity in ("jerk", "input_rate"):
            over *= place.length  # Which makes them nearly linear.
        elif quantity in fixed_at_the_ends:
            over, fixed = over[1:], fixed_at_the_ends[quantity]
            order = np.arange(len(over))
            pinned = place.first & (order < fixed - 1)
            pinned |= place.last & (order >= len(over) - fixed)
            over = jnp.where(pinned[:, None, None], -1.0, over)
        found.append(over.ravel())
    return found
