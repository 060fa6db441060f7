"""The robots of the package example-robot-data, in Pinocchio."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pinocchio as pin
from scipy.integrate import solve_ivp

import jaxsta as sta


class Peer:
    """Pinocchio's model of a file, in the coordinates `names`. Other joints stay at 0."""

    def __init__(self, path: Path, names: Sequence[str]):
        self.model = pin.buildModelFromUrdf(str(path))
        self.data = self.model.createData()
        self.joints = [self.model.getJointId(name) for name in names]
        self.free = [self.model.joints[i].idx_v for i in self.joints]
        self.damping = np.array(self.model.damping)[self.free]

    def reduced(self) -> pin.Model:
        locked = [i for i in range(1, self.model.njoints) if i not in self.joints]
        return pin.buildReducedModel(self.model, locked, pin.neutral(self.model))

    def _whole(self, x: np.ndarray) -> np.ndarray:
        whole = np.zeros(self.model.nv)
        whole[self.free] = x
        return whole

    def _configuration(self, q: np.ndarray) -> np.ndarray:
        """A continuous joint has a cosine and a sine there."""
        return pin.integrate(self.model, pin.neutral(self.model), self._whole(q))

    def inverse_dynamics(self, q, v, a) -> np.ndarray:
        state = self._configuration(q), self._whole(v), self._whole(a)
        return pin.rnea(self.model, self.data, *state)[self.free] + self.damping * v

    def mass_matrix(self, q) -> np.ndarray:
        upper = np.triu(pin.crba(self.model, self.data, self._configuration(q)))
        return (upper + np.triu(upper, 1).T)[np.ix_(self.free, self.free)]

    def acceleration(self, q, v, u) -> np.ndarray:
        bias = self.inverse_dynamics(q, v, 0 * v)
        return np.linalg.solve(self.mass_matrix(q), u - bias)

    def positions(self, q) -> dict[str, np.ndarray]:
        pin.framesForwardKinematics(self.model, self.data, self._configuration(q))
        return {
            frame.name: pose.translation.copy()
            for frame, pose in zip(self.model.frames, self.data.oMf)
            if frame.type == pin.FrameType.BODY
        }

    def final_state(self, protocol: sta.AbstractProtocol) -> np.ndarray:
        """(q, v) after the protocol's input, clipped to its limits."""
        move, n = protocol.transfer, len(self.free)
        most = (
            np.inf if move.limits.max_input is None else np.array(move.limits.max_input)
        )

        def rates(t: float, y: np.ndarray) -> np.ndarray:
            u = np.clip(np.asarray(protocol.input(t)), -most, most)
            return np.append(y[n:], self.acceleration(y[:n], y[n:], u))

        edges = np.unique([0, *np.asarray(protocol.segment_edges()), protocol.duration])
        y = np.append(move.start, np.zeros(n))
        for span in zip(edges, edges[1:]):
            y = solve_ivp(rates, span, y, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
        return y
