"""A part of a plant that has a state of its own, and knows the time, works in every integrator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxsta as sta
from jaxsta.compiler._backend import Backend
from jaxsta.compiler._scalars import join, split
from jaxsta.mechanics._plant import AbstractPlant, Rate, State, linearised, plant_of
from jaxsta.simulation.integration import _runge_kutta
from jaxsta.simulation.integration._adaptive import adaptive_solve, adaptive_tile

BACKEND, LAG = Backend(cpu=True), 0.5


class Lag(AbstractPlant):
    """The input passes a first-order lag, and a force sin 3t is added."""

    inner: AbstractPlant
    system = property(lambda self: self.inner.system)

    def rate(self, t, state, u):
        delivered = state.auxiliary["lag"]
        rate = self.inner.rate(t, state, delivered + jnp.sin(3 * t))
        return rate._replace(auxiliary=rate.auxiliary | {"lag": (u - delivered) / LAG})

    def initial_auxiliary(self, holding):
        return {"lag": 0 * holding()}


class Lagging(sta.System):
    def _parts(self):
        return (Lag,)


def pendulum(kind=Lagging):
    return kind(lambda q, v, p: v @ v / 2 + jnp.cos(q[0]), lambda q, v, p: v @ v / 10)


def by_scipy(start, first, last, u=lambda t: 1 + t):
    def field(t, y):
        return y[1], y[2] + np.sin(3 * t) - np.sin(y[0]) - y[1] / 5, (u(t) - y[2]) / LAG

    return solve_ivp(field, (first, last), start, "DOP853", rtol=1e-13, atol=1e-14).y[
        :, -1
    ]


START = State(np.array([0.3]), np.array([-0.2]), {"lag": np.array([0.1])})
EXACT = by_scipy([0.3, -0.2, 0.1], 1, 2)


def order_of(method):
    @jax.jit
    def error(steps):
        def step(k, y):
            t, h = 1 + k / steps, 1 / steps
            input_at = lambda s: split(jnp.array([1 + t + s * h]))
            plant = plant_of(pendulum())
            return _runge_kutta.fixed_step(plant, t, y, h, input_at, method, BACKEND)

        end = jax.lax.fori_loop(0, steps, step, split(START))
        return jnp.abs(jnp.array(jax.tree.leaves(end)) - EXACT).max()

    coarse = 2 if method == "dopri8" else 16
    return np.log2(error(coarse) / error(2 * coarse))


@pytest.mark.parametrize(
    "method, order", [("rk3", 3), ("rk4", 4), ("tsit5", 5), ("dopri8", 8), ("radau", 5)]
)
def test_each_method_keeps_its_order(method, order):
    assert order - 0.3 < order_of(method) < order + 1.2


def test_stages_in_a_loop_keep_their_order(monkeypatch):
    monkeypatch.setattr(_runge_kutta, "MOST_UNROLLED", 0)
    assert order_of("rk4") == pytest.approx(4, abs=0.3)


def test_both_adaptive_solvers():
    plant, one, tolerance = plant_of(pendulum()), jnp.ones(()), jnp.full((2, 1), 1e-11)
    input_at = lambda s: split(jnp.array([2 + s]))
    alone = lambda y: adaptive_solve(plant, one, y, one, input_at, tolerance, BACKEND)
    in_a_tile = lambda y: join(
        adaptive_tile(
            plant,
            one,
            split(y),
            one,
            lambda s: (input_at(s), []),
            tolerance,
            one,
            one,
            0,
            1,
            None,
            lambda seen, *step: seen,
            BACKEND,
        )[0]
    )
    for solve in (alone, in_a_tile):
        assert_allclose(
            np.ravel(jax.tree.leaves(jax.jit(solve)(START))), EXACT, atol=1e-8
        )


def test_a_sweep_and_a_tables_replay():
    table = sta.InputTable(sta.Transfer(pendulum(), 0.3, 0), [0, 2], [1, 3], "linear")
    exact = np.array([by_scipy([0.3 + x, 0, 0], 0, 2)[:2] for x in (0, 0.5)])
    assert_allclose(np.ravel(table.reference(2.0)[:2]), exact[0], atol=1e-8)
    result = sta.sweep(table, sta.Ensemble([0, 0.5]))
    assert_allclose(
        np.hstack([result.final_position, result.final_velocity]), exact, atol=1e-6
    )


def test_a_mechanisms_residual_rate_and_linearisation_agree():
    system, u = pendulum(sta.System), np.array([2.0])
    plant, state = plant_of(system), State(*START.phase)
    a = 2 - np.sin(0.3) + 0.2 / 5
    assert_allclose(plant.rate(0.0, state, u).acceleration, a)
    assert_allclose(plant.residual(0.0, state, Rate(np.ones(1)), u).acceleration, 1 - a)
    by_state, by_input = linearised(system, 0.0, jnp.stack(state.phase), u)
    assert_allclose(by_state, [[0, 1], [-np.cos(0.3), -0.2]])
    assert_allclose(by_input, [[0], [1]])
