"""This module tells how the members of a sweep are solved. No one member has a say in it."""

from collections.abc import Callable
from typing import Any

from ..._arguments import on_device
from ...protocols._base import AbstractProtocol
from ..integration import Mesh, Tolerance, traits
from ._accuracy import HIGH_PAIR, LOW_PAIR, Outcome, Trial, trial
from ._calibration import TRACED_STEPS, Calibration, choose_methods, steps_for_ringing

# With more steps than this in a segment, the higher pair of methods is the cheaper.
_MOST_THIRD_ORDER_STEPS = 2


class Scheme:
    """This is the mesh, the tolerance, the methods and the step count.

    `solve_nominal(plan, steps, factor)` gives the unperturbed run's outcome. It is None
    under a JAX transformation, where nothing can be tried. Members are `is_forced` if they
    have a noise with a spectrum, or a thermal start.
    """

    def __init__(
        self,
        protocol: AbstractProtocol,
        mesh: Mesh,
        tolerance: Tolerance,
        steps: int | None,
        solve_nominal: Callable[["Scheme", int, float], Outcome] | None,
        is_forced: bool,
    ):
        self.mesh, self.tolerance, self.kind = mesh, tolerance, traits(protocol)
        self._traced, self._trials = solve_nominal is None, {}
        if is_forced and self._traced:
            steps = steps or steps_for_ringing(protocol)
        self.methods = choose_methods(
            self.kind, mesh, tolerance, steps, self._traced, is_forced
        )
        if steps or solve_nominal is None:
            self.steps = steps or TRACED_STEPS[self.methods[0]]
            return
        self.steps = self._calibrated(solve_nominal)
        if (
            self.methods == LOW_PAIR
            and self.steps > _MOST_THIRD_ORDER_STEPS * mesh.size
        ):
            self.methods = HIGH_PAIR
            self.steps = self._calibrated(solve_nominal)

    def _calibrated(self, solve_nominal: Callable) -> int:
        solve = lambda steps, factor: solve_nominal(self, steps, factor)
        problem = self.mesh, self.methods[0], self.kind, self.tolerance
        return Calibration(solve, *problem).steps()

    def trial(self, *how: Any) -> Trial:
        """Make a `trial` on this mesh. The one in use stays on the device."""
        if how not in self._trials:
            made = trial(self.mesh, self.tolerance.nominal.rate, *how)
            self._trials = {how: made if self._traced else on_device(made)}
        return self._trials[how]
