"""Workloads (a) and (d) by heyoka's Taylor integrator, in batch mode, with a thread for each core.

A held noise or a sample would send it back to Python at every step, so it has no (b) or (c).
"""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import heyoka as hy
import numpy as np

from benchmarks.cases.workloads import LINKS_DURATION, LINKS_START
from benchmarks.peers import by_hand
from jaxsta.compiler._backend import count_cores

# Wider batches than a vector spread the cost of Python's calls.
BATCHES = 16, 64
TOLERANCES = 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8
_DEGREE = 22


def _solver(system: list, duration: float, tol: float, batch: int) -> Callable:
    """A function of the starts and the parameters, each with a row for each member."""
    state = np.zeros((len(system), batch))
    first = hy.taylor_adaptive_batch(system, state, tol=tol, fast_math=True)
    integrators = [copy.deepcopy(first) for _ in range(count_cores())]

    def solve(starts: np.ndarray, params: np.ndarray) -> np.ndarray:
        batches = -(-len(starts) // batch)
        rows = np.resize(
            np.hstack([starts, params]), (batches, batch, len(system) + params.shape[1])
        )
        rows = np.ascontiguousarray(rows.swapaxes(1, 2))
        states, values = rows[:, : len(system)], rows[:, len(system) :]

        def share(core: int) -> None:
            own = integrators[core]
            state, pars = own.state, own.pars
            for i in range(core, batches, len(integrators)):
                state[:], pars[:] = states[i], values[i]
                own.set_time(0.0)
                own.propagate_until(duration)
                states[i] = state

        with ThreadPoolExecutor(len(integrators)) as pool:
            list(pool.map(share, range(len(integrators))))
        return states.swapaxes(1, 2).reshape(-1, len(system))[: len(starts)]

    return solve


def initial_errors(tol: float, batch: int) -> Callable:
    y = hy.make_vars("theta", "r", "omega", "speed")
    rates = by_hand.rates(y, by_hand.nominal(hy.time, hy), hy)
    solve = _solver(list(zip(y, rates)), by_hand.DURATION, tol, batch)
    return lambda starts: solve(starts, starts[:, :0])


def three_link(input: Callable, tol: float, batch: int) -> Callable:
    """The `input` becomes a polynomial in time. The function takes the masses."""
    s = np.cos(np.linspace(0, np.pi, 200))
    values = np.asarray(input((s + 1) / 2 * LINKS_DURATION))
    series = np.polynomial.chebyshev.chebfit(s, values, _DEGREE).T
    terms = [np.polynomial.chebyshev.cheb2poly(x) for x in series]
    centred = 2 / LINKS_DURATION * hy.time - 1
    powers = [centred, centred * centred]
    while len(powers) < _DEGREE:
        powers.append(powers[len(powers) // 2] * powers[(len(powers) - 1) // 2])
    u = [
        float(x[0]) + hy.sum([float(c) * p for c, p in zip(x[1:], powers)])
        for x in terms
    ]
    y = hy.make_vars(*"abcxyz")
    rates = by_hand.links_rates(y, u, [hy.par[i] for i in range(3)], hy)
    solve = _solver(list(zip(y, rates)), LINKS_DURATION, tol, batch)
    start = np.append(LINKS_START, 0 * LINKS_START)
    return lambda masses: solve(np.tile(start, (len(masses), 1)), masses)
