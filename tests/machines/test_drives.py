"""Lags and delays in a run, and copies of a system."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from tests.machines.models import mass, windy

slow = pytest.mark.slow
DRIVEN = mass(
    params={"lag": 0.2, "delay": 0.13},
    drive=sta.Drive(lambda p: p["lag"], lambda p: p["delay"]),
)


@pytest.fixture(scope="module")
def pulses():
    return sta.InputTable(sta.Transfer(DRIVEN, 0, 0), [0, 1, 2], [1, -1])


def travelled(lag, delay):
    def step(t):
        t = jnp.maximum(t, 0)
        return t**2 / 2 - lag * t - lag**2 * jnp.expm1(-t / jnp.maximum(lag, 1e-99))

    t = 2.13 - delay
    return step(t) - 2 * step(t - 1) + step(t - 2)


def test_a_run_has_the_command_and_what_is_delivered(pulses):
    impulse = {"impulse": sta.Integral(lambda q, v, u, p: u[0])}
    run = sta.simulate(pulses, times=[0.1, 0.33, 1.05, 2.13], observe=impulse)
    assert_array_equal(run.input[:, 0], [1, 1, -1, 0])
    assert_allclose(run.delivered[:3, 0], -np.expm1([0, -1, -4.6]), atol=1e-6)
    assert_allclose(
        [run.final_position, pulses.reference(2.13)[0]], travelled(0.2, 0.13)
    )
    assert_allclose(run.observed["impulse"], run.final_velocity[0], atol=1e-6)


@slow
def test_any_lag_and_delay_are_swept_and_differentiated(pulses):
    lags, delays = np.r_[0, np.geomspace(1e-9, 1e3, 13), -0.1], np.linspace(0, 2.8, 15)
    result = sta.sweep(pulses, sta.Ensemble(params={"lag": lags, "delay": delays}))
    assert_array_equal(result.ok, lags >= 0)
    assert_allclose(
        result.final_position[:-1, 0], travelled(lags, delays)[:-1], atol=1e-6
    )
    slopes = sta.sensitivity(pulses).params
    assert_allclose(
        [slopes["lag"][0], slopes["delay"][0]],
        jax.grad(travelled, (0, 1))(0.2, 0.13),
        rtol=1e-6,
    )


def by_hand(move, delay, start, dt=0.01):
    """A PID on a unit mass, whose commands arrive `delay` late, until 1.033 s."""
    samples = np.arange(104) * dt
    wanted, commands = np.asarray(move.reference(samples)[0])[:, 0], []
    q, v, now, integral, last = start, 0.0, 0.0, 0.0, None
    events = sorted(
        [(t, 0, k) for k, t in enumerate(samples)]
        + [(t + delay, 1, k) for k, t in enumerate(samples)]
    )
    u = 0.0
    for t, arrives, k in [*(x for x in events if x[0] < 1.033), (1.033, 1, 0)]:
        q, v, now = q + v * (t - now) + u * (t - now) ** 2 / 2, v + u * (t - now), t
        if arrives:
            u = commands[k]
            continue
        error = wanted[k] - q
        integral += error * dt
        slope, last = 0 if last is None else (error - last) / dt, error
        commands.append(np.clip(60 * error + 20 * integral + 9 * slope, -7, 7))
    return q, v


@slow
def test_a_pid_behind_a_delay_is_the_recursion():
    system = mass(params={"delay": 0.033}, drive=sta.Drive(delay=lambda p: p["delay"]))
    move = sta.shortcut(sta.Transfer(system, 0, 1, sta.Limits(7)), 1.0)
    pid, delays = (
        sta.PID(move, 60, 20, 9, dt=0.01),
        np.array([0.033, 0, 0.004, 0.02, 0.0871]),
    )
    result = sta.sweep(pid, sta.Ensemble(np.full(5, 0.05), params={"delay": delays}))
    exact = [by_hand(move, x, 0.05) for x in delays]
    assert_allclose(
        np.hstack([result.final_position, result.final_velocity]), exact, atol=1e-9
    )
    slope = np.subtract(*(by_hand(move, 0.033 + x, 0) for x in (1e-6, -1e-6))) / 2e-6
    assert_allclose(sta.sensitivity(pid).params["delay"], slope, rtol=1e-5)


def test_noise_is_added_after_the_lag():
    table = sta.InputTable(sta.Transfer(mass(drive=sta.Drive(0.5)), 0, 0), [0, 2], [0])
    result = sta.sweep(table, sta.Ensemble(input_noise=np.array([[1.0], [-3.0]])))
    assert_allclose(result.final_position[:, 0], [2, -6])


@dataclasses.dataclass
class Spring:
    m: float
    k: float


def test_replace_changes_only_what_it_names():
    crane = sta.systems.crane()
    heavy = crane.replace(params={"m": 7}, drive=sta.Drive(0.1, 0))
    assert (heavy.params["m"], heavy.params["M"], crane.params["m"]) == (7, 10, 5)
    assert (heavy.drive.lag, heavy.drive.delay, heavy.replace(drive=None).drive) == (
        0.1,
        0,
        None,
    )
    spring = sta.System(
        lambda q, v, p: (p.m * v @ v - p.k * q @ q) / 2, params=Spring(2, 3)
    )
    assert_allclose(spring.replace(params={"k": 8}).acceleration(1, 0, 0), -4)
    assert_allclose(
        jax.grad(lambda k: spring.replace(params={"k": k}).energy(1, 0))(3.0), 0.5
    )
    assert (
        sta.Limits(2).replace(max_input=5).min_input,
        sta.Limits(2, 1).replace(max_input=5).min_input,
    ) == (-5, 1)


def transfer(system):
    return sta.Transfer(system, 0, 1)


@pytest.mark.parametrize(
    "attempt, error, words",
    [
        (lambda: sta.Drive(-1), ValueError, "`lag` must be zero or positive"),
        (lambda: mass(drive=0.1), TypeError, "sta.Drive"),
        (
            lambda: transfer(mass(drive=sta.Drive(delay=[1, 2]))),
            ValueError,
            "`delay` must be a scalar",
        ),
        (
            lambda: transfer(DRIVEN.replace(params={"lag": -1})),
            ValueError,
            "`lag` must be finite",
        ),
        (
            lambda: DRIVEN.replace(params={"lags": 1}),
            ValueError,
            "'lags', which is not in",
        ),
        (lambda: DRIVEN.replace(lag=1), TypeError, "no argument of System"),
        (
            lambda: mass(actuation=lambda q, u, p, *, rate: rate),
            ValueError,
            "names `rate`",
        ),
        (
            lambda: mass(actuation=lambda q, u, p, *, t: u),
            TypeError,
            "only `v` and `rate`",
        ),
        (
            lambda: transfer(windy(drive=sta.Drive(delay=lambda p: p["wind"] ** 2))),
            ValueError,
            "overtake",
        ),
        (lambda: sta.bang_off_bang(transfer(DRIVEN)), sta.DesignError, "`lag`"),
    ],
)
def test_what_is_refused(attempt, error, words):
    with pytest.raises(error, match=words):
        attempt()


def test_a_keyword_that_partial_binds_stays_the_users():
    system = mass(actuation=functools.partial(lambda q, u, p, rate: rate * u, rate=3.0))
    assert_allclose(system.acceleration(0, 0, 2), 6)
