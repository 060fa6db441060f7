"""An arm's time-optimal move in CasADi: held accelerations, with torques as constraints."""

import casadi as ca
import numpy as np
import pinocchio as pin

from benchmarks.peers.pinocchio_peer import Peer

INTERVALS = 100
_QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
_WARM = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-5,
    "ipopt.warm_start_bound_push": 1e-6,
    "ipopt.warm_start_slack_bound_push": 1e-6,
    "ipopt.warm_start_mult_bound_push": 1e-6,
}


def _newton_euler(peer: Peer) -> ca.Function:
    """For a chain of revolute joints, from Pinocchio's numbers."""
    model = peer.reduced()
    data, n = model.createData(), model.nv
    pin.forwardKinematics(model, data, pin.neutral(model))
    q, v, a = (ca.SX.sym(name, n) for name in "qva")
    omega, alpha, linear = ca.DM.zeros(3), ca.DM.zeros(3), ca.DM([0, 0, 9.81])
    links = []
    for i in range(n):
        place, body = model.jointPlacements[i + 1], model.inertias[i + 1]
        axis = ca.DM(np.ravel(data.joints[i + 1].S)[3:])
        turn, offset, centre = (
            ca.skew(axis),
            ca.DM(place.translation),
            ca.DM(body.lever),
        )
        across = -turn @ turn
        rotation = ca.DM.eye(3) - across + across * ca.cos(q[i]) + turn * ca.sin(q[i])
        rotation = place.rotation @ rotation
        linear += ca.cross(alpha, offset) + ca.cross(omega, ca.cross(omega, offset))
        linear, omega = rotation.T @ linear, rotation.T @ omega
        alpha = rotation.T @ alpha + axis * a[i] + ca.cross(omega, axis * v[i])
        omega = omega + axis * v[i]
        force = (
            linear + ca.cross(alpha, centre) + ca.cross(omega, ca.cross(omega, centre))
        )
        force, tensor = body.mass * force, ca.DM(body.inertia)
        torque = (
            tensor @ alpha + ca.cross(omega, tensor @ omega) + ca.cross(centre, force)
        )
        links.append((rotation, offset, axis, force, torque))
    forces, torques, needed = ca.DM.zeros(3), ca.DM.zeros(3), []
    for rotation, offset, axis, force, torque in reversed(links):
        forces, torques = forces + force, torques + torque
        needed.insert(0, ca.dot(axis, torques))
        forces = rotation @ forces
        torques = rotation @ torques + ca.cross(offset, forces)
    return ca.Function("torques", [q, v, a], [ca.vertcat(*needed) + peer.damping * v])


class Arm:
    """The torques are limited at the middle of each interval. `expand` suits re-solves."""

    def __init__(self, peer: Peer, limits: dict[str, np.ndarray], expand: bool):
        n, self.limits = len(peer.free), limits
        row, following = ca.SX.sym("row", 3 * n + 1), ca.SX.sym("next", 2 * n + 1)
        duration, (q, v, a) = row[0], ca.vertsplit(row[1:], n)
        h = duration / INTERVALS
        end = ca.vertcat(duration, q + h * v + h**2 / 2 * a, v + h * a)
        torques = _newton_euler(peer)(q + h / 2 * v + h**2 / 8 * a, v + h / 2 * a, a)
        found = ca.cse(ca.vertcat(end - following, torques))
        stage = ca.Function("stage", [row, following], [found])
        rows = ca.MX.sym("rows", 3 * n + 1, INTERVALS + 1)
        g = stage.map(INTERVALS)(rows[:, :-1], rows[: 2 * n + 1, 1:])
        self.problem = {"x": ca.vec(rows), "f": rows[0, 0], "g": ca.vec(g)}
        self.options = _QUIET | {"expand": expand}

    def solver(self, warm: bool) -> ca.Function:
        options = self.options | (_WARM if warm else {})
        return ca.nlpsol("arm", "ipopt", self.problem, options)

    def _bounds(self, start: np.ndarray, target: np.ndarray) -> dict:
        limits, n = self.limits, len(start)
        speed, free = limits["max_velocity"], np.full(n, np.inf)
        sides = (
            np.hstack([1e-3, limits["min_position"], -speed, -free]),
            np.hstack([np.inf, limits["max_position"], speed, free]),
        )
        low, high = (np.tile(x, (INTERVALS + 1, 1)) for x in sides)
        for x in (low, high):
            x[0, 1 : 2 * n + 1] = np.append(start, np.zeros(n))
            x[-1, 1:] = np.append(target, np.zeros(2 * n))
        most = np.tile(np.append(np.zeros(2 * n + 1), limits["max_input"]), INTERVALS)
        return {"lbx": low.ravel(), "ubx": high.ravel(), "lbg": -most, "ubg": most}

    def solve(
        self, solver: ca.Function, start, target, old: dict | None = None
    ) -> dict:
        """From a cubic that takes a second, or from an `old` answer and its multipliers."""
        s, travel = np.linspace(0, 1, INTERVALS + 1)[:, None], target - start
        motion = start + travel * s**2 * (3 - 2 * s), travel * 6 * s * (1 - s)
        guess = {"x0": np.hstack([s**0, *motion, travel * (6 - 12 * s)]).ravel()}
        if old is not None:
            guess = {f"{key}0": old[key] for key in ("x", "lam_x", "lam_g")}
        found = solver(**guess, **self._bounds(start, target))
        if not solver.stats()["success"]:
            raise RuntimeError(f"IPOPT failed: {solver.stats()['return_status']}")
        return found
