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

import casadi as ca
import jax
import numpy as np
from scipy.integrate import solve_ivp

from .by_hand import DURATION, input_table, nominal, rates, tableau
from .diffrax_peer import adaptive, nominal_field


def scipy_loop(tol: float) -> Callable:
    field = lambda t, y: rates(y, nominal(t), np)
    one = lambda y: solve_ivp(field, (0, DURATION), y, "DOP853", rtol=tol, atol=tol).y[
        :, -1
    ]
    return lambda starts: np.array([one(y) for y in starts])


def plain_diffrax(tol: float) -> Callable:
    return jax.jit(jax.vmap(lambda y: adaptive(nominal_field, y, DURATION, tol)))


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
