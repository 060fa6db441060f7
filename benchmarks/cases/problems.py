"""The time-optimal problems, for jaxsta and for its peer."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsta as sta
from benchmarks.peers import casadi_peer as peer

_OF_LIMITS = (
    "max_input",
    "min_input",
    "min_position",
    "max_velocity",
    "max_input_rate",
)


class Problem(NamedTuple):
    system: Callable[[], sta.System]
    equations: Callable
    move: dict
    # Where the peer starts. jaxsta is not told.
    rough_duration: float

    def transfer(self, **changes: Any) -> sta.Transfer:
        move = self.move | changes
        limits = {name: move[name] for name in _OF_LIMITS if name in move}
        if "path" in move:
            limits["path"] = lambda q, v, p: move["path"](jnp, q, v)
        return sta.Transfer(
            self.system(),
            move["start"],
            move["target"],
            sta.Limits(**limits),
            target_velocity=move.get("target_velocity"),
        )

    def designer(self) -> Callable:
        """jaxsta's, as a function of the transfer."""
        if "cost" not in (move := self.move):
            return sta.time_optimal
        return functools.partial(
            sta.optimal,
            duration=move.get("duration"),
            cost=lambda q, v, u, p: move["cost"](jnp, q, v, u),
            time_weight=move.get("time_weight", 0),
        )

    def peer(self, solver: str = "ipopt", **options: Any) -> peer.Peer:
        return peer.Peer(self.equations, self.move, solver, **options)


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
