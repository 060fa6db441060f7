"""The paper's initial-error sweep in other tools, from equations derived by hand.

Each builder returns a function from initial states (members, 4) to final states. The
fixed-step programs get their input as a table, and estimate no error.
"""

import ctypes
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi as ca
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

DURATION, START, TRAVEL = 2.535, np.array([0.0, 1.0]), np.array([np.pi / 4, 3.0])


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
        s**3 * (26 + s * (-83 + s * (114 + s * (20 * s - 76)))),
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


def scipy_loop(tol: float) -> Callable:
    field = lambda t, y: rates(y, nominal(t), np)
    one = lambda y: solve_ivp(field, (0, DURATION), y, "DOP853", rtol=tol, atol=tol).y[
        :, -1
    ]
    return lambda starts: np.array([one(y) for y in starts])


def plain_diffrax(tol: float) -> Callable:
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack(rates(y, nominal(t, jnp), jnp)))
    controller = diffrax.PIDController(rtol=tol, atol=tol)
    one = lambda y: diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, DURATION, None, y, stepsize_controller=controller
    ).ys[0]
    return jax.jit(jax.vmap(one))


def casadi_map(method: str, steps: int) -> Callable:
    start = y = ca.SX.sym("y", 4)
    for inputs in input_table(method, steps):
        x, slopes = y, []
        for u, weights in zip(inputs.tolist(), tableau(method).tolist()):
            slopes.append(ca.vertcat(*rates(x, u, ca)))
            x = y + sum(DURATION / steps * w * k for w, k in zip(weights, slopes) if w)
        y = x
    one, mapped, threads = ca.Function("one", [start], [y]), {}, os.cpu_count() or 1

    def run(starts: np.ndarray) -> np.ndarray:
        count = len(starts)
        if count not in mapped:
            mapped[count] = one.map(count // threads).map(threads, "thread", threads)
        # A buffer spares the copies to and from CasADi's own matrices.
        (buffer, call), finals = mapped[count].buffer(), np.empty_like(starts)
        buffer.set_arg(0, memoryview(starts))
        buffer.set_res(0, memoryview(finals))
        call()
        return finals

    return run


def c_kernel(method: str, steps: int) -> Callable | None:
    """None, with a message, where it cannot be built."""
    compiler, matrix = shutil.which("gcc") or shutil.which("cc"), tableau(method)
    if compiler is None:
        print("Skipping C: there is no compiler.")
        return None
    rows = ",".join("{" + ",".join(map(repr, row)) + "}" for row in matrix.tolist())
    flags = (
        "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp -fPIC".split()
    )
    with tempfile.TemporaryDirectory() as folder:
        header = f"#define STAGES {len(matrix)}\nstatic const double A[][STAGES] = {{{rows}}};\n"
        Path(folder, "tableau.h").write_text(header)
        # Linked apart, as -ffast-math there would change this whole process's rounding.
        for arguments in (
            [*flags, "-I.", "-c", str(Path(__file__).with_name("arm.c").resolve())],
            ["-shared", "-fopenmp", "arm.o", "-o", "arm.so", "-lm"],
        ):
            built = subprocess.run(
                [compiler, *arguments], cwd=folder, capture_output=True, text=True
            )
            if built.returncode:
                print(f"Skipping C: it does not build here.\n{built.stderr}")
                return None
        kernel = ctypes.CDLL(str(Path(folder, "arm.so"))).sweep
    array = np.ctypeslib.ndpointer(np.float64, flags="C")
    kernel.argtypes = [array, ctypes.c_long, array, ctypes.c_long, ctypes.c_double]
    table = input_table(method, steps)

    def run(starts: np.ndarray) -> np.ndarray:
        state = np.ascontiguousarray(starts.T)
        kernel(state, len(starts), table, steps, DURATION / steps)
        return state.T

    return run
