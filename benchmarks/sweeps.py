"""Sweeps against other tools, in float64, on all cores, with an error of at most 1e-6."""

import argparse
import functools
import importlib.util
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxsta as sta
from benchmarks.cases.workloads import (
    LINKS_DURATION,
    LINKS_START,
    REACH,
    SPREAD,
    TITLES,
    saturating,
    seventh,
    workload,
)
from benchmarks.earlier_commit import compare_with
from benchmarks.peers import by_hand, c_peers, numba_peers, sweep_peers
from benchmarks.timing import begin_benchmark, best_times, print_table, timed
from jaxsta.simulation.dispatch._accuracy import REFINEMENT
from jaxsta.simulation.dispatch._engine import Engine
from jaxsta.simulation.ensembles._binding import bind_ensemble
from jaxsta.simulation.integration._mesh import subdivide

jax.config.update("jax_enable_x64", True)

TOL, SIZE, NOISY_SIZE, SAMPLE = 1e-6, 65_536, 32_768, 0.02
SAMPLED = f"jaxsta, verify={SAMPLE}"
# Each tool is timed with every one of these that is accurate enough, and its best is shown.
METHODS = ("rk3", "rk4", "tsit5", "dopri8")


class Entry(NamedTuple):
    tool: str
    setting: str
    run: Callable[[], Any]
    members: int
    error: float
    first_call: float


def states(result: sta.SweepResult) -> np.ndarray:
    assert np.all(result.ok)
    return np.hstack([result.final_position, result.final_velocity])


def largest_error(found: Any, exact: Any) -> float:
    return float(np.abs(np.asarray(found) - exact).max())


def report(name: str, entries: list[Entry]) -> None:
    times, best = best_times([entry.run for entry in entries], 5), {}
    for x, time in zip(entries, times):
        found = x.members / time, x.setting, x.error, max(x.first_call - time, 0)
        best[x.tool] = max(best.get(x.tool, found), found)
    ours = best["jaxsta"][0], best[SAMPLED][0]
    print_table(
        f"({name}) {TITLES[name]}, {entries[0].members:,} members",
        (
            "",
            "",
            "members/s",
            "error",
            "compile [s]",
            "jaxsta's speed over it",
            "with a sample",
        ),
        [
            (
                tool,
                setting,
                f"{speed:,.0f}",
                f"{error:.1e}",
                f"{wait:.1f}",
                *(f"{x / speed:.3g}" for x in ours),
            )
            for tool, (speed, setting, error, wait) in best.items()
        ],
    )


@functools.cache
def compiled_peers() -> dict:
    return {"Numba": numba_peers} | ({"C": c_peers} if c_peers.is_available() else {})


def scheme_of(protocol: sta.AbstractProtocol, ensemble: sta.Ensemble) -> Any:
    return Engine(protocol, *bind_ensemble(protocol, ensemble)).scheme


def choice(protocol: sta.AbstractProtocol, ensemble: sta.Ensemble) -> str:
    scheme = scheme_of(protocol, ensemble)
    coarse, fine = (
        subdivide(scheme.mesh, scheme.steps, x).size for x in (1, REFINEMENT)
    )
    if len(scheme.methods) == 2:
        return f"{coarse} {scheme.methods[1]} steps, checked by {scheme.methods[0]}"
    return f"{fine} {scheme.methods[0]} steps, checked by {coarse}"


def fewest_steps(error_with: Callable[[int], float]) -> tuple[int, float]:
    steps = 4
    while not (error := error_with(steps)) <= TOL:
        steps += 1 + steps // 32
    return steps, error


def ours(
    protocol: sta.AbstractProtocol, ensemble: sta.Ensemble, error_of: Callable
) -> list[Entry]:
    def entry(tool: str, verify: float) -> Entry:
        run = lambda: sta.sweep(protocol, ensemble, verify=verify, progress=False)
        first_call, result = timed(run)
        setting = f"{choice(protocol, ensemble)} for {result.verified:.0%}"
        error = error_of(states(result))
        return Entry(tool, setting, run, ensemble.size, error, first_call)

    return [entry("jaxsta", 1), entry(SAMPLED, SAMPLE)]


def by_heyoka(build: Callable, rows: np.ndarray, error_of: Callable) -> list[Entry]:
    """`build(module, tol, batch)` gives a function of the rows."""
    if importlib.util.find_spec("heyoka") is None:
        print("Skipping heyoka, which is not installed.")
        return []
    from benchmarks.peers import heyoka_peer

    def entry(tol: float, batch: int) -> Entry:
        building, solve = timed(lambda: build(heyoka_peer, tol, batch))
        first_call, found = timed(run := lambda: solve(rows))
        setting, error = f"tol {tol:g}, batches of {batch}", error_of(found)
        return Entry("heyoka", setting, run, len(rows), error, building + first_call)

    first, *others = heyoka_peer.BATCHES
    for tol in heyoka_peer.TOLERANCES:
        if (loosest := entry(tol, first)).error <= TOL:
            break
    return [loosest, *(entry(tol, x) for x in others)]


def grid_starts(points: int) -> tuple[sta.Ensemble, np.ndarray]:
    errors = np.asarray(sta.grid(-REACH, REACH, points))
    return sta.Ensemble(errors), np.hstack([by_hand.START + errors, 0 * errors])


def under_jit(
    smooth: sta.Shortcut, ensemble: sta.Ensemble, error_of: Callable
) -> Entry:
    steps = scheme_of(smooth, ensemble).steps
    run = functools.partial(
        jax.jit(functools.partial(sta.sweep, steps=steps)), smooth, ensemble
    )
    first_call, result = timed(run)
    error = error_of(states(result))
    return Entry("jaxsta under jit", "the same steps", run, SIZE, error, first_call)


def initial_errors(smooth: sta.Shortcut) -> None:
    ensemble, starts = grid_starts(256)
    checked = np.r_[0, 255, 65280, 65535, 1000:57000:2000]
    exact = sweep_peers.scipy_loop(1e-13)(starts[checked])
    error_of = lambda found: largest_error(np.asarray(found)[checked], exact)
    entries = [*ours(smooth, ensemble, error_of), under_jit(smooth, ensemble, error_of)]
    entries += by_heyoka(lambda x, *how: x.initial_errors(*how), starts, error_of)

    def add(
        tool: str, setting: str, build: Callable, rows: np.ndarray = starts
    ) -> None:
        building, solve = timed(build)
        first_call, _ = timed(run := lambda: solve(rows))
        error = largest_error(solve(starts[checked]), exact)
        entries.append(
            Entry(tool, setting, run, len(rows), error, building + first_call)
        )

    fixed = {tool: x.initial_errors for tool, x in compiled_peers().items()}
    for method in METHODS[2:]:
        solve = lambda n, m=method: sweep_peers.casadi_map(m, n)(starts[checked])
        steps, _ = fewest_steps(lambda n, solve=solve: largest_error(solve(n), exact))
        for tool, build in (fixed | {"CasADi map": sweep_peers.casadi_map}).items():
            add(
                tool, f"{steps} {method} steps", functools.partial(build, method, steps)
            )
    for method in METHODS[2:]:
        build = functools.partial(sweep_peers.plain_diffrax, 1e-7, method)
        add("plain diffrax", f"adaptive {method} at 1e-7", build)
    add(
        "SciPy", "DOP853 at 1e-7", lambda: sweep_peers.scipy_loop(1e-7), starts[checked]
    )
    report("a", entries)


def noisy(name: str, kind: str, sample: np.ndarray, peer: str) -> None:
    """Timed with each program's own draws, and checked on draws that they share."""
    protocol, ensemble = workload(name, NOISY_SIZE)
    exact = getattr(numba_peers, peer)("dopri8")(len(sample), sample)
    error_of = lambda _: largest_error(
        states(sta.sweep(protocol, sta.Ensemble(**{kind: sample}))), exact
    )
    entries = ours(protocol, ensemble, error_of)
    for tool, module in compiled_peers().items():
        for method in METHODS:  # The cheapest that is accurate enough.
            building, solve = timed(functools.partial(getattr(module, peer), method))
            first_call, _ = timed(run := functools.partial(solve, NOISY_SIZE))
            if (error := largest_error(solve(len(sample), sample), exact)) <= TOL:
                break
        setting = f"{sample.shape[1]} {method} steps"
        entries.append(
            Entry(tool, setting, run, NOISY_SIZE, error, building + first_call)
        )
    report(name, entries)


def three_link() -> None:
    protocol, checked = workload("d", 1).protocol, 4096
    masses = np.random.default_rng(0).uniform(0.98, 1.02, (SIZE, 3))

    def peer(module: Any, method: str, count: int, steps: int) -> Callable:
        times = by_hand.stage_times(method, np.linspace(0, LINKS_DURATION, steps + 1))
        table = np.asarray(protocol.input(np.minimum(times, LINKS_DURATION)))
        problem = LINKS_START, masses[:count], table, LINKS_DURATION
        return lambda: module.three_link(method)(*problem)

    exact = peer(numba_peers, "tsit5", checked, 2000)()
    error_of = lambda found: largest_error(found[:checked], exact)
    entries = ours(protocol, sta.Ensemble(params={"m": masses}), error_of)
    build = lambda x, *how: x.three_link(protocol.input, *how)
    entries += by_heyoka(build, masses, error_of)
    for (tool, module), method in itertools.product(
        compiled_peers().items(), METHODS[2:]
    ):
        few = functools.partial(peer, module, method, checked)
        compiling = timed(few(4))[0]
        steps, error = fewest_steps(lambda n, few=few: error_of(few(n)()))
        run = peer(module, method, SIZE, steps)
        first_call = compiling + timed(run)[0]
        entries.append(
            Entry(tool, f"{steps} {method} steps", run, SIZE, error, first_call)
        )
    report("d", entries)


def at_the_limits() -> None:
    def row(name: str) -> tuple:
        both = [saturating(name, NOISY_SIZE, x) for x in (True, False)]
        runs = [functools.partial(sta.sweep, *x, progress=False) for x in both]
        protocol, ensemble = both[0]
        found, few = states(runs[0]()), sta.Ensemble(ensemble.position_error[:512])
        exact = states(sta.sweep(protocol, few, tol=1e-10, progress=False))
        inputs = np.abs(
            [sta.simulate(protocol, ensemble=few, member=i).input for i in range(64)]
        )
        meets = (inputs >= protocol.transfer.limits.max_input).any(axis=(1, 2))
        runs[1]()
        times = best_times(runs, 5)
        return (
            name,
            f"{np.mean(meets):.0%}",
            f"{largest_error(found[:512], exact):.1e}",
            *(f"{NOISY_SIZE / x:,.0f}" for x in times),
            f"{times[1] / times[0]:.2f}",
        )

    print_table(
        f"(l) members that meet an input's limit, {NOISY_SIZE:,} of them",
        ("", "meet one", "error", "members/s", "with no limit", "ratio"),
        [row("LQR"), row("a fading correction")],
    )


def gradient(smooth: sta.Shortcut) -> None:
    shot, ensemble = sta.SingleShot(smooth, 0.4), grid_starts(32)[0]
    loss = lambda c: (
        sta.sweep(eqx.tree_at(lambda x: x.c, shot, c), ensemble).mean_energy_error
    )
    c = jnp.array([2.0, 1.0, 0.02, -1.0, 0.03])
    calls = [functools.partial(jax.jit(f), c) for f in (loss, jax.value_and_grad(loss))]
    first_calls, results = zip(*map(timed, calls))
    assert np.isfinite(results[0]) and np.isfinite(results[1][1]).all()
    times = best_times(calls, 10)
    rows = [
        (
            name,
            f"{ensemble.size / time:,.0f}",
            f"{first - time:.1f}",
            f"{time / times[0]:.2f}",
        )
        for name, time, first in zip(
            ("value", "value and gradient"), times, first_calls
        )
    ]
    print_table(
        "(e) the single-shot loss under jit, 1,024 members",
        ("", "members/s", "compile [s]", "cost"),
        rows,
    )


def draw(smooth: sta.Shortcut, path: Path) -> None:
    def our_sweep(tol: float) -> Callable:
        ensemble = lambda starts: sta.Ensemble(starts[:, :2] - by_hand.START)
        return lambda starts: states(
            sta.sweep(smooth, ensemble(starts), tol=tol, progress=False)
        )

    # Each program with its settings, of which the second gives an error near 1e-6.
    programs = {
        "jaxsta": (our_sweep, (1e-4, 1e-6, 1e-8, 1e-10)),
        "plain diffrax": (sweep_peers.plain_diffrax, (1e-5, 1e-7, 1e-9, 1e-11)),
    } | {
        f"{tool}, Dopri8": (
            functools.partial(x.initial_errors, "dopri8"),
            (5, 9, 16, 28),
        )
        for tool, x in compiled_peers().items()
    }
    figure = Figure(figsize=(9, 3.6), dpi=110, layout="constrained")
    precision, scaling = figure.subplots(1, 2)
    starts = grid_starts(96)[1]
    exact = sweep_peers.scipy_loop(1e-13)(starts[::1001])
    for name, (build, settings) in programs.items():
        solvers = [build(setting) for setting in settings]
        errors = [
            largest_error(np.asarray(solve(starts))[::1001], exact) for solve in solvers
        ]
        times = best_times([lambda solve=solve: solve(starts) for solve in solvers], 3)
        precision.loglog(errors, 1e6 * np.array(times) / len(starts), "o-", label=name)
        grids = [grid_starts(points)[1] for points in (8, 32, 96, 256)]
        times = best_times([lambda x=x, solve=solvers[1]: solve(x) for x in grids], 2)
        scaling.loglog([len(x) for x in grids], times, "o-")
    precision.set(xlabel="error of the final state", ylabel="time for each member [µs]")
    scaling.set(xlabel="members", ylabel="time [s]")
    figure.legend(loc="outside upper center", ncols=5)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
    print(f"\nDrew {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="?",
        default="abcdlef",
        help="workloads a to e, l for limits, and f for the figure",
    )
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument(
        "--against", metavar="COMMIT", help="compare warm calls with it"
    )
    options, generator = parser.parse_args(), np.random.default_rng(0)
    begin_benchmark()
    smooth, pushes = (
        seventh(),
        SPREAD * generator.normal(size=(64, 1000, 2)).clip(-3, 3),
    )
    misreadings = REACH / 2 * generator.uniform(-1, 1, (64, 254, 2))
    parts = {
        "a": lambda: initial_errors(smooth),
        "b": lambda: noisy("b", "input_noise", pushes, "input_noise"),
        "c": lambda: noisy("c", "measurement_noise", misreadings, "pid"),
        "d": three_link,
        "l": at_the_limits,
        "e": lambda: gradient(smooth),
        "f": lambda: draw(smooth, options.out / "sweeps.png"),
    }
    for part in options.parts:
        parts[part]()
    if options.against:
        compare_with(options.against)


if __name__ == "__main__":
    main()
