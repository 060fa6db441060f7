"""Minimum-time problems in CasADi, from equations derived by hand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp


def r_theta(q: Any, v: Any, u: Any) -> list:
    (theta, r), (omega, speed) = (q[0], q[1]), (v[0], v[1])
    torque = u[0] - 40 * r * speed * omega - 100 * omega - 196 * r * ca.cos(theta)
    return [
        torque / (20 * r**2),
        (u[1] - 50 * speed) / 20 + r * omega**2 - 9.8 * ca.sin(theta),
    ]


def _solve(m11: Any, m12: Any, m22: Any, f1: Any, f2: Any) -> list:
    determinant = m11 * m22 - m12**2
    return [(m22 * f1 - m12 * f2) / determinant, (m11 * f2 - m12 * f1) / determinant]


def luus(q: Any, v: Any, u: Any) -> list:
    c, s = 1.5 * ca.cos(q[1]), 1.5 * ca.sin(q[1])
    f1, f2 = u[0] + s * v[1] * (2 * v[0] + v[1]), u[1] - s * v[0] ** 2
    return _solve(11 / 3 + 2 * c, 4 / 3 + c, 4 / 3, f1, f2)


def two_link(q: Any, v: Any, u: Any) -> list:
    """Unit masses and lengths, g = 9.8, damping 0.1."""
    c, s, outer = ca.cos(q[1]), ca.sin(q[1]), 9.8 * ca.cos(q[0] + q[1])
    f1 = u[0] + s * v[1] * (2 * v[0] + v[1]) - 19.6 * ca.cos(q[0]) - outer - 0.1 * v[0]
    return _solve(3 + 2 * c, 1 + c, 1, f1, u[1] - s * v[0] ** 2 - outer - 0.1 * v[1])


def crane(q: Any, v: Any, u: Any) -> list:
    c, s = ca.cos(q[1]), ca.sin(q[1])
    return _solve(15, 10 * c, 20, u[0] - 2 * v[0] + 10 * s * v[1] ** 2, -98.1 * s)


def pendulum(q: Any, v: Any, u: Any) -> list:
    return [u[0] - 0.1 * v[0] - ca.sin(q[0])]


def double_integrator(q: Any, v: Any, u: Any) -> list:
    return [u[0] / 2]


class Answer(NamedTuple):
    duration: float
    inputs: np.ndarray
    converged: bool


class Peer:
    """Multiple shooting with RK4, expanded to scalars, in the order that fatrop needs."""

    def __init__(
        self,
        equations: Callable,
        n: int,
        m: int,
        solver: str = "ipopt",
        intervals: int = 100,
        tuning: dict | None = None,
    ):
        self.n, self.m, self.intervals = n, m, intervals
        x, u = ca.SX.sym("x", 2 * n + 1), ca.SX.sym("u", m)  # The duration is a state.
        rate = ca.vertcat(x[n:-1], *equations(x[:n], x[n:-1], u), 0)
        self.field = f = ca.Function("f", [x, u], [rate])
        h = x[-1] / intervals
        k1 = f(x, u)
        k2 = f(x + h / 2 * k1, u)
        k3 = f(x + h / 2 * k2, u)
        end = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, u))
        step = ca.Function("step", [x, u], [ca.cse(end)])
        xs = [ca.SX.sym(f"x{k}", 2 * n + 1) for k in range(intervals + 1)]
        us = [ca.SX.sym(f"u{k}", m) for k in range(intervals)]
        gaps = ca.vertcat(*(xs[k + 1] - step(xs[k], us[k]) for k in range(intervals)))
        variables = ca.vertcat(*(z for pair in zip(xs, us) for z in pair), xs[-1])
        options: dict = {"print_time": False, "show_eval_warnings": False}
        options[solver] = {"print_level": 0, "max_iter": 500}
        self.used = np.arange(variables.numel())
        if solver == "ipopt":
            options[solver] |= {"sb": "yes", **(tuning or {})}
            # IPOPT needs no stage structure, so one duration serves all the nodes.
            copies = ca.vertcat(*(x[-1] for x in xs[1:]))
            gaps = ca.vertcat(*(gap[:-1] for gap in ca.vertsplit(gaps, 2 * n + 1)))
            gaps = ca.substitute(gaps, copies, ca.repmat(xs[0][-1], intervals))
            width = 2 * n + 1 + m
            self.used = np.delete(self.used, np.s_[width + 2 * n :: width])
        else:
            options["structure_detection"] = "auto"
            options["equality"] = [True] * gaps.numel()
        problem = {"x": variables[self.used], "f": xs[0][-1], "g": gaps}
        self.solver = ca.nlpsol("peer", solver, problem, options)

    def arguments(
        self, move: dict, duration: float, q: np.ndarray, v: np.ndarray, u: np.ndarray
    ) -> dict:
        """The solver's arguments, from a first guess of (q, v, u) at every node."""
        n = self.n
        first = np.column_stack([q, v, np.full(len(q), duration), u])
        speed = np.broadcast_to(move.get("max_velocity", np.inf), n)
        high = np.r_[np.full(n, np.inf), speed, np.inf, move["max_input"]]
        low = np.r_[np.broadcast_to(move.get("min_position", -np.inf), n), -high[n:]]
        low[2 * n] = 1e-3
        low, high = (np.tile(x, (len(q), 1)) for x in (low, high))
        for row, end in ((0, move["start"]), (-1, move["target"])):
            low[row, : 2 * n] = high[row, : 2 * n] = np.r_[end, np.zeros(n)]
        flat = lambda x: x.ravel()[self.used]
        return {
            "x0": flat(first),
            "lbx": flat(low),
            "ubx": flat(high),
            "lbg": 0,
            "ubg": 0,
        }

    def smooth_start(self, move: dict, duration: float, swing: Any = 0.0) -> dict:
        s = np.linspace(0, 1, self.intervals + 1)[:, None]
        travel = np.subtract(move["target"], move["start"])
        q = (
            move["start"]
            + travel * s**3 * (10 - 15 * s + 6 * s**2)
            + swing * np.sin(np.pi * s) ** 2
        )
        v = np.gradient(q, duration / self.intervals, axis=0)
        return self.arguments(move, duration, q, v, np.zeros((len(s), self.m)))

    def solve(self, arguments: dict) -> Answer:
        rows = np.zeros((self.intervals + 1, 2 * self.n + 1 + self.m))
        rows.flat[self.used] = self.solver(**arguments)["x"].full().ravel()
        return Answer(
            rows[0, 2 * self.n], rows[:-1, -self.m :], self.solver.stats()["success"]
        )

    def replay_miss(self, move: dict, times: np.ndarray, inputs: np.ndarray) -> float:
        """The largest error of the final state under SciPy's adaptive DOP853."""
        x = np.r_[move["start"], np.zeros(self.n + 1)]
        for start, end, u in zip(times, times[1:], inputs):
            rate = lambda t, x, u=u: self.field(x, u).full().ravel()
            x = solve_ivp(rate, (start, end), x, "DOP853", rtol=1e-11, atol=1e-12).y[
                :, -1
            ]
        return np.abs(x[:-1] - np.r_[move["target"], np.zeros(self.n)]).max()

    def miss(self, move: dict, answer: Answer) -> float:
        times = np.linspace(0, answer.duration, self.intervals + 1)
        return self.replay_miss(move, times, answer.inputs)

    def best_of(self, move: dict, duration: float, starts: int) -> float:
        """The shortest duration, of several starts, that replays to within 1e-3."""
        generator, answers = np.random.default_rng(1), []
        for i in range(starts):
            stretch, swing = (
                generator.uniform(0.7, 2),
                generator.normal(size=self.n) * (i > 0),
            )
            answers.append(
                self.solve(self.smooth_start(move, stretch * duration, swing))
            )
        converged = sorted(
            (x for x in answers if x.converged), key=lambda x: x.duration
        )
        return next(
            (x.duration for x in converged if self.miss(move, x) < 1e-3), np.inf
        )
