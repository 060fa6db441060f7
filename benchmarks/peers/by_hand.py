"""The workloads' equations, derived by hand, and the tableaus that the peers solve them by."""

from typing import Any

import diffrax
import numpy as np

DURATION, START, TRAVEL = 2.535, np.array([0.0, 1.0]), np.array([np.pi / 4, 3.0])
PID_EDGES = np.append(np.arange(254) * 0.01, DURATION)


def tableau(method: str) -> np.ndarray:
    """Row s gives the state after stage s; the last row is the step's result."""
    if method == "rk3":
        return np.array([[1 / 2, 0, 0], [0, 3 / 4, 0], [2 / 9, 1 / 3, 4 / 9]])
    if method == "rk4":
        return np.vstack([np.diag([0.5, 0.5, 1, 0])[:3], np.array([1, 2, 2, 1]) / 6])
    rows = {"tsit5": diffrax.Tsit5, "dopri8": diffrax.Dopri8}[method].tableau.a_lower
    return np.array([np.pad(row, (0, len(rows) - len(row))) for row in rows])


def stage_times(method: str, edges: np.ndarray) -> np.ndarray:
    shares = np.append(0, tableau(method).sum(axis=1)[:-1])
    return edges[:-1, None] + np.diff(edges)[:, None] * shares


def reference(t: Any) -> tuple:
    """The share of the seventh-order move that is done, and its two derivatives."""
    s = t / DURATION
    return (
        s * s * s * (26 + s * (-83 + s * (114 + s * (20 * s - 76)))),
        s**2 * (78 + s * (-332 + s * (570 + s * (140 * s - 456)))) / DURATION,
        s * (156 + s * (-996 + s * (2280 + s * (840 * s - 2280)))) / DURATION**2,
    )


def nominal(t: Any, xp: Any = np) -> tuple:
    done, rate, change = reference(t)
    theta, r, omega, speed = np.pi / 4 * done, 1 + 3 * done, np.pi / 4 * rate, 3 * rate
    torque = 20 * r * (r * np.pi / 4 * change + 2 * speed * omega + 9.8 * xp.cos(theta))
    return torque + 100 * omega, 20 * (
        3 * change - r * omega**2 + 9.8 * xp.sin(theta)
    ) + 50 * speed


def input_table(method: str, steps: int) -> np.ndarray:
    return np.stack(
        nominal(stage_times(method, np.linspace(0, DURATION, steps + 1))), -1
    )


def rates(y: Any, u: Any, xp: Any) -> tuple:
    theta, r, omega, speed = y[0], y[1], y[2], y[3]
    turning = (u[0] - (40 * r * speed + 100) * omega - 196 * r * xp.cos(theta)) / (
        20 * r * r
    )
    return (
        omega,
        speed,
        turning,
        (u[1] - 50 * speed) / 20 + r * omega**2 - 9.8 * xp.sin(theta),
    )


def links_rates(y: Any, u: Any, m: Any, xp: Any) -> tuple:
    """In absolute angles, for unit lengths: sum_j mu_ij (cos a_ij a_j'' + sin a_ij a_j'^2)."""
    a1, a2, a3 = y[0], y[0] + y[1], y[0] + y[1] + y[2]
    w1, w2, w3 = y[3] ** 2, (y[3] + y[4]) ** 2, (y[3] + y[4] + y[5]) ** 2
    s1, c1, s2, c2, s3, c3 = (
        xp.sin(a1),
        xp.cos(a1),
        xp.sin(a2),
        xp.cos(a2),
        xp.sin(a3),
        xp.cos(a3),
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


def pid_law(error: Any, total: Any, last: Any, has_last: Any) -> tuple:
    """The paper's PID before its limits, and its new integral."""
    total = total + 0.01 * error
    return 2.1e4 * error + 1.5e4 * total + 7000.0 * has_last * (error - last), total
