"""`time_optimal` against CasADi: answers, speed, and random problems."""

import argparse

import jax
import numpy as np

import jaxsta as sta
from benchmarks.cases import problems
from benchmarks.peers import by_hand
from benchmarks.timing import begin_benchmark, best_times, print_table, timed

jax.config.update("jax_enable_x64", True)


def _first_guess(
    problem: problems.Problem, peer: problems.peer.Peer, move: dict
) -> dict:
    """The paper's own seventh-order protocol, or else a smooth path."""
    if problem.equations is not problems.peer.r_theta:
        return peer.smooth_start(move, problem.rough_duration)
    t = np.linspace(0, by_hand.DURATION, peer.intervals + 1)
    done, rate, _ = (np.outer(x, by_hand.TRAVEL) for x in by_hand.reference(t))
    return peer.arguments(
        move,
        t[-1],
        by_hand.START + done,
        rate,
        np.transpose(by_hand.nominal(t)),
    )


def named() -> None:
    rows = []
    for name, problem in problems.NAMED.items():
        jax.clear_caches()
        transfer = problem.transfer()
        solve = lambda transfer=transfer: sta.time_optimal(transfer)
        cold, ours = timed(solve)
        miss = problem.peer().replay(problem.move, ours.times, ours.inputs).miss
        found = [
            ("jaxsta", float(ours.duration), miss, cold, best_times([solve], 3)[0])
        ]
        for solver in ("ipopt", "fatrop"):
            building, peer = timed(
                lambda problem=problem, solver=solver: problem.peer(solver)
            )
            guess = _first_guess(problem, peer, problem.move)
            solve = lambda peer=peer, guess=guess: peer.solve(guess)
            first, answer = timed(solve)
            label = solver if answer.converged else f"{solver}, failed"
            found.append(
                (
                    label,
                    answer.value,
                    peer.replay(problem.move, answer.times, answer.inputs).miss,
                    building + first,
                    best_times([solve], 3)[0],
                )
            )
        rows += [
            (name, tool, f"{t:.7f}", f"{miss:.0e}", f"{cold:.1f}", f"{warm:.3f}")
            for tool, t, miss, cold, warm in found
        ]
    print_table(
        "Answers; CasADi has 100 intervals and one start",
        (
            "problem",
            "tool",
            "duration [s]",
            "SciPy's replay miss",
            "cold [s]",
            "warm [s]",
        ),
        rows,
    )


def speed() -> None:
    problem = problems.NAMED["paper"]
    paper, changed = problem.transfer(), [0.8, 3.9]
    # From so good a first guess, a low barrier saves IPOPT a third of its iterations.
    peer = problem.peer(tuning={"mu_init": 1e-3})
    to = lambda target: sta.Transfer(paper.system, paper.start, target, paper.limits)
    guess = sta.time_optimal(paper)
    start = _first_guess(problem, peer, problem.move | {"target": changed})
    targets = np.asarray(sta.grid([0.75, 3.9], [0.82, 4.1], 16))
    batch = jax.jit(
        jax.vmap(lambda target: sta.time_optimal(to(target), guess=guess, throw=False))
    )
    calls = {
        "IPOPT, warm nlpsol": lambda: peer.solve(start),
        "the full search": lambda: sta.time_optimal(to(changed)),
        "from a guess": lambda: sta.time_optimal(to(changed), guess=guess),
        "256 targets under vmap, each": lambda: batch(targets),
    }
    compiling, many = timed(lambda: batch(targets))
    times = np.array(best_times(list(calls.values()), 4)) / [1, 1, 1, len(targets)]
    rows = [
        (name, f"{1e3 * t:.1f}", f"{t / times[0]:.3f}") for name, t in zip(calls, times)
    ]
    print_table(
        "The paper's problem, for a changed target",
        ("", "time [ms]", "over IPOPT's"),
        rows,
    )
    verified = (
        many.ok & many.certificate.obeys_pontryagin & (many.certificate.miss <= 1e-6)
    )
    print(
        f"  {verified.sum()} of {len(targets)} verified; first call {compiling:.0f} s"
    )


def random(count: int) -> None:
    rows, good, peers = [], 0, {}
    for seed in range(count):
        problem = problems.random_problem(seed)
        if problem.equations not in peers:
            peers[problem.equations] = problem.peer()
        peer = peers[problem.equations]
        seconds, ours = timed(
            lambda problem=problem: sta.time_optimal(problem.transfer(), throw=False)
        )
        theirs = peer.best_of(problem.move, problem.rough_duration, 8).value
        table = ours.times, ours.inputs
        miss = peer.replay(problem.move, *table).miss if ours.ok else np.nan
        good += bool(miss <= 1e-6 and ours.duration <= 1.001 * theirs)
        rows.append(
            (
                seed,
                problem.equations.__name__,
                f"{ours.duration:.6f}",
                f"{theirs:.6f}",
                f"{miss:.0e}",
                f"{seconds:.2f}",
            )
        )
    print_table(
        "Random problems",
        (
            "seed",
            "system",
            "jaxsta [s]",
            "IPOPT's best of 8 [s]",
            "replay miss",
            "time [s]",
        ),
        rows,
    )
    print(f"  {good} of {count} solved, and at most 0.1 % slower than CasADi's best")


def smooth() -> None:
    rows = []
    for n, start, target, limit in [
        (2, [-0.5, 0.6], [0.9, -0.4], [45, 16]),
        (3, [-0.5, 0.6, 0.3], [0.9, -0.4, 0.5], [90, 45, 16]),
    ]:
        move = sta.Transfer(sta.systems.n_link(n), start, target, sta.Limits(limit))
        calls = (
            lambda move=move: sta.time_optimal(move),
            lambda move=move: sta.fastest_shortcut(move, degree=15),
        )
        (first, optimal), (second, fastest) = map(timed, calls)
        durations = (
            f"{x:.4f}"
            for x in (
                optimal.duration,
                fastest.duration,
                fastest.duration / optimal.duration,
            )
        )
        rows.append((n, *durations, f"{first:.0f}", f"{second:.0f}"))
    print_table(
        "What smoothness costs",
        (
            "links",
            "time-optimal [s]",
            "degree 15 [s]",
            "ratio",
            "their first calls [s]",
            "",
        ),
        rows,
    )


if __name__ == "__main__":
    parts = {
        "named": named,
        "speed": speed,
        "random": lambda: random(20),
        "smooth": smooth,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=list(parts), help=f"of {', '.join(parts)}"
    )
    begin_benchmark()
    for part in parser.parse_args().parts:
        parts[part]()
