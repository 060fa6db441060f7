"""This module tells how the members of a sweep are solved, whatever their chunks."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..._arguments import on_device
from ...compiler._backend import on_cpu
from ...mechanics._rates import MOST_PERIODS, check_periods
from ...protocols._base import AbstractProtocol
from ..ensembles import Members
from ..integration import RADAU, Mesh, Tolerance, count_stages, fits_one_kernel, traits
from ._accuracy import HIGH_PAIR, LOW_PAIR, Outcome, Trial, trial
from ._calibration import (
    TRACED_STEPS,
    Calibration,
    choose_methods,
    radians_of,
    steps_for_ringing,
)
from ._probing import steps_for_outputs, steps_that_miss_nothing

# With more steps than this in a segment, the higher pair of methods is the cheaper.
_MOST_THIRD_ORDER_STEPS = 2
# Probes that miss the tolerance by this factor may be far quicker than the nominal system. If this
# fraction of them do, they choose the steps.
_WILD, _MANY = 1e4, 0.1
# Cut steps cost about twice as much, so from this fraction on all members take them at once.
_MANY_AT_A_LIMIT = 0.5
# Over fewer, a member that rings soon catches up on finer meshes of its own.
_MANY_RADIANS = 500
# An adaptive solve at its tightest takes fewer steps than this for a radian.
_ADAPTIVE_STEPS_IN_A_RADIAN = 200
# Its stages lie further apart than those of two fixed meshes, so it takes this many for each.
_ADAPTIVE_STEPS_IN_A_STEP = 4
# A GPU's first pass has so many times the spare turns that serve this fraction of the probes, in
# multiples of a unit, so that similar sweeps share a program. With no probes it has the usual.
_MORE_TURNS, _SERVED, _TURNS_UNIT, _USUAL_SPARE_TURNS = 1.25, 0.98, 8, 32
# A step in several kernels spends about as long on memory as on arithmetic, and each kernel
# takes a launch. So one that fits a single kernel may take this many times the stages.
_WORTH_ONE_KERNEL = 2.5

Solve: TypeAlias = Callable[["Scheme", int, float], Outcome]


class Scheme:
    """This is the mesh, the tolerance, the methods and the step count.

    `solve_nominal(scheme, steps, factor)` gives the unperturbed run's outcome. It is None
    under a JAX transformation, where nothing can be tried.
    """

    def __init__(
        self,
        protocol: AbstractProtocol,
        members: Members,
        mesh: Mesh,
        tolerance: Tolerance,
        steps: int | None,
        solve_nominal: Solve | None,
    ):
        self.mesh, self.tolerance, self.kind = mesh, tolerance, traits(protocol)
        self._traced, self._trials = solve_nominal is None, {}
        # Whether all members' steps are cut at the input's limits, and not only on a second try.
        self.cuts = False
        # What a GPU's first pass gives a run with stops, beyond the mesh's steps.
        self.spare_turns = _USUAL_SPARE_TURNS
        is_forced = bool(members.stochastic_forcing())
        if is_forced and self._traced:
            steps = steps or steps_for_ringing(protocol, members)
        self.methods = choose_methods(
            self.kind, mesh, tolerance, steps, self._traced, is_forced
        )
        # Of the quickest motion; and the fewest steps that leap no feature of the force.
        self.radians, self._resolving = (
            radians_of(self.methods[0], mesh, tolerance) or 0.0,
            0,
        )
        check_periods(self.radians, max(MOST_PERIODS, mesh.size))
        if steps or solve_nominal is None:
            self.steps = steps or TRACED_STEPS[self.methods[0]]
        else:
            self._calibrate(solve_nominal)
            if self.methods == ("dopri8",) and not on_cpu():
                self._prefer_one_kernel(
                    solve_nominal, protocol.transfer.num_coordinates
                )

    def _prefer_one_kernel(self, solve: Solve, coordinates: int) -> None:
        """Take Tsit5 if a GPU does its step in one kernel, and not Dopri8's."""
        fits = functools.partial(fits_one_kernel, self.kind.operations, coordinates)
        if fits("dopri8") or not fits("tsit5"):
            return
        stages = lambda: max(self.steps, self.mesh.size) * count_stages(self.methods[0])
        before, most = (self.methods, self.steps), _WORTH_ONE_KERNEL * stages()
        self.methods = ("tsit5",)
        self._calibrate(solve)
        if stages() > most:
            self.methods, self.steps = before

    def _calibrate(self, solve: Solve) -> None:
        def steps() -> int:
            problem = (
                self.mesh,
                self.methods[0],
                self.kind,
                self.tolerance,
                self.radians,
            )
            return Calibration(functools.partial(solve, self), *problem).steps()

        self.steps = steps()
        if (
            self.methods == LOW_PAIR
            and self.steps > _MOST_THIRD_ORDER_STEPS * self.mesh.size
        ):
            self.methods = HIGH_PAIR
            self.steps = steps()

    @property
    def may_ring(self) -> bool:
        """Tell whether members may swing far more often than the nominal run's steps can follow."""
        return self.radians > max(_MANY_RADIANS, self.steps, self.mesh.size)

    def for_members(
        self, solve: Solve, rates: Callable[[], Any], is_narrow: bool, is_watched: bool
    ) -> "Scheme":
        """Return a copy that suits the probes that `solve` runs.

        `rates`, which is dear, gives the members' fastest rate and the nominal one.
        """
        self = copy.copy(self)
        at = functools.cache(lambda steps, factor: solve(self, steps, factor))
        probes = at(self.steps, 1)
        if self.kind.can_cut and probes.kinked.mean() > _MANY_AT_A_LIMIT:
            self.cuts = True
            self._calibrate(solve)
            at.cache_clear()
            probes = at(self.steps, 1)
        # Finer steps do little for a member that meets a kink.
        is_wild = probes.is_solvable & ~probes.kinked & ~(probes.excess < _WILD)
        if is_wild.any() and self.methods != (RADAU,):
            quickest, nominal = map(float, rates())
            if is_quicker := quickest > nominal:
                radians = quickest * float(self.mesh.times[-1])
                self.radians = max(min(radians, math.tau * MOST_PERIODS), self.radians)
            if is_wild.mean() > _MANY and (is_quicker or self.may_ring):
                self._calibrate(solve)
                at.cache_clear()
        if is_narrow:
            least = max(self.steps, self.mesh.size)
            self._resolving = steps_that_miss_nothing(
                functools.partial(at, self.steps), least
            )
            self.steps = max(self.steps, self._resolving)
        if is_watched:
            self.steps = steps_for_outputs(at, self.steps, self.mesh.size)
        if self.kind.has_contacts and not on_cpu():
            most = np.quantile(np.asarray(at(self.steps, 1).spare_turns), _SERVED)
            self.spare_turns = _TURNS_UNIT * math.ceil(
                _MORE_TURNS * (most + 1) / _TURNS_UNIT
            )
        return self

    def trial(self, *how: Any) -> Trial:
        """Make a `trial` on this mesh. The last two stay on the device."""
        how = (
            (
                _ADAPTIVE_STEPS_IN_A_STEP * self._resolving,
                _ADAPTIVE_STEPS_IN_A_RADIAN * self.radians,
            ),
            *how,
        )
        if how not in (trials := self._trials):
            made = trial(self.mesh, self.tolerance.nominal.rate, *how)
            trials = dict([*trials.items()][-1:])
            trials[how] = made if self._traced else on_device(made)
            self._trials = trials
        return trials[how]
