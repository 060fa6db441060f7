"""Sweeps against other tools, in float64, on all cores, with an error of at most 1e-6."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxsta as sta
from jaxsta.simulation._accuracy import REFINEMENT
from jaxsta.simulation._engine import Engine
from jaxsta.simulation._members import fit
from jaxsta.simulation._mesh import subdivide

from . import numba_peers, sweep_peers
from .problems import NAMED
from .timing import best_times, print_machine, print_table, timed

jax.config.update("jax_enable_x64", True)

TOL, REACH = 1e-6, np.array([np.pi / 1800, 0.01])


class Entry(NamedTuple):
    name: str
    run: Callable[[], Any]
    members: int
    error: float
    first_call: float


def states(result: sta.SweepResult) -> np.ndarray:
    assert np.all(result.ok)
    return np.hstack([result.final_position, result.final_velocity])


def gap(found: Any, exact: Any) -> float:
    return float(np.abs(np.asarray(found) - exact).max())


def report(title: str, entries: list[Entry]) -> None:
    times = best_times([entry.run for entry in entries], 3)
    speeds = [entry.members / time for entry, time in zip(entries, times)]
    rows = [
        (
            x.name,
            f"{speed:,.0f}",
            f"{x.error:.1e}",
            f"{max(x.first_call - time, 0):.1f}",
            f"{speeds[0] / speed:.3g}",
        )
        for x, speed, time in zip(entries, speeds, times)
    ]
    print_table(
        title,
        ("program", "members/s", "error", "compile [s]", "jaxsta's speed over it"),
        rows,
    )


def choice(
    protocol: sta.AbstractProtocol, ensemble: sta.Ensemble
) -> tuple[str, int, str]:
    engine = Engine(protocol, *fit(protocol, ensemble), ensemble.size)
    coarse, fine = (
        subdivide(engine.mesh, engine.steps, x).size for x in (1, REFINEMENT)
    )
    return (
        engine.method,
        fine,
        f"jaxsta, {fine} {engine.method} steps and {coarse} to check",
    )


def ours(
    protocol: sta.AbstractProtocol, ensemble: sta.Ensemble, error_of: Callable
) -> Entry:
    run = lambda: sta.sweep(protocol, ensemble, progress=False)
    first_call, result = timed(run)
    return Entry(
        choice(protocol, ensemble)[2],
        run,
        ensemble.size,
        error_of(states(result)),
        first_call,
    )


def grid_starts(points: int) -> tuple[sta.Ensemble, np.ndarray]:
    errors = np.asarray(sta.grid(-REACH, REACH, points))
    return sta.Ensemble(errors), np.hstack([sweep_peers.START + errors, 0 * errors])


def initial_errors(smooth: sta.Shortcut) -> None:
    ensemble, starts = grid_starts(256)
    checked = np.r_[0, 255, 65280, 65535, 1000:65000:2000]
    exact = sweep_peers.scipy_loop(1e-13)(starts[checked])
    entries = [ours(smooth, ensemble, lambda found: gap(found[checked], exact))]
    method, steps, _ = choice(smooth, ensemble)
    builders = {
        "plain diffrax, adaptive Tsit5 at 1e-7": lambda: sweep_peers.plain_diffrax(
            1e-7
        ),
        "SciPy, DOP853 at 1e-7": lambda: sweep_peers.scipy_loop(1e-7),
    }
    for name, build in [
        ("CasADi map", sweep_peers.casadi_map),
        ("Numba", numba_peers.initial_errors),
        ("C", sweep_peers.c_kernel),
    ]:
        for setting in (("tsit5", 50), (method, steps)):
            builders[f"{name}, {setting[1]} {setting[0]} steps"] = (
                lambda b=build, s=setting: b(*s)
            )
    for name, build in builders.items():
        building, solve = timed(build)
        if solve is not None:
            rows = checked if name.startswith("SciPy") else np.arange(len(starts))
            run = lambda solve=solve, x=starts[rows]: solve(x)
            first_call, found = timed(run)
            found = found if len(rows) == len(checked) else np.asarray(found)[checked]
            entries.append(
                Entry(name, run, len(rows), gap(found, exact), building + first_call)
            )
    report("(a) the paper's initial errors, 65,536 members", entries)


def noisy(
    title: str,
    protocol: sta.AbstractProtocol,
    kind: str,
    noise: Any,
    sample: np.ndarray,
    peer: Callable,
) -> None:
    """Timed with each program's own draws, and checked on draws that they share."""
    exact, size = peer("dopri8", 1)(len(sample), sample), 32_768
    found = states(sta.sweep(protocol, sta.Ensemble(**{kind: sample})))
    entries = [
        ours(
            protocol,
            sta.Ensemble(**{kind: noise}, size=size),
            lambda _: gap(found, exact),
        )
    ]
    for method in ("rk3", "rk4", "tsit5"):  # The cheapest that is accurate enough.
        solve = peer(method, 1)
        first_call, _ = timed(lambda solve=solve: solve(size))
        if (error := gap(solve(len(sample), sample), exact)) <= TOL:
            break
    report(
        title,
        [
            *entries,
            Entry(
                f"Numba, one {method} step in each",
                lambda: solve(size),
                size,
                error,
                first_call,
            ),
        ],
    )


def three_link() -> None:
    start, duration = np.array([-1.0, 0.5, 0.3]), 1.5
    protocol = sta.shortcut(
        sta.Transfer(sta.systems.n_link(3), start, [-0.2, -0.4, 0.8]), duration
    )
    masses = np.random.default_rng(0).uniform(0.98, 1.02, (65_536, 3))

    def peer(method: str, steps: int, count: int) -> Callable:
        times = sweep_peers.stage_times(method, np.linspace(0, duration, steps + 1))
        table = np.asarray(protocol.input(np.minimum(times, duration)))
        return lambda: numba_peers.three_link(method)(
            start, masses[:count], table, duration
        )

    exact = peer("dopri8", 400, 4096)()
    entries = [
        ours(
            protocol,
            sta.Ensemble(params={"m": masses}),
            lambda found: gap(found[:4096], exact),
        )
    ]
    for method in ("tsit5", "dopri8"):
        compiling, steps = timed(peer(method, 4, 1))[0], 4
        while (error := gap(peer(method, steps, 4096)(), exact)) > TOL:
            steps += 1 + steps // 16
        run = peer(method, steps, len(masses))
        entries.append(
            Entry(
                f"Numba, {steps} {method} steps",
                run,
                len(masses),
                error,
                compiling + timed(run)[0],
            )
        )
    report(
        "(d) a three-link arm with 2 % errors in its masses, 65,536 members", entries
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
        ensemble = lambda starts: sta.Ensemble(starts[:, :2] - sweep_peers.START)
        return lambda starts: states(
            sta.sweep(smooth, ensemble(starts), tol=tol, progress=False)
        )

    # Each program with its settings, of which the second gives an error near 1e-6.
    programs = {
        "jaxsta": (our_sweep, (1e-4, 1e-6, 1e-8, 1e-10)),
        "plain diffrax": (sweep_peers.plain_diffrax, (1e-5, 1e-7, 1e-9, 1e-11)),
        "Numba, Tsit5": (
            lambda n: numba_peers.initial_errors("tsit5", n),
            (20, 50, 120, 300),
        ),
        "C, Tsit5": (lambda n: sweep_peers.c_kernel("tsit5", n), (20, 50, 120, 300)),
        "C, Dopri8": (lambda n: sweep_peers.c_kernel("dopri8", n), (6, 11, 20, 35)),
    }
    figure = Figure(figsize=(9, 3.6), dpi=110, layout="constrained")
    precision, scaling = figure.subplots(1, 2)
    starts = grid_starts(96)[1]
    exact = sweep_peers.scipy_loop(1e-13)(starts[::1001])
    for name, (build, settings) in programs.items():
        solvers = [build(setting) for setting in settings]
        if solvers[0] is None:
            continue
        errors = [gap(np.asarray(solve(starts))[::1001], exact) for solve in solvers]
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
        default="abcdef",
        help="workloads a to e, and f for the figure",
    )
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, generator = parser.parse_args(), np.random.default_rng(0)
    print_machine()
    smooth = sta.shortcut(NAMED["paper"].transfer(), 2.535, shape=sta.shapes.seventh)
    spread, pid = np.array([10, 10 / 3]), sta.PID(smooth, 2.1e4, 1.5e4, 70, dt=0.01)
    pushes = spread * generator.normal(size=(64, 1000, 2)).clip(-3, 3)
    misreadings = REACH / 2 * generator.uniform(-1, 1, (64, 254, 2))
    parts = {
        "a": lambda: initial_errors(smooth),
        "b": lambda: noisy(
            "(b) input noise with 1,000 holds, 32,768 members",
            smooth,
            "input_noise",
            sta.Gaussian(spread, 3 * spread),
            pushes,
            numba_peers.input_noise,
        ),
        "c": lambda: noisy(
            "(c) PID with measurement noise, 254 samples, 32,768 members",
            pid,
            "measurement_noise",
            sta.Uniform(REACH / 2),
            misreadings,
            numba_peers.pid,
        ),
        "d": three_link,
        "e": lambda: gradient(smooth),
        "f": lambda: draw(smooth, options.out / "sweeps.png"),
    }
    for part in options.parts:
        parts[part]()


if __name__ == "__main__":
    main()
