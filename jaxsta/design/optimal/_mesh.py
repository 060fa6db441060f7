"""This module refines a plan's mesh where its error is. It runs only on the host.

Each estimate gives, for every interval, the fraction of the objective that a finer mesh there
would gain. None needs to be exact: the gain is then measured, by solving again.
"""

import numpy as np
from jaxtyping import Float, Int

from ._survivor import Survivor
from .transcription import Plan, Task, own_limit_count
from .verification._inspection import TOLERANCE
from .verification._obstacles import crossing, round_it, with_wall

# Estimated losses that call for a finer mesh: by ramps, by idle limits, and by the convex hulls.
_BY_RAMPS, _BY_IDLING, _BY_HULLS = 2e-4, 1e-3, 1e-3
# An interval is split if it has this fraction of such a loss, and in four with ten times that.
_NOTABLE = 0.02
# A thin wall's limit is sized as this many times its height.
_WALL_SIZE = 30.0
# Nodes about a thin wall, in halves of the time inside it.
_ABOUT_A_WALL = np.append([0.4, 0.8, 1.3], 2.0 ** np.arange(1, 40))


def _sum_by_row(best: Survivor, rates: np.ndarray) -> Float[np.ndarray, " stages"]:
    run = best.inspection.run
    lengths = np.diff(run.path.times)
    parts = np.where(lengths > 0, rates * lengths, 0)
    return np.bincount(run.rows, parts, len(best.found.plan.controls))


def _ramp_loss(task: Task, best: Survivor) -> np.ndarray:
    """A line misses a curve u by h² u″ / √720, in the mean square. That is taken as a fraction of
    the input nearby, and weighted by the cost that the interval bears.
    """
    plan, cost = best.found.plan, best.inspection.run.sampled.cost
    lengths = np.diff(plan.times)[:, None]
    u = np.vstack([task.carried(plan.states[0]), plan.controls])
    bends = np.abs(np.diff(np.diff(u, axis=0) / lengths, axis=0))
    bends = np.pad(2 * bends / (lengths[:-1] + lengths[1:]), ((1, 1), (0, 0)), "edge")
    # The lesser of the two ends', as a corner at a node costs nothing.
    errors = (lengths**2 * np.minimum(bends[:-1], bends[1:])) ** 2 / 720
    squares = ((u - task.normalised(task.holding.mean(axis=0))) ** 2).sum(axis=1)
    nearby = np.convolve(np.pad(squares, 2, "edge"), np.ones(6) / 6, "valid")
    borne = _sum_by_row(best, np.asarray(cost) - np.nanmin(cost)) / abs(
        best.inspection.cost
    )
    return borne * np.minimum(errors.sum(axis=1) / nearby, 1)


def _idling_loss(best: Survivor) -> np.ndarray:
    """A fastest move is always on some limit, but on a singular arc."""
    return (
        _sum_by_row(best, np.asarray(best.inspection.idle)) / best.found.plan.times[-1]
    )


def _hull_loss(task: Task, best: Survivor) -> np.ndarray:
    """A convex hull keeps the motion further from a limit than it need be, at the multiplier's
    price.
    """
    multipliers = best.found.solution.multipliers[:, own_limit_count(task) :]
    room = np.maximum(-best.inspection.overstep, 0)
    return np.asarray(multipliers.sum(axis=1) * room / len(room))


def pieces_for_accuracy(
    task: Task, best: Survivor, in_any_case: bool
) -> Int[np.ndarray, " stages"]:
    """Tell into how many pieces to split each interval. `in_any_case` lowers the bar."""
    losses = [(_hull_loss(task, best), _BY_HULLS)]
    if not task.only_time:
        losses.append((_ramp_loss(task, best), _BY_RAMPS / (20 if in_any_case else 1)))
    elif best.found.layout.free_inputs:
        losses.append((_idling_loss(best), _BY_IDLING))
    worst = np.zeros(len(best.found.plan.controls))
    for loss, allowed in losses:
        if np.nansum(loss) > allowed:
            worst = np.fmax(worst, loss / allowed * max(1 / _NOTABLE, len(loss) / 2))
    pieces = np.select([worst > 10, worst > 1], [4, 2], 1)
    # The feature may move, so the mesh changes gradually.
    return np.maximum(
        pieces, np.maximum(np.append(1, pieces[:-1]), np.append(pieces[1:], 1)) // 2
    )


def subdivided(times: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    return np.interp(np.arange(pieces.sum() + 1), np.append(0, pieces.cumsum()), times)


def _deepest_wall(task: Task, best: Survivor) -> tuple[Task, Plan, np.ndarray] | None:
    run, plan = best.inspection.run, best.found.plan
    if (top := run.sampled.summit) is None:
        return None
    depth = top.value / np.minimum(top.size, task.ranges[-top.value.shape[1] :])
    depth = np.where(np.diff(run.path.times)[:, None] > 0, np.nan_to_num(depth), 0)
    i, entry = map(int, np.unravel_index(depth.argmax(), depth.shape))
    if not depth[i, entry] > TOLERANCE:
        return None
    found, times = crossing(task, run.path, top, i, entry), np.asarray(plan.times)
    length = np.diff(times)[run.rows[i]]
    walled = with_wall(task, found.wall, entry, _WALL_SIZE * float(top.value[i, entry]))
    if walled is None or not found.half < length:
        return None
    offsets = found.half * _ABOUT_A_WALL[found.half * _ABOUT_A_WALL < 1.5 * length]
    kept = times[np.abs(times - found.time) > 1.5 * offsets[-1]]
    inner = np.append(kept, found.time + np.concatenate([-offsets, [0], offsets]))
    inner = inner[(inner > 0) & (inner < times[-1])]
    return walled, round_it(plan, found), np.unique([0, *inner, times[-1]])


def for_limits(task: Task, best: Survivor) -> tuple[Task, Plan, np.ndarray] | None:
    """Give the task, the plan and the nodes with which to try again, after overstepping a limit."""
    if walled := _deepest_wall(task, best):
        return walled
    plan, is_over = (
        best.found.plan,
        (best.inspection.overstep > 0) | (best.found.layout.margins > 0),
    )
    pieces = np.where(np.convolve(is_over, [1, 1, 1], "same"), 4, 1)
    return (
        (task, plan, subdivided(np.asarray(plan.times), pieces))
        if is_over.any()
        else None
    )
