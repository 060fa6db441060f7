"""This module provides the forces and impulses of contacts: at stops, and where friction sticks."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._equations import (
    Input,
    Vector,
    along_motion,
    applied_force,
    inverse_dynamics,
    mass_matrix,
    solve_unrolled,
)
from ._stops import PerGap, gaps, gaps_and_rates
from .model._dynamics import AbstractDynamics
from .model._friction import slip_speeds

# 1 or 0 for each gap: real numbers, which a kernel can store.
Flags: TypeAlias = PerGap
Delassus: TypeAlias = Float[Array, "gaps gaps"]


class ContactProblem(NamedTuple):
    """This linear complementarity problem has the gaps at one state, and their Delassus matrix."""

    gap: PerGap
    rate: PerGap
    normals: Float[Array, "gaps coordinates"]
    # With no contact force: the accelerations of the coordinates, and of the gaps.
    acceleration: Vector
    gap_acceleration: PerGap
    # The same for each unit of each contact force: the second is the Delassus matrix.
    response: Float[Array, "gaps coordinates"]
    delassus: Delassus
    # The size of the forces that cancel in `gap_acceleration`.
    force_scale: PerGap


def _problem(
    system: AbstractDynamics, q: Vector, v: Vector, u: Input, rates: Callable
) -> ContactProblem:
    """State the problem of keeping `rates(system, q, v)`, which are affine in v, at 0."""
    normals = jax.jacfwd(rates, 2)(system, q, v)
    rate, drift = along_motion(lambda system, q: rates(system, q, v), system, q, v)
    solve = lambda force: solve_unrolled(mass_matrix(system, q, v), force)
    applied = applied_force(system._at(velocity=v), q, u)
    needed = inverse_dynamics(system, q, v, 0 * v)
    both = jax.vmap(solve)(jnp.vstack([applied - needed, normals]))
    a, response = both[0], both[1:]
    return ContactProblem(
        0 * rate,
        rate,
        normals,
        a,
        normals @ a + drift,
        response,
        response @ normals.T,
        jnp.abs(response) @ (jnp.abs(applied) + jnp.abs(needed)),
    )


def friction_problem(
    system: AbstractDynamics, q: Vector, v: Vector, u: Input
) -> ContactProblem:
    """State the problem of the system's dry friction. Its rates are the slip speeds."""
    found = _problem(system, q, v, u, slip_speeds)
    # A contact whose speed a parameter of 0 has wiped out holds nothing.
    is_void = jnp.diag(jnp.diag(found.delassus) == 0)
    return found._replace(delassus=jnp.where(is_void, 1.0, found.delassus))


def impact_problem(
    system: AbstractDynamics, q: Vector, v: Vector, u: Input
) -> ContactProblem:
    """State the problem of the gaps alone. No friction is strong enough to resist an impulse."""
    found = _problem(system, q, v, u, lambda *at: gaps_and_rates(*at)[1])
    return found._replace(gap=gaps(system, q))


def stuck_contacts(system: AbstractDynamics) -> Flags:
    slip = system._moment["slip"]
    return (slip == 0).astype(slip.dtype)


def contact_problem(
    system: AbstractDynamics, q: Vector, v: Vector, u: Input
) -> ContactProblem:
    """State the problem of the gaps, while the contacts of no slip stay stuck."""
    found = impact_problem(system, q, v, u)
    if "slip" not in system._moment:
        return found
    dry, stuck = friction_problem(system, q, v, u), stuck_contacts(system)
    resisted = lambda x: (
        x + contact_forces(dry.delassus, stuck, dry.normals @ x) @ dry.response
    )
    a, response = held(dry, stuck)[0], jax.vmap(resisted)(found.response)
    # Friction may hold a gap as it is, which then takes no force of its own.
    delassus = response @ found.normals.T
    least = jnp.finfo(q.dtype).eps ** 0.5 * jnp.diag(found.delassus)
    delassus += jnp.diag(
        jnp.where(jnp.diag(delassus) < least, jnp.diag(found.delassus), 0.0)
    )
    return found._replace(
        acceleration=a,
        gap_acceleration=found.gap_acceleration
        + found.normals @ (a - found.acceleration),
        response=response,
        delassus=delassus,
    )


def contact_forces(delassus: Delassus, active: Flags, unwanted: PerGap) -> PerGap:
    """Return the contact forces on the `active` gaps that take away their `unwanted` motion."""
    is_on = active > 0
    matrix = jnp.where(is_on[:, None] & is_on[None], delassus, jnp.eye(len(active)))
    # Gaps that repeat others, as a table's fourth leg does, make the matrix singular.
    least = jnp.finfo(matrix.dtype).eps ** 0.5 * jnp.diag(matrix)
    return solve_unrolled(matrix, jnp.where(is_on, -unwanted, 0.0), least)


def held(found: ContactProblem, closed: Flags) -> tuple[Vector, PerGap]:
    """Return the acceleration that keeps the `closed` gaps so, and the contact forces that it
    takes.
    """
    contact_force = contact_forces(found.delassus, closed, found.gap_acceleration)
    return found.acceleration + contact_force @ found.response, contact_force


def first_of(flags: Bool[Array, " gaps"]) -> Bool[Array, " gaps"]:
    earlier = jnp.tril(jnp.ones((len(flags), len(flags)), bool), -1)
    return flags & ~jnp.any(earlier & flags[None], axis=1)


class Pivot(NamedTuple):
    """This is one pivot towards complementarity: no contact pulls, and no gap sinks."""

    active: Flags
    # Under the last turn's set: each gap's motion, and the part of it that its own force makes.
    motion: PerGap
    reaction: PerGap
    # Positive if this turn changed the set.
    changed: Float[Array, ""]


def pivot(
    delassus: Delassus, free: PerGap, active: Flags, joins: Callable[[PerGap], Array]
) -> Pivot:
    """Apply Murty's least-index rule: change the first gap that pulls, or that `joins` by its
    motion.
    """
    contact_force = contact_forces(delassus, active, free)
    motion = free + delassus @ contact_force
    wrong = first_of(jnp.where(active > 0, contact_force < 0, joins(motion)))
    changed = jnp.any(wrong).astype(free.dtype)
    active = jnp.where(wrong, 1 - active, active)
    return Pivot(active, motion, contact_force * jnp.diag(delassus), changed)
