"""Find the steps that members need and the nominal run does not show, from some probe members.

Two solves that both leap a narrow barrier agree, so no estimate of a member's own can tell. Among
many members and ever finer meshes, some solve lands on it.
"""

import math
from collections.abc import Callable

import numpy as np

from ..results import OBSERVED, PATHS
from ._accuracy import Outcome
from ._calibration import MAX_STEPS

# So many members fill a tile.
PROBES = 384
# The finest mesh that is tried with no sign of a leap: for a full tile, and for a single member.
_DENSE, _DENSE_ALONE = 256, 750
# A solve has leapt something if a finer one is this many tolerances away, and so many times its own
# estimate that luck is no cause. At a kink an estimate is far more often too low.
_FAR, _NO_LUCK, _NO_LUCK_AT_A_KINK = 10.0, 1e4, 1e8
# At this many times the steps at which any probe leaps, no member does.
_SAFETY = 4
# An output may change by this fraction of its largest size. Else the steps grow, up to the most.
_OF_OUTPUTS, _GROWTH, _MOST_FOR_OUTPUTS = {"float64": 5e-6, "float32": 1e-3}, 1.25, 512


@np.errstate(invalid="ignore", over="ignore")
def _has_leapt(coarse: Outcome, finer: Outcome) -> bool:
    apart = np.max(np.abs(coarse.final - finer.final) / coarse.aim, axis=(1, 2))
    doubt = np.where(coarse.kinked, _NO_LUCK_AT_A_KINK, _NO_LUCK) * coarse.excess
    return bool(np.any((coarse.excess <= 1) & (apart > np.maximum(_FAR, doubt))))


def steps_that_miss_nothing(solve: Callable[[int], Outcome], steps: int) -> int:
    """Return the fewest steps that leap no feature of the force; 0 if these `steps` leap none.

    `solve(factor)` gives the probes' outcomes with that many times the steps.
    """
    rungs, factor, needed = {1: solve(1)}, 1, 0
    dense = _DENSE if len(rungs[1].ok) > PROBES // 8 else _DENSE_ALONE
    # A probe that misses the tolerance may be the one that has landed on something.
    may_hide = lambda: factor == 1 and bool(np.any(rungs[1].excess > 1))
    while factor * steps < dense or factor < 2 * needed or may_hide():
        if needed and factor * steps > _SAFETY * MAX_STEPS:
            break
        finer = solve(factor := 2 * factor)
        needed = max(
            [needed, *(_SAFETY * k for k, x in rungs.items() if _has_leapt(x, finer))]
        )
        rungs[factor] = finer
    if needed > factor:
        raise ValueError(
            "The system's force, or a gap, has a feature that members still leap with "
            f"{factor * steps // 2:,} steps across the move. Widen it, make it a stop with `gaps`, "
            "or give more `steps`."
        )
    return needed * steps


@np.errstate(invalid="ignore")
def _outputs_agree(coarse: Outcome, finer: Outcome) -> bool:
    """Compare what was seen along the way, for the probes whose ends agree."""
    is_alike = np.all(np.abs(coarse.final - finer.final) <= coarse.aim, axis=(1, 2))
    sound = is_alike & coarse.ends().ok & finer.ends().ok & ~coarse.kinked
    rtol = _OF_OUTPUTS[coarse.final.dtype.name]

    def agrees(name: str) -> bool:
        a, b = coarse.outputs[name][sound], finer.outputs[name][sound]
        axes = (0, 1) if name in PATHS else 0
        return bool(np.all(np.abs(a - b) <= rtol * np.abs(b).max(axes, initial=0)))

    return all(
        agrees(x) for x in coarse.outputs if x in PATHS or x.startswith(OBSERVED)
    )


def steps_for_outputs(
    solve: Callable[[int, int], Outcome], steps: int, segments: int
) -> int:
    """Raise the steps until twice as many change no observable, nor a state along the way.

    `solve(steps, factor)` gives the probes' outcomes. A jump in an observable's function would
    drive the count up in vain, so it has a limit.
    """
    most = max(_MOST_FOR_OUTPUTS, _SAFETY * steps)
    while (more := math.ceil(_GROWTH * max(steps, segments))) <= most:
        if _outputs_agree(solve(steps, 1), solve(steps, 2)):
            break
        steps = more
    return steps
