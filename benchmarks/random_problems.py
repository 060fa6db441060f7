"""Shortcuts and sweeps of seeded random problems, checked against SciPy."""

import argparse
import collections
import sys
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxsta as sta
from benchmarks.cases import random_systems as systems
from benchmarks.timing import print_machine

# Problems whose seeds differ by this have the same terms, and so share compiled code.
FORMS = 30
SHARES = np.linspace(0, 1, 801)
TOLERANCE = 1e-6


class Problem(NamedTuple):
    """In natural units. `limits` has each quantity's lower and upper bounds."""

    form: systems.Form
    params: dict
    start: np.ndarray
    target: np.ndarray
    limits: dict[str, np.ndarray]
    # At which the quintic meets the limits.
    feasible: float

    def motion(self, s: float, duration: float) -> dict[str, np.ndarray]:
        travel = self.target - self.start
        x = self.start + travel * s**3 * (10 - 15 * s + 6 * s**2)
        w = travel * 30 * s**2 * (1 - s) ** 2 / duration
        a = travel * 60 * s * (1 - s) * (1 - 2 * s) / duration**2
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
        return sta.Transfer(
            systems.system(self.form, self.params), *ends, sta.Limits(**given)
        )

    def end(
        self, duration: float, offset: Any = 0.0, mass: float = 1.0, rtol: float = 1e-12
    ) -> np.ndarray:
        """SciPy's final state, with the input clipped as the simulator clips it."""
        plant, force = (
            self.params | {"mass": mass},
            systems.ACTUATIONS[self.form.actuation][0],
        )

        def field(t: float, y: np.ndarray) -> np.ndarray:
            x, w = y.reshape(2, -1)
            u = np.clip(
                self.motion(t / duration, duration)["input"], *self.limits["input"]
            )
            inertia, bias = systems.by_hand(self.form, plant, x, w)
            return np.append(
                w, np.linalg.solve(inertia, force(np, x, u, plant["A"]) - bias)
            )

        first = np.stack([self.start, 0 * self.start]) + offset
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


def draw(seed: int) -> Problem:
    form, generator = systems.Form.draw(seed % FORMS), np.random.default_rng([seed, 1])
    n, params = form.coordinates, systems.draw_params(form, generator)
    start = generator.normal(0, 0.7, n) * (generator.random(n) < 0.6)
    # Any coordinate but the first may stay where it is.
    moves = (generator.random(n) < 0.8) | (np.arange(n) == 0)
    travel = moves * generator.choice([-1, 1], n) * generator.uniform(0.2, 1.5, n)
    problem = Problem(
        form, params, start, start + travel, {}, generator.uniform(0.5, 3)
    )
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


def _design_faults(problem: Problem, move: sta.Shortcut, shortest: bool) -> list[str]:
    duration = float(move.duration) / problem.params["time"]
    used, faults, nearest = problem.along(duration), [], -np.inf
    inputs = move.input(SHARES * float(move.duration)) / problem.unit("input")[None]
    if np.abs(inputs - used["input"]).max() > 1e-9 * np.abs(used["input"]).max():
        faults.append("its input is not that of the equations")
    for name, (low, high) in problem.limits.items():
        values = used[name]
        beyond = np.maximum(values.max(axis=0) - high, low - values.min(axis=0))
        beyond = beyond / np.maximum(
            np.ptp(values, axis=0), 1e-9 * np.abs(values).max() + 1e-300
        )
        nearest = nearest if name == "position" else max(nearest, beyond.max())
        faults += [f"it breaks the limit on the {name}"] * int(beyond.max() > TOLERANCE)
    if shortest and (duration > problem.feasible * (1 + TOLERANCE) or nearest < -1e-3):
        faults.append("a shorter move is feasible")
    rest, end = np.stack([problem.target, 0 * problem.target]), problem.end(duration)
    size = np.array(
        [[np.ptp(used[name], axis=0).max()] for name in ("position", "velocity")]
    )
    # What the system's own instability makes of SciPy's errors is no fault of the design.
    noise = np.abs(end - problem.end(duration, rtol=1e-11))
    return faults + ["it misses the target"] * int(
        np.any(np.abs(end - rest) > TOLERANCE * size + noise)
    )


def _sweep_faults(
    problem: Problem, move: sta.Shortcut, seed: int
) -> tuple[list[str], bool]:
    """What is wrong with the members that are `ok`, and whether all are."""
    generator, n = np.random.default_rng([seed, 2]), len(problem.start)
    offsets, masses = (
        generator.normal(0, 0.03, (3, 2, n)),
        generator.uniform(0.97, 1.03, 3),
    )
    units = np.stack([problem.unit("position"), problem.unit("velocity")])
    errors = (offsets * units).swapaxes(0, 1)
    result = sta.sweep(
        move, sta.Ensemble(*errors, params={"mass": masses}), chunk_size=3
    )
    finals = np.stack([result.final_position, result.final_velocity], axis=1) / units
    duration, faults = float(move.duration) / problem.params["time"], []
    used = problem.along(duration)
    ranges = np.stack([np.ptp(used[name], axis=0) for name in ("position", "velocity")])
    for i in np.flatnonzero(result.ok):
        scale = np.maximum(ranges, np.abs(offsets[i]))
        # The default is never looser than 1e-6 in raw units, where that is well in reach.
        allowed = TOLERANCE * np.where(units < 1e3, np.minimum(scale, 1 / units), scale)
        excess = np.max(
            np.abs(finals[i] - problem.end(duration, offsets[i], masses[i])) / allowed
        )
        faults += [f"member {i} has {excess:.3g} times the tolerance"] * int(
            not excess <= 1
        )
    return faults, bool(np.all(result.ok))


def judge(seed: int) -> tuple[str, str]:
    """Whether the problem is solved "right", "refused" or "wrong", and why."""
    problem = draw(seed)
    quick = problem.along(problem.feasible / 100)
    shortest = any(
        np.any((quick[x] < low) | (quick[x] > high))
        for x, (low, high) in problem.limits.items()
    )
    try:
        duration = None if shortest else problem.feasible * problem.params["time"]
        move = sta.shortcut(problem.transfer(), duration)
    except (sta.DesignError, ValueError) as error:
        return "refused", str(error)
    faults, all_ok = _sweep_faults(problem, move, seed)
    if faults := _design_faults(problem, move, shortest) + faults:
        return "wrong", "; ".join(faults)
    return ("right", "") if all_ok else ("refused", "a member is not ok")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=300)
    jax.config.update("jax_enable_x64", True)
    print_machine()
    counts = collections.Counter()
    for seed in sorted(range(parser.parse_args().count), key=lambda x: x % FORMS):
        verdict, reason = judge(seed)
        counts[verdict] += 1
        if reason:
            print(f"seed {seed}, {draw(seed).form}, {verdict}: {reason}", flush=True)
    print(", ".join(f"{counts[x]} {x}" for x in ("right", "refused", "wrong")))
    sys.exit(counts["wrong"] > 0)


if __name__ == "__main__":
    main()
