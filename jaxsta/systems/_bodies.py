"""This module makes a tree of a URDF file's links and joints. Links that are fixed together are one
body.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..mechanics.trees._tree import BASE, Inertia, Joint, Tree
from ._urdf_elements import Element

# The dynamics take a time that grows as the cube of this, and far more to design a move.
MOST_COORDINATES = 100
_MOVING, _WIDE = ("revolute", "continuous", "prismatic"), ("floating", "planar")
# A principal moment this far below 0, over the largest, is the rounding of the file's digits.
_TYPED = 1e-3
# So is one this small for each kilogram, in m², which exporters leave on a point mass.
_POINT = 1e-12


class Frame(NamedTuple):
    """This tells where a link is: on which body, and its pose in that body's frame."""

    body: int
    pose: Float[np.ndarray, "4 4"]
    parent: str | None


def _root(links: dict, joints: dict) -> str:
    parents = {}
    for name, joint in joints.items():
        for link in {joint.parent, joint.child} - links.keys():
            raise ValueError(
                f"Joint {name!r} names the link {link!r}, which the file lacks. Correct the "
                f'name, or add <link name="{link}"/>.'
            )
        if (other := parents.setdefault(joint.child, name)) != name:
            raise ValueError(
                f"Joints {other!r} and {name!r} both lead to link {joint.child!r}, which "
                "makes a closed loop. Only trees are supported: remove one of the two."
            )
    for link in links:
        seen = set()
        while link in parents:
            if link in seen:
                raise ValueError(
                    f"Joint {parents[link]!r} is part of a closed loop through link "
                    f"{link!r}. Only trees are supported: remove one of its joints."
                )
            seen.add(link)
            link = joints[parents[link]].parent
    if len(roots := sorted(links.keys() - parents.keys())) > 1:
        raise ValueError(
            f"Links {roots[0]!r} and {roots[1]!r} are not connected. Join them by a fixed "
            "joint, or remove one."
        )
    if not roots:
        raise ValueError("The file has no <link>. Give `path` a whole robot's URDF.")
    return roots[0]


def _as_locks(locked: Any, joints: dict) -> dict[str, float]:
    if not isinstance(locked := {} if locked is None else locked, Mapping):
        raise TypeError(
            "`locked` must map joint names to positions, as in {'finger': 0.0}, but got "
            f"{locked!r:.60}."
        )
    found = {}
    for name, value in locked.items():
        if name not in joints:
            free = ", ".join(repr(x) for x in joints if joints[x].type != "fixed")
            raise ValueError(
                f"`locked` names {name!r}, which is no joint. They are: {free}."
            )
        position, kind = np.asarray(value), joints[name].type
        is_real = position.dtype.kind in "iuf" and np.isfinite(position).all()
        if kind not in _MOVING and not (is_real and not position.any()):
            raise ValueError(
                f"`locked` must give the {kind} joint {name!r} the position 0, but gives "
                f"{value!r:.60}. To move it, change its <origin>."
            )
        if kind in _MOVING and not (is_real and position.size == 1):
            raise ValueError(
                f"`locked` must give joint {name!r} a finite number, but gives {value!r:.60}."
            )
        found[name] = float(position.sum())
    return found


def _mimicked(name: str, joints: dict, locks: dict) -> tuple[str, float, float]:
    """Follow a chain of mimics to the joint that leads it, with their multiplier and offset."""
    multiplier, offset, seen = 1.0, 0.0, {name}
    while name not in locks and (joint := joints[name]).type in _MOVING:
        if (leader := joint.get("mimic", "joint")) is None:
            break
        if leader in seen or leader not in joints:
            why = "in a circle" if leader in seen else "which the file lacks"
            raise ValueError(
                f"Joint {name!r} is a mimic of {leader!r}, {why}. Correct its <mimic>, or give "
                "its position in `locked`."
            )
        offset += multiplier * joint.get("mimic", "offset", 0)
        multiplier *= joint.get("mimic", "multiplier", 1)
        seen.add(name := leader)
    return name, multiplier, offset


def _fixed_position(name: str, joints: dict, locks: dict) -> float | None:
    """Return a joint's position, or None for one that moves. A mimic is locked with its leader."""
    kind = joints[name].type
    if kind not in (*_MOVING, *_WIDE, "fixed"):
        raise ValueError(
            f"Joint {name!r} has the type {kind!r}. Use {', '.join(_MOVING)} or fixed."
        )
    leader, multiplier, offset = _mimicked(name, joints, locks)
    if leader in locks or joints[leader].type == "fixed":
        return multiplier * locks.get(leader, 0.0) + offset
    if leader == name and kind in _MOVING:
        return None
    what = kind if leader == name else f"a mimic of {leader!r}"
    raise ValueError(
        f"Joint {name!r} is {what}, which is not supported. Lock it with "
        f"locked={{{leader!r}: 0.0}}, or make it revolute or prismatic joints of their own."
    )


def _axes(joint: Element) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit vectors that a joint turns about and slides along; one of them is 0."""
    axis = joint.get("axis", "xyz", np.eye(3)[0])
    if not (size := np.abs(axis).max()):
        raise ValueError(
            f"The <axis> of joint {joint.name!r} is 0 0 0. Give a direction."
        )
    axis = axis / size / np.linalg.norm(axis / size)
    return (0 * axis, axis) if joint.type == "prismatic" else (axis, 0 * axis)


def _displaced(joint: Element, position: float) -> np.ndarray:
    pose = np.eye(4)
    if position:
        spin, slide = _axes(joint)
        turn = np.cross(np.eye(3), spin)
        pose[:3, :3] += np.sin(position) * turn + (1 - np.cos(position)) * turn @ turn
        pose[:3, 3] = position * slide
    return pose


def frames_of(
    links: dict, joints: dict, locked: Any
) -> tuple[dict[str, Frame], dict[str, Frame]]:
    """Return the frames of the links, and of the moving joints in their parents' bodies, depth
    first.

    Branches go by their joints' names, so that the order in the file does not matter.
    """
    root, locks = _root(links, joints), _as_locks(locked, joints)
    children = {link: [] for link in links}
    for name in sorted(joints, reverse=True):
        children[joints[name].parent].append(joints[name])
    frames, moving = {root: Frame(BASE, np.eye(4), None)}, {}
    pending = children[root]
    while pending:
        joint = pending.pop()
        body, pose, _ = frames[joint.parent]
        pose = pose @ joint.pose()
        if (position := _fixed_position(joint.name, joints, locks)) is None:
            moving[joint.name] = Frame(body, pose, joint.parent)
            body, pose = len(moving) - 1, np.eye(4)
        pose = pose @ _displaced(joint, position or 0.0)
        frames[joint.child] = Frame(body, pose, joint.parent)
        pending += children[joint.child]
    if not 0 < len(moving) <= MOST_COORDINATES:
        fix = "Lock the rest with `locked`." if moving else "Leave a joint free."
        raise ValueError(
            f"The robot has {len(moving)} joints that move, but must have at least 1, and "
            f"the limit is {MOST_COORDINATES}. {fix}"
        )
    return frames, moving


def _inertia_of(link: Element, pose: np.ndarray) -> Inertia:
    mass, pose = link.get("mass", "value", 0.0), pose @ link.pose()
    entry = lambda *axes: link.get("inertia", "i" + "".join(sorted(axes)), 0.0)
    tensor = np.array([[entry(a, b) for a in "xyz"] for b in "xyz"])
    if "mass" not in link.tags and tensor.any():
        raise ValueError(f"The <inertial> of link {link.name!r} has no <mass>. Add it.")
    moments = np.linalg.eigvalsh(tensor)
    if mass < 0 or moments[0] < -_TYPED * moments[-1] - _POINT * mass:
        raise ValueError(
            f"Link {link.name!r} has an impossible mass matrix: its mass, {mass:g}, and its "
            f"principal moments, {', '.join(f'{x:.3g}' for x in moments)}, must not be "
            "negative. Correct its <inertial>."
        )
    point = jax.tree.map(lambda x: mass * x, Inertia.of_point(pose[:3, 3]))
    return point._replace(tensor=point.tensor + pose[:3, :3] @ tensor @ pose[:3, :3].T)


def tree_of(
    links: dict, joints: dict, frames: dict, moving: dict, tool: Frame, gravity: Any
) -> tuple[Tree, Float[np.ndarray, " bodies"]]:
    """Return the tree, and the mass of each of its bodies."""
    none = lambda: Inertia._make(np.zeros((len(moving), *[3] * k)) for k in range(3))
    bodies, load = none(), none()
    for name, (body, pose, _) in frames.items():
        if body != BASE and "inertial" in links[name].tags:
            for total, part in zip(bodies, _inertia_of(links[name], pose)):
                total[body] += part
    for total, part in zip(load, Inertia.of_point(tool.pose[:3, 3])):
        total[tool.body] += part
    mass = np.asarray(bodies.mass)
    per_kg = np.divide(1, mass, np.zeros_like(mass), where=mass > 0)
    per_mass = Inertia._make(
        [np.ones_like(mass), *((x.T * per_kg).T for x in bodies[1:])]
    )
    poses = np.stack([x.pose for x in moving.values()])
    spin, slide = np.stack([_axes(joints[name]) for name in moving], axis=1)
    parents = np.array([x.body for x in moving.values()])
    at_zero = Joint._make([poses[:, :3, :3], poses[:, :3, 3], spin, slide])
    massless = np.asarray(bodies.tensor) * (mass == 0)[:, None, None]
    return Tree(parents, at_zero, per_mass, load, massless, gravity), mass
