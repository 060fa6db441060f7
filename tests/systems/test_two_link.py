"""The designs that go beyond the paper, on another arm, whose elbow ends where it starts."""

import numpy as np
import pytest

import jaxsta as sta
from benchmarks.peers import casadi_peer
from tests import paper


@pytest.fixture(scope="module")
def move():
    return sta.Transfer(
        sta.systems.two_link(), [-0.5, 0.6], [0.9, 0.6], sta.Limits([45, 16])
    )


@pytest.fixture(scope="module")
def errors():
    return sta.Ensemble(position_error=sta.grid(-0.005, [0.005, 0.005], 9))


@pytest.fixture(scope="module")
def plain(move):
    return sta.shortcut(move, 1.6)


def rms(protocol, errors):
    summary = sta.sweep(protocol, errors).summary()
    assert summary.num_failed == 0
    return summary.state_error.rms


@pytest.mark.slow
def test_fastest_shortcut_comes_near_the_time_optimal_move(move):
    smooth = sta.fastest_shortcut(move, degree=15)
    ends = {"start": [-0.5, 0.6], "target": [0.9, 0.6], "max_input": [45, 16]}
    optimal = casadi_peer.Peer(casadi_peer.two_link, ends).best_of(ends, 1.2, 4).value
    assert optimal < smooth.duration < 1.25 * optimal
    assert np.abs(smooth.detour[:, 1]).max() > 0.1
    paper.assert_valid(smooth)


@pytest.mark.slow
def test_robust_shortcut(move, plain, errors):
    robust = sta.robust_shortcut(move, errors, duration=1.6, degree=7, starts=2)
    assert rms(robust, errors) < 0.8 * rms(plain, errors)


@pytest.mark.slow
def test_smooth_shot(plain, errors):
    corrected = sta.SmoothShot(plain, t_measure=0.1)
    assert corrected.t_measure == 0.1
    assert rms(corrected, errors) < 0.02 * rms(plain, errors)


@pytest.mark.slow
def test_tuned_pid_from_no_gains_at_all(plain, errors):
    pid = sta.PID(plain, dt=0.02, feedforward=True, anti_windup=True)
    result = sta.tune(
        pid, errors, objective=sta.CVaR(0.8, "state_error"), iterations=30
    )
    assert result.validation.state_error.max() < 0.1 * result.baseline.state_error.max()
