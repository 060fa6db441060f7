"""Problems beyond minimum time under input limits, for jaxsta and for its peer.

A `cost` or a `path` takes the module of its cosine as its first argument.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsta as sta
from benchmarks.cases.problems import NAMED, PAPER, Problem, random_problem, users_arm
from benchmarks.peers import casadi_peer as peer


def _on_the_first(lagrangian: Callable, **options: Any) -> sta.System:
    push = lambda q, u, p: jnp.array([u[0], 0.0])
    return sta.System(lagrangian, actuation=push, num_inputs=1, **options)


def cart() -> sta.System:
    def lagrangian(q, v, p):
        swing = (0.15 * v[0] * v[1] + 1.4715) * jnp.cos(q[1])
        return 0.65 * v[0] ** 2 + 0.0375 * v[1] ** 2 + swing

    return _on_the_first(lagrangian)


def two_masses() -> sta.System:
    lagrangian = lambda q, v, p: (v @ v - p["k"] * (q[0] - q[1]) ** 2) / 2
    return _on_the_first(lagrangian, params={"k": 1.0})


def unit_mass() -> sta.System:
    return sta.System(lambda q, v, p: v[0] ** 2 / 2)


def gaussian_well() -> sta.System:
    return sta.System(
        lambda q, v, p: v[0] ** 2 / 2,
        lambda q, v, p: 0.05 * v[0] ** 2,
        actuation=lambda q, u, p: 4 * (u - q) * jnp.exp(-2 * (u - q) ** 2),
    )


def sine_drive() -> sta.System:
    return sta.System(
        lambda q, v, p: (v[0] ** 2 + jnp.cos(q[0])) / 2,
        actuation=lambda q, u, p: 2 * jnp.sin(u - q),
    )


def effort(xp: Any, q: Any, v: Any, u: Any) -> Any:
    return sum(u[i] ** 2 for i in range(u.shape[0]))


def _polar_tip(xp: Any, q: Any) -> tuple:
    return q[1] * xp.cos(q[0]), q[1] * xp.sin(q[0])


def _two_link_tip(xp: Any, q: Any) -> tuple:
    return tuple(f(q[0]) + f(q[0] + q[1]) for f in (xp.cos, xp.sin))


def disc(tip: Callable, centre: Any, radius: float) -> Callable:
    def path(xp: Any, q: Any, v: Any) -> Any:
        x, y = tip(xp, q)
        return radius**2 - (x - centre[0]) ** 2 - (y - centre[1]) ** 2

    return path


class Row(NamedTuple):
    problem: Problem
    # The best that was known, from IPOPT on 150 to 400 intervals unless it is `exact`.
    known: float
    exact: bool = False
    # jaxsta's call, where it states the problem otherwise than the peer must.
    design: Callable | None = None

    def designer(self) -> Callable[[], Any]:
        if self.design is not None:
            return self.design
        return functools.partial(self.problem.designer(), self.problem.transfer())


def _insensitive() -> sta.TimeOptimal:
    return sta.time_optimal(_MASSES.transfer(), insensitive_to="k")


def _s_curve() -> sta.TimeOptimal:
    limits = sta.Limits(max_velocity=2, max_acceleration=1, max_jerk=1)
    return sta.time_optimal(sta.Transfer(unit_mass(), 0, 10, limits))


def _with(problem: Problem, **changes: Any) -> Problem:
    return problem._replace(move=problem.move | changes)


def _cooling(most: float, duration: float) -> Problem:
    system = functools.partial(sta.systems.tunable_oscillator, squared=True)
    move = {"start": [1], "target": [10], "max_input": [most], "min_input": [-1]}
    return Problem(system, peer.ermakov, move | {"min_position": 0.01}, duration)


_ARM = Problem(users_arm, peer.r_theta, PAPER, 2.535)
_MASSES = Problem(
    two_masses,
    peer.two_masses,
    {"start": [0, 0], "target": [1, 1], "max_input": [1]},
    5,
)
_SWING_UP = {"start": [0, 0], "target": [1, np.pi], "max_input": [20]}
_WITH_SLOPES = _with(_MASSES, start=[0] * 4, target=[1, 1, 0, 0])
_S_CURVE = {"start": [0], "target": [10], "max_input": [1], "max_input_rate": 1}

ROWS = {
    "cart, least effort": Row(
        Problem(cart, peer.cart, _SWING_UP | {"cost": effort, "duration": 2}, 2),
        58.8127,
    ),
    "crane, effort and time": Row(
        _with(NAMED["crane"], cost=effort, time_weight=200), 1221.274
    ),
    "two masses": Row(_MASSES, 4.217867, True),
    "two masses, rate ≤ 2": Row(_with(_MASSES, max_input_rate=2), 4.8017),
    "two masses, insensitive": Row(
        _WITH_SLOPES._replace(equations=peer.two_masses_and_slopes),
        5.865958,
        True,
        _insensitive,
    ),
    "mass, limited jerk": Row(
        Problem(unit_mass, peer.unit_mass, _S_CURVE | {"max_velocity": 2}, 9),
        8,
        True,
        _s_curve,
    ),
    "arm, limited rates": Row(_with(_ARM, max_input_rate=[3000, 750]), 1.84178),
    "arm, obstacle": Row(_with(_ARM, path=disc(_polar_tip, (2.3, 0.7), 0.4)), 1.94839),
    "arm, throw": Row(
        _with(_ARM, target=[np.pi / 4, 3], target_velocity=[0.5, 1]), 1.02889
    ),
    "cooling, input ≤ 8": Row(_cooling(8, 3), 2.585088, True),
    "cooling, input ≤ 50": Row(_cooling(50, 2), 1.360021, True),
}


def _random_arm(seed: int, generator: Any) -> tuple[Problem, Callable]:
    problem = random_problem(2 * seed + generator.integers(2))
    return problem, _polar_tip if problem.equations is peer.r_theta else _two_link_tip


def _in_the_way(problem: Problem, tip: Callable, generator: Any) -> Callable:
    """A disc near the middle of the straight move, and clear of its ends."""
    start, target = (np.asarray(problem.move[x]) for x in ("start", "target"))
    first, middle, last = (
        np.array(tip(np, q)) for q in (start, (start + target) / 2, target)
    )
    centre = middle + 0.05 * np.linalg.norm(last - first) * generator.normal(size=2)
    room = min(np.linalg.norm(centre - x) for x in (first, last))
    return disc(tip, centre, generator.uniform(0.2, 0.5) * room)


def _random_underactuated(generator: Any) -> Problem:
    size, strength = generator.uniform(0.5, 2, 2)
    base, target = [
        (NAMED["crane"], [2 * size, 0]),
        (_MASSES, [size, size]),
        (Problem(cart, peer.cart, _SWING_UP, 2), [size - 1, np.pi]),
    ][generator.integers(3)]
    return _with(
        base, target=target, max_input=strength * np.array(base.move["max_input"])
    )


def _random_nonlinear(generator: Any) -> Problem:
    distance = generator.uniform(1, 5)
    move = {"start": [0], "target": [distance], "input_is_position": True}
    move |= {"min_input": [-2], "max_input": [distance + 2]}
    if generator.integers(2):
        return Problem(gaussian_well, peer.gaussian_well, move, 2.5 * distance**0.5)
    return Problem(sine_drive, peer.sine_drive, move, 2.2 * distance**0.5)


def _random_cost(problem: Problem, generator: Any) -> dict:
    """Effort, or for a trap's centre its lead, with some cost on the speed."""
    move, weight = problem.move, generator.uniform(0, 0.1)
    most = np.array(move["max_input"], float)

    def cost(xp: Any, q: Any, v: Any, u: Any) -> Any:
        if move.get("input_is_position"):
            return (u[0] - q[0]) ** 2 + weight * v[0] ** 4
        return sum((u[i] / x) ** 2 for i, x in enumerate(most)) + weight * v[0] ** 2

    if generator.integers(2):
        return {"cost": cost, "time_weight": generator.uniform(0.3, 3)}
    return {
        "cost": cost,
        "duration": problem.rough_duration * generator.uniform(1.3, 1.7),
    }


def mixed_problem(seed: int) -> tuple[Problem, str]:
    """An arm, an underactuated system or a nonlinear input, with a mix of features."""
    generator, changes = np.random.default_rng([11, seed]), {}
    if seed % 3 == 0:
        problem, tip = _random_arm(seed, generator)
        if generator.random() < 0.7:
            changes["path"] = _in_the_way(problem, tip, generator)
    else:
        problem = (_random_underactuated, _random_nonlinear)[seed % 3 - 1](generator)
    if generator.random() < 0.4:
        rate = generator.uniform(4, 15) / problem.rough_duration
        changes["max_input_rate"] = rate * np.array(problem.move["max_input"])
    if generator.random() < 0.55:
        changes |= _random_cost(problem, generator)
    return _with(problem, **changes), ", ".join([problem.equations.__name__, *changes])
