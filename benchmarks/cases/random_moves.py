"""Seeded random moves of the random systems, each inside its limits by construction."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.integrate import solve_ivp

import jaxsta as sta
from benchmarks.cases import random_systems as systems

# Problems whose seeds differ by this have the same terms, and so share compiled code.
FORMS = 30
SHARES = np.linspace(0, 1, 801)
# The quintics for the travel, the first velocity and the last, by rising powers.
_QUINTICS = np.array(
    [[0, 0, 0, 10, -15, 6], [0, 1, 0, -6, 8, -3], [0, 0, 0, -4, 7, -3]]
)


class Problem(NamedTuple):
    """In natural units. `limits` has each quantity's lower and upper bounds."""

    form: systems.Form
    params: dict
    start: np.ndarray
    target: np.ndarray
    limits: dict[str, np.ndarray]
    # At which the quintic meets the limits.
    feasible: float
    # At the start and at the target.
    velocities: np.ndarray

    def motion(self, s: float, duration: float) -> dict[str, np.ndarray]:
        weights = np.vstack([self.target - self.start, duration * self.velocities])
        x, w, a = (
            polynomial.polyval(
                s, polynomial.polyder(_QUINTICS.T @ weights, k, 1 / duration)
            )
            for k in range(3)
        )
        x = x + self.start
        mass, bias = systems.by_hand(self.form, self.params, x, w)
        u = systems.ACTUATIONS[self.form.actuation][1](
            x, mass @ a + bias, self.params["A"]
        )
        return {"position": x, "velocity": w, "acceleration": a, "input": u}

    def along(self, duration: float) -> dict[str, np.ndarray]:
        rows = [self.motion(s, duration) for s in SHARES]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def unit(self, quantity: str) -> np.ndarray:
        if quantity == "input":
            return self.params["input"]
        order = ("position", "velocity", "acceleration").index(quantity)
        return self.params["length"] / self.params["time"] ** order

    def transfer(self) -> sta.Transfer:
        given = {
            f"max_{name}": x[1] * self.unit(name) for name, x in self.limits.items()
        }
        for name in ("input", "position"):
            given[f"min_{name}"] = self.limits[name][0] * self.unit(name)
        ends = (x * self.unit("position") for x in (self.start, self.target))
        first, last = self.velocities * self.unit("velocity")
        return sta.Transfer(
            systems.system(self.form, self.params),
            *ends,
            sta.Limits(**given),
            start_velocity=first,
            target_velocity=last,
        )

    def acceleration(self, x: Any, w: Any, u: Any, mass: float = 1.0) -> np.ndarray:
        force = systems.ACTUATIONS[self.form.actuation][0](np, x, u, self.params["A"])
        inertia, bias = systems.by_hand(self.form, self.params | {"mass": mass}, x, w)
        return np.linalg.solve(inertia, force - bias)

    def end(
        self, duration: float, offset: Any = 0.0, mass: float = 1.0, rtol: float = 1e-12
    ) -> np.ndarray:
        """SciPy's final state, with the input clipped as the simulator clips it."""

        def field(t: float, y: np.ndarray) -> np.ndarray:
            x, w = y.reshape(2, -1)
            u = np.clip(
                self.motion(t / duration, duration)["input"], *self.limits["input"]
            )
            return np.append(w, self.acceleration(x, w, u, mass))

        first = np.stack([self.start, self.velocities[0]]) + offset
        options = {"rtol": rtol, "atol": rtol / 10, "max_step": duration / 20}
        return (
            solve_ivp(field, (0, duration), first.ravel(), "DOP853", **options)
            .y[:, -1]
            .reshape(2, -1)
        )


def _bound(generator: np.random.Generator, used: np.ndarray, side: int) -> float:
    """A bound beyond what is `used`: absent, huge, snug, or if possible exactly zero."""
    extreme, size = side * np.max(side * used), np.ptp(used) or 1.0
    kind = generator.choice(["absent", "huge", "snug", "zero"])
    if kind == "zero" and side * extreme <= 0:
        return 0.0
    room = {"absent": np.inf, "huge": 10 ** generator.uniform(6, 30)}
    return extreme + side * size * room.get(kind, generator.uniform(0.01, 0.3))


def draw(seed: int, moving_ends: bool = False) -> Problem:
    form, generator = systems.Form.draw(seed % FORMS), np.random.default_rng([seed, 1])
    n, params = form.coordinates, systems.draw_params(form, generator)
    start = generator.normal(0, 0.7, n) * (generator.random(n) < 0.6)
    # Any coordinate but the first may stay where it is.
    moves = (generator.random(n) < 0.8) | (np.arange(n) == 0)
    travel = moves * generator.choice([-1, 1], n) * generator.uniform(0.2, 1.5, n)
    feasible = generator.uniform(0.5, 3)
    velocities = generator.normal(0, 0.7, (2, n)) if moving_ends else np.zeros((2, n))
    problem = Problem(form, params, start, start + travel, {}, feasible, velocities)
    for name, used in problem.along(problem.feasible).items():
        used = (
            np.vstack([used, -used]) if name in ("velocity", "acceleration") else used
        )
        low, high = (
            np.array([_bound(generator, x, side) for x in used.T]) for side in (-1, 1)
        )
        high = np.where(
            (high == 0) & ~used.any(axis=0), 1.0, high
        )  # Limits may not meet.
        problem.limits[name] = np.stack(
            [-high if name in ("velocity", "acceleration") else low, high]
        )
    return problem
