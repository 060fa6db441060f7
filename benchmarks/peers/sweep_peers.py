"""The paper's initial-error sweep in other tools, from equations derived by hand.

Each builder returns a function from initial states (members, 4) to final states. The
fixed-step programs get their input as a table, and estimate no error.
"""

import os
from collections.abc import Callable

import casadi as ca
import jax
import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.peers.by_hand import DURATION, input_table, nominal, rates, tableau
from benchmarks.peers.diffrax_peer import adaptive, nominal_field


def scipy_loop(tol: float) -> Callable:
    field = lambda t, y: rates(y, nominal(t), np)
    one = lambda y: solve_ivp(field, (0, DURATION), y, "DOP853", rtol=tol, atol=tol).y[
        :, -1
    ]
    return lambda starts: np.array([one(y) for y in starts])


def plain_diffrax(tol: float, method: str = "dopri8") -> Callable:
    return jax.jit(
        jax.vmap(lambda y: adaptive(nominal_field, y, DURATION, tol, method))
    )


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
