"""The designers on real machines, replayed by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsta as sta
from tests import paper
from tests.machines.models import mass, replayed, slider, windy

pytestmark = pytest.mark.slow
UNIT = sta.Limits(1)


def in_wind(t, q, v, w):
    return w + 0.5 * np.sin(2 * t)


def test_the_least_time_behind_a_lag():
    move = sta.time_optimal(sta.Transfer(mass(drive=sta.Drive(0.2)), 0, 1, UNIT))
    assert_allclose(
        [*move.switch_times, move.duration], [1.009475, 2.156936, 2.294922], rtol=1e-6
    )
    assert move.certificate.obeys_pontryagin


def test_the_papers_arm_behind_a_lag():
    arm = sta.systems.r_theta().replace(drive=sta.Drive(0.1))
    move = sta.time_optimal(
        sta.Transfer(arm, paper.START, paper.TARGET, sta.Limits(paper.LIMIT))
    )
    assert move.duration == pytest.approx(1.91933, rel=1e-3)


def test_the_least_time_in_a_wind():
    move = sta.time_optimal(sta.Transfer(windy(), 0, 3, UNIT))
    assert_allclose(
        [*move.switch_times, move.duration], [1.488377, 2.988397], rtol=1e-6
    )
    assert "H was not tested" in move.certificate.verdict
    assert_allclose(move.input([4.0, 5.0])[:, 0], -0.5 * np.sin([8, 10]))


def test_a_wind_that_blows_while_the_first_command_waits():
    move = sta.time_optimal(sta.Transfer(windy(drive=sta.Drive(0.2, 0.3)), 0, 3, UNIT))
    holding = -0.5 * np.sin(2 * (move.duration + 0.3))
    assert_allclose(
        np.ravel(replayed(move, in_wind, 0.2, 0.3)), [3, 0, holding], atol=1e-6
    )
    assert_allclose(move.reference(0.3)[1], (1 - np.cos(0.6)) / 4)


def test_a_shortcut_behind_lags_and_delays_that_differ():
    lag, delay = [0.1, 0.0], [0.05, 0.13]
    system = sta.System(
        lambda q, v, p: v @ v / 2 + jnp.cos(q[0]) - (q[1] - q[0]) ** 2 / 2,
        actuation=lambda q, u, p, *, v: u - 0.3 * v,
        drive=sta.Drive(lag, delay),
    )
    move = sta.shortcut(sta.Transfer(system, [0, 0], [1, 0.5], sta.Limits(4)))
    rate = lambda t, q, v, w: (
        w - 0.3 * v + np.array([q[1] - q[0] - np.sin(q[0]), q[0] - q[1]])
    )
    q, v, w = replayed(move, rate, lag, delay)
    assert_allclose(np.r_[q, v, w[0]], [1, 0.5, 0, 0, np.sin(1) + 0.5], atol=1e-7)
    commands = move.input(np.linspace(-0.1, move.duration + 0.1, 4001))
    assert (
        3.999 < np.abs(commands).max() <= 4
        and np.abs(np.diff(commands, axis=0)).max() < 0.1
    )
    run = sta.simulate(move)
    assert_allclose(move.reference(run.times)[0], run.position, atol=1e-6)
    with pytest.raises(sta.DesignError, match="leaves no time"):
        sta.shortcut(move.transfer, 0.05)


def test_friction_is_broken_away_behind_a_lag():
    transfer = sta.Transfer(slider(0.3, drive=sta.Drive(0.2, 0.1)), 0, -1, UNIT)
    smooth, fastest = sta.shortcut(transfer), sta.time_optimal(transfer)
    for move in (smooth, fastest):
        run = sta.simulate(move, settle=1.0)
        assert run.state_error < 1e-6 and abs(run.delivered[-1, 0]) < 1e-6
        assert np.abs(move.input(run.times)).max() <= 1 + 1e-9
    # Full force from the start, until the mass breaks away and beyond.
    assert_allclose(
        fastest.reference(0.1 - 0.2 * np.log(0.7) + np.array([-1e-3, 1e-3]))[2][:, 0]
        < 0,
        [0, 1],
    )
    assert len(fastest.switch_times) == 2 and fastest.duration < smooth.duration
    with pytest.raises(sta.DesignError, match="cannot overcome the dry friction"):
        sta.shortcut(sta.Transfer(transfer.system, 0, -1, sta.Limits(0.2)))


def test_a_staged_duration_has_its_derivatives():
    def duration(x):
        system = slider(x[0], drive=sta.Drive(x[1], 0.1))
        return sta.shortcut(sta.Transfer(system, 0, 1, UNIT)).duration

    at = np.array([0.3, 0.2])
    slopes = [(duration(at + x) - duration(at - x)) / 2e-5 for x in 1e-5 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(duration))(at), slopes, rtol=1e-3)


def test_a_gust_that_jumps_and_an_actuation_of_the_inputs_rate():
    system = windy(
        actuation=lambda q, u, p, *, rate: u + 0.05 * rate, drive=sta.Drive(0.2)
    ).replace(schedule=lambda t, p: {"wind": jnp.where(t < 0.7, 0, 0.4)})
    move = sta.shortcut(sta.Transfer(system, 0, 1, sta.Limits(3)), 2.0)
    run = sta.simulate(move)
    assert run.state_error < 1e-6
    # The rate's impulse is 0.05 times the change of the delivered input.
    impulse = np.trapezoid(run.delivered[:, 0], run.times) + 0.05 * -0.4 + 0.4 * 1.3
    assert_allclose([impulse, run.delivered[-1, 0]], [0, -0.4], atol=1e-5)
    with pytest.raises(sta.DesignError, match="jumps 35 %"):
        sta.shortcut(sta.Transfer(system.replace(actuation=None), 0, 1), 2.0)


def test_a_limit_on_the_power():
    limits = sta.Limits(2, path=lambda q, v, p, *, u: u @ v - 0.5)
    move = sta.shortcut(sta.Transfer(mass(), 0, 1, limits))
    s = np.linspace(0, 1, 100_001)
    peak = np.max(30 * s**2 * (1 - s) ** 2 * 60 * s * (1 - s) * (1 - 2 * s))
    assert move.duration == pytest.approx((peak / 0.5) ** (1 / 3), rel=1e-6)


def test_the_fastest_move_leaves_an_idle_axis_stuck():
    table = sta.System(
        lambda q, v, p: v @ v / 2, lambda q, v, p: 0.3 * jnp.abs(v).sum()
    )
    transfer = sta.Transfer(table, [0, 0], [1, 0], sta.Limits(1.0))
    move = sta.time_optimal(transfer, starts=2, intervals=24)
    assert_allclose(move.duration, np.sqrt(2 / 0.7 + 2 / 1.3), rtol=1e-6)
    assert isinstance(move, sta.Staged)
    assert sta.simulate(move).state_error < 1e-9
