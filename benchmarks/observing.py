"""What observables cost a sweep, and the memory of a summary that has them."""

import functools
import multiprocessing
import resource
import sys

import jax
import jax.numpy as jnp

import jaxsta as sta
from benchmarks.cases.workloads import TITLES, workload
from benchmarks.timing import begin_benchmark, best_times, print_table

jax.config.update("jax_enable_x64", True)

SIZES = {"a": 2**17, "b": 2**13, "c": 2**14, "d": 2**16}
OBSERVABLES = {
    "Peak": sta.Peak(lambda q, v, u, p: jnp.abs(v[0])),
    "Integral": sta.Integral(lambda q, v, u, p: q[0] ** 2),
    "Final": sta.Final(lambda q, v, u, p: q[0] * v[0]),
}


def costs(name: str) -> tuple:
    run = functools.partial(sta.sweep, *workload(name, SIZES[name]), progress=False)
    runs = [
        run,
        *(functools.partial(run, observe={k: x}) for k, x in OBSERVABLES.items()),
    ]
    for each in runs:
        each()
    plain, *others = best_times(runs, 9)
    return f"({name}) {TITLES[name]}", *(f"{x / plain:.2f}" for x in others)


def peak_memory(size: int) -> float:
    options = {"observe": OBSERVABLES, "times": 21, "progress": False}
    sta.sweep(*workload("a", size), summary_only=True, **options)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def main() -> None:
    begin_benchmark()
    sizes = 10**6, 10**7
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        peaks = pool.map(peak_memory, sizes, 1)
    rows = [(f"{size:,}", f"{x / 1e6:.0f}") for size, x in zip(sizes, peaks)]
    print_table(
        "A summary of (a), with all three and 21 times", ("members", "MB"), rows
    )
    rows = list(map(costs, SIZES))
    print_table(
        "Time with one observable, over that with none", ("", *OBSERVABLES), rows
    )


if __name__ == "__main__":
    main()
