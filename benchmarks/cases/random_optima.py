"""Seeded optimal-control problems on the random moves, and SciPy's verdict on an answer.

Each has a known feasible move, the quintic, which no optimum may cost more than.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import simpson, solve_ivp
from scipy.optimize import approx_fprime

import jaxsta as sta
from benchmarks.cases.random_moves import SHARES, Problem, draw

KINDS = "moving ends", "free duration", "long horizon"
# No open-loop move lands after staying on an unstable target for many more e-foldings.
_MOST_GROWTH = 6.0


class Task(NamedTuple):
    """In natural units. The cost is least where the quintic ends."""

    kind: str
    problem: Problem
    duration: float | None
    time_weight: float
    last_input: np.ndarray

    def running_cost(self, x: Any, u: Any) -> Any:
        return ((x - self.problem.target) ** 2 + (u - self.last_input) ** 2).sum(-1)

    def solve(self) -> sta.Optimal:
        second = self.problem.params["time"]
        return sta.optimal(
            self.problem.transfer(),
            self.duration and self.duration * second,
            cost=lambda q, v, u, p: (
                self.running_cost(q / p["length"], u / p["input"]) / p["time"]
            ),
            time_weight=self.time_weight / second,
        )

    def _quintics_cost(self) -> float:
        duration = self.problem.feasible
        used = self.problem.along(duration)
        mean = simpson(self.running_cost(used["position"], used["input"]), x=SHARES)
        return duration * (mean + self.time_weight)

    def _replay(self, move: sta.Optimal) -> tuple[dict[str, np.ndarray], float]:
        """Each quantity at nine times in each interval, and the cost."""
        problem, rows = self.problem, []
        times = np.asarray(move.times) / problem.params["time"]
        inputs = np.asarray(move.inputs) / problem.unit("input")

        def at(t: float, y: np.ndarray) -> tuple[np.ndarray, ...]:
            x, w = y[:-1].reshape(2, -1)
            u = np.array([np.interp(t, times, column) for column in inputs.T])
            return x, w, problem.acceleration(x, w, u), u

        def field(t: float, y: np.ndarray) -> np.ndarray:
            x, w, a, u = at(t, y)
            return np.concatenate([w, a, [self.running_cost(x, u) + self.time_weight]])

        y = np.concatenate([problem.start, problem.velocities[0], [0.0]])
        for span in zip(times, times[1:]):
            points = np.linspace(*span, 9)
            run = solve_ivp(field, span, y, "DOP853", points, rtol=1e-12, atol=1e-13)
            rows, y = rows + list(map(at, points, run.y.T)), run.y[:, -1]
        names = "position", "velocity", "acceleration", "input"
        return dict(zip(names, np.swapaxes(rows, 0, 1))), y[-1]

    def faults(self, move: sta.Optimal, tolerance: float) -> list[str]:
        problem, (used, cost) = self.problem, self._replay(move)
        allowed = {
            name: tolerance * np.ptp(x, axis=0).max() for name, x in used.items()
        }
        ends = {"position": problem.target, "velocity": problem.velocities[1]}
        checks = {
            f"it misses the target's {name}": np.abs(used[name][-1] - x)
            <= allowed[name]
            for name, x in ends.items()
        }
        for name, (low, high) in problem.limits.items():
            beyond = np.maximum(used[name] - high, low - used[name])
            checks[f"it breaks the limit on the {name}"] = beyond <= allowed[name]
        checks["its cost is not the replay's"] = abs(move.cost / cost - 1) <= tolerance
        checks["the quintic is cheaper"] = cost <= self._quintics_cost() * (1 + 1e-3)
        return [fault for fault, passed in checks.items() if not np.all(passed)]


def _growth_rate(problem: Problem, u: np.ndarray) -> float:
    """Of the quickest departure from the target, under the input that holds it."""
    n = len(problem.target)
    field = lambda y: np.append(y[n:], problem.acceleration(y[:n], y[n:], u))
    jacobian = approx_fprime(np.append(problem.target, np.zeros(n)), field)
    return max(np.linalg.eigvals(np.atleast_2d(jacobian)).real.max(), 1e-9)


def draw_task(seed: int) -> Task:
    kind, generator = KINDS[seed % len(KINDS)], np.random.default_rng([seed, 3])
    problem = draw(seed, moving_ends=kind == "moving ends")
    duration, weight = problem.feasible, 0.0
    last = problem.motion(1.0, duration)["input"]
    if kind == "free duration":
        duration, weight = None, 10 ** generator.uniform(-1, 2)
    if kind == "long horizon":
        wait = duration * 10 ** generator.uniform(1, 2.5)
        duration += min(wait, _MOST_GROWTH / _growth_rate(problem, last))
    return Task(kind, problem, duration, weight, last)
