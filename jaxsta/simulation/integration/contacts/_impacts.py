"""This module tells what hard stops add to a step.

Before it, find the gaps that stay closed, and how far it may go. After it, either cut it short
and try again, or accept it with any impact that lies close to its end.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._numerics import straight_through, tree_where
from ....compiler._scalars import Scalars, join, split
from ....mechanics._contact import (
    ContactProblem,
    Delassus,
    Flags,
    Pivot,
    contact_forces,
    contact_problem,
    held,
    impact_problem,
    pivot,
)
from ....mechanics._equations import Input, Time, Vector
from ....mechanics._stops import PerGap, restitutions
from ....mechanics.model._dynamics import AbstractDynamics
from . import _margins as rules
from ._crossings import first_crossing
from ._kernels import InKernels
from ._margins import Impact, Margins, Span


class Contact(NamedTuple):
    """This tells what a run remembers of its stops from one step to the next."""

    closed: Flags
    # As at the last impact, whose rounding stays in the state.
    tolerance: PerGap
    # The longest that the next step may be.
    reach: Time
    # Positive if the last step that stood ended in an impact.
    has_struck: Float[Array, ""]

    @staticmethod
    def none(count: int) -> "Contact":
        return split(
            Contact(jnp.zeros(count), jnp.zeros(count), *jnp.array([jnp.inf, 0]))
        )


class Approach(NamedTuple):
    """This is the start of a step. Its contact's `reach` is NaN if no set of gaps can hold."""

    contact: Contact
    margins: Margins


class Hit(NamedTuple):
    """This is the end of a step, which is `shift` later if it `strikes`."""

    stands: Bool[Array, ""]
    strikes: Bool[Array, ""]
    shift: Time
    before: tuple
    after: tuple
    contact: Contact
    impact: Impact


def _margins(
    found: ContactProblem,
    q: Vector,
    v: Vector,
    contact_force: PerGap,
    contact: Contact,
    pace: Time,
) -> Margins:
    floats = jnp.finfo(q.dtype)
    acceleration = found.gap_acceleration + found.delassus @ contact_force
    forces = (
        found.force_scale
        + jnp.abs(found.gap_acceleration)
        + jnp.abs(found.delassus) @ jnp.abs(contact_force)
    )
    terms = jnp.abs(found.normals) @ (jnp.abs(q) + pace * jnp.abs(v))
    tolerance = rules.CONTACT_TOLERANCE * floats.eps * (terms + forces * pace * pace)
    tolerance = jnp.maximum(tolerance, contact.tolerance) + floats.tiny / floats.eps
    reaction = contact_force * jnp.diag(found.delassus)
    return Margins(
        found.gap,
        found.rate,
        acceleration,
        reaction,
        lax.stop_gradient(tolerance),
    )


def _unheld(
    system: AbstractDynamics,
    q: Vector,
    v: Vector,
    u: Input,
    contact: Contact,
    pace: Time,
) -> tuple[Margins, Delassus, Pivot]:
    found, none = contact_problem(system, q, v, u), jnp.zeros_like(contact.closed)
    free = _margins(found, q, v, none, contact, pace)
    may_hold = (contact.closed > 0) | rules.comes_to_rest(free, contact.closed, pace)
    first = Pivot(
        contact.closed, free.gap_acceleration, none, may_hold.any().astype(q.dtype)
    )
    return free, found.delassus, first


def _hold(
    active: Flags, free: Margins, delassus: Delassus, closed: Flags, pace: Time
) -> Pivot:
    joins = lambda acceleration: rules.comes_to_rest(
        free._replace(gap_acceleration=acceleration), closed, pace
    )
    return pivot(delassus, free.gap_acceleration, active, joins)


def _reach(
    at: Margins, holds: Pivot, contact: Contact, pace: Time, halves: Array
) -> Time:
    reach = jnp.minimum(contact.reach, rules.time_to_impact(at, holds.active, pace))
    is_halved = halves & (contact.has_struck > 0) & (reach > rules.near(pace))
    return jnp.where(holds.changed > 0, jnp.nan, jnp.where(is_halved, reach / 2, reach))


def _landed(
    system: AbstractDynamics,
    y: tuple[Array, Array],
    u: Input,
    contact: Contact,
    pace: Time,
) -> tuple[tuple[Vector, Vector], Vector, Margins]:
    """Give the state put back on its closed gaps, from which a step drifts, and how it goes on."""
    found = contact_problem(system, *y, u)
    forces_for = functools.partial(contact_forces, found.delassus, contact.closed)
    a, contact_force = held(found, contact.closed)
    at = _margins(found, *y, contact_force, contact, pace)
    back = forces_for(at.gap), forces_for(at.rate)
    q, v = (x + change @ found.response for x, change in zip(y, back))
    gap, rate = (x + found.delassus @ change for x, change in zip(at[:2], back))
    return (q, v), a, at._replace(gap=gap, rate=rate)


def _judged(
    system: AbstractDynamics, q: Vector, span: Span
) -> tuple[Impact, Float[Array, ""]]:
    impact = rules.impact_after(span, restitutions(system, q))
    return impact, rules.may_be_cut(span).astype(q.dtype)


def _slid(
    y: tuple[Vector, Vector], a: Vector, at: Margins, impact: Impact
) -> tuple[Time, tuple[Vector, Vector]]:
    """Return the time to the impact, with its first two derivatives, and roughly the state then."""
    gap, rate, acceleration = (
        jnp.where(impact.first > 0, x, 0.0).sum() for x in at[:3]
    )
    rate = jnp.where(impact.first.sum() > 0, rate, -1.0)
    parabola = lambda t: gap + t * (rate + t * acceleration / 2)
    level, t = lax.stop_gradient(parabola(impact.shift)), impact.shift
    for _ in range(2):
        t -= (parabola(t) - level) / (rate + t * acceleration)
    t = straight_through(t, impact.shift)
    return t, (y[0] + t * (y[1] + t * a / 2), y[1] + t * a)


def _met(
    system: AbstractDynamics,
    y: tuple,
    u: Input,
    a: Vector,
    shift: Time,
    closed: Flags,
    impact: Impact,
) -> tuple[Vector, ContactProblem, PerGap]:
    """Return the velocity by Heun's rule, and each gap's rate beyond what it should rebound to."""
    change = shift * (held(contact_problem(system, y[0], y[1], u), closed)[0] - a) / 2
    found = impact_problem(system, y[0], y[1], u)
    restitution = jnp.where(impact.dead > 0, 0.0, restitutions(system, y[0]))
    return (
        y[1] + change,
        found,
        (1 + restitution) * (found.rate + found.normals @ change),
    )


def _pivot_impulses(
    active: Flags, delassus: Delassus, unwanted: PerGap, impact: Impact, slow: PerGap
) -> Pivot:
    """Pivot once on the impulses. A gap that no impulse reaches has its own impact next, and so its
    own time's derivative.
    """
    root = jnp.sqrt(jnp.diag(delassus))
    rounding = jnp.finfo(root.dtype).eps ** 0.5 * root[:, None] * root[None]
    sources = (active + impact.first)[None] > 0
    may_join = (impact.touching > 0) & ((jnp.abs(delassus) > rounding) & sources).any(1)
    return pivot(delassus, unwanted, active, lambda rate: may_join & (rate < -slow))


def _rebounded(
    y: tuple,
    found: ContactProblem,
    unwanted: PerGap,
    solved: Pivot,
    closed: Flags,
    slow: PerGap,
) -> tuple[tuple[Vector, Vector], Flags]:
    change = lambda x: contact_forces(found.delassus, solved.active, x) @ found.response
    q, v = y[0] + lax.stop_gradient(change(found.gap)), y[1] + change(unwanted)
    v *= jnp.where(solved.changed > 0, jnp.nan, 1.0)
    return (q, v), jnp.where(solved.motion > slow, 0.0, closed)


@dataclasses.dataclass(frozen=True)
class Stops(InKernels):
    """These are a plant's stops at one instant. It feels the input `u`, and nearby
    `input_at(t)`.
    """

    system: AbstractDynamics
    u: Scalars
    input_at: Callable[[Time], Scalars]

    def _pivoted(self, turn: Callable, first: Pivot, *problem: Any) -> Pivot:
        first, problem = lax.stop_gradient((first, problem))
        again = lambda x: self._run(turn, x.active, *problem)
        return self._until_unchanged(again, first, len(jax.tree.leaves(first.active)))

    def approach(self, y: tuple, contact: Contact, halves: Any) -> Approach:
        """Begin a step. With `halves`, no step spans a whole flight: two meshes would take it
        alike.
        """
        problem = self.system, *y, self.u, contact, self.pace
        free, delassus, first = self._decide(_unheld, *problem)
        holds = self._pivoted(_hold, first, free, delassus, contact.closed, self.pace)
        at = free._replace(gap_acceleration=holds.motion, reaction=holds.reaction)
        reach = self._decide(_reach, at, holds, contact, self.pace, jnp.asarray(halves))
        return Approach(contact._replace(closed=holds.active, reach=reach), at)

    def landed(self, y: tuple, contact: Contact) -> tuple:
        return self._run(_landed, self.system, y, self.u, contact, self.pace)

    def struck(
        self, t: Time, landed: tuple, closed: Flags, impact: Impact
    ) -> tuple[Time, tuple, tuple, Flags]:
        """Return the `impact`'s shift, the states before and after it, and the gaps that stay
        closed.
        """
        _, a, at = landed
        shift, y = self._run(_slid, *landed, impact)
        system = self.system._at(time=t + shift)
        problem = system, y, self.input_at(t + shift), a, shift, closed, impact
        v, found, unwanted = self._run(_met, *problem)
        slow = jax.tree.map(lambda x: x / self.pace, at.tolerance)
        zeros, any_first = jax.tree.map(jnp.zeros_like, slow), join(impact.first).sum()
        first = Pivot(impact.first, zeros, zeros, any_first)
        solved = self._pivoted(
            _pivot_impulses, first, found.delassus, unwanted, impact, slow
        )
        problem = (y[0], v), found, unwanted, solved, closed, slow
        return shift, (y[0], v), *self._run(_rebounded, *problem)

    def _cut(self, span: Span, impact: Impact) -> Time:
        crossings = first_crossing(join(self._run(rules.curves, span)))
        return self._run(rules.cut_length, span, split(crossings), impact)

    def arrive(
        self,
        approach: Approach,
        end: Time,
        length: Time,
        room: Time,
        y: tuple,
        integrals: tuple,
        may_stand: Array,
    ) -> Hit:
        """End a step at `end`, with `room` left in its segment, unless it may not stand anyway."""
        contact = approach.contact
        y, _, at = landed = self.landed(y, contact)
        span = contact.closed, approach.margins, at, integrals, length, room, self.pace
        span = lax.stop_gradient(Span(*span))
        impact, may_be_cut = self._decide(_judged, self.system, y[0], span)
        never = jnp.full_like(may_be_cut, jnp.inf)
        cut = self._if_anywhere(may_be_cut > 0, lambda: self._cut(span, impact), never)
        stands = jnp.isinf(cut) & may_stand
        strikes = stands & (join(impact.first).sum() > 0)
        keep = lambda x: jnp.where(strikes, x, 0.0)
        impact = jax.tree.map(keep, impact)
        shift, before, after, closed = self._if_anywhere(
            strikes,
            lambda: self.struck(end, landed, contact.closed, impact),
            (impact.shift, y, y, contact.closed),
        )
        tolerance = tree_where(strikes, span.end.tolerance, contact.tolerance)
        has_struck = jnp.where(stands, keep(1.0), contact.has_struck)
        contact = lax.stop_gradient(Contact(closed, tolerance, cut, has_struck))
        return Hit(stands, strikes, shift, before, after, contact, impact)
