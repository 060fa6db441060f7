"""This module provides the composite-rigid-body algorithm (Featherstone, Rigid Body Dynamics
Algorithms, 6.2).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ._tree import Inertia, Joint, Tree, compose, cross, times, with_rotors


def _symmetric(matrix: Array) -> Array:
    """Fill a matrix from its upper triangle, so that scalar code works out no more than that."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)


def _in_parent(joint: Joint, body: Inertia) -> Inertia:
    rotation, r = joint.rotation, joint.offset
    h = times(rotation, body.moment)
    moved = h + body.mass * r
    shift = jnp.sum(r * (h + moved)) * np.eye(3, dtype=r.dtype)
    shift -= h[:, None] * r[None] + r[:, None] * moved[None]
    tensor = compose(compose(rotation, body.tensor), rotation.T) + shift
    return Inertia(body.mass, moved, _symmetric(tensor))


def _step(children: tuple, row: tuple) -> tuple:
    """Pass on the subtree's inertia, and the wrench for each joint's unit acceleration."""
    (beyond, forces, torques), (joint, own, is_own) = children, row
    body, (spin, slide) = jax.tree.map(jnp.add, own, beyond), joint[2:]
    force = body.mass * slide + cross(spin, body.moment)
    torque = times(body.tensor, spin) + cross(body.moment, slide)
    forces += force[:, None] * is_own[None]
    torques += torque[:, None] * is_own[None]
    entries = times(torques.T, spin) + times(forces.T, slide)
    forces = compose(joint.rotation, forces)
    levered = jax.vmap(cross, (None, 1), 1)(joint.offset, forces)
    torques = compose(joint.rotation, torques) + levered
    return (_in_parent(joint, body), forces, torques), entries


def composite_bodies(tree: Tree, q: Array, p: PyTree) -> Float[Array, "bodies bodies"]:
    """Return the mass matrix."""
    bodies, none = tree.inertias(p), jnp.zeros((3, len(tree)), q.dtype)
    zero = jax.tree.map(lambda x: jnp.zeros_like(x[0]), bodies), none, none
    rows = tree.joints(q), bodies, np.eye(len(tree), dtype=q.dtype)
    return jax.vmap(with_rotors, (0, 0, None))(
        _symmetric(tree.inward(_step, zero, rows)), rows[2], p
    )
