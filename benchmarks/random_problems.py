"""Shortcuts, sweeps and optimal moves of seeded random problems, checked against SciPy."""

import argparse
import collections
import sys
from collections.abc import Callable, Iterable

import jax
import numpy as np

import jaxsta as sta
from benchmarks.cases.random_moves import FORMS, SHARES, Problem, draw
from benchmarks.cases.random_optima import draw_task
from benchmarks.timing import begin_benchmark

TOLERANCE = 1e-6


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


def judge_optimum(seed: int) -> tuple[str, str]:
    task = draw_task(seed)
    try:
        move = task.solve()
    except (sta.DesignError, ValueError) as error:
        return "refused", f"{task.kind}: {error}"
    faults = task.faults(move, TOLERANCE)
    return ("wrong", f"{task.kind}: {'; '.join(faults)}") if faults else ("right", "")


def _count_wrong(title: str, verdict_on: Callable, seeds: Iterable[int]) -> int:
    counts = collections.Counter()
    for seed in sorted(seeds, key=lambda x: x % FORMS):
        verdict, reason = verdict_on(seed)
        counts[verdict] += 1
        if reason:
            print(f"seed {seed}, {draw(seed).form}, {verdict}: {reason}", flush=True)
    totals = ", ".join(f"{counts[x]} {x}" for x in ("right", "refused", "wrong"))
    print(f"{title}: {totals}", flush=True)
    return counts["wrong"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=300)
    parser.add_argument("--optima", type=int, default=30)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    begin_benchmark()
    wrong = _count_wrong("Shortcuts and sweeps", judge, range(arguments.count))
    wrong += _count_wrong("Optimal moves", judge_optimum, range(arguments.optima))
    sys.exit(wrong > 0)


if __name__ == "__main__":
    main()
