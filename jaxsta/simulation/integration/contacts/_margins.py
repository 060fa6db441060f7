"""This module tells how near each gap is to closing or to opening, and what to do about it.

All of this is for one member, as scalar code, and nothing here has a derivative. Gaps are
measured in their rounding, the *contact tolerance*, and times in the *pace*, a usual step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ....compiler._scalars import split
from ....mechanics._contact import Flags, first_of
from ....mechanics._equations import Time
from ....mechanics._stops import PerGap
from ._crossings import Quintic, time_to_zero

# A gap is known to so many ulps of its terms.
CONTACT_TOLERANCE = 8
# The height of a bounce, in contact tolerances: from which it is an impact; is steered for; and is
# no rest. They overlap, so that rounding never leaves a gap between two cases.
_STRIKES, _FORESEEN, _STILL = 1, 2, 4
# A lift-off may be found this many of the shortest steps late.
_LATE = 16
# A step is cut to no less than this fraction, as an early dip is often the quintic's own error.
_LEAST_CUT = 1 / 8
# In paces. A parabola is a poor guide to a later impact.
_FORESIGHT = 0.5
# A cubic sags by a quarter of its bulge at most. With this fraction no closer look would cut the
# step.
_FAR = 0.6


def as_pace(step: Time, duration: Time) -> Time:
    """Return a pace that leaves the `shortest` step clear of the time's rounding."""
    return jnp.maximum(step, jnp.finfo(duration.dtype).eps ** 0.5 * duration)


def near(pace: Time) -> Time:
    """Return the time over which a gap is a parabola, to about the precision to the power 3/4."""
    return jnp.finfo(pace.dtype).eps ** 0.25 * pace


def shortest(pace: Time) -> Time:
    """Return the time that it takes to fall by one contact tolerance."""
    return (2 * CONTACT_TOLERANCE * jnp.finfo(pace.dtype).eps) ** 0.5 * pace


class Margins(NamedTuple):
    gap: PerGap
    rate: PerGap
    gap_acceleration: PerGap
    # Of a closed gap: the acceleration that its contact force holds back.
    reaction: PerGap
    tolerance: PerGap

    def scaled(self, pace: Time) -> tuple[PerGap, PerGap, PerGap]:
        gap = jnp.minimum(self.gap / self.tolerance, jnp.finfo(pace.dtype).eps ** -2.0)
        return (
            gap,
            self.rate * pace / self.tolerance,
            self.gap_acceleration * pace * pace / self.tolerance,
        )

    def against(self, start: "Margins") -> "Margins":
        """Move each stop to where the step began, if rounding left that inside it."""
        return self._replace(gap=self.gap - jnp.minimum(start.gap, 0))


def _height(square: PerGap, acceleration: PerGap) -> PerGap:
    """Return the height of a bounce at this squared speed. With no force, a contact tolerance in a
    pace counts as 1.
    """
    return square / (2 * jnp.abs(acceleration) + 1)


def _is_still(gap: PerGap, rate: PerGap, acceleration: PerGap) -> Bool[Array, " gaps"]:
    return jnp.maximum(gap, 0) + _height(rate**2, acceleration) < _STILL


def comes_to_rest(at: Margins, closed: Flags, pace: Time) -> Bool[Array, " gaps"]:
    gap, rate, acceleration = at.scaled(pace)
    return (acceleration < -1) & ((closed > 0) | _is_still(gap, rate, acceleration))


def time_to_impact(at: Margins, closed: Flags, pace: Time) -> Time:
    """Foresee the next impact by each gap's parabola; infinite if none is foreseen."""
    gap, rate, acceleration = at.against(at).scaled(pace)
    time, square = time_to_zero(gap, rate, acceleration)
    foreseen = (
        (closed == 0)
        & (time < _FORESIGHT)
        & (_height(square, acceleration) > _FORESEEN)
    )
    return jnp.maximum(jnp.where(foreseen, time, jnp.inf).min() * pace, shortest(pace))


def is_far(start: tuple, end: tuple, length: Time) -> Float[Array, ""]:
    """Return a positive number if, by their values and rates alone, a step leaves the gaps wide
    open.
    """
    rise = end[0] - start[0]
    bulge = jnp.abs(length * start[1] - rise) + jnp.abs(length * end[1] - rise)
    return jnp.all(jnp.minimum(start[0], end[0]) > _FAR * bulge).astype(length.dtype)


class Span(NamedTuple):
    """This is a step that was tried."""

    closed: Flags
    start: Margins
    end: Margins
    # The second and first integrals of `reaction`.
    integrals: tuple[PerGap, PerGap]
    length: Time
    # What is left of the segment after it.
    room: Time
    pace: Time

    def ends(self) -> tuple[Margins, Margins]:
        tolerance = jnp.maximum(self.start.tolerance, self.end.tolerance)
        first, last = (x.against(self.start) for x in (self.start, self.end))
        return first._replace(tolerance=tolerance), last._replace(tolerance=tolerance)


class Impact(NamedTuple):
    """This is an impact close to the end of a step, if any gap is the `first`."""

    first: Flags
    # The gaps that may take part, and those of them that are not to bounce.
    touching: Flags
    dead: Flags
    # From the end of the step.
    shift: Time

    @staticmethod
    def none(count: int) -> "Impact":
        return split(Impact._make([*jnp.zeros((3, count)), jnp.zeros(())]))


def impact_after(span: Span, restitution: PerGap) -> Impact:
    pace, is_closed = span.pace, span.closed > 0
    gap, rate, acceleration = span.ends()[1].scaled(pace)
    time, square = time_to_zero(gap, rate, acceleration)
    # A stop that is small or sharply curved has a quicker pace of its own.
    reach = near(jnp.minimum(1.0, jnp.abs(rate / acceleration)) * pace) + 2 * shortest(
        pace
    )
    is_due = (jnp.abs(time) * pace <= reach) & (time * pace <= span.room)
    is_due &= ~is_closed & (_height(square, acceleration) > _STRIKES)
    time = jnp.where(is_due, time, jnp.inf)
    soonest = time.min()
    # Not by equality with the least, whose copies may differ in the last bit.
    first = first_of(is_due & (time - soonest <= jnp.finfo(pace.dtype).eps))
    soonest = jnp.where(is_due.any(), soonest, 0.0)
    gap = gap + soonest * (rate + soonest * acceleration / 2)
    rate = rate + soonest * acceleration
    touching = (gap < _STILL) & (rate < 0) | _is_still(gap, rate, acceleration)
    # The last bounces are left out, once they are too low to see or would all soon be over.
    soon = jnp.minimum(near(pace), (span.room - soonest * pace) / 2) / pace
    rebound = -restitution * rate
    dead = 2 * rebound <= -acceleration * (1 - restitution) * soon
    dead = (acceleration < 0) & (dead | (_height(rebound**2, acceleration) < _FORESEEN))
    flags = first, first | is_closed | touching, dead | is_closed | (rate >= 0)
    shift = jnp.maximum(soonest * pace, -span.length)
    return Impact._make([*(x.astype(pace.dtype) for x in flags), shift])


def curves(span: Span) -> Quintic:
    """Interpolate, in contact tolerances, each open gap, and the `reaction` of each closed one."""
    (start, end), pace = span.ends(), span.pace
    length = jnp.maximum(span.length, shortest(pace))
    over_step = lambda gap, rate, acceleration: (
        gap,
        rate * (length / pace),
        acceleration * (length / pace) ** 2,
    )
    gap = Quintic.between(*(over_step(*x.scaled(pace)) for x in (start, end)))
    unit = lambda x: x * pace * pace / start.tolerance
    means = span.integrals[0] / length / length, span.integrals[1] / length
    ends = (0.0, 0.0, unit(start.reaction)), tuple(map(unit, (*means, end.reaction)))
    reaction = Quintic.between(*ends).curvature()
    either = lambda x, y: jnp.where(span.closed > 0, x, y)
    coefficients = list(map(either, reaction.coefficients, gap.coefficients))
    return Quintic(coefficients, either(reaction.doubt, gap.doubt))


def may_be_cut(span: Span) -> Bool[Array, ""]:
    """Tell whether its `curves` must be searched."""
    is_long = span.length > 2 * shortest(span.pace)
    return is_long & ~jnp.all(curves(span).lower_bound() >= -1)


def cut_length(span: Span, crossings: PerGap, impact: Impact) -> Float[Array, ""]:
    """Return the length to try in place of this step's; infinite if the step stands."""
    length, least, is_closed = span.length, shortest(span.pace), span.closed > 0
    overrun = (1 - crossings) * length
    allowed = jnp.where(impact.first.sum() > 0, near(span.pace), -1.0 * least)
    allowed = jnp.where(is_closed, _LATE * least, allowed)
    wanted = crossings * length + jnp.where(is_closed, _LATE / 2 * least, 0.0)
    wanted = jnp.where(overrun > allowed, wanted, jnp.inf).min()
    # The dynamics need not be defined beyond a stop.
    wanted = jnp.where(jnp.isfinite(span.end.gap_acceleration).all(), wanted, 0.0)
    cut = jnp.clip(wanted, jnp.maximum(_LEAST_CUT * length, least), length - least)
    return jnp.where((wanted < jnp.inf) & (length > 2 * least), cut, jnp.inf)
