"""A control parametrisation says how the solver's variables make an input in time.

Each interval has its own *controls*. What it needs of the intervals before it is *carried* in
the state. Both are normalised, so that they are 0 and 1 at the ends of the `span`.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ...._arrays import put, xp
from ....mechanics._equations import Input, Time
from ....mechanics._limits import QUANTITIES
from ....mechanics._transfer import Transfer, bounds
from ....protocols._shapes import input_basis
from ....protocols._underactuated import PolynomialInput
from ._scaling import (
    AMPLE,
    Scaling,
    bounds_within,
    has_finite_limit,
    unbounded_inputs,
)

# A bound this many times the input that the move needs stands for none. The pulse that it
# allows is too short for the optimiser to see, and saves about a millionth of the duration.
_AS_GOOD_AS_NONE = 4e5
# Ramps have a corner where their second difference is over this fraction of their range.
_CORNER = 0.3
# Within an interval the input is the polynomial through this many of its points, which is
# right to 1e-8 of its highest term.
_LOCAL_POINTS = 6
# So much of the nodes' spacing is Chebyshev's, which gives each interval as many swings of
# the input. The rest is even, as the system's own motion is.
_CROWDING = 0.7


@dataclasses.dataclass(frozen=True)
class AbstractControls(abc.ABC):
    """A parametrisation is static: the solver is compiled for it. Its defaults suit ramps."""

    # Whether the inputs begin and end at the holding inputs.
    continuous: bool = False

    # Whether the inputs may jump, and so form bang-bang arcs.
    is_held = False
    # Whether a fine mesh comes near to any input, so that Pontryagin's principle applies.
    is_complete = True
    # The equalities are met to this.
    tolerance = 1e-10
    # An interval's length over the mean, where the nodes move. The shortest stands for a jump,
    # and its rate keeps its digits.
    lengths = 1e-4, 2.5
    # As for `minimise`.
    leap = 0.0
    # The limited quantities that the parametrisation fixes at the ends of the move.
    fixed_at_ends = ()

    def num_controls(self, inputs: int) -> int:
        return inputs

    @abc.abstractmethod
    def num_carried(self, inputs: int) -> int: ...

    def num_bounded(self) -> int:
        """Count which of an interval's controls, and of what it is handed, have simple bounds."""
        return 1 + bool(self.num_carried(1))

    def is_pinned(self, scaling: Scaling, end: int) -> Bool[Array, ""]:
        return scaling.held[end] & self.continuous

    def carried_at(self, scaling: Scaling, end: int) -> Array:
        return scaling.normalised(scaling.holding[end])

    def at_rest(self, scaling: Scaling) -> Array:
        """Give an interval's controls under a holding input."""
        return scaling.normalised(scaling.holding[0])

    def nodes(self, stages: int) -> np.ndarray:
        """Give the normalised times of a mesh whose nodes have not moved."""
        return np.linspace(0, 1, stages + 1)

    def mesh(self, stages: int) -> np.ndarray:
        """Give the lengths of its intervals, over their mean."""
        return np.ones(stages)

    def rough_duration(self, transfer: Transfer, time: Time, rate: Array) -> Time:
        """Adjust the `time` that the limits suggest, given the system's fastest `rate`."""
        return time

    def takes_no_time(self, transfer: Transfer) -> Any:
        return unbounded_inputs(transfer).any()

    def span(
        self, transfer: Transfer, holding: Array, needed: Input, used: Array
    ) -> tuple[Transfer, Array]:
        """Choose the span, from the input that is `needed`, and those `used` on a straight move."""
        room = xp.maximum(AMPLE * needed, xp.ptp(xp.nan_to_num(used), axis=0) / 2)
        bounded = xp.isfinite(xp.stack(bounds(transfer, "input"))).all(axis=0)
        room = xp.where((room > 0) | bounded, room, 1.0)
        return transfer, lax.stop_gradient(
            xp.stack(bounds_within(transfer, holding, room, 1.0))
        )

    def bases(self, stages: int) -> Array | None:
        """Give any constants that `powers` needs, with a row for each interval."""
        return None

    @abc.abstractmethod
    def powers(
        self, scaling: Scaling, control: Array, carried: Array, basis: Any
    ) -> list:
        """Expand an interval's input in powers of its normalised time."""

    def handed_on(self, control: Array, carried: Array) -> Array:
        return control

    def deviation(
        self, scaling: Scaling, control: Array, carried: Array, unit: Array
    ) -> Array:
        """Measure how far an interval is from holding the system, to break ties by."""
        calm = lax.stop_gradient(scaling.normalised(scaling.holding.mean(axis=0)))
        return (control - calm) / unit

    def polynomial(self, scaling: Scaling, carried: Array) -> PolynomialInput | None:
        """Give the whole move's input, if what is carried decides that."""
        return None

    @abc.abstractmethod
    def from_samples(self, scaling: Scaling, at_nodes: Array, means: Callable) -> tuple:
        """Fit rows of controls, and of what is carried, to inputs at the nodes or their
        `means()`.
        """

    def regridded(self, held: Array, carried: Array) -> Array:
        """Choose a new mesh's controls, from the old ones `held` there or what its nodes carry."""
        return held

    def clipped(
        self, clip: Callable, controls: Array, carried: Array
    ) -> tuple[Array, Array]:
        return clip(controls), carried

    @abc.abstractmethod
    def at_both_ends(self, scaling: Scaling, controls: Array, carried: Array) -> tuple:
        """Give the normalised inputs at the start and at the end of each interval."""

    def table(self, scaling: Scaling, controls: Array, carried: Array) -> Array:
        """Give the rows of the input's table."""
        first, last = self.at_both_ends(scaling, controls, carried)
        inputs = scaling.input(xp.concatenate([first[:1], last]))
        if not self.continuous:
            return inputs
        ends = xp.where(
            scaling.exact_ends[:, None], scaling.holding, inputs[:: len(last)]
        )
        return put(inputs, np.s_[:: len(last)], ends)  # To the last bit.

    def merged(
        self, times: Array, inputs: Array, differs: Array
    ) -> tuple[Array, Array]:
        """Drop the table's rows that repeat the one before, and pad the end with spare ones."""
        return times, inputs

    def gains_by_nodes(self, controls: Array, is_sharp: bool) -> Bool[Array, ""]:
        """Tell whether to move the nodes. A move `is_sharp` if it is sure to have corners."""
        if is_sharp:
            return xp.bool_(True)
        second = xp.abs(xp.diff(controls, 2, axis=0)).max(axis=0)
        return xp.any(second > _CORNER * xp.ptp(controls, axis=0).max())


class PiecewiseLinear(AbstractControls):
    """The inputs ramp between the nodes. An interval's controls are those at its end."""

    def num_carried(self, inputs: int) -> int:
        return inputs

    def powers(
        self, scaling: Scaling, control: Array, carried: Array, basis: Any
    ) -> list:
        last, first = scaling.input(control), scaling.input(carried)
        return [first, last - first]

    def from_samples(self, scaling: Scaling, at_nodes: Array, means: Callable) -> tuple:
        return at_nodes[1:], at_nodes

    def at_both_ends(self, scaling: Scaling, controls: Array, carried: Array) -> tuple:
        return xp.concatenate([carried[:1], controls[:-1]]), controls

    def regridded(self, held: Array, carried: Array) -> Array:
        return carried[1:]

    def at_rest(self, scaling: Scaling) -> Array:
        return scaling.normalised(scaling.holding[1])

    def clipped(
        self, clip: Callable, controls: Array, carried: Array
    ) -> tuple[Array, Array]:
        return clip(controls), xp.concatenate([clip(carried[:1]), clip(controls)])


class PiecewiseConstant(AbstractControls):
    """The inputs are held over each interval, and nothing is carried."""

    # Switching times are found to rounding.
    is_held, tolerance, lengths = True, 1e-12, (0.0, 4.0)

    def num_carried(self, inputs: int) -> int:
        return 0

    def span(
        self, transfer: Transfer, holding: Array, needed: Input, used: Array
    ) -> tuple[Transfer, Array]:
        """Bounds that stand for none are brought within reach."""
        span = bounds_within(transfer, holding, _AS_GOOD_AS_NONE * needed, 0.5)
        ends = lambda x: (x.limits.min_input, x.limits.max_input)
        return eqx.tree_at(ends, transfer, span, is_leaf=lambda x: x is None), xp.stack(
            span
        )

    def powers(
        self, scaling: Scaling, control: Array, carried: Array, basis: Any
    ) -> list:
        return [scaling.input(control)]

    def from_samples(self, scaling: Scaling, at_nodes: Array, means: Callable) -> tuple:
        return means(), at_nodes

    def at_both_ends(self, scaling: Scaling, controls: Array, carried: Array) -> tuple:
        return controls, controls

    def table(self, scaling: Scaling, controls: Array, carried: Array) -> Array:
        return scaling.input(controls)

    def merged(
        self, times: Array, inputs: Array, differs: Array
    ) -> tuple[Array, Array]:
        rows = xp.sort(xp.where(differs, xp.arange(count := len(differs)), count))
        return times[xp.append(rows, count)], inputs[xp.minimum(rows, count - 1)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class SinglePolynomial(AbstractControls):
    """Each input is one polynomial, whose coefficients are carried. The nodes cannot move."""

    degree: int
    continuous: bool = True

    # Polynomials have little hold on a quick mode.
    is_complete, leap, fixed_at_ends = False, 0.3, ("input",)

    def _basis(self, s: np.ndarray) -> np.ndarray:
        """Give the weights of the two holding inputs and of each term, on a last axis."""
        return np.stack([1 - s, s, *input_basis(s, self.degree - 1)], axis=-1)

    def _at_nodes(self, stages: int) -> np.ndarray:
        return self._basis(self.nodes(stages))

    def num_controls(self, inputs: int) -> int:
        return 0

    def num_carried(self, inputs: int) -> int:
        return inputs * (self.degree - 1)

    def num_bounded(self) -> int:
        return 0

    def is_pinned(self, scaling: Scaling, end: int) -> Bool[Array, ""]:
        return xp.bool_(False)

    def carried_at(self, scaling: Scaling, end: int) -> Array:
        return xp.zeros(())

    def at_rest(self, scaling: Scaling) -> Array:
        return xp.zeros(0)

    def nodes(self, stages: int) -> np.ndarray:
        even = super().nodes(stages)
        return even + _CROWDING * ((1 - np.cos(np.pi * even)) / 2 - even)

    def mesh(self, stages: int) -> np.ndarray:
        return stages * np.diff(self.nodes(stages))

    def rough_duration(self, transfer: Transfer, time: Time, rate: Array) -> Time:
        waits = has_finite_limit(transfer, QUANTITIES) & (rate > 0)
        return xp.fmax(time, xp.where(waits, 1 / rate, 0))

    def takes_no_time(self, transfer: Transfer) -> Any:
        return False

    def bases(self, stages: int) -> Array | None:
        points = (1 + np.polynomial.legendre.leggauss(_LOCAL_POINTS)[0]) / 2
        nodes = self.nodes(stages)
        values = self._basis(nodes[:-1, None] + np.outer(np.diff(nodes), points))
        return xp.asarray(np.linalg.inv(np.vander(points, increasing=True)) @ values)

    def powers(
        self, scaling: Scaling, control: Array, carried: Array, basis: Any
    ) -> list:
        polynomial = self.polynomial(scaling, carried)
        # About the first holding input, which may be far larger than the changes.
        origin = polynomial.holding[:1]
        weights = xp.concatenate([polynomial.holding - origin, polynomial.terms])
        return list((basis @ weights).at[:1].add(origin))

    def handed_on(self, control: Array, carried: Array) -> Array:
        return carried

    def deviation(
        self, scaling: Scaling, control: Array, carried: Array, unit: Array
    ) -> Array:
        return carried

    def polynomial(self, scaling: Scaling, carried: Array) -> PolynomialInput:
        terms = carried.reshape(self.degree - 1, -1)
        return PolynomialInput(scaling.holding, terms * xp.diff(scaling.span, axis=0))

    def from_samples(self, scaling: Scaling, at_nodes: Array, means: Callable) -> tuple:
        basis = self._at_nodes(len(at_nodes) - 1)
        lacking = at_nodes - basis[:, :2] @ scaling.normalised(scaling.holding)
        terms = np.linalg.pinv(basis[:, 2:]) @ lacking
        return at_nodes[1:, :0], xp.tile(terms.ravel(), (len(at_nodes), 1))

    def clipped(
        self, clip: Callable, controls: Array, carried: Array
    ) -> tuple[Array, Array]:
        return controls, carried

    def at_both_ends(self, scaling: Scaling, controls: Array, carried: Array) -> tuple:
        polynomial = self.polynomial(scaling, carried[0])
        weights = xp.concatenate([polynomial.holding, polynomial.terms])
        values = scaling.normalised(self._at_nodes(len(controls)) @ weights)
        return values[:-1], values[1:]

    def gains_by_nodes(self, controls: Array, is_sharp: bool) -> Bool[Array, ""]:
        return xp.bool_(False)
