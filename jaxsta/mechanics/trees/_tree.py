"""This module provides a tree of rigid bodies on a fixed base, and the two ways to recurse over it.

Body i hangs on joint i, and the bodies are numbered depth first. Its vectors are in its own frame.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..._numerics import tree_where
from ...compiler._cache import compiled
from ...formats import stored_as

Point: TypeAlias = Float[Array, " 3"]
BASE = -1

# In a type that JAX leaves alone: it remembers the precision in which it first met an array.
_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)[None]).astype(np.float32)


# As sums of products, which XLA fuses; its `dot` is slow on matrices this small.
def times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(axis=1)


def compose(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[None]).sum(axis=1)


def cross(a: Array, b: Array) -> Array:
    return (_LEVI_CIVITA * a[None, :, None] * b[None, None]).sum(axis=(1, 2))


def with_rotors(x: Array, per_inertia: Any, p: PyTree) -> Array:
    """Add the share of the rotors, whose inertias go along the last axis."""
    return x + per_inertia * p["armature"] if "armature" in p else x


class Joint(NamedTuple):
    """This holds a body's frame in its parent's, and the axis that it turns about or
    slides along.
    """

    rotation: Float[Array, "*bodies 3 3"]
    offset: Float[Array, "*bodies 3"]
    spin: Float[Array, "*bodies 3"]
    slide: Float[Array, "*bodies 3"]


class Inertia(NamedTuple):
    """This is a body's inertia about the origin of the body's frame."""

    mass: Float[Array, "*bodies"]
    moment: Float[Array, "*bodies 3"]
    tensor: Float[Array, "*bodies 3 3"]

    @staticmethod
    def of_point(point: np.ndarray) -> "Inertia":
        """Return the inertia of a unit mass."""
        tensor = point @ point * np.eye(3) - np.outer(point, point)
        return Inertia._make([np.ones(()), point, tensor])


@stored_as("Tree")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """As a function of (q, v, p) it is the Lagrangian, with `p["mass"]` and `p["payload"]`.

    Any `p["armature"]` is the reflected inertia of each joint's rotor. A system that is given
    a tree takes its dynamics from the recursive algorithms.
    """

    parents: Int[np.ndarray, " bodies"]
    # Where every coordinate is 0.
    at_zero: Joint
    # For each unit of the body's mass; for each of the payload; and that of a body of no mass.
    per_mass: Inertia
    per_payload: Inertia
    massless: Float[np.ndarray, "bodies 3 3"]
    gravity: Float[np.ndarray, " 3"]

    def __len__(self) -> int:
        return len(self.parents)

    def __repr__(self) -> str:
        return f"<tree of {len(self)} rigid bodies>"

    def joints(self, q: Float[Array, " bodies"]) -> Joint:
        rotation, offset, spin, slide = self.at_zero
        turn = np.einsum("ijk,nj->nik", _LEVI_CIVITA, spin)
        # Rodrigues's formula, in a form whose zeros are exact for an axis of the frame.
        with_sin, with_cos = rotation @ turn, -rotation @ turn @ turn
        angle = q[:, None, None]
        turned = with_sin * jnp.sin(angle) + with_cos * jnp.cos(angle)
        moved = np.einsum("nij,nj->ni", rotation, slide) * q[:, None]
        return Joint(rotation - with_cos + turned, offset + moved, spin, slide)

    def inertias(self, p: PyTree) -> Inertia:
        def total(own: Array, load: Array) -> Array:
            mass = jnp.reshape(p["mass"], (-1, *[1] * (own.ndim - 1)))
            return mass * own + p["payload"] * load

        found = jax.tree.map(total, self.per_mass, self.per_payload)
        return found._replace(tensor=found.tensor + self.massless)

    def _forks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the slot in which each body waits for later children, and that of its parent.

        Only a fork needs one, and only a child that does not follow it at once reads that.
        """
        bodies = np.arange(len(self))
        jumps = self.parents != bodies - 1
        is_fork = np.isin(np.append(bodies, BASE), self.parents[jumps])
        depth = np.zeros(len(self) + 1, int)
        for i, parent in enumerate(self.parents):
            depth[i] = depth[parent] + is_fork[parent]
        slots = is_fork[:, None] & (depth[:, None] == np.unique(depth[is_fork]))
        return slots[:-1], slots[self.parents] & jumps[:, None]

    def outward(self, step: Callable, base: PyTree, rows: PyTree) -> PyTree:
        """Return each body's result. `step(its parent's state, its row)` gives its state and that.

        As a loop it compiles as quickly for any tree, and scalar code unrolls it.
        """

        def visit(carry: tuple, body: tuple) -> tuple:
            (state, slots), (own, parents, row) = carry, body
            for k, slot in enumerate(slots):
                state = tree_where(parents[k], slot, state)
            state, result = step(state, row)
            return (
                state,
                [tree_where(own[k], state, x) for k, x in enumerate(slots)],
            ), result

        forks = self._forks()
        return lax.scan(visit, (base, [base] * forks[0].shape[1]), (*forks, rows))[1]

    def inward(self, step: Callable, zero: PyTree, rows: PyTree) -> PyTree:
        """Recurse as `outward` does, from the leaves. `step` is given the sum of what the body's
        children pass on.
        """

        def visit(carry: tuple, body: tuple) -> tuple:
            (total, slots), (own, parents, row) = carry, body
            for k, slot in enumerate(slots):
                total = _sum(total, tree_where(own[k], slot, zero))
                slots[k] = tree_where(own[k], zero, slot)
            passed, result = step(total, row)
            for k, slot in enumerate(slots):
                slots[k] = _sum(slot, tree_where(parents[k], passed, zero))
                passed = tree_where(parents[k], zero, passed)
            return (passed, slots), result

        forks = self._forks()
        first = zero, [zero] * forks[0].shape[1]
        return lax.scan(visit, first, (*forks, rows), reverse=True)[1]

    def position(self, body: int, point: np.ndarray, q: Array) -> Point:
        """Return the position, in the base's frame, of a point that is fixed in a body's."""
        (rotations, offsets, *_), found = self.joints(q), jnp.asarray(point, q.dtype)
        while body != BASE:
            found = offsets[body] + times(rotations[body], found)
            body = self.parents[body]
        return found

    def positions(self, body: int, point: np.ndarray, q: Array) -> Array:
        """Do the same for any leading axes of `q`, in one compiled call."""
        return _positions(q, tree=self, body=body, point=tuple(point.tolist()))

    def energies(self, q: Array, v: Array, p: PyTree) -> tuple[Array, Array]:
        """Return the kinetic and the potential energy."""

        def step(parent: tuple, row: tuple) -> tuple:
            (turning, speed, down, depth), (joint, body, rate) = parent, row
            back = joint.rotation.T
            depth += jnp.sum(down * joint.offset)
            speed = (
                times(back, speed + cross(turning, joint.offset)) + joint.slide * rate
            )
            turning, down = times(back, turning) + joint.spin * rate, times(back, down)
            kinetic = speed * (body.mass * speed / 2 + cross(turning, body.moment))
            kinetic += turning * times(body.tensor, turning) / 2
            potential = -body.mass * depth - jnp.sum(down * body.moment)
            return (turning, speed, down, depth), (kinetic.sum(), potential)

        still = jnp.zeros(3, q.dtype)
        base = still, still, jnp.asarray(self.gravity, q.dtype), still[0]
        rows = self.joints(q), self.inertias(p), v
        kinetic, potential = self.outward(step, base, rows)
        return with_rotors(kinetic, v**2 / 2, p).sum(), potential.sum()

    def __call__(self, q: Array, v: Array, p: PyTree) -> Float[Array, ""]:
        kinetic, potential = self.energies(q, v, p)
        return kinetic - potential


@compiled("tree", "body", "point", favour="compile")
def _positions(q: Array, *, tree: Tree, body: int, point: tuple) -> Array:
    at = lambda q: tree.position(body, np.array(point), q)
    return jnp.vectorize(at, signature="(n)->(k)")(q)


def _sum(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, first, second)
