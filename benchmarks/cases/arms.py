"""One move for each of some arms in the package example-robot-data, and an arm with no file."""

import importlib.metadata
import importlib.util
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxsta as sta


class Move(NamedTuple):
    file: str
    tool: str
    start: list[float]
    target: list[float]
    locked: dict | None = None


MOVES = {
    "UR5": Move(
        "ur5_robot.urdf",
        "tool0",
        [0, -2, 1.5, -1, -1.57, 0],
        [1.5, -0.8, 0.6, -1.4, -1, 1],
    ),
    "UR10": Move(
        "ur10_robot.urdf",
        "tool0",
        [0, -1.8, 1.2, -1, -1.57, 0],
        [1.2, -1, 0.5, -1.5, -0.8, 1.3],
    ),
    "Panda": Move(
        "panda.urdf",
        "panda_hand_tcp",
        [0, -0.5, 0, -2, 0, 1.6, 0.8],
        [1, 0.4, -0.6, -1.4, 0.7, 2.2, -0.3],
        {"panda_finger_joint1": 0.0},
    ),
    # Its wrist is stiff.
    "xArm 7": Move(
        "xarm7.urdf",
        "link7",
        [0, -0.5, 0, 0.8, 0, 1.2, 0],
        [1.2, 0.3, -0.5, 1.5, 0.6, 0.6, 1],
    ),
    # Stiffer still.
    "Kinova": Move(
        "kinova.urdf",
        "j2s6s200_end_effector",
        [0, 2.5, 1.5, 0, 2, 0],
        [0.9, 3.2, 2.2, 1, 2.8, -1],
    ),
}


def example_files() -> list[Path]:
    files = importlib.metadata.files("example-robot-data") or []
    return sorted(Path(x.locate()) for x in files if x.suffix == ".urdf")


def example(name: str) -> Path:
    return next(x for x in example_files() if x.name == name)


def can_read_examples() -> bool:
    has_files = any(importlib.metadata.distributions(name="example-robot-data"))
    return has_files and importlib.util.find_spec("lxml") is not None


def six_joints() -> sta.System:
    """An arm with the UR5's Denavit-Hartenberg parameters and masses, and links that are balls."""
    # Private, and `--against` imports this module beside an earlier commit's package.
    from jaxsta.mechanics.trees._tree import BASE, Inertia, Joint, Tree

    a = np.array([0, -0.425, -0.39225, 0, 0, 0])
    d = np.array([0.089159, 0, 0, 0.10915, 0.09465, 0.0823])
    twists = np.pi / 2 * np.array([0, 1, 0, 0, 1, -1])
    ends, none = np.column_stack([a, 0 * a, d]), np.zeros((6, 3))
    about_x = lambda c, s: [[1, 0, 0], [0, c, -s], [0, s, c]]
    turns = np.round(list(map(about_x, np.cos(twists), np.sin(twists))))
    joints = Joint(turns, np.vstack([none[:1], ends[:-1]]), none + [0, 0, 1], none)
    points = lambda x: Inertia._make(map(np.array, zip(*map(Inertia.of_point, x))))
    links, is_last = points(ends / 2), np.arange(6) == 5
    links = links._replace(tensor=links.tensor + 0.003 * np.eye(3))
    load = Inertia._make((x.T * is_last).T for x in points(ends))
    gravity = np.array([0, 0, -9.81])
    tree = Tree(BASE + np.arange(6), joints, links, load, np.zeros((6, 3, 3)), gravity)
    masses = np.array([3.7, 8.393, 2.275, 1.219, 1.219, 0.1879])
    return sta.System(tree, params={"mass": masses, "payload": 0.0})
