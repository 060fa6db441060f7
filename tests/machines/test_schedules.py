"""Parameters that change with time."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import mathieu_a

import jaxsta as sta
from tests.machines.models import idle, windy

slow = pytest.mark.slow


def growing(schedule):
    return sta.System(
        lambda q, v, p: p["m"] * v @ v / 2, params={"m": 1.0}, schedule=schedule
    )


def test_a_mass_that_grows_keeps_its_momentum():
    system = growing(lambda t, p: {"m": 1 + t})
    momentum = {"momentum": sta.Peak(lambda q, v, u, p: jnp.abs(p["m"] * v[0] - 1))}
    run = sta.simulate(table := idle(system, 0, 2, start_velocity=1), observe=momentum)
    assert_allclose(run.position[:, 0], np.log1p(run.times), atol=1e-7)
    assert_allclose(table.reference(run.times)[0], run.position, atol=1e-7)
    assert run.observed["momentum"] < 1e-6
    assert_allclose(run.excitation, 1 / 6, rtol=1e-6)
    assert_allclose(system.acceleration(0, 1, 0, t=[0, 1, 3])[:, 0], [-1, -0.5, -0.25])


@slow
def test_a_jump_and_a_ramp_have_gradients_in_their_times():
    def gusts(t, p):
        return {"wind": jnp.where(t < p["on"], 0, 1) + jnp.clip(t - 1, 0, p["ramp"])}

    table = idle(windy().replace(schedule=gusts, params={"on": 0.5, "ramp": 0.5}), 0, 2)
    on = np.array([-1, 0, 0.5, 1, 1.2345, 3])
    exact = np.clip(2 - on, 0, 2) ** 2 / 2 + (1 - 0.5**3) / 6
    assert_allclose(
        sta.sweep(table, sta.Ensemble(params={"on": on})).final_position[:, 0], exact
    )
    assert_allclose(table.reference(2.0)[0], exact[2])
    slopes = sta.sensitivity(table).params
    assert_allclose(
        [slopes["on"], slopes["ramp"]], [[-1.5, -1], [0.125, 0.5]], rtol=1e-9
    )


@slow
def test_a_paul_trap_has_mathieus_secular_frequency():
    drive, mathieu_q = 2 * np.pi * 2e7, 0.3
    trap = sta.System(
        lambda q, v, p: 6.6e-26 * (v @ v - p["k"] * q @ q) / 2,
        params={"k": 0.0},
        schedule=lambda t, p: {"k": mathieu_q * drive**2 / 2 * jnp.cos(drive * t)},
    )
    # Hill's determinant: the exponent β at which the harmonics (β + 2n)² have a solution.
    coupling = mathieu_q * (np.eye(21, k=1) + np.eye(21, k=-1))
    lowest = lambda beta: np.linalg.eigvalsh(
        np.diag((beta + 2 * np.arange(-10, 11)) ** 2) + coupling
    )[0]
    assert lowest(0) == pytest.approx(mathieu_a(0, mathieu_q))
    beta = brentq(lowest, 0, 0.9)
    table = idle(trap, 0, 100 / 2e7)
    run = sta.simulate(table, position_error=1e-6, times=101)
    assert_allclose(
        run.position[:, 0], 1e-6 * np.cos(np.pi * beta * np.arange(101)), atol=1e-11
    )
    noisy = sta.sweep(table, sta.Ensemble(input_noise=sta.WhiteNoise(1e-45), size=8))
    assert noisy.ok.all() and noisy.noise_hold * drive < 0.5


@slow
def test_a_ball_comes_to_rest_on_a_rising_floor():
    ball = sta.System(
        lambda q, v, p: v @ v / 2 - q[0],
        params={"floor": 0.0},
        gaps=lambda q, p: q - p["floor"],
        restitution=0.5,
        schedule=lambda t, p: {"floor": 0.2 * t},
    )
    run = sta.simulate(idle(ball, 1, 6))
    first = np.sqrt(2.04) - 0.2
    assert_allclose(run.impact_times[:2], [first, first + np.sqrt(2.04)], rtol=1e-6)
    assert_allclose([run.final_position, run.final_velocity], [[1.2], [0.2]], rtol=1e-6)


@pytest.mark.parametrize(
    "schedule, error, words",
    [
        (lambda t, p: {"mass": t}, ValueError, "`schedule` names 'mass'"),
        (lambda t, p: 1 + t, TypeError, "must return a dict"),
        (lambda t, p: {"m": jnp.ones(2)}, ValueError, "the shape"),
        (lambda t, p: {"m": 1 if t < 1 else 2}, TypeError, "`schedule` branches"),
        (lambda t, p: {"m": jnp.where(t < 1, 1, 2)}, ValueError, "jump at t = 1 s"),
    ],
)
def test_what_is_refused(schedule, error, words):
    with pytest.raises(error, match=words):
        sta.Transfer(growing(schedule), 0, 1)
