"""This module provides a robot's drawing: its links' origins joined by rods, from a side that shows
its motion.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..formats import stored_as
from ..mechanics.trees._tree import BASE, Tree, compose, times
from ._bodies import Frame

# A robot that does not move in a plane is seen from this far round and above, in radians.
_ROUND, _ABOVE = 0.5, 0.35
# Axes that differ by less than this are parallel.
_PARALLEL = 1e-3


def _across(direction: np.ndarray, *wishes: np.ndarray) -> np.ndarray:
    """Give the first of `wishes` that can be made a unit vector at right angles to `direction`."""
    parts = (x - (x @ direction) * direction for x in wishes)
    part = next(x for x in parts if np.linalg.norm(x) > 0.1)
    return part / np.linalg.norm(part)


def _view(tree: Tree) -> Float[np.ndarray, "2 3"]:
    """Return the directions to the right and upwards."""
    (x, y, z), rotations = np.eye(3), {BASE: np.eye(3)}
    for i, parent in enumerate(tree.parents):
        rotations[i] = rotations[parent] @ tree.at_zero.rotation[i]
    spins, slides = (
        np.stack([rotations[i] @ axis for i, axis in enumerate(axes)])
        for axes in tree.at_zero[2:]
    )
    up = -tree.gravity / np.linalg.norm(tree.gravity) if tree.gravity.any() else z
    normal = spins[np.abs(spins).sum(axis=1).argmax()]
    off_plane = np.append(np.cross(spins, normal), slides @ normal)
    if not normal.any() or np.abs(off_plane).max() > _PARALLEL:
        side = _across(up, -y, x)
        side = np.cos(_ROUND) * side + np.sin(_ROUND) * np.cross(up, side)
        normal = np.cos(_ABOVE) * side + np.sin(_ABOVE) * up
    up = _across(normal, up, y, z)
    right = np.cross(up, normal)
    return np.stack([right * np.sign(right[np.abs(right).argmax()]), up])


def _route(frames: dict[str, Frame], tool: str) -> list[str]:
    """Go along every rod, and back where it must, to end at the tool."""

    def from_root(link: str | None) -> list[str]:
        way = []
        while link is not None:
            way.append(link)
            link = frames[link].parent
        return way[::-1]

    route = [next(iter(frames))]
    for link in [*(x for x in frames if frames[x].body != BASE), tool]:
        way = from_root(link)
        while route[-1] not in way:
            route.append(str(frames[route[-1]].parent))
        route += way[way.index(route[-1]) + 1 :]
    return route


@stored_as("Sketch")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sketch:
    tree: Tree
    bodies: Int[np.ndarray, " points"]
    points: Float[np.ndarray, "points 3"]

    @staticmethod
    def of(tree: Tree, frames: dict[str, Frame], tool: str) -> "Sketch":
        route = [frames[link] for link in _route(frames, tool)]
        points = np.stack([x.pose[:3, 3] for x in route])
        return Sketch(tree, np.array([x.body for x in route]), points)

    def __call__(self, q: Array, p: PyTree) -> Float[Array, "points 2"]:
        def step(parent: tuple, joint: tuple) -> tuple:
            pose = compose(parent[0], joint[0]), parent[1] + times(parent[0], joint[1])
            return pose, pose

        base = jnp.asarray(_view(self.tree), q.dtype), jnp.zeros(2, q.dtype)
        poses = self.tree.outward(step, base, self.tree.joints(q))
        views, origins = (
            jnp.concatenate([x[None], y])[self.bodies + 1] for x, y in zip(base, poses)
        )
        return origins + (views * self.points[:, None]).sum(axis=2)
