"""The time-optimal problems, for jaxsta and for its peer."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsta as sta

from . import casadi_peer as peer


class Problem(NamedTuple):
    system: Callable[[], sta.System]
    equations: Callable
    move: dict
    # Where the peer starts. jaxsta is not told.
    rough_duration: float

    def transfer(self) -> sta.Transfer:
        limits = {k: x for k, x in self.move.items() if k not in ("start", "target")}
        ends = self.move["start"], self.move["target"]
        return sta.Transfer(self.system(), *ends, sta.Limits(**limits))

    def peer(self, solver: str = "ipopt") -> peer.Peer:
        sizes = len(self.move["start"]), len(self.move["max_input"])
        return peer.Peer(self.equations, *sizes, solver)


def _arm(q, v, p):
    theta, r = q
    kinetic = 0.5 * p["m"] * (r**2 * v[0] ** 2 + v[1] ** 2)
    return kinetic - p["m"] * 9.8 * r * jnp.sin(theta)


def _damping(q, v, p):
    return 0.5 * jnp.sum(p["B"] * v**2)


def users_arm() -> sta.System:
    """The paper's arm as a user writes it, not the built-in one."""
    return sta.System(_arm, _damping, params={"m": 20.0, "B": [100.0, 50.0]})


def _luus(q, v, p):
    tip = v[0] + v[1]
    return 7 / 6 * v[0] ** 2 + 2 / 3 * tip**2 + 1.5 * jnp.cos(q[1]) * v[0] * tip


def _mass(q, v, p):
    return v[0] ** 2


PAPER = {"start": [0, 1], "target": [np.pi / 4, 4], "max_input": [600, 150]}
_PUSH = {"start": [0], "target": [3], "max_input": [4]}

NAMED = {
    "paper": Problem(users_arm, peer.r_theta, PAPER, 2.535),
    "paper, θ ≥ 0": Problem(
        users_arm, peer.r_theta, PAPER | {"min_position": [0, -np.inf]}, 2.535
    ),
    "Luus's arm": Problem(
        lambda: sta.System(_luus),
        peer.luus,
        {"start": [0, 0.5], "target": [0.522, 0.5], "max_input": [1, 1]},
        4,
    ),
    "crane": Problem(
        sta.systems.crane,
        peer.crane,
        {"start": [0, 0], "target": [3, 0], "max_input": [30]},
        4,
    ),
    "weak pendulum": Problem(
        lambda: sta.systems.pendulum(g=1),
        peer.pendulum,
        {"start": [0], "target": [np.pi], "max_input": [0.5]},
        10,
    ),
    "double integrator": Problem(
        lambda: sta.System(_mass), peer.double_integrator, _PUSH, 3
    ),
    "the same, |v| ≤ 1": Problem(
        lambda: sta.System(_mass),
        peer.double_integrator,
        _PUSH | {"max_velocity": 1},
        4,
    ),
}


def random_problem(seed: int) -> Problem:
    """An r-θ (even seeds) or two-link move, with inputs that can hold it anywhere."""
    generator = np.random.default_rng(seed)
    spare = generator.uniform(1.1, 2.0, 2)
    if seed % 2:
        start, target = generator.uniform([-1.5, -2], [1.5, 2], (2, 2))
        system, equations, gravity, duration = (
            sta.systems.two_link,
            peer.two_link,
            [29.4, 9.8],
            1.2,
        )
    else:
        start, target = generator.uniform([-0.8, 1], [1.2, 4], (2, 2))
        gravity = [
            196 * max(start[1], target[1]),
            196 * np.sin(max(abs(start[0]), abs(target[0]))),
        ]
        system, equations, duration = users_arm, peer.r_theta, 2.0
    move = {"start": start, "target": target, "max_input": spare * gravity}
    return Problem(system, equations, move, duration)
