"""Choose a method and a step count, from runs that are none of the ensemble's."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arguments import MOST_STEPS, has_tracer, known_value, known_values
from ..._numerics import steps_for
from ...compiler._cache import if_known
from ...protocols._base import AbstractProtocol
from ...protocols._reference import fastest_rate
from ..ensembles import Members, quickest_rate
from ..integration import (
    MOST_UNROLLED,
    RADAU,
    Mesh,
    Tolerance,
    Traits,
    default_rtol,
    order_of,
    out_of_reach,
)
from ._accuracy import HIGH_PAIR, LOW_PAIR, Outcome

# Beyond this, and so many for each radian, the system is stiff or singular, and the adaptive solver
# does better.
MAX_STEPS, _MOST_IN_A_RADIAN = 20_000, 8
# Where nothing can be tried first. They meet the default tolerance on most moves.
TRACED_STEPS = {"rk4": 250, "tsit5": 96, RADAU: 96}
# As estimated from two meshes, for each radian of a swing, with steps of one radian.
_ERROR_OF_TSIT5 = 3e-4
# From this many steps Tsit5 will do, and under a gradient it compiles in half the time.
_ENOUGH_FOR_TSIT5 = 48
# Steps cannot span segments, so with this many a high order is wasted.
_MANY_SEGMENTS = 64
# Costly dynamics take Tsit5 from this many segments.
_SOME_SEGMENTS = 16
# A system is stiff if its quickest motion spans this many radians of the move, and of a
# segment, and is this many times as quick as it would be without damping.
_STIFF_MOVE, _STIFF_SEGMENT, _STIFF_RATIO = 400.0, 20.0, 30.0
# A stiff system that rests gets this many steps, for the motion that its members have.
_STIFF_AT_REST = 32
# RK3's error in the system's quickest motion may be this many times the tolerance, as most
# moves hardly excite that motion.
_HOPEFUL = 10.0
# Two methods on one mesh round alike, so they serve only tolerances of this fraction or more.
_CLEAR_OF_ROUNDING = {"float64": 1e-10, "float32": 1e-2}
# The count to try first, and the least that can show an error at all.
_FIRST, _FEWEST = 8, 3
# The nominal run gets this fraction of the tolerance, which leaves room for the members.
_ROOM = 0.5
# Of several runs, this fraction must do so.
_TYPICAL = 0.9
# Two solutions that agree to this fraction of the tolerance do not do so by luck.
BEYOND_LUCK = 1e-3
# Refined by this, even a segment of one step has a finer fine mesh.
_FINER_EVERYWHERE = 1.4
# Kinks would drive the count beyond this in vain; the adaptive solver takes those runs.
_ENOUGH_WITH_KINKS = 24
# A lower count costs a solve, so it must save a fifth.
_WORTH_TRYING = 0.8
# A count grows a little beyond what the order predicts, but a wild error predicts nothing.
_OVERSHOOT, _MOST_GROWTH = 1.02, 4.0
# An error below this power of the precision, that so many times the steps do not lower,
# is rounding.
_ROUNDING, _STALLED = 0.3, 16
# Radians of the system's quickest motion in one step, beyond which no method is stable.
_STABLE_STEP, _PART_OF_A_SLIDE = 4.0, 2.0


def _typical(values: Any) -> float:
    """Return a typical value of the runs that choose the steps. The worst few may be chaotic, as at
    a trap's rim.
    """
    each = np.max(np.reshape(values, (len(values), -1)), axis=1)
    return float(np.sort(each)[math.ceil(_TYPICAL * (len(each) - 1))])


def most_steps(radians: float) -> int:
    return steps_for(radians, 1 / _MOST_IN_A_RADIAN, least=MAX_STEPS, most=MOST_STEPS)


def radians_of(method: str, mesh: Mesh, tolerance: Tolerance) -> Any:
    """Return how much of the system's quickest motion a method must follow; None if traced."""
    nominal = tolerance.nominal
    sizes = known_values(
        (nominal.undamped_rate if method == RADAU else nominal.rate, mesh.times)
    )
    return sizes and float(np.asarray(sizes[0]) * np.asarray(sizes[1])[-1])


def is_costly(kind: Traits) -> bool:
    return kind.cost > MOST_UNROLLED


def _for_short_segments(
    mesh: Mesh, tolerance: Tolerance, is_forced: bool
) -> tuple[str, ...]:
    """Choose the methods. Two on one mesh cost less than RK4 on two, if rounding is far away."""
    scale = max(float(np.max(tolerance.nominal.range)), float(np.max(tolerance.widths)))
    rtol = min(default_rtol(), float(tolerance.cap) / max(scale, 1.0))
    if given := float(tolerance.given):
        # A run at rest has no scale, and only its place to round.
        scale = scale or float(np.max(tolerance.nominal.magnitude))
        rtol = given / scale if scale else 1.0
    if rtol < _CLEAR_OF_ROUNDING[mesh.times.dtype.name]:
        return ("rk4",)
    radians = float(tolerance.nominal.rate) * np.diff(mesh.times)
    rtol *= 1 if is_forced else _HOPEFUL
    return LOW_PAIR if np.sum(radians**4) / 24 <= rtol else HIGH_PAIR


def _is_stiff(mesh: Mesh, tolerance: Tolerance) -> bool:
    sizes = tolerance.nominal.rate, tolerance.nominal.undamped_rate, mesh.times
    rate, undamped, times = map(known_value, sizes)
    if rate is None or undamped is None or times is None:
        return False
    least = max(_STIFF_MOVE, _STIFF_SEGMENT * mesh.size) / times[-1]
    return bool(rate > max(least, _STIFF_RATIO * undamped))


def choose_methods(
    kind: Traits,
    mesh: Mesh,
    tolerance: Tolerance,
    steps: int | None,
    traced: bool,
    is_forced: bool,
) -> tuple[str, ...]:
    """Choose a high order for long segments, and an implicit method for stiff damping."""
    if _is_stiff(mesh, tolerance) and not kind.stops:  # Radau cannot hold a gap closed.
        return (RADAU,)
    if mesh.size >= _MANY_SEGMENTS and not (traced and is_forced):
        plain = not (
            traced or steps or mesh.outputs[-1] or kind.may_kink or is_costly(kind)
        )
        return _for_short_segments(mesh, tolerance, is_forced) if plain else ("rk4",)
    has_many_steps = traced and (steps is None or steps >= _ENOUGH_FOR_TSIT5)
    is_dear = is_costly(kind) and (traced or mesh.size >= _SOME_SEGMENTS)
    return ("tsit5" if has_many_steps or is_dear else "dopri8",)


def steps_for_ringing(protocol: AbstractProtocol, members: Members) -> int | None:
    """Count the steps of Tsit5, where none can be tried, for members that all swing as quickly as
    they can.
    """
    rate = quickest_rate(protocol, members, impacts=False)
    rate = if_known(fastest_rate, protocol) if has_tracer(rate) else rate
    sizes = known_values((rate, protocol.duration))
    if sizes is None or not np.isfinite(radians := float(sizes[0]) * float(sizes[1])):
        return None
    # Tsit5's error over the whole move grows with its radians, and as the step's fifth power.
    per_step = (default_rtol() / _ERROR_OF_TSIT5 / (radians or 1.0)) ** (1 / 5)
    return steps_for(
        radians, per_step, least=TRACED_STEPS["tsit5"], most=most_steps(radians)
    )


class Calibration:
    """This finds a step count. `solve(steps, factor)` gives the nominal runs' outcomes, on meshes
    `factor` times as fine.
    """

    def __init__(
        self,
        solve: Callable[[int, float], Outcome],
        mesh: Mesh,
        method: str,
        kind: Traits,
        tolerance: Tolerance,
        radians: float,
    ):
        self.solve, self.mesh, self.tolerance = functools.cache(solve), mesh, tolerance
        self.root = 1 / order_of(method)
        # So many steps with nothing going on inside them are far from any lucky case.
        self.is_plain = kind.held and mesh.size >= _MANY_SEGMENTS
        # A nominal run at rest shows nothing of the motion that the members have.
        at_rest = not np.asarray(tolerance.nominal.range).any()
        per_step, least = 1.0 if at_rest else _STABLE_STEP, _FEWEST
        if (
            kind.frictions
        ):  # Two meshes would take alike a step that spans a whole slide.
            per_step = min(per_step, _PART_OF_A_SLIDE)
        if method == RADAU:
            per_step, least = 1.0, _STIFF_AT_REST if at_rest else _FEWEST
        self.most = most_steps(radians)
        self.fewest = steps_for(radians, per_step, least=least, most=self.most)
        self.first = max(_FIRST, self.fewest)

    def _excess(self, steps: int) -> float:
        result = self.solve(steps, 1)
        hopeless = ~result.is_solvable | result.kinked & (steps > _ENOUGH_WITH_KINKS)
        return _typical(np.where(hopeless, 0.0, result.excess)) / _ROOM

    def _checked(self, steps: int, finer: Outcome) -> float:
        """Return the excess, raised if a finer solve shows that the two meshes agreed by luck."""
        result = self.solve(steps, 1)
        apart = np.nan_to_num(
            np.abs(result.final - finer.final) / result.aim, nan=np.inf
        )
        return max(self._excess(steps), _typical(apart) / _ROOM)

    def _confirmed(self, steps: int) -> tuple[int, float]:
        """Return a count whose estimate passes, or a lower one, with its excess as checked."""
        excess = self._excess(steps)
        # Errors grow faster than the order says as steps get long, so aim low.
        fewer = max(math.ceil(steps * (2 * excess) ** self.root), self.fewest)
        if fewer <= _WORTH_TRYING * steps and self.mesh.size < steps and excess > 0:
            if (checked := self._checked(fewer, self.solve(steps, 1))) <= 1:
                return fewer, checked
        if excess <= BEYOND_LUCK or self.is_plain:
            return steps, excess
        return steps, self._checked(steps, self.solve(*self._finer(steps)))

    def _finer(self, steps: int) -> tuple[int, float]:
        """Return the least refinement that is sure to change the steps in every segment."""
        return (
            (steps + 1 + steps // 8, 1)
            if self.mesh.size == 1
            else (steps, _FINER_EVERYWHERE)
        )

    def _is_rounding(self, steps: int) -> bool:
        """Tell whether the error at this count is small enough that rounding may be its cause."""
        result, nominal = self.solve(steps, 1), self.tolerance.nominal
        size = (
            np.asarray(nominal.magnitude)
            * np.finfo(result.final.dtype).eps ** _ROUNDING
        )
        return bool(np.any(_typical(result.excess) * result.aim < size[None]))

    def steps(self) -> int:
        """Return the step count at which the unperturbed run meets the tolerance, with room to
        spare.
        """
        steps = best = self.first
        least, segments = math.inf, self.mesh.size
        most = max(self.most, 8 * segments)
        while True:
            if (excess := self._excess(steps)) <= 1:
                chosen, excess = self._confirmed(steps)
                if excess <= 1:
                    return chosen
            if excess > least and steps > _STALLED * best and self._is_rounding(best):
                break
            least, best = min((least, best), (excess, steps))
            if steps >= most:
                break
            growth = min(_OVERSHOOT * excess**self.root, _MOST_GROWTH)
            steps = math.ceil(
                max(steps, segments * (segments >= _MANY_SEGMENTS)) * growth
            )
            steps = min(steps, most)
        result, given = self.solve(best, 1), float(self.tolerance.given)
        is_single = result.final.dtype == np.float32
        if is_single and _typical(~result.ok) and 2 < least < math.inf:
            raise out_of_reach(given, _typical(result.excess) * _typical(result.aim))
        return best
