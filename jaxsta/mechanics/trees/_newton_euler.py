"""This module provides the recursive Newton-Euler algorithm (Featherstone, Rigid Body Dynamics
Algorithms, 5.3).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ._tree import Tree, cross, times, with_rotors


def _move(parent: tuple, row: tuple) -> tuple:
    """Return a body's angular velocity and its two accelerations, and the wrench that they take."""
    (omega, alpha, a), (joint, body, rate, change) = parent, row
    back, r = joint.rotation.T, joint.offset
    a = times(back, a + cross(alpha, r) + cross(omega, cross(omega, r)))
    omega = times(back, omega)
    alpha = times(back, alpha) + joint.spin * change + cross(omega, joint.spin * rate)
    a += joint.slide * change + 2 * cross(omega, joint.slide * rate)
    omega += joint.spin * rate
    h = body.moment
    force = body.mass * a + cross(alpha, h) + cross(omega, cross(omega, h))
    torque = times(body.tensor, alpha) + cross(omega, times(body.tensor, omega))
    return (omega, alpha, a), (force, torque + cross(h, a))


def _carry(children: tuple, row: tuple) -> tuple:
    """Return the wrench on a body's parent, and the part of it that its joint must supply."""
    joint, own = row
    force, torque = children[0] + own[0], children[1] + own[1]
    needed = jnp.sum(joint.spin * torque + joint.slide * force)
    force = times(joint.rotation, force)
    return (force, times(joint.rotation, torque) + cross(joint.offset, force)), needed


def newton_euler(
    tree: Tree, q: Array, v: Array, a: Array, p: PyTree
) -> Float[Array, " bodies"]:
    joints, zero = tree.joints(q), jnp.zeros(3, q.dtype)
    # Gravity acts as an upward acceleration of the base.
    base = zero, zero, jnp.asarray(-tree.gravity, q.dtype)
    wrenches = tree.outward(_move, base, (joints, tree.inertias(p), v, a))
    return with_rotors(tree.inward(_carry, (zero, zero), (joints, wrenches)), a, p)
