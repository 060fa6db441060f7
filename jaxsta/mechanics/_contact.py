"""This module provides the forces and impulses of frictionless contacts."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._equations import (
    AbstractDynamics,
    Input,
    Vector,
    applied_force,
    inverse_dynamics,
    mass_matrix,
    solve_unrolled,
)
from ._stops import PerGap, gaps, gaps_and_rates

# 1 or 0 for each gap: real numbers, which a kernel can store.
Flags: TypeAlias = PerGap
Delassus: TypeAlias = Float[Array, "gaps gaps"]


class ContactProblem(NamedTuple):
    """This linear complementarity problem has the gaps at one state, and their Delassus matrix."""

    gap: PerGap
    normals: Float[Array, "gaps coordinates"]
    # With no contact force: the accelerations of the coordinates, and of the gaps.
    acceleration: Vector
    gap_acceleration: PerGap
    # The same for each unit of each contact force: the second is the Delassus matrix.
    response: Float[Array, "gaps coordinates"]
    delassus: Delassus
    # The size of the forces that cancel in `gap_acceleration`.
    force_scale: PerGap


def contact_problem(
    system: AbstractDynamics, q: Vector, v: Vector, u: Input
) -> ContactProblem:
    normals = jax.jacfwd(gaps, 1)(system, q)
    rate = lambda q: gaps_and_rates(system, q, v)[1]
    solve = lambda force: solve_unrolled(mass_matrix(system, q, v), force)
    forces = applied_force(system, q, u), inverse_dynamics(system, q, v, 0 * v)
    both = jax.vmap(solve)(jnp.vstack([forces[0] - forces[1], normals]))
    a, response = both[0], both[1:]
    return ContactProblem(
        gaps(system, q),
        normals,
        a,
        normals @ a + jax.jvp(rate, (q,), (v,))[1],
        response,
        response @ normals.T,
        jnp.abs(response) @ (jnp.abs(forces[0]) + jnp.abs(forces[1])),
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
