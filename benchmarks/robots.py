"""Real arms beside CasADi with IPOPT, and beside MuJoCo. Cold times are in new processes."""

import argparse
import bisect
import json
import subprocess
import sys
from typing import Any

import jax
import numpy as np
import pinocchio as pin

import jaxsta as sta
from benchmarks.cases.arms import MOVES, example
from benchmarks.peers.casadi_arm import Arm
from benchmarks.peers.mujoco_peer import payload_sweep
from benchmarks.peers.pinocchio_peer import Peer
from benchmarks.timing import begin_benchmark, best_times, print_table, timed

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

_NEARBY, _PAYLOADS, _TOL = 0.02, np.linspace(0, 0.5, 1000), 1e-6
_LIMITS = "max_input", "max_velocity", "min_position", "max_position"


class Case:
    def __init__(self, name: str):
        self.move = move = MOVES[name]
        self.robot = sta.load_urdf(
            example(move.file), locked=move.locked, tool=move.tool, dry_friction=False
        )
        self.start, self.target = np.array([move.start, move.target], float)
        self.limits = {x: np.array(getattr(self.robot.limits, x)) for x in _LIMITS}

    def peer(self) -> Peer:
        return Peer(example(self.move.file), self.robot.joint_names)

    def transfer(self, shift: float = 0.0) -> sta.Transfer:
        robot = self.robot
        return sta.Transfer(robot.system, self.start, self.target + shift, robot.limits)

    def loaded_run(self, protocol: sta.AbstractProtocol, payload: float) -> np.ndarray:
        peer = self.peer()
        tool = peer.model.frames[
            peer.model.getFrameId(self.move.tool, pin.FrameType.BODY)
        ]
        point = pin.Inertia(payload, tool.placement.translation, np.zeros((3, 3)))
        peer.model.inertias[tool.parentJoint] += point
        return peer.final_state(protocol)


def _casadi(case: Case) -> dict:
    """From cold it is quicker with its functions left apart."""

    def solve() -> float:
        arm = Arm(case.peer(), case.limits, expand=False)
        return float(arm.solve(arm.solver(False), case.start, case.target)["f"])

    return dict(zip(("cold", "duration"), timed(solve)))


def _fastest(case: Case) -> dict:
    cold, fastest = timed(lambda: sta.time_optimal(case.transfer()))
    arm, nearby = Arm(case.peer(), case.limits, expand=True), case.transfer(_NEARBY)
    old, warm = arm.solve(arm.solver(False), case.start, case.target), arm.solver(True)
    ours = lambda: sta.time_optimal(nearby, guess=fastest)
    theirs = lambda: arm.solve(warm, case.start, case.target + _NEARBY, old)
    wanted = np.append(case.target, 0 * case.target)
    return {
        "cold": cold,
        "duration": float(fastest.duration),
        "converged": bool(fastest.certificate.converged),
        "miss": np.abs(case.peer().final_state(fastest) - wanted).max(),
        "warm": best_times([ours, theirs], 5),
    }


def _smooth(case: Case) -> dict:
    cold, smooth = timed(lambda: sta.shortcut(case.transfer()))
    loads = sta.Ensemble(params={"payload": _PAYLOADS})
    ours = lambda: sta.sweep(smooth, loads, tol=_TOL)
    first, result = timed(ours)
    some = [0, len(_PAYLOADS) // 2, -1]
    true = np.array([case.loaded_run(smooth, x) for x in _PAYLOADS[some]])
    found = np.hstack([result.final_position, result.final_velocity])[some]
    theirs = lambda *how: payload_sweep(case.peer(), case.move.tool, smooth, *how)
    error = lambda steps: np.abs(theirs(_PAYLOADS[some], steps)() - true).max()
    counts = np.geomspace(16, 16384, 61).astype(int)
    steps = counts[bisect.bisect(counts[:-1], False, key=lambda x: error(x) <= _TOL)]
    # A stiff wrist takes MuJoCo thousands of steps, and fewer members then show its rate.
    few = _PAYLOADS[:: 1 + steps // 500]
    seconds = best_times([ours, theirs(few, steps)], 3)
    return {
        "cold": cold,
        "first": first,
        "steps": int(steps),
        "errors": [np.abs(found - true).max(), error(steps)],
        "rates": [len(_PAYLOADS) / seconds[0], len(few) / seconds[1]],
    }


_PARTS = {"casadi": _casadi, "fastest": _fastest, "smooth": _smooth}


def _in_new_process(name: str, part: str) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.robots", name, "--part", part]
    return json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    )


def compare(name: str) -> None:
    peer, fastest, smooth = (_in_new_process(name, part) for part in _PARTS)
    row = lambda label, a, b, digits=3: (
        label,
        f"{a:.{digits}g}",
        f"{b:.{digits}g}",
        f"{a / b:.{digits}g}",
    )
    rows = [
        row(
            "least duration [s], and CasADi's", fastest["duration"], peer["duration"], 5
        ),
        row("time_optimal from cold [s]", fastest["cold"], peer["cold"]),
        row("re-solve [s]", *fastest["warm"]),
        row("shortcut from cold [s]", smooth["cold"], peer["cold"]),
        row("first sweep [s]", smooth["first"], peer["cold"]),
        row(
            "payloads a second, and MuJoCo's",
            *smooth["rates"],
        ),
        row(
            f"their error, with {smooth['steps']} steps in MuJoCo", *smooth["errors"], 1
        ),
    ]
    print_table(name, ("", "jaxsta", "peer", "ratio"), rows)
    print(
        f"  converged: {fastest['converged']}; miss in Pinocchio: {fastest['miss']:.1g}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "arm", nargs="?", choices=MOVES, help="by default three of them"
    )
    parser.add_argument("--part", choices=_PARTS, help="one part, in this process")
    arguments = parser.parse_args()
    if arguments.part:
        print(json.dumps(_PARTS[arguments.part](Case(arguments.arm or "UR5"))))
    else:
        begin_benchmark()
        for name in [arguments.arm] if arguments.arm else ["UR5", "Panda", "xArm 7"]:
            compare(name)
