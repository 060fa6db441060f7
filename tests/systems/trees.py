"""Random robots as URDF, with their dynamics from Jacobians and Lagrange's equations in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation


class Part(NamedTuple):
    """A joint and the link that hangs on it."""

    parent: int
    kind: str
    xyz: np.ndarray
    rpy: np.ndarray
    axis: np.ndarray
    damping: float
    mass: float
    centre: np.ndarray
    tilt: np.ndarray
    tensor: np.ndarray


def random_parts(seed, parents, kinds):
    generator = np.random.default_rng(seed)

    def part(parent, kind):
        xyz, rpy, axis, centre, tilt, *root = generator.normal(size=(8, 3))
        damping, mass = generator.uniform(0.5, 2, 2)
        tensor = 0.02 * np.transpose(root) @ root
        return Part(parent, kind, xyz, rpy, axis, damping, mass, centre, tilt, tensor)

    return list(map(part, parents, kinds))


def as_urdf(parts):
    text = lambda xs: " ".join(map(repr, xs.tolist()))
    elements = ['<link name="link-1"/>']
    for i, x in enumerate(parts):
        pairs = zip(*np.triu_indices(3))
        tensor = (
            f'i{"xyz"[a]}{"xyz"[b]}="{float(x.tensor[a, b])!r}"' for a, b in pairs
        )
        elements += [
            f'<link name="link{i}"><inertial><mass value="{x.mass}"/>'
            f'<origin xyz="{text(x.centre)}" rpy="{text(x.tilt)}"/>'
            f"<inertia {' '.join(tensor)}/></inertial></link>",
            f'<joint name="joint{i}" type="{x.kind}"><parent link="link{x.parent}"/>'
            f'<child link="link{i}"/><origin xyz="{text(x.xyz)}" rpy="{text(x.rpy)}"/>'
            f'<axis xyz="{text(x.axis)}"/><dynamics damping="{x.damping}"/>'
            '<limit effort="9" velocity="9" lower="-9" upper="9"/></joint>',
        ]
    return f'<robot name="tree">{"".join(elements[::-1])}</robot>'


class Reference:
    """The parts are in depth-first order. `locked` has positions by their numbers."""

    def __init__(self, parts, gravity, locked=(), payload=0.0):
        self.parts, self.gravity, self.payload = parts, np.array(gravity), payload
        self.locked = {i: 0 for i, x in enumerate(parts) if x.kind == "fixed"} | dict(
            locked
        )
        self.free = [i for i in range(len(parts)) if i not in self.locked]

    def frames(self, q):
        """Each link's rotation and origin, and the Jacobians of its spin and of that origin."""
        angles, none = self.locked | dict(zip(self.free, q)), np.zeros((len(q), 3))
        found = {-1: (np.eye(3), np.zeros(3), none, none)}
        for i, x in enumerate(self.parts):
            rotation, origin, spin, speed = found[x.parent]
            offset, axis = rotation @ x.xyz, x.axis / np.linalg.norm(x.axis)
            rotation = rotation @ Rotation.from_euler("xyz", x.rpy).as_matrix()
            own = np.outer(np.equal(self.free, i), rotation @ axis)
            slides, turn = x.kind == "prismatic", np.cross(np.eye(3), axis)
            offset = offset + slides * angles[i] * rotation @ axis
            angle = angles[i] * (not slides)
            rotation = rotation @ (
                np.eye(3) + np.sin(angle) * turn + (1 - np.cos(angle)) * turn @ turn
            )
            speed = speed + np.cross(spin, offset) + slides * own
            found[i] = rotation, origin + offset, spin + (not slides) * own, speed
        return found

    def mass_and_potential(self, q):
        frames = self.frames(q)
        _, tip, _, speed = frames[len(self.parts) - 1]
        matrix, potential = (
            self.payload * speed @ speed.T,
            -self.payload * self.gravity @ tip,
        )
        for i, x in enumerate(self.parts):
            rotation, origin, spin, speed = frames[i]
            speed = speed + np.cross(spin, rotation @ x.centre)
            spin = spin @ rotation @ Rotation.from_euler("xyz", x.tilt).as_matrix()
            matrix = matrix + x.mass * speed @ speed.T + spin @ x.tensor @ spin.T
            potential = potential - x.mass * self.gravity @ (
                origin + rotation @ x.centre
            )
        return matrix, potential

    def inverse_dynamics(self, q, v, a):
        moved = [self.mass_and_potential(q + 1e-30j * x) for x in np.eye(len(q))]
        slopes, weight = (np.imag(x) * 1e30 for x in zip(*moved))
        damping = np.array([self.parts[i].damping for i in self.free])
        turning = np.tensordot(v, slopes, 1) @ v - slopes @ v @ v / 2
        return moved[0][0].real @ a + turning + weight + damping * v
