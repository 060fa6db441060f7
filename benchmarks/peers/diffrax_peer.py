"""The workloads as one would write them with diffrax alone: `jit` of `vmap` of a solve."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.cases.workloads import (
    ARM_DURATION,
    LINKS_DURATION,
    LINKS_START,
    REACH,
    SPREAD,
    workload,
)
from benchmarks.peers.by_hand import (
    DURATION,
    PID_EDGES,
    START,
    TRAVEL,
    links_rates,
    nominal,
    pid_law,
    rates,
    reference,
)
from benchmarks.peers.noise_peers import with_diffrax


def adaptive(
    field: Callable, y: jax.Array, duration: float, tol: float, method: str = "dopri8"
) -> jax.Array:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: jnp.stack(field(t, y))),
        {"tsit5": diffrax.Tsit5, "dopri8": diffrax.Dopri8}[method](),
        *(0, duration, None, y),
        stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
        throw=False,
    ).ys[0]


def _step(solver: diffrax.AbstractSolver, field: Callable, times: tuple, y: jax.Array):
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack(field(t, y)))
    return solver.step(term, *times, y, None, solver.init(term, *times, y, None), True)[
        0
    ]


def _tolerance() -> float:
    return 1e-7 if jax.config.jax_enable_x64 else 1e-4


def _own(x: np.ndarray) -> jax.Array:
    """Copy a constant, as JAX remembers the precision in which it first met an array."""
    return jnp.asarray(x.copy())


def _at_rest(q: jax.Array) -> jax.Array:
    return jnp.concatenate([q, 0 * q])


def nominal_field(t: jax.Array, y: jax.Array) -> tuple:
    return rates(y, nominal(t, jnp), jnp)


def _initial_errors(key: jax.Array) -> jax.Array:
    start = _own(START) + _own(REACH) * jax.random.uniform(key, (2,), minval=-1)
    return adaptive(nominal_field, _at_rest(start), DURATION, _tolerance())


def _input_noise(key: jax.Array) -> jax.Array:
    def hold(i: jax.Array, y: jax.Array) -> jax.Array:
        push = _own(SPREAD) * jax.random.normal(jax.random.fold_in(key, i), (2,)).clip(
            -3, 3
        )
        field = lambda t, y: rates(y, jnp.stack(nominal(t, jnp)) + push, jnp)
        times = i * DURATION / 1000, (i + 1) * DURATION / 1000
        return _step(diffrax.Bosh3(), field, times, y)

    return jax.lax.fori_loop(0, 1000, hold, _at_rest(_own(START)))


def _pid(key: jax.Array) -> jax.Array:
    edges = _own(PID_EDGES)

    def sample(i: jax.Array, carry: tuple) -> tuple:
        y, total, last = carry
        noise = jax.random.uniform(jax.random.fold_in(key, i), (2,), minval=-1)
        error = (
            _own(START)
            + reference(edges[i])[0] * _own(TRAVEL)
            - y[:2]
            - _own(REACH) / 2 * noise
        )
        push, total = pid_law(error, total, last, i > 0)
        u = jnp.clip(push, -np.array([600, 150]), np.array([600, 150]))
        times = edges[i], edges[i + 1]
        return (
            _step(diffrax.Tsit5(), lambda t, y: rates(y, u, jnp), times, y),
            total,
            error,
        )

    first = _at_rest(_own(START)), jnp.zeros(2), jnp.zeros(2)
    return jax.lax.fori_loop(0, len(edges) - 1, sample, first)[0]


def _three_links(key: jax.Array, protocol: object) -> jax.Array:
    masses = 1 + 0.02 * jax.random.uniform(key, (3,), minval=-1)
    field = lambda t, y: links_rates(y, protocol.input(t), masses, jnp)
    return adaptive(field, _at_rest(_own(LINKS_START)), LINKS_DURATION, _tolerance())


def _arm(key: jax.Array, protocol: Any) -> jax.Array:
    """The dynamics are jaxsta's, as nobody would write them out."""
    system, start = protocol.transfer.system, protocol.transfer.start
    masses = system.params["mass"] * (
        1 + 0.02 * jax.random.uniform(key, (6,), minval=-1)
    )
    own = system._with_params(system.params | {"mass": masses})
    field = lambda t, y: (y[1], own.acceleration(*y, protocol.input(t)))
    return adaptive(field, jnp.stack([start, 0 * start]), ARM_DURATION, _tolerance())


def plain_sweep(name: str, size: int) -> Callable[[], jax.Array]:
    """A function that gives the final states of `size` members, with draws of its own."""
    if name in ("white", "coloured"):  # With the steps that benchmarks.noise finds.
        best = ("ReversibleHeun", 460) if name == "white" else ("Heun", 825)
        return functools.partial(with_diffrax(name, *best), size)
    one = {"a": _initial_errors, "b": _input_noise, "c": _pid}.get(name)
    if one is None:
        run = {"d": _three_links, "arm": _arm}[name]
        one = functools.partial(run, protocol=workload(name, 1).protocol)
    keys = jax.random.split(jax.random.key(0), size)
    return functools.partial(jax.jit(jax.vmap(one)), keys)
