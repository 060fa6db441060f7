"""Small machines, and SciPy's runs of them."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxsta as sta


def mass(rayleigh=None, **options):
    return sta.System(lambda q, v, p: v @ v / 2, rayleigh, **options)


def slider(friction, **options):
    return mass(
        lambda q, v, p: p["f"] * jnp.abs(v[0]), params={"f": friction}, **options
    )


def windy(**options):
    return sta.System(
        lambda q, v, p: v @ v / 2 + p["wind"] * q[0],
        params={"wind": 0.0},
        schedule=lambda t, p: {"wind": 0.5 * jnp.sin(2 * t)},
        **options,
    )


def idle(system, start, duration, **options):
    """No input, from `start`."""
    transfer = sta.Transfer(system, start, start, **options)
    return sta.InputTable(transfer, [0, duration], np.zeros((1, transfer.num_inputs)))


def replayed(protocol, acceleration, lag=0.0, delay=0.0):
    """The final (q, v) and delivered input, for `acceleration(t, q, v, w)` behind this drive."""
    transfer, end = protocol.transfer, float(protocol.duration) + np.max(delay)
    n, m = transfer.num_coordinates, transfer.num_inputs
    lag, delay = np.broadcast_to(lag, m), np.broadcast_to(delay, m)
    sent = np.r_[0, protocol.segment_edges(), protocol.duration]
    edges = np.unique(np.r_[0, np.minimum(np.add.outer(sent, delay), end).ravel()])
    y = np.r_[transfer.start, np.zeros(n), protocol.input(-1.0)]
    for first, last in zip(edges, edges[1:]):
        # JAX is slow to call from SciPy, so each smooth piece of the command is interpolated.
        x = np.cos(np.pi * (np.arange(40) + 0.5) / 40)
        t = first + (last - first) * (x + 1) / 2
        values = np.einsum("tii->ti", protocol.input(np.subtract.outer(t, delay)))
        series = np.polynomial.chebyshev.chebfit(x, values, 39)

        def field(t, y, first=first, last=last, series=series):
            u = np.polynomial.chebyshev.chebval(
                2 * (t - first) / (last - first) - 1, series
            )
            q, v, w = np.split(y, [n, 2 * n])
            rate = (u - w) / np.where(lag > 0, lag, 1)
            return np.r_[v, acceleration(t, q, v, np.where(lag > 0, w, u)), rate]

        if last - first > 1e-12:
            y = solve_ivp(field, (first, last), y, "DOP853", rtol=1e-11, atol=1e-12).y[
                :, -1
            ]
    return np.split(y, [n, 2 * n])


def stick_slip(forces, normals, limits, start, duration):
    """The final state of unit masses with `forces(t, q, v)`, by SciPy's events.

    Each mode is the one, of all, that obeys Coulomb's law.
    """
    normals, limits, n = np.array(normals, float), np.array(limits), len(start) // 2

    def solved(t, y, slip):
        free = forces(t, y[:n], y[n:]) - (slip * limits) @ normals
        held, holding = normals[slip == 0], np.zeros(len(slip))
        holding[slip == 0] = np.linalg.solve(held @ held.T, -held @ free)
        return free + holding @ normals, holding

    def mode(t, y):
        speeds = normals @ y[n:]
        options = [(0, 1, -1) if abs(x) < 1e-9 else (np.sign(x),) for x in speeds]
        for slip in map(np.array, itertools.product(*options)):
            a, holding = solved(t, y, slip)
            leaves = (slip * (normals @ a) >= 0) | (np.abs(speeds) >= 1e-9)
            if np.all(np.where(slip == 0, np.abs(holding) <= limits, leaves)):
                return slip

    def event(k):
        def margin(t, y, slip):
            if slip[k]:
                return slip[k] * normals[k] @ y[n:] + 1e-12
            return limits[k] + 1e-10 - abs(solved(t, y, slip)[1][k])

        margin.terminal, margin.direction = True, -1
        return margin

    field = lambda t, y, slip: np.r_[y[n:], solved(t, y, slip)[0]]
    options = {"rtol": 1e-12, "atol": 1e-13, "max_step": duration / 300}
    options["events"] = list(map(event, range(len(limits))))
    t, y, changes = 0.0, np.array(start, float), 0
    while t < duration:
        run = solve_ivp(
            field, (t, duration), y, "DOP853", args=(mode(t, y),), **options
        )
        t, y, changes = run.t[-1], run.y[:, -1], changes + 1
        for k in np.flatnonzero(np.abs(normals @ y[n:]) < 1e-9):
            y[n:] -= normals[k] * (normals[k] @ y[n:]) / (normals[k] @ normals[k])
    return y, changes
