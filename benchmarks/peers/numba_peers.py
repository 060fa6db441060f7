"""The sweep workloads in Numba, from equations derived by hand.

States are tuples, and the tableau is a constant, so that a step is straight-line code.
"""

import functools
import math
from collections.abc import Callable

import numba
import numpy as np

from benchmarks.peers.by_hand import (
    DURATION,
    PID_EDGES,
    START,
    TRAVEL,
    input_table,
    links_rates,
    pid_law,
    rates,
    reference,
    tableau,
)

jit = functools.partial(numba.njit, fastmath=True, error_model="numpy")


_arm_rates, _links_rates = (
    jit(rates, inline="always"),
    jit(links_rates, inline="always"),
)
_pid_law = jit(pid_law, inline="always")


@jit(inline="always")
def _arm(y, u, p):
    return _arm_rates(y, u, math)


@jit
def _three_link(y, u, m):
    return _links_rates(y, u, m, math)


def _stepper(field: Callable, method: str, states: int) -> Callable:
    """step(y, h, table, offset, p), whose input at stage s is table[s] + offset."""
    lines = ["def step(y, h, table, offset, p):", "    x = y"]
    for s, row in enumerate(tableau(method).tolist()):
        u = "".join(f"table[{s}, {i}] + offset[{i}], " for i in range(states // 2))
        sums = (
            " + ".join(f"{w!r} * k{j}[{d}]" for j, w in enumerate(row) if w)
            for d in range(states)
        )
        lines.append(f"    k{s} = field(x, ({u}), p)")
        lines.append(
            "    x = ("
            + "".join(f"y[{d}] + h * ({x}), " for d, x in enumerate(sums))
            + ")"
        )
    names = {"field": field}
    exec("\n".join([*lines, "    return x"]), names)
    return jit(names["step"])


@functools.cache
def _open_loop_kernel(method: str) -> Callable:
    step = _stepper(_arm, method, 4)

    @jit(parallel=True)
    def run(starts, table):
        finals = np.empty_like(starts)
        for i in numba.prange(len(starts)):
            y = (starts[i, 0], starts[i, 1], starts[i, 2], starts[i, 3])
            for k in range(len(table)):
                y = step(y, DURATION / len(table), table[k], (0.0, 0.0), 0.0)
            finals[i] = y
        return finals

    return run


def initial_errors(method: str, steps: int) -> Callable:
    return functools.partial(
        _open_loop_kernel(method), table=input_table(method, steps)
    )


def input_noise(method: str) -> Callable:
    """One step in each of 1,000 holds. Given `noise` replaces its own draws, for checking."""
    step, table = _stepper(_arm, method, 4), input_table(method, 1000)

    @jit(parallel=True)
    def run(size, noise, table):
        finals = np.empty((size, 4))
        for i in numba.prange(size):
            y = (0.0, 1.0, 0.0, 0.0)
            for hold in range(1000):
                if len(noise):
                    push = (noise[i, hold, 0], noise[i, hold, 1])
                else:
                    a, b = (
                        min(max(np.random.randn(), -3), 3),
                        min(max(np.random.randn(), -3), 3),
                    )
                    push = (10 * a, 10 / 3 * b)
                y = step(y, DURATION / len(table), table[hold], push, 0.0)
            finals[i] = y
        return finals

    return lambda size, noise=None: run(
        size, np.zeros((0, 1, 2)) if noise is None else noise, table
    )


def pid(method: str) -> Callable:
    """The paper's PID with sensor noise, taking one step between samples."""
    step, edges = _stepper(_arm, method, 4), PID_EDGES
    wanted, silence = (
        START + np.outer(reference(edges)[0], TRAVEL),
        np.zeros((len(tableau(method)), 2)),
    )

    @jit(parallel=True)
    def run(size, noise):
        finals = np.empty((size, 4))
        for i in numba.prange(size):
            y, sum0, sum1, last0, last1 = (0.0, 1.0, 0.0, 0.0), 0.0, 0.0, 0.0, 0.0
            for k in range(254):
                if len(noise):
                    n0, n1 = noise[i, k, 0], noise[i, k, 1]
                else:
                    n0, n1 = (
                        np.pi / 3600 * (2 * np.random.rand() - 1),
                        0.005 * (2 * np.random.rand() - 1),
                    )
                e0, e1 = wanted[k, 0] - y[0] - n0, wanted[k, 1] - y[1] - n1
                torque, sum0 = _pid_law(e0, sum0, last0, k > 0)
                force, sum1 = _pid_law(e1, sum1, last1, k > 0)
                u = min(max(torque, -600.0), 600.0), min(max(force, -150.0), 150.0)
                y = step(y, edges[k + 1] - edges[k], silence, u, 0.0)
                last0, last1 = e0, e1
            finals[i] = y
        return finals

    return lambda size, noise=None: run(
        size, np.zeros((0, 1, 2)) if noise is None else noise
    )


@functools.cache
def three_link(method: str) -> Callable:
    step = _stepper(_three_link, method, 6)

    @jit(parallel=True)
    def run(start, masses, table, duration):
        finals = np.empty((len(masses), 6))
        for i in numba.prange(len(masses)):
            y, m = (
                (start[0], start[1], start[2], 0.0, 0.0, 0.0),
                (masses[i, 0], masses[i, 1], masses[i, 2]),
            )
            for k in range(len(table)):
                y = step(y, duration / len(table), table[k], (0.0, 0.0, 0.0), m)
            finals[i] = y
        return finals

    return run
