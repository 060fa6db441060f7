"""A crane's residual swing: ZVD input shaping against jaxsta's shortcuts.

    python -m benchmarks.input_shaping

SciPy judges every design, on hand-derived nonlinear equations. The curves go to results/.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize

import jaxsta as sta
from benchmarks.timing import print_table

TROLLEY, LOAD, ROPE, GRAVITY, FRICTION = 10.0, 5.0, 2.0, 9.81, 2.0
DISTANCE, MOST_FORCE, ROPE_ERROR = 3.0, 30.0, 0.1
DEGREE = 21


class Design(NamedTuple):
    force: Callable[[float], float]
    # The start, the force's jumps, and the end.
    edges: np.ndarray


def swing_rate(
    rope: Float[Array, "*members"] | float,
) -> Float[Array, "*members"] | float:
    """With the trolley free to move, as it is under a given force."""
    return (GRAVITY * (TROLLEY + LOAD) / (TROLLEY * rope)) ** 0.5


def rates(t: float, y: np.ndarray, force: Callable, rope: float) -> list[float]:
    _, angle, speed, spin = y
    sin, cos = np.sin(angle), np.cos(angle)
    push = force(t) - FRICTION * speed + LOAD * sin * (rope * spin**2 + GRAVITY * cos)
    acceleration = push / (TROLLEY + LOAD * sin**2)
    return [speed, spin, acceleration, -(acceleration * cos + GRAVITY * sin) / rope]


def final_state(design: Design, rope: float) -> np.ndarray:
    y = np.zeros(4)
    for a, b in zip(design.edges, design.edges[1:]):
        inside = lambda t, a=a, b=b: design.force(np.clip(t, a + 1e-12, b - 1e-12))
        y = solve_ivp(
            rates, (a, b), y, "DOP853", args=(inside, rope), rtol=1e-10, atol=1e-12
        ).y[:, -1]
    return y


def residual_swing(design: Design, rope: float) -> float:
    """The angle that the load's energy, in the frame of the centre of mass, would take it to."""
    _, angle, _, spin = final_state(design, rope)
    inertia = 1 - LOAD / (TROLLEY + LOAD) * np.cos(angle) ** 2
    height = 2 * np.sin(angle / 2) ** 2 + inertia * rope * spin**2 / (2 * GRAVITY)
    return 2 * np.arcsin(np.sqrt(height / 2))


def swings(design: Design, count: int) -> np.ndarray:
    ropes = ROPE * (1 + np.linspace(-ROPE_ERROR, ROPE_ERROR, count))
    return np.array([residual_swing(design, x) for x in ropes])


def zvd(push: float, rate: float, damping: float) -> Design:
    """The rigid crane's fastest move under a force of `push`, in three weighted copies."""
    mass, speed = TROLLEY + LOAD, push / FRICTION
    braking = lambda t: mass / FRICTION * np.log(2 - np.exp(-FRICTION * t / mass))
    switch = brentq(lambda t: speed * (t - braking(t)) - DISTANCE, 0, 100, xtol=1e-14)
    steps = np.array([0, switch, switch + braking(switch)])
    decay = np.exp(-np.pi * damping / np.sqrt(1 - damping**2))
    weights = np.array([1, 2 * decay, decay**2]) / (1 + decay) ** 2
    delays = np.pi / (rate * np.sqrt(1 - damping**2)) * np.arange(3)
    times = np.add.outer(delays, steps).ravel()
    jumps = push * np.outer(weights, [1, -2, 1]).ravel()
    return Design(lambda t: jumps[times <= t].sum(), np.unique(times))


def peak_force(design: Design) -> float:
    times = np.union1d(np.linspace(0, design.edges[-1], 2001), design.edges)
    return max(abs(design.force(t)) for t in times)


def strongest_zvd(rate: float, damping: float) -> Design:
    """The copies seldom all push at once, so each may push harder than the limit."""
    pushes = np.linspace(2 * MOST_FORCE, MOST_FORCE, 61)
    designs = (zvd(x, rate, damping) for x in pushes)
    return next(
        x
        for x in designs
        if max(abs(x.force(t)) for t in x.edges) <= MOST_FORCE * (1 + 1e-12)
    )


def tuned(shaper: Callable[[float, float], Design], first: list[float]) -> Design:
    """With the frequency and the damping that do best on this very test."""
    worst = lambda x: swings(shaper(*x), 7).max()
    simplex = np.array(first) + np.array([[0, 0], [0.05, 0], [0, 0.01]])
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-6}
    return shaper(*minimize(worst, first, method="Nelder-Mead", options=options).x)


def squared_swing(result: sta.SweepResult) -> Float[Array, " members"]:
    return (
        result.final_position[:, 1] ** 2
        + (result.final_velocity[:, 1] / swing_rate(ROPE)) ** 2
    )


def crane_move() -> sta.Transfer:
    crane = sta.systems.crane(TROLLEY, LOAD, ROPE, GRAVITY, (FRICTION, 0.0))
    return sta.Transfer(crane, [0, 0], [DISTANCE, 0], sta.Limits(max_input=MOST_FORCE))


def as_design(protocol: sta.UnderactuatedShortcut) -> Design:
    end, degree = float(protocol.duration), protocol.degree
    times = end * (1 - np.cos(np.linspace(0, np.pi, 4 * degree))) / 2
    force = np.polynomial.Chebyshev.fit(times, protocol.input(times)[:, 0], degree)
    return Design(force, np.array([0, end]))


def shortcut_design(duration: float, degree: int) -> Design:
    ropes = ROPE * (1 + ROPE_ERROR * np.cos(np.linspace(0, np.pi, 9)))
    protocol = sta.robust_shortcut(
        crane_move(),
        sta.Ensemble(params={"length": ropes}),
        duration=duration,
        degree=degree,
        objective=squared_swing,
    )
    return as_design(protocol)


def draw(pairs: dict[str, tuple[Design, Design]], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, rows = plt.subplots(
        len(pairs), 2, figsize=(9, 2.8 * len(pairs)), layout="constrained", sharex="col"
    )
    errors = 100 * np.linspace(-ROPE_ERROR, ROPE_ERROR, 41)
    for (left, right), (title, pair) in zip(rows, pairs.items()):
        for design, label in zip(pair, (title, "robust_shortcut")):
            times = np.linspace(0, design.edges[-1], 1001)
            left.plot(times, [design.force(t) for t in times])
            right.plot(errors, np.degrees(swings(design, len(errors))), label=label)
        left.set(ylabel="force [N]")
        right.set(ylabel="residual swing [°]", ylim=(0, None))
        right.legend()
    rows[-1, 0].set_xlabel("t [s]")
    rows[-1, 1].set_xlabel("error in the rope's length [%]")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=80)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    pole = max(np.asarray(crane_move().system.linearize([0, 0]).poles), key=abs)
    linear = [abs(pole), -pole.real / abs(pole)]
    usual = lambda rate, damping: zvd(MOST_FORCE, rate, damping)
    rows = []

    def row(name: str, design: Design) -> None:
        miss = np.abs(final_state(design, ROPE) - [DISTANCE, 0, 0, 0]).max()
        worst, force = np.degrees(swings(design, 41).max()), peak_force(design)
        rows.append(
            [
                name,
                f"{design.edges[-1]:.3f}",
                f"{force:.2f}",
                f"{miss:.1e}",
                f"{worst:.3f}",
            ]
        )

    pairs = {}
    for name, shaper in (("ZVD", usual), ("ZVD at full force", strongest_zvd)):
        plain, best = shaper(*linear), tuned(shaper, linear)
        ours = shortcut_design(min(plain.edges[-1], best.edges[-1]), DEGREE)
        row(name, plain)
        row("the same, tuned", best)
        row("`robust_shortcut`", ours)
        pairs[f"{name}, tuned"] = best, ours
    header = "design", "duration [s]", "peak [N]", "nominal miss", "worst swing [°]"
    print_table("Over ±10 % of the rope's length", header, rows)
    draw(pairs, Path("results/input_shaping.png"))


if __name__ == "__main__":
    main()
