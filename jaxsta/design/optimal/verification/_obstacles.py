"""This module finds where a run comes nearest to breaking its `path`, however narrow the place."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ....compiler._cache import quick_jit
from ....mechanics._scales import Scales
from ....mechanics._transfer import path_reads_input, path_values
from ....protocols._table import Path, Spline
from ....solvers._driver import as_numpy
from ..transcription import Plan, Task, Walls

# Each interval of a replay is scanned at so many points, and the highest then bisected.
_SCANNED, _BISECTIONS = 48, 22
# A limit's size is at most this many times what it changes by, to first order, over the move's
# length. A thin wall's values far away say nothing of how deep a move is in it.
_OF_ITS_SLOPE = 10.0
# Distances from a peak at which its edges are looked for, as fractions of an interval.
_EDGES = 2.0 ** np.arange(-30, 2, 0.5)
# The lengths of the detours that are tried, in natural units.
_DETOURS = np.geomspace(1e-4, 10, 128)


class Summit(NamedTuple):
    """This is the highest point of `path` within an interval."""

    fraction: Float[Array, "*intervals"]
    value: Float[Array, "*intervals entries"]
    # The most that each entry's size may be there.
    size: Float[Array, "*intervals entries"]


def has_fixed_obstacles(task: Task) -> bool:
    """Tell whether there is a `path` that the state alone decides, which may have thin walls."""
    varies = path_reads_input(task.transfer) or task.transfer.system._has("schedule")
    return "path" in task.quantities and not varies


def _along(task: Task, piece: Path | Spline) -> tuple[Callable, Callable]:
    state = lambda s: jnp.stack(piece.within(0, s)[:2])
    return state, lambda y: path_values(task.transfer, *y)


def summit(task: Task, piece: Path | Spline, duration: Array) -> Summit:
    """Search the path of one interval."""
    state, values = _along(task, piece)
    ranges = task.ranges[-task.channels[-1] :]
    height = jax.vmap(
        lambda s: (values(state(s)) / jnp.where(ranges > 0, ranges, 1)).max()
    )

    def narrow(k: Array, best: tuple) -> tuple:
        trials = jnp.clip(best[0] + jnp.array([-0.5, 0.5]) * 0.5**k / _SCANNED, 0, 1)
        places, heights = (
            jnp.append(best[0], trials),
            jnp.append(best[1], height(trials)),
        )
        return places[heights.argmax()], heights.max()

    scanned = jnp.linspace(0, 1, _SCANNED + 1)
    heights = height(scanned)
    s = lax.fori_loop(
        0, _BISECTIONS, narrow, (scanned[heights.argmax()], heights.max())
    )[0]
    slopes, value = jax.jacfwd(lambda y: (values(y),) * 2, has_aux=True)(state(s))
    change = (
        jnp.abs(slopes).reshape(len(value), -1)
        @ Scales(task.scales.length, duration).state
    )
    return Summit(s, value, _OF_ITS_SLOPE * change)


class Crossing(NamedTuple):
    wall: Walls
    time: Float[Array, ""]
    # Half of the time inside it.
    half: Float[Array, ""]
    # The shortest way round that was found, along the wall; 0 if none was.
    detour: Float[Array, " coordinates"]


@quick_jit
def _crossing(task: Task, piece: Path, s: Array, entry: Array) -> Crossing:
    state, values = _along(task, piece)
    value = lambda y: values(y)[entry]

    def edge(sign: Array) -> tuple[Array, Array]:
        trials = s + sign * _EDGES
        outside = jax.vmap(lambda s: value(state(s)) <= 0)(trials).at[-1].set(True)
        return (place := trials[outside.argmax()]), jax.grad(value)(state(place))

    (entered, left), slopes = jax.vmap(edge)(jnp.array([-1.0, 1.0]))
    normal, y = slopes[0] - slopes[1], state(s)
    normal /= jnp.sum(normal * (state(left) - state(entered))) / 2

    # A wall with flat faces has no slope that leads round it.
    length = task.scales.length
    across = normal[0] * length / jnp.linalg.norm(normal[0] * length)
    ways = (
        jnp.nan_to_num(jnp.eye(len(length)) - jnp.outer(across, across)) * length[None]
    )
    detours = jnp.kron(np.outer(_DETOURS, [1, -1]).reshape(-1, 1), ways)
    is_clear = jax.vmap(lambda x: (values(y.at[0].add(x)) < 0).all())(detours)
    detour = detours[is_clear.argmax()] * is_clear.any()
    span = jnp.diff(piece.times)[0]
    return Crossing(
        Walls(normal, y), piece.times[0] + s * span, (left - entered) / 2 * span, detour
    )


def crossing(
    task: Task, path: Path | Spline, found: Summit, i: int, entry: int
) -> Crossing:
    """Describe the wall that a run crosses in interval `i`."""
    ends = slice(i, i + 2)
    a = (
        path.acceleration[ends][None]
        if isinstance(path, Spline)
        else path.acceleration[i, None]
    )
    piece = Path(path.times[ends], path.position[ends], path.velocity[ends], a)
    return as_numpy(_crossing(task, piece, found.fraction[i], np.int64(entry)))


def round_it(plan: Plan, found: Crossing) -> Plan:
    """Bend a plan smoothly, so that it takes the detour."""
    t, (time, duration) = np.asarray(plan.times), (found.time, plan.times[-1])
    span = np.where(t < time, time, time - duration)
    s = np.where(t < time, t, t - duration) / span
    bump = np.stack([s * s * (3 - 2 * s), 6 * s * (1 - s) / span], axis=1)
    states = np.array(plan.states)
    states[:, : 2 * len(found.detour)] += np.kron(bump, found.detour)
    return plan._replace(states=states)


def with_wall(task: Task, wall: Walls, entry: int, size: float) -> Task | None:
    """Add a wall to a task, and give its entry of `path` the size that it has there."""
    free = np.flatnonzero(~np.any(np.asarray(task.walls.normal), axis=(1, 2)))
    if not (len(free) and np.isfinite(wall.normal).all()):
        return None
    walls, ranges = jax.tree.map(np.array, task.walls), np.array(task.ranges)
    walls.normal[free[0]], walls.point[free[0]] = wall
    entry -= task.channels[-1]
    ranges[entry] = min(ranges[entry], size)
    return dataclasses.replace(task, walls=walls, ranges=ranges)
