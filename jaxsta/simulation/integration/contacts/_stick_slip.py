"""This module tells what dry friction adds to a step.

Before it, find which contacts are stuck, and which way the others slide. They keep to that all
through the step, which is cut short if one should have changed more than a moment before its end.
What friction would have done in that moment is then made up: the saltation.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...._numerics import tree_where
from ....compiler._scalars import Scalars, join, split
from ....compiler._trig import horner
from ....mechanics._contact import (
    Flags,
    contact_forces,
    friction_problem,
    stuck_contacts,
)
from ....mechanics._equations import Input, Time, Vector
from ....mechanics._sticking import Grip, grip, without_rounding
from ....mechanics.model._dynamics import AbstractDynamics
from ....mechanics.model._friction import PerContact
from ._crossings import BULGE, Quintic, taylor
from ._kernels import InKernels
from ._margins import CONTACT_TOLERANCE

# A contact is at rest within so many tolerances, and an interpolant is trusted to the second
# number.
_AT_REST, _INTERPOLATED = 4, 128
# In paces. A line is a poor guide to a later stop.
_FORESIGHT = 1 / 16
_LEAST_CUT = 1 / 8
# A signal is searched in so many pieces, each taken to have one minimum at most.
_PIECES, _REFINEMENTS = 6, 4
# From the values and slopes at both ends, and two integrals, to a quintic's coefficients.
_POWERS = np.arange(6)
_QUINTIC = np.linalg.inv(
    [
        _POWERS == 0,
        _POWERS == 1,
        _POWERS**0,
        _POWERS,
        1 / (_POWERS + 1) / (_POWERS + 2),
        1 / (_POWERS + 1),
    ]
)

_Phase: TypeAlias = tuple[Any, Any]


def moment(pace: Time) -> Time:
    """Return the time by which a change may be late. The error is of the order of its square."""
    return jnp.finfo(pace.dtype).eps ** 0.3 * pace


class Slips(NamedTuple):
    """This is what a run remembers of its friction from one step to the next."""

    slip: PerContact
    # The longest that the next step may be.
    reach: Time

    @staticmethod
    def none(count: int) -> "Slips":
        return split(Slips(jnp.zeros(count), jnp.array(jnp.inf)))


class Decision(NamedTuple):
    """This is one pivot: the slips to try next, and how the contacts stood under the last."""

    slip: PerContact
    at_rest: Flags
    grip: Grip
    # Positive if it changed the slips.
    changed: Float[Array, ""]


def _tolerance(at: Grip, pace: Time) -> PerContact:
    """Return the rounding of each slip speed."""
    floats = jnp.finfo(pace.dtype)
    terms = at.speed_scale + at.force_scale * pace
    return CONTACT_TOLERANCE * floats.eps * terms + floats.tiny / floats.eps


def _revised(
    last: tuple, system: AbstractDynamics, y: _Phase, u: Input, closed: Any, pace: Time
) -> Decision:
    slip, at_rest = last
    at = grip(system, *y, u, closed, slip)
    tolerance = _tolerance(at, pace)
    rests = (at_rest > 0) | (jnp.abs(at.speed) <= _AT_REST * tolerance)
    moving = jnp.where(rests, slip, jnp.sign(at.speed))
    new = jnp.where(
        jnp.any(moving != slip), moving, at.pivoted(rests, tolerance / pace)
    )
    changed = jnp.any(jnp.abs(new - slip) > 0)
    return Decision(new, rests.astype(slip.dtype), at, changed.astype(slip.dtype))


def _reach(found: Decision, slips: Slips, pace: Time) -> Time:
    at = found.grip
    wait = -at.speed / at.slip_acceleration
    is_foreseen = (found.at_rest == 0) & (wait > 0) & (wait < _FORESIGHT * pace)
    wait = jnp.where(is_foreseen, wait, jnp.inf).min() + moment(pace) / 2
    return jnp.where(found.changed > 0, jnp.nan, jnp.minimum(slips.reach, wait))


def _stilled(system: AbstractDynamics, y: _Phase, u: Input, slip: PerContact) -> Vector:
    """Return the velocity with no speed left at the stuck contacts, from which a step drifts."""
    found = friction_problem(system := system._at(slip=slip), *y, u)
    impulse = contact_forces(found.delassus, stuck_contacts(system), found.rate)
    return without_rounding(
        y[1] + impulse @ found.response, jnp.abs(impulse) @ jnp.abs(found.response)
    )


class SlipSpan(NamedTuple):
    """This is a step that was tried, with the first moment and the integral of each contact's
    signal.
    """

    start: Grip
    end: Grip
    integrals: tuple[PerContact, PerContact]
    length: Time
    pace: Time


class _Interpolant(NamedTuple):
    """This is a contact's speed along its slip, or its reaction if it is stuck, over a step.

    It is a polynomial in the fraction of the step, and should stay between two lines.
    """

    coefficients: list[Array]
    low: Any
    high: Any
    # Its error is at most the tolerance, and the doubt times (s (1 - s))**2.
    tolerance: Array
    doubt: Array

    def margin(self, s: Any, side: Any = None) -> tuple[Array, ...]:
        """Return the distance from the nearer line or that on a `side`, its slope, and that
        side.
        """
        value, slope, _ = taylor(self.coefficients, s)
        below, above = value - horner(self.low, s), horner(self.high, s) - value
        side = below < above if side is None else side
        slope = jnp.where(side, slope - self.low[1], self.high[1] - slope)
        return jnp.where(side, below, above), slope, side

    def is_clear(self) -> Array:
        higher = self.coefficients[2:]
        ends = jnp.minimum(self.margin(0.0)[0], self.margin(1.0)[0])
        return (
            ends - BULGE * sum(map(jnp.abs, higher)) - self.doubt / 16
            >= -self.tolerance
        )

    def first_crossing(self) -> Array:
        """Return where it first leaves its lines, or comes nearest if it may; infinite if never."""
        points = [self.margin(k / _PIECES) for k in range(_PIECES + 1)]
        never = jnp.full_like(self.doubt, jnp.inf)
        found = never, never, never > 0
        for k in reversed(range(_PIECES)):
            (first, falling, side), (last, rising, last_side) = points[k : k + 2]
            wait = falling / (falling - rising) / _PIECES
            s = k / _PIECES + wait
            lowest = first + falling * wait / 2 - self.doubt * (s * (1 - s)) ** 2
            dips = (
                (falling < 0)
                & (rising > 0)
                & (side == last_side)
                & (lowest < -self.tolerance)
            )
            own = k / _PIECES, jnp.where(dips, s, (k + 1) / _PIECES), last_side
            found = tree_where(dips | (last < -self.tolerance), own, found)
        inside, outside, side = found
        s = outside
        for _ in range(_REFINEMENTS):  # Newton's method, kept in its bracket.
            value, slope, _ = self.margin(s, side)
            value += self.tolerance / 2
            inside, outside = (
                jnp.where(value < 0, inside, s),
                jnp.where(value < 0, s, outside),
            )
            s -= value / slope
            s = jnp.where((inside <= s) & (s <= outside), s, (inside + outside) / 2)
        return jnp.where(found[0] < 1, s, jnp.inf)


def _signal(span: SlipSpan) -> _Interpolant:
    start, end, integrals, length, pace = span
    h, slip = jnp.maximum(length, moment(pace)), start.slip
    means = integrals[1] / h - integrals[0] / h / h, integrals[1] / h
    tolerance = _INTERPOLATED * jnp.maximum(
        _tolerance(start, pace), _tolerance(end, pace)
    )
    known = (
        start.speed,
        h * start.slip_acceleration,
        end.speed,
        h * end.slip_acceleration,
        *means,
    )
    speed = list(_QUINTIC.astype(h.dtype) @ jnp.stack(known) * slip)
    speed[0] = jnp.maximum(speed[0], 0)
    ends = (0.0, 0.0, start.reaction), (*means, end.reaction)
    reaction = Quintic.between(*ends).curvature().coefficients
    lines = (start.low, end.low - start.low), (start.high, end.high - start.high)
    stuck = _Interpolant(reaction, *lines, tolerance / pace, jnp.abs(reaction[3]) / 2)
    sliding = _Interpolant(
        speed, (0.0, 0.0), (jnp.inf, 0.0), tolerance, jnp.abs(speed[5]) / 2
    )
    return tree_where(slip == 0, stuck, sliding)


def _ended(
    system: AbstractDynamics, y: _Phase, u: Input, closed: Any, slip: PerContact
) -> Grip:
    return grip(system, *y, u, closed, slip)


def _reached(span: SlipSpan) -> tuple[Array, Array]:
    """Tell whether a contact may cut a step short, and whether it has passed rest."""
    may_cut = (span.length > moment(span.pace)) & ~_signal(span).is_clear()
    passed = span.end.slip * span.end.speed < 0
    return may_cut.astype(span.pace.dtype), passed.astype(span.pace.dtype)


def _cut_length(span: SlipSpan, may_cut: Array) -> Time:
    """Return the length that a contact wants in place of this step's; infinite if that stands."""
    end, late, least = span.end, moment(span.pace), _LEAST_CUT * span.length
    wanted = _signal(span).first_crossing() * span.length + late / 2
    is_broken = (end.reaction < end.low) | (end.reaction > end.high)
    # A dip that the step's end does not confirm may be the interpolant's own error.
    is_sure = jnp.where(end.slip == 0, is_broken, end.slip * end.speed < 0)
    wanted = jnp.where(is_sure, wanted, jnp.maximum(wanted, least))
    # Held to one side, a steep Stribeck curve may overflow on the other.
    wanted = jnp.where(
        jnp.isfinite(end.slip_acceleration + end.speed),
        wanted,
        jnp.maximum(least, late / 2),
    )
    return jnp.where((may_cut > 0) & (wanted < span.length - late / 2), wanted, jnp.inf)


def _friction(at: Grip) -> PerContact:
    return jnp.where(at.slip == 0, at.reaction, jnp.where(at.slip > 0, at.low, at.high))


def _saltation(
    system: AbstractDynamics,
    y: _Phase,
    u: Input,
    closed: Any,
    slips: tuple,
    length: Time,
) -> tuple[Vector, Vector]:
    """Give the state as if the slips had changed when their contacts came to rest."""
    old, new = (grip(system, *y, u, closed, x) for x in slips)
    is_past = (old.slip * old.speed < 0) & (old.slip * old.slip_acceleration < 0)
    late = jnp.where(is_past, old.speed, 0.0) / jnp.where(
        is_past, old.slip_acceleration, 1.0
    )
    late = jnp.where(late < 2 * length, late, 0.0)
    late = jnp.where(is_past, late, late[late.argmax()])
    found = friction_problem(system._at(slip=old.slip), *y, u)
    force = (_friction(new) - _friction(old)) / jnp.diag(found.delassus)
    q = y[0] + (force * late**2 / 2) @ found.response
    return q, _stilled(system, (q, y[1] + (force * late) @ found.response), u, new.slip)


@dataclasses.dataclass(frozen=True)
class Friction(InKernels):
    """This is a plant's dry friction at one instant, under the input `u` and some `closed` gaps."""

    system: AbstractDynamics
    u: Scalars
    closed: Any

    def _decided(self, y: _Phase, slip: Any, at_rest: Any) -> Decision:
        problem = lax.stop_gradient((self.system, y, self.u, self.closed, self.pace))
        again = lambda x: self._run(_revised, (x.slip, x.at_rest), *problem)
        first = Decision(*lax.stop_gradient((slip, at_rest)), None, None)  # pyright: ignore
        blank = jax.tree.map(
            lambda x: jnp.ones(x.shape, x.dtype), jax.eval_shape(again, first)
        )
        first = blank._replace(slip=first.slip, at_rest=first.at_rest)
        return self._until_unchanged(again, first, len(slip.parts) + 1)

    def stilled(self, y: _Phase, slip: Any) -> tuple:
        return y[0], self._run(_stilled, self.system, y, self.u, slip)

    def approach(self, y: _Phase, slips: Slips) -> tuple[tuple, Slips, Grip]:
        """Begin a step. Its `reach` is NaN if no slips obey the law."""
        found = self._decided(y, slips.slip, jax.tree.map(jnp.zeros_like, slips.slip))
        reach = self._decide(_reach, found, slips, self.pace)
        return self.stilled(y, found.slip), Slips(found.slip, reach), found.grip

    def changed(self, y: _Phase, old: Any, new: Any, length: Time) -> tuple:
        return self._run(
            _saltation, self.system, y, self.u, self.closed, (old, new), length
        )

    def _judged(self, spans: SlipSpan, k: int) -> tuple[Time, Array]:
        """Judge a step by one contact. All at once would make a kernel too long to vectorise."""
        is_each = lambda x: isinstance(x, Scalars)
        span = jax.tree.map(
            lambda x: x.parts[k] if is_each(x) else x, spans, is_leaf=is_each
        )
        may_cut, passed = self._run(_reached, span)
        cut = lambda: self._run(_cut_length, span, may_cut)
        return self._if_anywhere(
            may_cut > 0, cut, jnp.full_like(may_cut, jnp.inf)
        ), passed

    def arrive(
        self, y: _Phase, start: Grip, integrals: tuple, length: Time
    ) -> tuple[tuple, Slips]:
        """End a step. It stands if the `reach` is infinite, and is else to be tried at that
        length.
        """
        end = self._decide(_ended, self.system, y, self.u, self.closed, start.slip)
        spans = lax.stop_gradient(SlipSpan(start, end, integrals, length, self.pace))
        reaches, passed = zip(
            *(self._judged(spans, k) for k in range(len(jax.tree.leaves(start.slip))))
        )
        reach, passed = (
            functools.reduce(jnp.minimum, reaches),
            Scalars(passed, start.slip.shape),
        )
        changes = jnp.isinf(reach) & (join(passed).sum() > 0)
        kept = self.stilled(y, start.slip), start.slip

        def change() -> tuple:
            stuck = jax.tree.map(
                lambda x, y: jnp.where(y > 0, 0.0, x), start.slip, passed
            )
            at_rest = jax.tree.map(lambda x: (x == 0).astype(x.dtype), stuck)
            slip = self._decided(y, stuck, at_rest).slip
            found = self.changed(y, start.slip, slip, length), slip
            return tree_where(changes, found, kept)

        y, slip = self._if_anywhere(changes, change, kept)
        return y, Slips(slip, reach)
