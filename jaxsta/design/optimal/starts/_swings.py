"""This module provides starts for a cheap move that swings up out of a well, or down into one.

Each number of swings has a local optimum of its own, and a smooth first guess leads to one with
few. These starts are runs of a model with one coordinate, x, which is 0 at the start and 1 at the
target. From the highest point between, it is braked into a well; run backwards, that is pumping.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ....compiler._backend import Backend
from ....compiler._cache import compiled
from ....mechanics._plant import State
from .._search import FROM_A_SEED, coarse_optimum
from ..transcription import Plan, Task, TaskCode
from ._first_guess import first_plan

# Where the forces are sampled. A swing goes beyond the ends.
_X = np.linspace(-1.5, 2.5, 257)
_ON_THE_WAY = (_X >= 0) & (_X <= 1)
# A move that spans less of a well's swing is left to the usual starts.
_FEWEST_RADIANS = 16.0
# A well whose stiffness changes by less than this fraction on the way has only one optimum.
_NONLINEAR = 0.3
# The strengths of braking, over what would take a linear well the whole duration.
_STRENGTHS = np.geomspace(0.7, 6, 96)
# The run is over with this fraction of its energy, and may be hurried by this factor.
_SPENT, _HURRIED = 1e-3, 1.05
# So many numbers of swings are tried, from the most down, and then this many past the best.
_FIRST_TRIED, _PAST_THE_BEST = 4, 2


class Wells(NamedTuple):
    # Which coordinates swing, and the acceleration of x at rest.
    swings: Bool[np.ndarray, " coordinates"]
    force: Float[np.ndarray, " points"]


@compiled(favour="compile")
def _forces(task: Task, *, backend: Backend) -> Float[Array, "points coordinates"]:
    """Give the accelerations at rest, along the line through the ends."""
    start, target = task.ends[:, 0]

    def at(x: Array) -> Array:
        y = State(start + x * (target - start), 0 * start)
        return task.dynamics.rate(
            task.plant(), backend, 0 * x, y, task.holding[0]
        ).acceleration

    return jax.vmap(at)(jnp.asarray(_X))


def _stiffness(force: np.ndarray) -> np.ndarray:
    return -np.gradient(force, _X, axis=0)[_ON_THE_WAY]


def find_wells(task: Task, duration: float) -> Wells | None:
    """Find the wells in which a move of this duration has time for many swings."""
    suits = task.controls.is_complete and not (
        task.only_time or task.dynamics.is_expanded
    )
    if not (suits and float(task.frequency) * duration > _FEWEST_RADIANS):
        return None
    travel = np.diff(np.asarray(task.ends)[:, 0], axis=0)
    forces = np.nan_to_num(
        np.asarray(_forces(task)) / np.where(travel, travel, np.inf), posinf=0, neginf=0
    )
    stiffness = _stiffness(forces)
    at_an_end = stiffness[[0, -1]].max(axis=0)
    is_bent = np.ptp(stiffness, axis=0) > _NONLINEAR * np.abs(stiffness).max(axis=0)
    swings = (at_an_end * duration**2 > _FEWEST_RADIANS**2) & is_bent
    return Wells(swings, forces[:, swings].mean(axis=1)) if swings.any() else None


def _braked(
    force: np.ndarray, top: float, end: int, duration: float
) -> list[np.ndarray]:
    """Give runs from the `top` into the well at an end, by leapfrog steps, with a column for each
    strength of braking: the times, x, and the fraction of the energy that is left.
    """
    potential = np.append(0, -np.cumsum((force[1:] + force[:-1]) / 2 * np.diff(_X)))
    potential -= np.interp(end, _X, potential)
    rate = np.sqrt(_stiffness(force)[-end])
    times = np.linspace(0, _HURRIED * duration, int(8 * rate * duration))
    x = np.full(len(_STRENGTHS), top + 0.02 * (end - top))
    v, full, rows = 0 * x, np.interp(top, _X, potential), []
    # The braking force keeps its amplitude, as that of least effort does.
    braking = _STRENGTHS * 2 * np.sqrt(2 * full) / duration
    for _ in times:
        energy = np.maximum(v**2 / 2 + np.interp(x, _X, potential), _SPENT * full / 10)
        rows.append((x, energy / full))
        v = (v + times[1] * np.interp(x, _X, force)) * np.exp(
            -times[1] * braking / np.sqrt(2 * energy)
        )
        x = x + times[1] * v
    return [times, *np.array(rows).swapaxes(0, 1)]


def _falls(force: np.ndarray, top: float, end: int, duration: float) -> list[Any]:
    """Give x as a function of the time since the top, for each number of swings, the most first.

    Any time to spare is spent at the top.
    """
    if top == end or not _stiffness(force)[-end] > 0:
        return [lambda t: top + (end - top) * np.sin(np.pi / 2 * t / duration) ** 2]
    times, runs, energies = _braked(force, top, end, duration)
    found = {}
    for x, left in zip(runs.T, energies.T):
        if last := np.argmax(left < _SPENT):
            own = times[: last + 1] - times[last] + max(duration, times[last])
            own, path = own * duration / own[-1], np.append(x[:last], end)
            swings = np.count_nonzero(np.diff(x[:last] > end))
            found.setdefault(
                swings, lambda t, own=own, path=path: np.interp(t, own, path)
            )
    return list(found.values())


def _motions(wells: Wells, duration: float, times: np.ndarray) -> list[np.ndarray]:
    """Give x and its two derivatives at these times, for fewer and fewer swings."""
    top = _X[_ON_THE_WAY][np.argmin(np.cumsum(wells.force[_ON_THE_WAY]))]
    top = round(top) if abs(top - round(top)) < 0.05 else top
    crest, step = top * duration, duration / len(times) / 2
    sides = [
        _falls(wells.force, top, end, max(abs(end - top), 1e-9) * duration)
        for end in (0, 1)
    ]
    count, found = max(map(len, sides)) * all(sides), []
    for up, down in zip(*(np.repeat(x, -(-count // max(len(x), 1))) for x in sides)):
        t = np.clip(times + step * np.array([[-1], [0], [1]]), 0, duration)
        before, x, after = np.where(t < crest, up(crest - t), down(t - crest))
        found.append(
            np.stack(
                [x, (after - before) / (2 * step), np.interp(x, _X, wells.force)], 1
            )
        )
    return found


def swing_search(
    code: TaskCode, wells: Wells, duration: float, stages: int
) -> tuple[Plan, Array]:
    """Solve roughly for fewer and fewer swings, until that no longer pays."""
    task, (start, target) = code.task, code.task.ends[:, 0]
    straight = np.zeros((3, task.num_coordinates))
    found: list = [(first_plan(code, straight, duration, stages), np.inf)]
    for motion in _motions(wells, duration, duration * task.controls.nodes(stages)):
        given = motion[:, :, None] * (target - start) + np.outer([1, 0, 0], start)
        plan = first_plan(
            code, straight, duration, stages, np.where(wells.swings, given, np.nan)
        )
        found.append(coarse_optimum(code, plan, *FROM_A_SEED))
        if len(found) > max(
            _FIRST_TRIED, np.argmin([x[1] for x in found]) + _PAST_THE_BEST
        ):
            break
    return jax.tree.map(lambda *x: np.array(x), *found)
