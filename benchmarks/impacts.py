"""The paper's arm with a stop just beyond its target, in float64, to an error of 1e-6."""

import argparse
import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.integrate import solve_ivp

import jaxsta as sta
from benchmarks.cases.workloads import REACH, seventh
from benchmarks.peers.by_hand import DURATION, START, TRAVEL, nominal, rates
from benchmarks.peers.diffrax_peer import nominal_field
from benchmarks.timing import begin_benchmark, best_times, print_table, timed

jax.config.update("jax_enable_x64", True)

TOL, POINTS, CHECKED, BEYOND = 1e-6, 256, 512, 1e-3
STOPS = START + TRAVEL + BEYOND
METHODS = {"tsit5": diffrax.Tsit5, "dopri8": diffrax.Dopri8}
# diffrax gets the first of these that is accurate enough, and the quickest chunk for its threads.
TOLERANCES, CHUNKS = (1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 3e-9, 1e-9), (64, 256, 1024)


def with_a_stop(joint: int, restitution: float) -> sta.Shortcut:
    free = seventh()
    arm, move = free.transfer.system, free.transfer
    stopped = sta.System(
        arm.lagrangian,
        arm.rayleigh,
        params=arm.params,
        gaps=lambda q, p: STOPS[joint] - q[joint],
        restitution=restitution,
    )
    move = sta.Transfer(stopped, move.start, move.target, move.limits)
    return sta.shortcut(move, DURATION, shape=sta.shapes.seventh)


def by_scipy(y: np.ndarray, joint: int, restitution: float) -> tuple[np.ndarray, int]:
    """The final state and the number of impacts. The arm's mass matrix is diagonal."""
    gap = lambda t, y: STOPS[joint] - y[joint]
    gap.terminal, gap.direction, t = True, -1, 0.0
    options = {"rtol": 1e-13, "atol": 1e-13, "max_step": 0.01, "events": gap}
    for impacts in itertools.count():
        field = lambda t, y: rates(y, nominal(t), np)
        run = solve_ivp(field, (t, DURATION), y, "DOP853", **options)
        t, y = run.t[-1], run.y[:, -1].copy()
        if run.status == 0:
            return y, impacts
        y[joint], y[2 + joint] = STOPS[joint] - 1e-15, -restitution * y[2 + joint]


def by_diffrax(joint: int, restitution: float, method: str, tol: float) -> Callable:
    """`jit` of `vmap` of a loop of solves, each of which ends at an impact."""
    gap = lambda t, y, args, **_: STOPS[joint] - y[joint]
    event = diffrax.Event(gap, optimistix.Newton(1e-10, 1e-10), direction=False)

    def flight(at: tuple) -> tuple:
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: jnp.stack(nominal_field(t, y))),
            METHODS[method](),
            *(at[0], DURATION, None, at[1]),
            stepsize_controller=diffrax.PIDController(tol, tol),
            event=event,
            throw=False,
        )
        y = run.ys[0]
        rebound = y.at[joint].set(STOPS[joint] - 1e-14)
        rebound = rebound.at[2 + joint].multiply(-restitution)
        return run.ts[0], jnp.where(run.event_mask, rebound, y), at[2] + 1

    going = lambda at: (at[0] < DURATION) & (at[2] < 20)
    one = lambda y: jax.lax.while_loop(going, flight, (jnp.zeros(()), y, 0))[1]
    return jax.jit(jax.vmap(one))


def on_all_cores(solve: Callable, starts: np.ndarray, chunk: int) -> np.ndarray:
    part = lambda rows: np.asarray(solve(rows))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return np.vstack(list(pool.map(part, np.split(starts, len(starts) // chunk))))


def compare(joint: int, restitution: float) -> None:
    errors = np.asarray(sta.grid(-REACH, REACH, POINTS))
    starts, ensemble = np.hstack([START + errors, 0 * errors]), sta.Ensemble(errors)
    checked = np.random.default_rng(0).choice(len(starts), CHECKED, False)
    exact, impacts = zip(*(by_scipy(y, joint, restitution) for y in starts[checked]))
    error_of = lambda found: np.abs(found - np.array(exact)).max()

    entries = []
    for name, protocol in (
        ("jaxsta", with_a_stop(joint, restitution)),
        ("jaxsta, with no stop", seventh()),
    ):
        run = functools.partial(sta.sweep, protocol, ensemble, progress=False)
        first_call, result = timed(run)
        assert result.ok.all()
        found = np.hstack([result.final_position, result.final_velocity])[checked]
        error = f"{error_of(found):.1e}" if name == "jaxsta" else ""
        entries.append((name, "", run, error, first_call))
    for method in METHODS:
        build = functools.partial(by_diffrax, joint, restitution, method)
        errors = (
            (x, error_of(np.asarray(build(x)(starts[checked])))) for x in TOLERANCES
        )
        tol, error = next(x for x in errors if x[1] <= TOL)
        for chunk in (len(starts), *CHUNKS):
            run = functools.partial(on_all_cores, build(tol), starts, chunk)
            name = "diffrax on threads" if chunk in CHUNKS else "plain diffrax"
            setting = f"{method} at {tol:g}, {chunk:,} members a call"
            entries.append((name, setting, run, f"{error:.1e}", timed(run)[0]))

    times, best = best_times([entry[2] for entry in entries], 5), {}
    for (name, setting, _, error, first_call), time in zip(entries, times):
        row = time, setting, error, max(first_call - time, 0)
        best[name] = min(best.get(name, row), row)
    print_table(
        f"A stop on {'θr'[joint]} with a restitution of {restitution:g}: {len(starts):,} "
        f"members, of which {np.mean(np.array(impacts) > 0):.0%} hit it",
        ("", "", "members/s", "error", "compile [s]", "jaxsta's speed over it"),
        [
            (
                name,
                setting,
                f"{len(starts) / time:,.0f}",
                error,
                f"{wait:.1f}",
                f"{time / times[0]:.3g}",
            )
            for name, (time, setting, error, wait) in best.items()
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--restitution", type=float, default=0.5)
    restitution = parser.parse_args().restitution
    begin_benchmark()
    for joint in range(2):
        compare(joint, restitution)


if __name__ == "__main__":
    main()
