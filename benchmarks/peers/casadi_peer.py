"""Optimal-control problems in CasADi, from equations derived by hand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares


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


def cart(q: Any, v: Any, u: Any) -> list:
    c, s = ca.cos(q[1]), ca.sin(q[1])
    return _solve(1.3, 0.15 * c, 0.075, u[0] + 0.15 * s * v[1] ** 2, -1.4715 * s)


def two_masses(q: Any, v: Any, u: Any) -> list:
    return [u[0] + q[1] - q[0], q[0] - q[1]]


def two_masses_and_slopes(q: Any, v: Any, u: Any) -> list:
    """The last two coordinates are the derivatives of the first two in the stiffness."""
    pull = q[1] - q[0] + q[3] - q[2]
    return [*two_masses(q, v, u), pull, -pull]


def ermakov(q: Any, v: Any, u: Any) -> list:
    return [1 / q[0] ** 3 - u[0] * q[0]]


def gaussian_well(q: Any, v: Any, u: Any) -> list:
    return [4 * (u[0] - q[0]) * ca.exp(-2 * (u[0] - q[0]) ** 2) - 0.1 * v[0]]


def sine_drive(q: Any, v: Any, u: Any) -> list:
    return [2 * ca.sin(u[0] - q[0]) - 0.5 * ca.sin(q[0])]


def unit_mass(q: Any, v: Any, u: Any) -> list:
    return [u[0]]


def double_integrator(q: Any, v: Any, u: Any) -> list:
    return [u[0] / 2]


class Answer(NamedTuple):
    value: float
    times: np.ndarray
    # Held between the times or, given one for each time, joined by lines.
    inputs: np.ndarray
    converged: bool
    # As the solver gave it, to start it from.
    raw: dict


class Replay(NamedTuple):
    miss: float
    cost: float
    # The most that a limit is overstepped, as a share of its size, or of `path`'s range.
    violation: float


class Peer:
    """Multiple shooting with RK4, expanded to scalars, in the order that fatrop needs.

    A move is a dictionary with the arguments of `Transfer`, `Limits` and `optimal`. Its
    `cost` and `path` take CasADi as their first argument, and are built into the solver.
    With `ramps`, or a rate limit, the inputs are states and their rates the controls.
    """

    def __init__(
        self,
        equations: Callable,
        move: dict,
        solver: str = "ipopt",
        intervals: int = 100,
        *,
        steps: int = 1,
        ramps: bool = False,
        tuning: dict | None = None,
    ):
        self.n, self.m = n, m = len(move["start"]), len(move["max_input"])
        self.intervals, self.ramps = intervals, ramps or "max_input_rate" in move
        self.states = size = 2 * n + m * self.ramps + 1  # The duration is the last.
        y, u = ca.SX.sym("y", 2 * n), ca.SX.sym("u", m)
        cost = move["cost"](ca, y[:n], y[n:], u) if "cost" in move else 0
        rate = ca.vertcat(y[n:], *equations(y[:n], y[n:], u), cost)
        self.field = ca.Function("field", [y, u], [rate])
        step = self._step(steps)
        xs = [ca.SX.sym(f"x{k}", size) for k in range(intervals + 1)]
        us = [ca.SX.sym(f"u{k}", m) for k in range(intervals)]
        ends, costs = zip(*(step(x, u) for x, u in zip(xs, us)))
        defects = [x - end for x, end in zip(xs[1:], ends)]
        objective = sum(costs) + move.get("time_weight", "cost" not in move) * xs[0][-1]
        variables = ca.vertcat(*(z for pair in zip(xs, us) for z in pair), xs[-1])
        path = [move["path"](ca, x[:n], x[n:]) for x in xs] if "path" in move else []
        options: dict = {"print_time": False, "show_eval_warnings": False}
        options[solver] = {"print_level": 0, "max_iter": 500}
        self.used = np.arange(variables.numel())
        if solver == "ipopt":
            options[solver] |= {"sb": "yes", **(tuning or {})}
            # IPOPT needs no stage structure, so one duration serves all the nodes.
            copies = ca.vertcat(*(x[-1] for x in xs[1:]))
            both = ca.vertcat(objective, *(defect[:-1] for defect in defects), *path)
            both = ca.substitute(both, copies, ca.repmat(xs[0][-1], intervals))
            objective, constraints = both[0], both[1:]
            self.used = np.delete(self.used, np.s_[2 * size + m - 1 :: size + m])
        else:
            constraints = ca.vertcat(*defects)
            options["structure_detection"] = "auto"
            options["equality"] = [True] * constraints.numel()
        self.lowest = np.zeros(constraints.numel())
        self.lowest[len(self.lowest) - len(path) :] = -np.inf
        problem = {"x": variables[self.used], "f": objective, "g": constraints}
        self.solver = ca.nlpsol("peer", solver, problem, options)

    def _step(self, steps: int) -> ca.Function:
        """An interval's last state, and its cost."""
        x, u, n = ca.SX.sym("x", self.states), ca.SX.sym("u", self.m), self.n
        h = x[-1] / self.intervals / steps

        def f(y: ca.SX, k: float) -> ca.SX:
            return self.field(y[:-1], x[2 * n : -1] + k * h * u if self.ramps else u)

        y = ca.vertcat(x[: 2 * n], 0)
        for k in range(steps):
            k1 = f(y, k)
            k2 = f(y + h / 2 * k1, k + 0.5)
            k3 = f(y + h / 2 * k2, k + 0.5)
            y += h / 6 * (k1 + 2 * k2 + 2 * k3 + f(y + h * k3, k + 1))
        inputs = [x[2 * n : -1] + steps * h * u] if self.ramps else []
        end = ca.vertcat(y[:-1], *inputs, x[-1])
        return ca.Function("step", [x, u], ca.cse([end, y[-1]]))

    def _end(self, move: dict, end: str) -> np.ndarray:
        return np.r_[move[end], move.get(f"{end}_velocity", np.zeros(self.n))]

    def _holding(self, state: np.ndarray) -> np.ndarray:
        force = lambda u: self.field(state, u).full()[self.n : -1, 0]
        return least_squares(force, np.full(self.m, state[0]), xtol=1e-14, gtol=None).x

    def bounds(self, move: dict) -> dict:
        n, each = (
            self.n,
            lambda name, usual, k: np.broadcast_to(move.get(name, usual), k),
        )
        speed, rate = (
            each("max_velocity", np.inf, n),
            each("max_input_rate", np.inf, self.m),
        )
        most = np.array(move["max_input"], float)

        def row(q: Any, v: Any, duration: float, u: Any, rate: Any) -> np.ndarray:
            duration = move.get("duration", duration)
            entries = [u, duration, rate] if self.ramps else [duration, u]
            return np.tile(np.hstack([q, v, *entries]), (self.intervals + 1, 1))

        lowest = (
            each("min_position", -np.inf, n),
            -speed,
            1e-3,
            move.get("min_input", -most),
        )
        low, high = (
            row(*lowest, -rate),
            row(np.full(n, np.inf), speed, np.inf, most, rate),
        )
        for node, end in ((0, "start"), (-1, "target")):
            state = self._end(move, end)
            if "max_input_rate" in move:
                state = np.r_[state, self._holding(state)]
            low[node, : len(state)] = high[node, : len(state)] = state
        flat = lambda x: x.ravel()[self.used]
        return {"lbx": flat(low), "ubx": flat(high), "lbg": self.lowest, "ubg": 0}

    def arguments(
        self, move: dict, duration: float, q: np.ndarray, v: np.ndarray, u: np.ndarray
    ) -> dict:
        """The solver's arguments, from a first guess of (q, v, u) at every node."""
        durations = np.full(len(q), duration)
        rest = [u, durations, 0 * u] if self.ramps else [durations, u]
        first = np.column_stack([q, v, *rest]).ravel()[self.used]
        return {"x0": first, **self.bounds(move)}

    def smooth_start(self, move: dict, duration: float, swing: Any = 0.0) -> dict:
        duration = move.get("duration", duration)
        s = np.linspace(0, 1, self.intervals + 1)[:, None]
        travel = np.subtract(move["target"], move["start"])
        done = s**3 * (10 - 15 * s + 6 * s**2)
        q = move["start"] + travel * done + swing * np.sin(np.pi * s) ** 2
        v = np.gradient(q, duration / self.intervals, axis=0)
        # An input that is a trap's centre must start with the particle in reach.
        u = q if move.get("input_is_position") else np.zeros((len(s), self.m))
        return self.arguments(move, duration, q, v, u)

    def warm_start(self, move: dict, earlier: Answer) -> dict:
        names = {"x0": "x", "lam_x0": "lam_x", "lam_g0": "lam_g"}
        return {new: earlier.raw[old] for new, old in names.items()} | self.bounds(move)

    def solve(self, arguments: dict) -> Answer:
        raw = self.solver(**arguments)
        rows = np.zeros((self.intervals + 1, self.states + self.m))
        rows.flat[self.used] = raw["x"].full().ravel()
        times = np.linspace(0, rows[0, self.states - 1], len(rows))
        inputs = (
            rows[:, 2 * self.n : self.states - 1]
            if self.ramps
            else rows[:-1, -self.m :]
        )
        return Answer(
            float(raw["f"]), times, inputs, self.solver.stats()["success"], raw
        )

    def replay(self, move: dict, times: Any, inputs: Any) -> Replay:
        """Under SciPy's adaptive DOP853."""
        times, inputs, n = np.asarray(times), np.asarray(inputs), self.n
        lasts = inputs[1:] if len(inputs) == len(times) else inputs
        y, states = np.r_[self._end(move, "start"), 0], []
        for length, first, last in zip(np.diff(times), inputs, lasts):

            def rate(s: float, y: Any, h=length, first=first, last=last) -> np.ndarray:
                return h * self.field(y[:-1], first + s * (last - first)).full().ravel()

            points = np.linspace(0, 1, 9 + round(4000 * length / times[-1]))
            run = solve_ivp(rate, (0, 1), y, "DOP853", points, rtol=1e-12, atol=1e-13)
            if not run.success:
                return Replay(np.inf, np.inf, np.inf)
            y, states = run.y[:, -1], [*states, run.y]
        q, v = np.split(np.hstack(states)[:-1], 2)
        most = np.array(move["max_input"], float)
        rates = np.abs(lasts - inputs[: len(lasts)]) / np.diff(times)[:, None]
        over = [
            inputs / most - 1,
            (move.get("min_input", -most) - inputs) / most,
            rates / move.get("max_input_rate", np.inf) - 1,
            np.abs(v.T) / move.get("max_velocity", np.inf) - 1,
            move.get("min_position", -np.inf) - q.T,
        ]
        if "path" in move:
            path = move["path"](np, q, v)
            over.append(path / np.ptp(path))
        weight = move.get("time_weight", "cost" not in move)
        miss = np.abs(y[: 2 * n] - self._end(move, "target")).max()
        return Replay(miss, y[-1] + weight * times[-1], max(0, *map(np.max, over)))

    def best_of(self, move: dict, duration: float, starts: int) -> Answer | None:
        """The best answer, of several starts, that replays to within 1e-3."""
        generator, answers = np.random.default_rng(1), []
        for i in range(starts):
            stretch, swing = generator.uniform(0.7, 2), generator.normal(size=self.n)
            answers.append(
                self.solve(self.smooth_start(move, stretch * duration, swing * (i > 0)))
            )
        converged = sorted((x for x in answers if x.converged), key=lambda x: x.value)
        lands = lambda x: self.replay(move, x.times, x.inputs).miss < 1e-3
        return next(filter(lands, converged), None)
