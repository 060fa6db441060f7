"""The sweep workloads in Numba, from equations derived by hand.

States are tuples, and the tableau is a constant, so that a step is straight-line code.
"""

import functools
import math
from collections.abc import Callable

import numba
import numpy as np

from .sweep_peers import DURATION, START, TRAVEL, input_table, reference, tableau

jit = functools.partial(numba.njit, fastmath=True, error_model="numpy")


@jit(inline="always")
def _arm(y, u, p):
    theta, r, omega, speed = y
    turning = (u[0] - (40 * r * speed + 100) * omega - 196 * r * math.cos(theta)) / (
        20 * r * r
    )
    return (
        omega,
        speed,
        turning,
        (u[1] - 50 * speed) / 20 + r * omega**2 - 9.8 * math.sin(theta),
    )


@jit
def _three_link(y, u, m):
    """In absolute angles, for unit lengths: sum_j mu_ij (cos a_ij a_j'' + sin a_ij a_j'^2)."""
    a1, a2, a3 = y[0], y[0] + y[1], y[0] + y[1] + y[2]
    w1, w2, w3 = y[3] ** 2, (y[3] + y[4]) ** 2, (y[3] + y[4] + y[5]) ** 2
    s1, c1, s2, c2, s3, c3 = (
        math.sin(a1),
        math.cos(a1),
        math.sin(a2),
        math.cos(a2),
        math.sin(a3),
        math.cos(a3),
    )
    m1, m2, m3 = m[0] + m[1] + m[2], m[1] + m[2], m[2]
    m12, m13, m23 = (
        m2 * (c1 * c2 + s1 * s2),
        m3 * (c1 * c3 + s1 * s3),
        m3 * (c2 * c3 + s2 * s3),
    )
    n12, n13, n23 = (
        m2 * (s1 * c2 - c1 * s2),
        m3 * (s1 * c3 - c1 * s3),
        m3 * (s2 * c3 - c2 * s3),
    )
    t1, t2, t3 = u[0] - 0.1 * y[3], u[1] - 0.1 * y[4], u[2] - 0.1 * y[5]
    f1 = t1 - t2 - n12 * w2 - n13 * w3 - 9.8 * m1 * c1
    f2 = t2 - t3 + n12 * w1 - n23 * w3 - 9.8 * m2 * c2
    f3 = t3 + n13 * w1 + n23 * w2 - 9.8 * m3 * c3
    r2, r3 = m12 / m1, m13 / m1
    m2, m23, m3, f2, f3 = (
        m2 - r2 * m12,
        m23 - r2 * m13,
        m3 - r3 * m13,
        f2 - r2 * f1,
        f3 - r3 * f1,
    )
    b3 = (f3 - m23 / m2 * f2) / (m3 - m23 / m2 * m23)
    b2 = (f2 - m23 * b3) / m2
    b1 = (f1 - m12 * b2 - m13 * b3) / m1
    return y[3], y[4], y[5], b1, b2 - b1, b3 - b2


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


def input_noise(method: str, steps: int) -> Callable:
    """`steps` in each of 1,000 holds. Given `noise` replaces its own draws, for checking."""
    step, table = _stepper(_arm, method, 4), input_table(method, 1000 * steps)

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
                for k in range(steps * hold, steps * (hold + 1)):
                    y = step(y, DURATION / len(table), table[k], push, 0.0)
            finals[i] = y
        return finals

    return lambda size, noise=None: run(
        size, np.zeros((0, 1, 2)) if noise is None else noise, table
    )


def pid(method: str, steps: int) -> Callable:
    """The paper's PID with sensor noise, taking `steps` between samples."""
    step, edges = _stepper(_arm, method, 4), np.append(np.arange(254) * 0.01, DURATION)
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
                sum0, sum1, kd = sum0 + 0.01 * e0, sum1 + 0.01 * e1, 7000.0 * (k > 0)
                torque = min(
                    max(2.1e4 * e0 + 1.5e4 * sum0 + kd * (e0 - last0), -600.0), 600.0
                )
                force = min(
                    max(2.1e4 * e1 + 1.5e4 * sum1 + kd * (e1 - last1), -150.0), 150.0
                )
                last0, last1 = e0, e1
                for _ in range(steps):
                    y = step(
                        y,
                        (edges[k + 1] - edges[k]) / steps,
                        silence,
                        (torque, force),
                        0.0,
                    )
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
