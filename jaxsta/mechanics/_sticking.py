"""Dry friction at rest is a constraint whose force is bounded. This finds which contacts hold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._numerics import rounding_of
from ._contact import (
    ContactProblem,
    Flags,
    contact_problem,
    first_of,
    friction_problem,
    held,
    impact_problem,
    stuck_contacts,
)
from ._equations import Input, Vector, acceleration, friction_limits
from ._stops import PerGap
from .model._dynamics import AbstractDynamics
from .model._friction import PerContact, contact_count, slip_speeds

# Murty's rule seldom changes a contact more than twice.
CHANGES_OF_EACH = 8


class Holding(NamedTuple):
    """This is the motion with some gaps closed and some contacts stuck.

    A reaction is the acceleration that a contact's own force holds back.
    """

    acceleration: Vector
    gap_reaction: PerGap | None
    # If the system has slips. Its accelerations have the gaps' forces in them, but no stuck one's.
    dry: ContactProblem | None = None
    stuck: Flags | None = None
    reaction: PerContact | None = None

    def as_signals(self) -> tuple[Vector, tuple]:
        """Give the acceleration, and what tells when each gap and each contact changes its mode."""
        friction = self.dry and jnp.where(self.stuck > 0, self.reaction, self.dry.rate)  # pyright: ignore
        return self.acceleration, (self.gap_reaction, friction)


def without_rounding(value: Array, terms: Array) -> Array:
    """Make 0 of a sum that is only the rounding of its terms, so that what is stuck stays put."""
    is_rounding = jnp.abs(value) <= rounding_of(value.dtype) * terms
    return value - lax.stop_gradient(jnp.where(is_rounding, value, 0.0))


def holding_forces(
    system: AbstractDynamics, q: Vector, v: Vector, u: Input, closed: Flags | None
) -> Holding:
    gap_reaction = pushed = None
    if closed is not None:
        found = contact_problem(system, q, v, u)
        a, force = held(found, closed)
        gap_reaction = force * jnp.diag(found.delassus)
        if "slip" not in system._moment:
            return Holding(a, gap_reaction)
        # As the stuck contacts have not yet answered it.
        pushed = force @ impact_problem(system, q, v, u).response
    dry, stuck = friction_problem(system, q, v, u), stuck_contacts(system)
    if pushed is not None:
        dry = dry._replace(
            acceleration=dry.acceleration + pushed,
            gap_acceleration=dry.gap_acceleration + dry.normals @ pushed,
        )
    a, force = held(dry, stuck)
    a = without_rounding(a, jnp.abs(force) @ jnp.abs(dry.response))
    return Holding(a, gap_reaction, dry, stuck, force * jnp.diag(dry.delassus))


class Grip(NamedTuple):
    """This tells how each contact stands, at one state and under one set of slips."""

    slip: PerContact
    speed: PerContact
    slip_acceleration: PerContact
    # Of one that is stuck, with its least and its most.
    reaction: PerContact
    low: PerContact
    high: PerContact
    # The sizes of the terms of the speed, and of its rate.
    speed_scale: PerContact
    force_scale: PerContact

    def pivoted(
        self, at_rest: Bool[Array, " contacts"], slack: PerContact
    ) -> PerContact:
        """Apply Murty's least-index rule: change the first contact at rest that breaks its law."""
        broken = jnp.where(self.reaction < self.low - slack, 1.0, 0.0)
        broken = jnp.where(self.reaction > self.high + slack, -1.0, broken)
        turns_back = self.slip * self.slip_acceleration < -slack
        wrong = first_of(at_rest & jnp.where(self.slip == 0, broken != 0, turns_back))
        return jnp.where(wrong, jnp.where(self.slip == 0, broken, 0.0), self.slip)


def grip(
    system: AbstractDynamics,
    q: Vector,
    v: Vector,
    u: Input,
    closed: Flags | None,
    slip: PerContact,
) -> Grip:
    found = holding_forces(system._at(slip=slip), q, v, u, closed)
    dry, reaction = found.dry, found.reaction
    assert dry is not None and reaction is not None
    low, high = (x * jnp.diag(dry.delassus) for x in friction_limits(system, q, v))
    terms = jnp.abs(dry.normals) @ jnp.abs(v) + jnp.abs(dry.rate - dry.normals @ v)
    return Grip(
        slip,
        dry.rate,
        dry.gap_acceleration + dry.normals @ (found.acceleration - dry.acceleration),
        reaction,
        low,
        high,
        terms,
        dry.force_scale + jnp.abs(reaction),
    )


def acceleration_with_friction(
    system: AbstractDynamics, q: Vector, v: Vector, u: Input
) -> Vector:
    """Return the acceleration, with the contacts at rest stuck if their friction can hold them."""
    if not (count := contact_count(system, q)):
        return acceleration(system, q, v, u)
    at = lax.stop_gradient((system, q, v, u))
    first = jnp.sign(slip_speeds(*at[:3]))
    pivoted = lambda _, slip: grip(*at, None, slip).pivoted(first == 0, 0 * slip)
    slip = lax.fori_loop(0, CHANGES_OF_EACH * count, pivoted, first)
    return holding_forces(system._at(slip=slip), q, v, u, None).acceleration
