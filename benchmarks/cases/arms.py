"""One move for each of some arms in the package example-robot-data."""

from typing import NamedTuple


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
