"""The sweep workloads in CUDA C, by CuPy's `RawKernel`, as a GPU's limit."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases.workloads import (
    LINKS_DURATION,
    LINKS_START,
    REACH,
    SPREAD,
    workload,
)
from benchmarks.peers import by_hand

WORKLOADS = "a", "b", "c", "d"
_THREADS, _TRIED_MEMBERS, _EXACT_STEPS = 128, 1024, 64


class Plan(NamedTuple):
    name: str
    method: str
    # The kernel's last four arguments.
    lengths: np.ndarray
    table: np.ndarray
    start: np.ndarray
    widths: np.ndarray


def source(plan: Plan, dtype: Any) -> str:
    matrix = by_hand.tableau(plan.method).tolist()
    rows = ",".join("{" + ",".join(f"real({x!r})" for x in row) + "}" for row in matrix)
    return (
        f"typedef {'double' if dtype == np.float64 else 'float'} real;\n"
        f"#define WORKLOAD '{plan.name}'\n#define STAGES {len(matrix)}\n"
        f"#define TABLEAU {{{rows}}}\n"
        + Path(__file__).with_name("sweep.cu").read_text()
    )


def plan_of(name: str, method: str, steps: int) -> Plan:
    """The holds of (b) and the samples of (c) decide their steps."""
    if name == "c":
        edges = by_hand.PID_EDGES
        wanted = by_hand.START + np.outer(by_hand.reference(edges)[0], by_hand.TRAVEL)
        return Plan(name, method, np.diff(edges), wanted, by_hand.START, REACH / 2)
    if name == "d":
        edges = np.linspace(0, LINKS_DURATION, steps + 1)
        times = np.minimum(by_hand.stage_times(method, edges), LINKS_DURATION)
        # Of one shape, so that the input is compiled once.
        inputs = workload("d", 1).protocol.input(np.resize(times, 16 * _EXACT_STEPS))
        table = np.asarray(inputs)[: times.size]
        return Plan(name, method, np.diff(edges), table, LINKS_START, np.full(3, 0.02))
    steps, widths = (steps, REACH) if name == "a" else (1000, SPREAD)
    lengths, table = np.full(steps, by_hand.DURATION / steps), by_hand.input_table
    return Plan(name, method, lengths, table(method, steps), by_hand.START, widths)


def on_the_gpu(plan: Plan, dtype: Any, size: int) -> Callable[[], Any]:
    """A function that gives the final states, a column for each member, once they are done."""
    import cupy

    kernel = cupy.RawKernel(source(plan, dtype), "sweep")
    state = cupy.empty((2 * len(plan.start), size), dtype)
    arrays = [cupy.asarray(np.ascontiguousarray(x, dtype)) for x in plan[2:]]
    arguments = state, np.int64(size), np.int64(len(plan.lengths)), *arrays

    def run() -> Any:
        kernel((math.ceil(size / _THREADS),), (_THREADS,), arguments)
        cupy.cuda.runtime.deviceSynchronize()
        return state

    return run


def cheapest_plan(name: str, dtype: Any, build: Callable = on_the_gpu) -> Plan:
    """The fewest stages whose error is within the default `tol` of a sweep."""
    tol = 1e-6 if dtype == np.float64 else 1e-3

    def states(plan: Plan, dtype: Any) -> np.ndarray:
        found = build(plan, dtype, _TRIED_MEMBERS)()
        return found.get() if hasattr(found, "get") else found

    exact = states(plan_of(name, "dopri8", _EXACT_STEPS), np.float64)
    methods = ("rk3", "rk4", "tsit5", "dopri8")
    counts = range(1, _EXACT_STEPS) if name in "ad" else [1]
    stages = functools.cache(lambda method: len(by_hand.tableau(method)))
    tries = sorted((n * stages(x), x, n) for x in methods for n in counts)
    plans = (plan_of(name, *x[1:]) for x in tries)
    return next(x for x in plans if np.abs(states(x, dtype) - exact).max() <= tol)
