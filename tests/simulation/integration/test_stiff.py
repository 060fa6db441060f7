"""A light, well damped rotor on a heavy one. An explicit method would need 300,000 steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxsta as sta

pytestmark = pytest.mark.slow

LIGHT = 1e-6


def lagrangian(q, v, p):
    return (v[0] ** 2 + LIGHT * (v[0] + v[1]) ** 2) / 2 + jnp.cos(q[0] + q[1])


ROTORS = sta.System(
    lagrangian, lambda q, v, p: p["B"] * v[1] ** 2 / 2, params={"B": 1.0}
)


def by_scipy(protocol, error, damping):
    def rates(t, y):
        u, weight = np.asarray(protocol.input(t)), np.sin(y[0] + y[1])
        on_light = u[1] - weight - damping * y[3]
        heavy = u[0] - weight - on_light
        return [*y[2:], heavy, on_light / LIGHT - heavy]

    return solve_ivp(rates, (0, 1), error, "Radau", rtol=1e-9, atol=1e-10).y[:, -1]


@pytest.fixture(scope="module")
def smooth():
    return sta.shortcut(sta.Transfer(ROTORS, [0, 0], [1, 2]), 1.0)


def test_a_stiff_sweep_agrees_with_scipy(smooth):
    errors = np.array([[0.1, -0.2, 0.3, 5.0], [0, 0.1, 0, 0]])
    members = sta.Ensemble(errors[:, :2], errors[:, 2:], {"B": np.array([1.0, 0.2])})
    result = sta.sweep(smooth, members)
    true = [by_scipy(smooth, *x) for x in zip(errors, members.params["B"].tolist())]
    assert result.ok.all()
    assert_allclose(
        np.hstack([result.final_position, result.final_velocity]), true, atol=1e-6
    )


def test_a_stiff_run_has_its_gradient(smooth):
    def angle(damping):
        members = sta.Ensemble(params={"B": damping[None]})
        return sta.sweep(smooth, members).final_position[0, 1]

    up, down = (by_scipy(smooth, np.zeros(4), 0.8 + h)[1] for h in (1e-3, -1e-3))
    assert_allclose(jax.grad(angle)(jnp.array(0.8)), (up - down) / 2e-3, rtol=1e-4)
