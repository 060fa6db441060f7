"""Running costs, rate limits, obstacles and more against CasADi: answers and speed."""

import argparse
import functools
from collections.abc import Iterable

import jax
import numpy as np

import jaxsta as sta
from benchmarks.cases.optimal_problems import ROWS, mixed_problem
from benchmarks.cases.problems import Problem
from benchmarks.timing import begin_benchmark, best_times, print_table, timed

jax.config.update("jax_enable_x64", True)

# IPOPT then keeps the multipliers that it is given, and begins near the barrier's end.
_WARM_START = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    **dict.fromkeys(("warm_start_bound_push", "warm_start_mult_bound_push"), 1e-6),
}
# For each problem that is re-solved: a changed target, the corners of 256 more, and the
# coarsest mesh on which IPOPT is within 0.1 % of the optimum and lands to about 1e-6.
_CHANGED = {
    "cart, least effort": (
        [1.05, np.pi],
        ([0.9, np.pi], [1.1, np.pi]),
        {"intervals": 32, "steps": 20, "ramps": True},
    ),
    "arm, limited rates": (
        [0.8, 3.9],
        ([0.75, 3.9], [0.82, 4.1]),
        {"intervals": 70, "steps": 2},
    ),
}


def value_of(move: sta.TimeOptimal | sta.Optimal) -> float:
    return float(move.cost if isinstance(move, sta.Optimal) else move.duration)


def named() -> None:
    rows = []
    for name, row in ROWS.items():
        jax.clear_caches()
        problem, move, design = row.problem, row.problem.move, row.designer()
        cold, ours = timed(design)
        steps = 8 if "cooling" in name else 2
        building, peer = timed(
            functools.partial(problem.peer, intervals=200, steps=steps)
        )
        search = functools.partial(peer.best_of, move, problem.rough_duration, 8)
        start = peer.smooth_start(move, problem.rough_duration)
        first, warm = (timed(functools.partial(peer.solve, start))[0] for _ in range(2))
        theirs = search()
        for tool, found, value, times in (
            ("jaxsta", ours, value_of(ours), (cold, best_times([design], 2)[0])),
            ("IPOPT", theirs, theirs and theirs.value, (building + first, warm)),
        ):
            figures = ["none lands"] + [""] * 3
            if found is not None:
                replay = peer.replay(move, found.times, found.inputs)
                figures = [f"{value:.7g}", f"{value / row.known - 1:+.1e}"]
                figures += [f"{replay.miss:.0e}", f"{replay.violation:.0e}"]
            rows.append((name, tool, *figures, f"{times[0]:.1f}", f"{times[1]:.2f}"))
    print_table(
        "Answers. IPOPT has 200 intervals; its value is the best of 8 starts, and its "
        "times are for one",
        ("problem", "tool", "value", "over the known", "SciPy's miss", "over a limit")
        + ("cold [s]", "warm [s]"),
        rows,
    )


def _resolve(name: str) -> None:
    problem, (changed, corners, mesh) = ROWS[name].problem, _CHANGED[name]
    design, usual, move = problem.designer(), problem.transfer(), problem.move
    to = lambda target: sta.Transfer(usual.system, usual.start, target, usual.limits)
    guess, moved = design(usual), move | {"target": changed}
    plain, warm = problem.peer(**mesh), problem.peer(**mesh, tuning=_WARM_START)
    afresh = plain.smooth_start(moved, problem.rough_duration)
    resumed = warm.warm_start(moved, plain.best_of(move, problem.rough_duration, 8))
    targets = np.random.default_rng(0).uniform(*corners, (256, 2))
    batch = jax.jit(jax.vmap(lambda x: design(to(x), guess=guess, throw=False)))
    calls = {
        "IPOPT, from its last answer and multipliers": lambda: warm.solve(resumed),
        "IPOPT, from a smooth path": lambda: plain.solve(afresh),
        "jaxsta, from `guess=`": lambda: design(to(changed), guess=guess),
        "jaxsta, 256 targets under vmap, each": lambda: batch(targets),
    }
    compiling, many = timed(lambda: batch(targets))
    answers = [call() for call in list(calls.values())[:3]]
    replays = [plain.replay(moved, x.times, x.inputs) for x in answers]
    figures = [(f"{x.cost:.7g}", f"{x.miss:.0e}") for x in replays] + [("", "")]
    times = np.array(best_times(list(calls.values()), 5)) / [1, 1, 1, len(targets)]
    print_table(
        f"{name}, for a changed target",
        ("", "value", "SciPy's miss", "time [ms]", "over the first", "over the second"),
        [
            (call, *own, f"{1e3 * t:.2f}", f"{t / times[0]:.3f}", f"{t / times[1]:.3f}")
            for call, own, t in zip(calls, figures, times)
        ],
    )
    found = many.certificate
    verified = many.ok & found.converged & (found.miss <= 1e-6)
    print(
        f"  {verified.sum()} of {len(targets)} verified; first call {compiling:.0f} s"
    )


def speed() -> None:
    for name in _CHANGED:
        _resolve(name)


def _compare(problem: Problem) -> tuple[bool, bool, tuple]:
    """Whether jaxsta does as well as IPOPT, whether it is wrongly `ok`, and the figures."""
    seconds, ours = timed(lambda: problem.designer()(problem.transfer(), throw=False))
    peer = problem.peer(intervals=150, steps=2)
    theirs = peer.best_of(problem.move, problem.rough_duration, 8)
    best = np.inf if theirs is None else theirs.value
    if not ours.ok:
        return theirs is None, False, ("none", f"{best:.6g}", "", "", f"{seconds:.0f}")
    replay = peer.replay(problem.move, ours.times, ours.inputs)
    lands = max(replay.miss, replay.violation) <= 1e-6
    figures = f"{replay.cost:.6g}", f"{best:.6g}", f"{replay.cost / best - 1:+.1e}"
    good = lands and replay.cost <= 1.001 * best
    return good, not lands, (*figures, f"{replay.miss:.0e}", f"{seconds:.0f}")


def random(seeds: Iterable[int] = range(30)) -> None:
    rows, good, wrong = [], 0, 0
    for seed in seeds:
        problem, kind = mixed_problem(seed)
        is_good, is_wrong, figures = _compare(problem)
        good, wrong = good + is_good, wrong + is_wrong
        rows.append((seed, kind, *figures))
    print_table(
        "Random problems",
        (
            "seed",
            "problem",
            "jaxsta",
            "IPOPT's best of 8",
            "over that",
            "miss",
            "cold [s]",
        ),
        rows,
    )
    print(f"  {good} of {len(rows)} at most 0.1 % worse than IPOPT's best")
    print(f"  {wrong} `ok` that miss the target or break a limit")


if __name__ == "__main__":
    parts = {"named": named, "speed": speed, "random": random}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=list(parts), help=f"of {', '.join(parts)}"
    )
    begin_benchmark()
    for part in parser.parse_args().parts:
        parts[part]()
