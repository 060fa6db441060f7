"""From a design to a controller: LQG, tables on a clock, joined moves, and their files."""

import csv
import re

import control
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from scipy.optimize import LinearConstraint, minimize

import jaxsta as sta
from tests.machines.models import mass, replayed, slider, windy
from tests.manual import ROOT, blocks, run

slow = pytest.mark.slow
NOISES = {"measurement_std": 1e-3, "input_std": 0.05}
A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [1, -1, 0, 0.0]])
B = np.array([[0], [0], [1], [0.0]])


def pushed(system, **limits):
    """A table on a clock of 10 Hz, that need not land."""
    times = np.arange(41) * 0.1
    transfer = sta.Transfer(system, [0, 0], [1, 1], sta.Limits(**limits))
    return sta.InputTable(transfer, times, np.sin(times * np.pi / 2))


@pytest.fixture(scope="module")
def landing():
    return sta.sampled(pushed(sta.systems.two_masses(), max_input=2), 0.1)


@slow
def test_sampled_is_the_least_change(landing):
    step = control.c2d(control.ss(A, B, np.eye(4), 0), 0.1)
    count = len(landing.inputs)
    effects = np.hstack(
        [np.linalg.matrix_power(step.A, count - 1 - k) @ step.B for k in range(count)]
    )
    means = np.sin(np.arange(count) * np.pi / 20) * (np.arange(count) < 40)
    lands = LinearConstraint(effects, *[[1, 1, 0, 0]] * 2)
    cost = lambda u: (np.sum((u - means) ** 2), 2 * (u - means))
    options = {"bounds": [(-2, 2)] * count, "constraints": lands, "tol": 1e-14}
    least = minimize(cost, means, jac=True, method="SLSQP", **options).x
    assert count == 40 and landing.inputs.max() == 2
    assert_allclose(landing.inputs[:, 0], least, atol=1e-6)


@slow
def test_sampled_ends_at_the_first_sample_that_can():
    # From rest to rest under |u| <= 1, N holds of 0.25 s cover floor(N² / 4) / 16.
    there = sta.InputTable(sta.Transfer(mass(), 0, 1.9, sta.Limits(1)), [0, 1], [0])
    table = sta.sampled(there, 0.25)
    assert_array_equal(table.times, np.arange(13) * 0.25)
    assert np.abs(table.inputs).max() <= 1
    assert_allclose(np.ravel(table.reference(3.0)[:2]), [1.9, 0], atol=1e-7)


@slow
def test_lqg_has_python_controls_gains_and_settles(landing):
    lqg = sta.LQG(landing, 1.0, 0.1, dt=0.1, measure=[0], **NOISES)
    step = control.c2d(control.ss(A, B, np.eye(4)[:1], 0), 0.1)
    assert_allclose(lqg.gains[0], control.dlqr(step, np.eye(4), 0.1)[0], rtol=1e-6)
    assert_allclose(
        lqg.filter_gains[-1],
        control.dlqe(step.A, step.B, step.C, 0.05**2, 1e-6)[0],
        rtol=1e-6,
    )
    errors = sta.Ensemble(sta.Gaussian(0.05), sta.Gaussian(0.05), size=64)
    plain, tracked = (
        sta.sweep(x, errors, settle=20.0).state_error for x in (landing, lqg)
    )
    assert tracked.mean() < 0.01 * plain.mean()


@slow
def test_lqg_knows_its_drive_and_cancels_a_constant_force():
    system = sta.systems.two_masses(B=0.5).replace(drive=sta.Drive(0.15, 0.13))
    table = pushed(system)
    lqg = sta.LQG(table, 1.0, 0.1, dt=0.1, measure=[0], integral=True, **NOISES)
    assert lqg.filter_gains.shape == (42, 8, 1)
    # Its model's answer to one correction is the plant's.
    (a, b), x = (np.asarray(x[0]) for x in lqg._steps()), np.zeros(8)
    for k in range(6):
        x = a @ x + b[:, 0] * (k == 0)
    pulse = sta.InputTable(table.transfer, [0, 0.1, 0.47], [1, 0])
    rate = lambda t, q, v, w: (A @ np.r_[q, v] + B @ w)[2:] - 0.5 * v
    assert_allclose(x[:5], np.concatenate(replayed(pulse, rate, 0.15, 0.13)), atol=1e-9)
    steady = sta.Ensemble(input_noise=np.array([[0.3]]))
    assert sta.sweep(lqg, steady, settle=60.0).state_error[0] < 1e-6


@slow
@pytest.mark.parametrize("kind", ["PID", "LQR", "LQG"])
def test_the_manuals_loop_reproduces_a_run(kind, landing, tmp_path):
    feedback = {
        "PID": lambda: sta.PID(
            landing, 6, 2, 3, 0.1, True, anti_windup=True, measure=0
        ),
        "LQR": lambda: sta.LQR(landing, 10.0, 0.1, dt=0.1),
        "LQG": lambda: sta.LQG(landing, 1.0, 0.1, dt=0.1, measure=[0], **NOISES),
    }[kind]()
    sta.export(tmp_path / "table.csv", feedback)
    (code,) = (x for x in blocks(ROOT / "docs/machines.md") if "def controller" in x)
    loop = run(["import numpy as np", code.split("\nrun = ")[0]])["controller"](
        tmp_path / "table.csv"
    )
    step, x, _ = (
        control.c2d(control.ss(A, B, np.eye(4), 0), 0.1),
        np.array([0.5, -0.2, 0, 0]),
        next(loop),
    )
    commands = []
    for _ in range(60):
        commands.append(loop.send(x))
        x = step.A @ x + step.B @ commands[-1]
    found = sta.simulate(feedback, position_error=[0.5, -0.2], settle=2.0)
    assert_allclose(np.r_[found.final_position, found.final_velocity], x, atol=1e-7)
    assert np.abs(commands).max() == 2


def test_a_feed_forward_that_is_not_held_has_its_polynomial(tmp_path):
    move = sta.shortcut(sta.Transfer(mass(), 0, 1), 1.0)
    sta.export(tmp_path / "lqr.mat", sta.LQR(move, 1.0, 1.0, dt=0.25))
    table = loadmat(tmp_path / "lqr.mat")
    terms = np.hstack([table["u"], table["f"][..., 0]])
    found = np.polynomial.legendre.legval(0.6, terms.T)
    assert_allclose(found, move.input(np.arange(5) * 0.25 + 0.2)[:, 0], atol=1e-12)


def test_labels_stay_text(tmp_path):
    system = mass(coordinate_labels=['θ, "left" [rad]'], input_labels=["=1+2"])
    sta.export(
        tmp_path / "move.csv",
        sta.shortcut(sta.Transfer(system, 0, 1), 1.0),
        labels=True,
    )
    with open(tmp_path / "move.csv", encoding="utf-8-sig", newline="") as file:
        header = next(csv.reader(file))
    assert header[:4] == ["t", "'=1+2", 'θ, "left" [rad]', 'dθ, "left"/dt [rad/s]']


@slow
def test_moves_are_joined_and_saved(tmp_path):
    system = sta.systems.pendulum().replace(drive=sta.Drive(0.1, 0.07))
    there, back = (
        sta.shortcut(sta.Transfer(system, *x), 1.5) for x in ((0, 1), (1, -0.5))
    )
    sta.save(tmp_path / "both.sta", sta.concatenate([there, back]))
    both = sta.load(tmp_path / "both.sta")
    found = sta.simulate(both)
    assert both.duration == 3 and not len(both.breakpoints) and found.state_error < 1e-6
    assert_allclose(both.reference(found.times)[0], found.position, atol=1e-6)
    assert_allclose(both.input(2.0), back.input(0.5))
    with pytest.raises(ValueError, match="drive's `delay` gives 0,"):
        sta.load(tmp_path / "both.sta", system=system.replace(drive=sta.Drive(0.1)))
    with pytest.raises(ValueError, match="do not join"):
        sta.concatenate([there, there])
    with pytest.raises(TypeError, match="feedback would be lost"):
        sta.concatenate([there, sta.PID(back)])


@slow
def test_files_know_a_schedule_and_a_ramp(tmp_path):
    moves = [
        sta.shortcut(sta.Transfer(windy(), 0, 1), 2.0),
        sta.LQG(
            sta.shortcut(
                sta.Transfer(
                    slider(0.3, drive=sta.Drive(0.2, 0.1)), 0, -1, sta.Limits(1)
                )
            ),
            1,
            1,
            dt=0.1,
            measure=0,
            **NOISES,
        ),
    ]
    for move in moves[::-1]:
        sta.save(tmp_path / "move.sta", move)
        loaded = sta.load(tmp_path / "move.sta", system=move.transfer.system)
        assert_array_equal(*(x.input(np.linspace(0, 5, 99)) for x in (loaded, move)))
    other = windy().replace(schedule=lambda t, p: {"wind": 0.5 * jnp.sin(3 * t)})
    with pytest.raises(ValueError, match="`schedule` at t"):
        sta.load(tmp_path / "move.sta", system=other)
    with pytest.raises(ValueError, match="a later start is another problem"):
        sta.concatenate([moves[0]] * 2)


@slow
@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"measure": [2]}, ValueError, "from 0 to 1"),
        ({"measure": [0.5]}, TypeError, "by their numbers"),
        ({"measurement_std": 0}, ValueError, "`measurement_std` must be positive"),
        ({"measure": [1]}, sta.DesignError, "cannot be estimated from"),
    ],
)
def test_what_lqg_refuses(options, error, words):
    still = sta.InputTable(
        sta.Transfer(sta.systems.crane(), [0, 0], [0, 0]), [0, 4], [0]
    )
    with pytest.raises(error, match=re.escape(words)):
        sta.LQG(still, 1, 1, dt=0.1, **{"measure": [0], **NOISES, **options})
