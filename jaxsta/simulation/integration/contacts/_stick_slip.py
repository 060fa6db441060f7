"""This module tells what dry friction adds to a step.

Before it, find which contacts are stuck, and which way the others slide. They keep to that all
through the step, which is cut short if one should have changed more than a moment before its end.
What friction would have done in that moment is then made up: the saltation.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ....compiler._scalars import Scalars, join, split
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
from ._crossings import Quintic, first_crossing
from ._kernels import InKernels
from ._margins import CONTACT_TOLERANCE

# A contact is at rest within so many tolerances, and an interpolant is trusted to the second number.
_AT_REST, _INTERPOLATED = 4, 128
# In paces. A line is a poor guide to a later stop.
_FORESIGHT = 1 / 16
# A dip that the step's end does not confirm may be the interpolant's own error.
_LEAST_CUT = 1 / 8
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
    last: tuple, system: AbstractDynamics, y: tuple, u: Input, closed: Any, pace: Time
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


def _stilled(system: AbstractDynamics, y: tuple, u: Input, slip: PerContact) -> Vector:
    """Return the velocity with no speed left at the stuck contacts, from which a step drifts."""
    found = friction_problem(system := system._at(slip=slip), *y, u)
    impulse = contact_forces(found.delassus, stuck_contacts(system), found.rate)
    return without_rounding(
        y[1] + impulse @ found.response, jnp.abs(impulse) @ jnp.abs(found.response)
    )


class SlipSpan(NamedTuple):
    """This is a step that was tried, with the two integrals of each contact's signal."""

    start: Grip
    end: Grip
    integrals: tuple[PerContact, PerContact]
    length: Time
    pace: Time


def _curves(span: SlipSpan) -> Quintic:
    """Interpolate, in tolerances, each speed along its slip, or a stuck reaction's two margins."""
    start, end, integrals, length, pace = span
    h, slip = jnp.maximum(length, moment(pace)), start.slip
    means = integrals[0] / h / h, integrals[1] / h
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
    speed = list(_QUINTIC.astype(h.dtype) @ jnp.stack(known) * (slip / tolerance)[None])
    speed[0] = jnp.maximum(speed[0], 0)
    band = jnp.abs(start.high - start.low) * jnp.finfo(h.dtype).eps ** 2
    unit = 1 / (tolerance / pace + band)
    ends = (0.0, 0.0, start.reaction), (*means, end.reaction)
    reaction = Quintic.between(*ends).curvature().coefficients

    def margin(sign: int, first: Array, last: Array, sliding: list) -> list[Array]:
        own = [reaction[0] - first, reaction[1] - (last - first), *reaction[2:]]
        return [jnp.where(slip == 0, sign * unit * x, y) for x, y in zip(own, sliding)]

    both = (
        margin(1, start.low, end.low, speed),
        margin(-1, start.high, end.high, [0 * slip] * 6),
    )
    c = list(map(jnp.append, *both))
    return Quintic(c, jnp.abs(jnp.where(jnp.tile(slip, 2) == 0, c[3], c[5])) / 2)


def _reached(
    system: AbstractDynamics, y: tuple, u: Input, closed: Any, start: Grip, *span: Any
) -> tuple[Grip, Array, Flags]:
    """Return how the contacts stand, whether the step may need a cut, and which have passed rest."""
    end = grip(system, *y, u, closed, start.slip)
    own = SlipSpan(start, end, *span)
    may_be_cut = (own.length > moment(own.pace)) & ~jnp.all(
        _curves(own).lower_bound() >= -1
    )
    return end, *(x.astype(u.dtype) for x in (may_be_cut, end.slip * end.speed < 0))


def _cut_length(span: SlipSpan, crossings: Array) -> Time:
    """Return the length to try in place of this step's; infinite if the step stands."""
    end, length, late = span.end, span.length, moment(span.pace)
    wanted = crossings.min() * length + late / 2
    is_broken = (end.reaction < end.low) | (end.reaction > end.high)
    is_sure = jnp.any(jnp.where(end.slip == 0, is_broken, end.slip * end.speed < 0))
    wanted = jnp.where(is_sure, wanted, jnp.maximum(wanted, _LEAST_CUT * length))
    # Held to one side, a steep Stribeck curve may overflow on the other.
    is_finite = jnp.isfinite(end.slip_acceleration + end.speed).all()
    wanted = jnp.where(is_finite, wanted, jnp.maximum(_LEAST_CUT * length, late / 2))
    return jnp.where(wanted < length - late / 2, wanted, jnp.inf)


def _friction(at: Grip) -> PerContact:
    return jnp.where(at.slip == 0, at.reaction, jnp.where(at.slip > 0, at.low, at.high))


def _saltation(
    system: AbstractDynamics,
    y: tuple,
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

    def _decided(self, y: tuple, slip: Any, at_rest: Any) -> Decision:
        problem = lax.stop_gradient((self.system, y, self.u, self.closed, self.pace))
        again = lambda x: self._run(_revised, (x.slip, x.at_rest), *problem)
        first = Decision(*lax.stop_gradient((slip, at_rest)), None, None)  # pyright: ignore
        blank = jax.tree.map(
            lambda x: jnp.ones(x.shape, x.dtype), jax.eval_shape(again, first)
        )
        first = blank._replace(slip=first.slip, at_rest=first.at_rest)
        return self._until_unchanged(again, first, len(slip.parts) + 1)

    def stilled(self, y: tuple, slip: Any) -> tuple:
        return y[0], self._run(_stilled, self.system, y, self.u, slip)

    def approach(self, y: tuple, slips: Slips) -> tuple[tuple, Slips, Grip]:
        """Begin a step. Its `reach` is NaN if no slips obey the law."""
        found = self._decided(y, slips.slip, jax.tree.map(jnp.zeros_like, slips.slip))
        reach = self._decide(_reach, found, slips, self.pace)
        return self.stilled(y, found.slip), Slips(found.slip, reach), found.grip

    def changed(self, y: tuple, old: Any, new: Any, length: Time) -> tuple:
        return self._run(
            _saltation, self.system, y, self.u, self.closed, (old, new), length
        )

    def _cut(self, span: SlipSpan) -> Time:
        crossings = first_crossing(join(self._run(_curves, span)))
        return self._run(_cut_length, span, split(crossings))

    def arrive(
        self, y: tuple, start: Grip, integrals: tuple, length: Time
    ) -> tuple[tuple, Slips]:
        """End a step. It stands if the `reach` is infinite, and is else to be tried at that length."""
        span = lax.stop_gradient((integrals, length, self.pace))
        problem = self.system, y, self.u, self.closed, start
        end, may_be_cut, passed = self._decide(_reached, *problem, *span)
        cut = lambda: jnp.where(
            may_be_cut > 0, self._cut(SlipSpan(start, end, *span)), jnp.inf
        )
        reach = self._if_anywhere(
            may_be_cut > 0, cut, jnp.full_like(may_be_cut, jnp.inf)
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
            return jax.tree.map(lambda x, y: jnp.where(changes, x, y), found, kept)

        y, slip = self._if_anywhere(changes, change, kept)
        return y, Slips(slip, reach)
