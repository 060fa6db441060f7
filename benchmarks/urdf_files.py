"""Load every file of example-robot-data, and compare its dynamics with Pinocchio's."""

import re
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxsta as sta
from benchmarks.cases.arms import example_files
from benchmarks.peers.pinocchio_peer import Peer

jax.config.update("jax_enable_x64", True)

AGREES = 1e-9
_STATES, _LINKS = 4, 3


def loaded(path: Path) -> tuple[sta.Robot, str | None]:
    """The robot, with each joint locked that a refusal says to lock, and the first refusal."""
    locked, first = {}, None
    while True:
        try:
            return sta.load_urdf(path, locked=locked), first
        except ValueError as error:
            if not (advice := re.search(r"locked=\{'(.*?)'", str(error))):
                raise
            locked[advice[1]], first = 0.0, first or str(error)


def difference(robot: sta.Robot, path: Path) -> float:
    """The largest, in random states, over the larger of 1 and the quantity's size."""
    peer, system = Peer(path, robot.joint_names), robot.system
    generator = np.random.default_rng(0)
    q, v, a = generator.uniform(-1.5, 1.5, (3, _STATES, len(robot.joint_names)))
    each = lambda function, *xs: np.array(list(map(function, *xs)))
    u = each(peer.inverse_dynamics, q, v, a)
    pairs = [
        (system.inverse_dynamics(q, v, a), u),
        (system.acceleration(q, v, 0 * u), each(peer.acceleration, q, v, 0 * u)),
        (system.mass_matrix(q), each(peer.mass_matrix, q)),
    ]
    places = list(map(peer.positions, q))
    for link in [list(places[0])[-1], *generator.choice(list(places[0]), _LINKS)]:
        pairs.append(
            (robot.position(str(link), q), np.array([x[link] for x in places]))
        )
    return max(np.abs(x - y).max() / max(np.abs(y).max(), 1) for x, y in pairs)


def main() -> None:
    warnings.filterwarnings("ignore", "These limits")
    counts = dict.fromkeys(
        ("agree", "agree with joints locked", "refused", "differ"), 0
    )
    for path in example_files():
        try:
            robot, refusal = loaded(path)
        except ValueError as error:
            counts["refused"] += 1
            print(f"{path.name}: refused. {str(error).replace(str(path), path.name)}")
            continue
        apart = difference(robot, path)
        verdict = "agree with joints locked" if refusal else "agree"
        counts[verdict if apart <= AGREES else "differ"] += 1
        why = f", with joints locked. {refusal}" if refusal else ""
        print(
            f"{path.name}: {len(robot.joint_names)} joints, to {apart:.0e}{why}",
            flush=True,
        )
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    sys.exit(counts["differ"] > 0)


if __name__ == "__main__":
    main()
