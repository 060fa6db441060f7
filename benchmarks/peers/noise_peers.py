"""An atom in a moving harmonic trap with a noisy centre, in Numba and in plain diffrax.

Each builder gives a function from a number of members to their excitations. With `given`
normal draws, a row for each member, it uses those in place of its own. A coloured noise
takes one more draw than it has steps, for its start.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.cases.workloads import ATOM, CORRELATION_TIME, DENSITY, STD, TRIP

# In units in which the trap's frequency and the distance are 1.
RADIANS, MEMORY = ATOM.omega * TRIP.duration, ATOM.omega * CORRELATION_TIME
WHITE, COLOURED = math.sqrt(DENSITY * ATOM.omega) / TRIP.distance, STD / TRIP.distance
ENERGY = ATOM.m * (ATOM.omega * TRIP.distance) ** 2
# Members whose states stay in the cache.
_BLOCK = 256


def centre(t):
    """The input of the quintic."""
    s = t / RADIANS
    return s**3 * (10 + s * (6 * s - 15)) + 60 * s * (1 - s) * (1 - 2 * s) / RADIANS**2


@functools.cache
def _leapfrog(source: str) -> Callable:
    import numba  # A GPU's benchmark needs only the other peer.

    @numba.njit(fastmath=True, parallel=True)
    def one_by_one(size, centres, kept, fresh, first, given):
        h, found = RADIANS / len(centres), np.empty(size)
        for i in numba.prange(size):
            x, v = 0.0, 0.0
            noise = first * (given[i, 0] if len(given) else np.random.randn())
            for k in range(len(centres)):
                draw = given[i, k + 1] if len(given) else np.random.randn()
                noise = kept * noise + fresh * draw
                x += h / 2 * v
                v += h * (centres[k] + noise - x)
                x += h / 2 * v
            found[i] = ENERGY / 2 * (v**2 + (x - 1) ** 2)
        return found

    real = np.float32 if source.endswith("32") else np.float64

    @numba.njit(fastmath=True, nogil=True)
    def in_blocks(size, centres, kept, fresh, first, generator):
        h, found = real(RADIANS / len(centres)), np.empty(size)
        half, kept, fresh = real(h / 2), real(kept), real(fresh)
        for start in range(0, size, _BLOCK):
            x, v = np.zeros(_BLOCK, real), np.zeros(_BLOCK, real)
            noise = real(first) * generator.standard_normal(_BLOCK, dtype=real)
            for wanted in centres.astype(real):
                draws = generator.standard_normal(_BLOCK, dtype=real)
                for i in range(_BLOCK):
                    noise[i] = kept * noise[i] + fresh * draws[i]
                    middle = x[i] + half * v[i]
                    v[i] += h * (wanted + noise[i] - middle)
                    x[i] = middle + half * v[i]
            found[start : start + _BLOCK] = ENERGY / 2 * (v**2 + (x - 1.0) ** 2)
        return found

    return one_by_one if source == "randn" else in_blocks


def with_numba(name: str, source: str, steps: int) -> Callable:
    """Leapfrog: with "randn" in a `prange`, or on vectors, with a `Generator` for each thread."""
    h, cores = RADIANS / steps, os.cpu_count() or 1
    kept = math.exp(-h / MEMORY)
    noise = (kept, COLOURED * math.sqrt(1 - kept**2), COLOURED)
    noise = (0.0, WHITE / math.sqrt(h), 0.0) if name == "white" else noise
    problem = centre(h * (np.arange(steps) + 0.5)), *noise

    def solve(size: int, given: np.ndarray | None = None) -> np.ndarray:
        if given is not None or source == "randn":
            given = np.zeros((0, 0)) if given is None else given
            return _leapfrog("randn")(size, *problem, given)
        generators = np.random.Generator(np.random.SFC64(0)).spawn(cores)
        share = functools.partial(_leapfrog(source), size // cores, *problem)
        with ThreadPoolExecutor(cores) as pool:
            return np.concatenate(list(pool.map(share, generators)))

    return solve


def with_diffrax(name: str, method: str, steps: int) -> Callable:
    """`jit` of `vmap` of a solve with fixed steps, on its quickest Brownian path."""
    is_white, times = name == "white", np.linspace(0, RADIANS, steps + 1)
    spread = [0, WHITE, 0] if is_white else [0, 0, COLOURED * math.sqrt(2 / MEMORY)]
    drift = lambda t, y, _: jnp.stack([y[1], centre(t) + y[2] - y[0], -y[2] / MEMORY])

    def excitation(first: jax.Array, path: diffrax.AbstractPath) -> jax.Array:
        kicks = diffrax.ControlTerm(lambda t, y, _: jnp.array(spread), path)
        x, v, _ = diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(drift), kicks),
            getattr(diffrax, method)(),
            *(0, RADIANS, RADIANS / steps),
            jnp.array([0, 0, 0 if is_white else COLOURED * first]),
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
            throw=False,
        ).ys[0]
        return ENERGY / 2 * (v**2 + (x - 1) ** 2)

    def drawn(key: jax.Array) -> jax.Array:
        own, rest = jax.random.split(key)
        return excitation(jax.random.normal(own), diffrax.UnsafeBrownianPath((), rest))

    def replayed(draws: jax.Array) -> jax.Array:
        walk = jnp.cumsum(draws.at[0].set(0)) * math.sqrt(RADIANS / steps)
        return excitation(draws[0], diffrax.LinearInterpolation(times, walk))

    sample, replay = (jax.jit(jax.vmap(x)) for x in (drawn, replayed))
    return lambda size, given=None: (
        sample(jax.random.split(jax.random.key(0), size))
        if given is None
        else replay(given)
    )
