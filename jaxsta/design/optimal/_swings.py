"""This module provides starts for a cheap move that swings up out of a well, or down into one.

Each number of swings has a local optimum of its own, and a smooth first guess leads to one with
few. These starts swing a given number of times, with an amplitude that grows as it is pumped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...mechanics._plant import State
from ._first_guess import between, first_plan
from ._search import FROM_A_SEED, coarse_optimum
from .transcription import Plan, Task, TaskCode

# A move that spans less of a well's swing is left to the usual starts.
_FEWEST_RADIANS = 16.0
# A well whose stiffness changes by less than this fraction on the way has only one optimum.
_NONLINEAR = 0.3
# The fractions of the most swings that are tried first, and how far on from the best to look.
_LADDER, _NEIGHBOURS, _MOST_TRIED = (
    np.array([0.4, 0.55, 0.7, 0.8, 0.9]),
    (-2, -1, 1, 2),
    24,
)


class Wells(NamedTuple):
    # Which coordinates swing about each end.
    swings: Bool[np.ndarray, "2 coordinates"]
    frequency: float


@compiled(favour="compile")
def _stiffness(task: Task, *, backend: Backend) -> Float[Array, "points coordinates"]:
    """Give each coordinate's squared frequency at rest, along the straight way."""

    def at(s: Array) -> Array:
        q, u = between(task.ends[:, 0], s), between(task.holding, s)
        own = lambda q: task.dynamics.acceleration(
            task.plant(), backend, 0 * s, State(q, 0 * q), u
        )
        return -jnp.diag(jax.jacfwd(own)(q))

    return jax.vmap(at)(jnp.linspace(0, 1, 17))


def find_wells(task: Task, duration: float) -> Wells | None:
    """Find the wells in which a move of this duration has time for many swings."""
    suits = task.controls.is_complete and not (
        task.only_time or task.dynamics.is_expanded
    )
    if not (suits and float(task.rate) * duration > _FEWEST_RADIANS):
        return None
    stiffness = np.nan_to_num(np.asarray(_stiffness(task)), posinf=0, neginf=0)
    frequencies = np.sqrt(np.maximum(stiffness[[0, -1]], 0))
    is_bent = np.ptp(stiffness, axis=0) > _NONLINEAR * np.abs(stiffness).max(axis=0)
    travels = np.not_equal(*np.asarray(task.ends)[:, 0])
    swings = (frequencies * duration > _FEWEST_RADIANS) & is_bent & travels
    return Wells(swings, frequencies[swings].min()) if swings.any() else None


def _swinging(
    task: Task, wells: Wells, count: int, duration: float, s: np.ndarray
) -> Array:
    """Give (q, v, a) at the times `s`, for so many half swings."""
    fine = np.linspace(0, 1, 64 * count + 1)[:, None]
    pumped = lambda s, count: np.sin(np.pi * s / 2) * np.cos(np.pi * count * (1 - s))
    both = np.where(fine < 0.5, 1, -1) * (
        pumped(1 - np.abs(1 - 2 * fine), count // 2) - 1
    )
    cases = [(1 + both) / 2, pumped(fine, count), 1 - pumped(1 - fine, count)]
    progress = np.select([wells.swings.all(axis=0), *wells.swings], cases)
    start, target = task.ends[:, 0]
    motion = [start + (target - start) * progress]
    for _ in range(2):
        motion.append(np.gradient(motion[-1], duration * fine[1, 0], axis=0))
    return np.stack(motion, axis=1)[np.rint(s * (len(fine) - 1)).astype(int)]  # pyright: ignore[reportReturnType]


def swing_search(
    code: TaskCode, wells: Wells, duration: float, stages: int
) -> tuple[Plan, Array]:
    """Solve roughly for several numbers of half swings, and climb towards the best number."""
    task, found = code.task, {}
    straight = np.zeros((3, task.num_coordinates))

    def attempt(count: int) -> tuple[Plan, Array]:
        motion = _swinging(task, wells, count, duration, task.controls.nodes(stages))
        given = np.where(wells.swings.any(axis=0), motion, np.nan)
        return coarse_optimum(
            code, first_plan(code, straight, duration, stages, given), *FROM_A_SEED
        )

    counts = set(np.ceil(_LADDER * wells.frequency * duration / np.pi).astype(int))
    while counts and len(found) < _MOST_TRIED:
        found |= {x: attempt(x) for x in sorted(counts)}
        best = min(found, key=lambda x: found[x][1])
        counts = {best + x for x in _NEIGHBOURS if best + x > 0} - found.keys()
    return jax.tree.map(lambda *x: np.array(x), *found.values())
