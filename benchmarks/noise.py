"""Sweeps with white and with coloured noise against other tools, at equal error in the mean.

The trap is harmonic, so a program's mean excitation needs no sampling: it is that of the run
with no noise, plus what each of its normal draws adds on its own.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from scipy.signal import lfilter

import jaxsta as sta
from benchmarks.cases.workloads import (
    ATOM,
    CORRELATION_TIME,
    DENSITY,
    STD,
    TITLES,
    TRIP,
    workload,
)
from benchmarks.peers.noise_peers import with_diffrax, with_numba
from benchmarks.timing import begin_benchmark, best_times, print_table, timed

jax.config.update("jax_enable_x64", True)

BIAS, SIZE, DIFFRAX_SIZE = 5e-3, 2**19, 2**14
# So loose, in m/s, that a hold takes one RK4 step. The bias takes in the error of those steps.
LOOSE = {"tol": 3e-2}
COUNTS = np.unique(np.geomspace(128, 1280, 64).astype(int)).tolist()


def exact_mean(name: str) -> float:
    stiffness, duration = ATOM.m * ATOM.omega**4, TRIP.duration
    if name == "white":
        return stiffness * DENSITY * duration / 2
    z = 1 / CORRELATION_TIME - 1j * ATOM.omega
    return stiffness * STD**2 * (duration / z + np.expm1(-z * duration) / z**2).real


def held_values(name: str, draws: np.ndarray) -> np.ndarray:
    """What jaxsta makes of its draws, by the rule in docs/methods.md."""
    hold = TRIP.duration / (draws.shape[1] - 1)
    if name == "white":
        return draws[:, 1:] * np.sqrt(DENSITY / hold)
    kept = (2 * CORRELATION_TIME - hold) / (2 * CORRELATION_TIME + hold)
    sizes = STD * np.append(1, np.full(draws.shape[1] - 1, np.sqrt(1 - kept**2)))
    return lfilter([1], [1, -kept], draws * sizes)[:, 1:]


def with_jaxsta(name: str, options: dict, x64: bool, holds: int) -> Callable:
    with jax.enable_x64(x64):
        protocol, ensemble = workload(name, 1)

    def solve(size: int, given: np.ndarray | None = None) -> np.ndarray:
        noise = ensemble.input_noise
        noise = noise if given is None else held_values(name, given)[:, :, None]
        hold = TRIP.duration / holds
        with jax.enable_x64(x64):
            errors = sta.Ensemble(input_noise=noise, noise_hold=hold, size=size)
            result = sta.sweep(protocol, errors, **options, progress=False)
        assert np.asarray(result.ok).all()
        return np.asarray(result.excitation, float)

    return solve


def bias(name: str, build: Callable, steps: int) -> float:
    unit = np.eye(steps + 1)
    draws = np.vstack([np.zeros(steps + 1), unit, -unit])
    still, *forced = np.asarray(build(steps)(len(draws), draws))
    return (still + np.sum(forced - still) / 2) / exact_mean(name) - 1


def fewest_steps(name: str, build: Callable) -> int:
    low, high = 0, len(COUNTS) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if abs(bias(name, build, COUNTS[middle])) <= BIAS:
            high = middle
        else:
            low = middle
    return COUNTS[high]


def compare(name: str) -> None:
    bind, protocol_and_errors = functools.partial, workload(name, 1)
    default = round(TRIP.duration / float(sta.sweep(*protocol_and_errors).noise_hold))
    # The reversible method is unstable on the decay of a coloured noise.
    methods = ["Heun", "ReversibleHeun"] if name == "white" else ["Heun"]
    programs = {
        "jaxsta, float32": bind(with_jaxsta, name, LOOSE, False),
        "jaxsta, float64": bind(with_jaxsta, name, LOOSE, True),
        "jaxsta, float64, verify=0.02": bind(
            with_jaxsta, name, LOOSE | {"verify": 0.02}, True
        ),
        "jaxsta's defaults": bind(with_jaxsta, name, {}, True),
        **{
            f"Numba, {x}": bind(with_numba, name, x)
            for x in ("float32", "float64", "randn")
        },
        **{f"diffrax, {x}": bind(with_diffrax, name, x) for x in methods},
    }
    rows, runs = [], []
    for tool, build in programs.items():
        steps = default if "defaults" in tool else fewest_steps(name, build)
        size = DIFFRAX_SIZE if "diffrax" in tool else SIZE
        runs.append(bind(build(steps), size))
        first_call, found = timed(runs[-1])
        sampled = np.mean(found) / exact_mean(name) - 1
        sampled = f"{sampled:+.2%} ± {np.std(found) / exact_mean(name) / size**0.5:.2%}"
        rows.append(
            (tool, steps, f"{bias(name, build, steps):+.2%}", sampled, size, first_call)
        )
    times = best_times(runs, 5)
    speeds = [row[-2] / time for row, time in zip(rows, times)]
    print_table(
        f"({name}) {TITLES[name]}",
        (
            "",
            "steps",
            "bias",
            "as sampled",
            "members/s",
            "compile [s]",
            "float32's speed over it",
            "float64's",
            "with a sample",
        ),
        [
            (
                *row,
                f"{size / time:,.0f}",
                f"{max(first - time, 0):.1f}",
                *(f"{ours * time / size:.3g}" for ours in speeds[:3]),
            )
            for (*row, size, first), time in zip(rows, times)
        ],
    )


if __name__ == "__main__":
    begin_benchmark()
    compare("white")
    compare("coloured")
