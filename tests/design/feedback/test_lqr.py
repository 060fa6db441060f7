import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm, solve_discrete_are

import jaxsta as sta
from benchmarks.underactuated import swing_up
from tests import paper

S = sta.systems


def staying(system, q):
    return sta.InputTable(sta.Transfer(system, q, q), [0, 1], [[0.0]])


@pytest.fixture(scope="module")
def upright():
    return staying(S.cart_pole(), [0, 0])


def scipys_gain(a, b, q, r, dt):
    n, m = b.shape
    step = expm(dt * np.block([[a, b], [np.zeros((m, n + m))]]))
    a, b = step[:n, :n], step[:n, n:]
    cost = solve_discrete_are(a, b, q * dt, r * dt)
    return np.linalg.solve(r * dt + b.T @ cost @ b, b.T @ cost @ a)


@pytest.mark.parametrize("seed", range(5))
def test_the_holding_gain_is_scipys(upright, seed):
    inverse, generator = (
        np.linalg.inv([[1.2, 0.1], [0.1, 0.05]]),
        np.random.default_rng(seed),
    )
    a = np.block(
        [
            [np.zeros((2, 2)), np.eye(2)],
            [inverse @ np.diag([0, 0.981]), np.zeros((2, 2))],
        ]
    )
    b = np.r_[0, 0, inverse[:, 0]][:, None]
    root, r = generator.normal(size=(4, seed % 4 + 1)), 10 ** generator.uniform(-3, 3)
    lqr = sta.LQR(upright, root @ root.T, r, dt=0.03)
    wanted = scipys_gain(a, b, root @ root.T, np.array([[r]]), 0.03)
    assert lqr.gains.shape == (34, 1, 4)
    assert_allclose([lqr.holding_gain, *lqr.gains], [wanted] * 35, rtol=1e-8)


def test_a_mode_with_no_weight_is_still_stabilised(upright):
    for weight in (np.zeros((4, 4)), np.diag([1.0, 0, 0, 0])):
        assert sta.LQR(upright, weight, 1.0, dt=0.03).holding_gain[0, 1] < -1.2 * 9.81


def test_an_atom_in_si_units():
    omega = 6e5
    move = sta.shortcut(sta.Transfer(S.moving_trap(1.4e-25, omega), 0, 1e-5), 3e-5)
    lqr = sta.LQR(move, [1e12, 1e12 / omega**2], 1e12, dt=1e-7)
    wanted = scipys_gain(
        np.array([[0, 1], [-1, 0]]), np.eye(2)[:, 1:], np.eye(2), np.eye(1), 0.06
    )
    assert_allclose(lqr.gains[7] * np.array([[1, omega]]), wanted, rtol=1e-8)


@pytest.fixture(scope="module")
def lqr(seventh):
    return sta.LQR(seventh, [1e5, 1e5, 1e4, 1e4], 1.0, final_weight=1e6, dt=0.1)


def test_the_gains_along_a_move_against_differences_of_scipys_runs(lqr):
    cost, edges = 1e6 * np.eye(4), np.append(np.arange(26) * 0.1, paper.DURATION)
    for k in reversed(range(26)):
        first, length = (
            np.concatenate(paper.reference(edges[k])[:2]),
            edges[k + 1] - edges[k],
        )
        end = lambda x, k=k, first=first: paper.advance(
            first + x[:4], *edges[k : k + 2], lambda t: paper.nominal(t) + 1e3 * x[4:]
        )
        slopes = np.array([end(x) - end(-x) for x in 1e-5 * np.eye(6)]).T / 2e-5
        a, b = slopes[:, :4], slopes[:, 4:] / 1e3
        gain = np.linalg.solve(length * np.eye(2) + b.T @ cost @ b, b.T @ cost @ a)
        cost = length * np.diag([1e5, 1e5, 1e4, 1e4]) + a.T @ cost @ (a - b @ gain)
        assert_allclose(lqr.gains[k], gain, atol=1e-5 * np.abs(gain).max())


@pytest.mark.slow
def test_a_noisy_run_that_settles_against_scipy(lqr):
    """The correction is clipped, stops at the end of the move, and resumes at the next sample."""
    noise = np.random.default_rng(0).normal(0, 0.003, (2, 1, 36, 2))
    members = sta.Ensemble(
        np.array([[0.02, -0.05]]),
        measurement_noise=noise[0],
        velocity_measurement_noise=noise[1],
    )
    y, holding = (
        paper.initial([0.02, -0.05]),
        paper.forces(paper.TARGET, [0, 0], [0, 0]),
    )
    edges, clipped = (
        np.union1d(np.arange(36) * 0.1, [paper.DURATION, paper.DURATION + 1]),
        False,
    )
    for start, end in zip(edges, edges[1:]):
        k, late = round(start / 0.1), start >= paper.DURATION
        wanted = np.concatenate(paper.reference(min(start, paper.DURATION))[:2])
        gain = np.asarray(lqr.holding_gain if late else lqr.gains[k]) * (
            start != paper.DURATION
        )
        correction = gain @ (wanted - y - noise[:, 0, k].ravel())
        command = lambda t, late=late, x=correction: (
            (holding if late else paper.nominal(t)) + x
        )
        clipped |= np.any(np.abs(command(start)) > paper.LIMIT)
        y = paper.advance(
            y, start, end, lambda t, f=command: np.clip(f(t), -paper.LIMIT, paper.LIMIT)
        )
    assert clipped
    assert_allclose(
        paper.final_states(sta.sweep(lqr, members, settle=1.0))[0], y, atol=2e-6
    )
    with pytest.raises(
        ValueError, match="`measurement_noise` has 36 samples.*takes 46"
    ):
        sta.sweep(lqr, members, settle=2.0)


@pytest.mark.slow
def test_a_swing_up_is_caught():
    swing = sta.shortcut(swing_up(), 2.0)
    errors = sta.Ensemble(sta.Gaussian(0.02), size=500)

    def rms(protocol, **options):
        summary = sta.sweep(protocol, errors, **options).summary()
        assert summary.num_failed == 0
        return summary.state_error.rms

    assert rms(sta.LQR(swing, 1, 0.1, final_weight=1e6, dt=0.01)) < rms(swing) / 1000
    assert rms(sta.LQR(swing, 1, 0.1, dt=0.01), settle=10) < 1e-3


@pytest.mark.slow
def test_tuning_renews_the_gains_and_they_are_saved(tmp_path):
    move = sta.shortcut(sta.Transfer(S.pendulum(), 0, 1), 1.0)
    first = sta.LQR(move, [[2, 1], [1, 2]], 1.0, dt=0.1)
    errors = sta.Ensemble(
        sta.Gaussian(0.01), velocity_measurement_noise=sta.Gaussian(1e-3), size=16
    )
    result = sta.tune(
        first,
        errors,
        objective="state_error",
        starts=2,
        iterations=10,
        validation=errors,
    )
    assert result.validation.state_error.mean() < result.baseline.state_error.mean() / 2
    sta.save(tmp_path / "tuned.sta", result)
    tuned = sta.load(tmp_path / "tuned.sta").protocol
    weight = np.asarray(tuned.state_weight)
    assert_allclose(weight[0, 1] / np.sqrt(weight[0, 0] * weight[1, 1]), 0.5)
    assert_allclose(
        tuned.gains, sta.LQR(move, weight, tuned.input_weight, dt=0.1).gains, rtol=1e-9
    )
    assert_array_equal(tuned.gains, result.protocol.gains)


@pytest.mark.slow
def test_gradients_and_sensitivity(seventh):
    def end(weight, error):
        run = sta.simulate(
            sta.LQR(seventh, weight, 1.0, dt=0.1),
            position_error=[error, 0],
            times=2,
            tol=1e-9,
            steps=200,
        )
        return run.final_position[0]

    move = sta.Transfer(seventh.transfer.system, paper.START, paper.TARGET)
    seventh = sta.shortcut(move, paper.DURATION, shape=sta.shapes.seventh)
    assert_allclose(
        jax.grad(end)(1e4, 0.01),
        (end(1.001e4, 0.01) - end(0.999e4, 0.01)) / 20,
        rtol=1e-4,
    )
    found = sta.sensitivity(sta.LQR(seventh, 1e4, 1.0, dt=0.1)).initial_state[0, 0]
    assert_allclose(found, (end(1e4, 1e-4) - end(1e4, -1e-4)) / 2e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"state_weight": [1, 1]}, r"`state_weight` must be a scalar.*\(4, 4\)"),
        ({"input_weight": np.eye(4)}, r"`input_weight` must be a scalar.*\(1, 1\)"),
        ({"state_weight": [1, -1, 1, 1]}, "`state_weight` must be zero or positive"),
        ({"input_weight": 0}, "`input_weight` must be positive"),
        ({"input_weight": [[0]]}, "`input_weight` must be positive definite"),
        ({"final_weight": 2 - np.eye(4)}, "`final_weight` must be positive semi"),
        ({"final_weight": np.tri(4)}, "`final_weight` must be symmetric"),
        ({"state_weight": np.nan}, "`state_weight` must be finite"),
        ({"dt": 0}, "`dt` must be positive"),
    ],
)
def test_bad_weights(upright, weights, message):
    with pytest.raises(ValueError, match=message):
        sta.LQR(upright, **{"state_weight": 1, "input_weight": 1, "dt": 0.03} | weights)


def test_targets_that_cannot_be_stabilised(upright):
    with pytest.raises(sta.DesignError, match=r"cannot be stabilised.*\(0, 1\)"):
        sta.LQR(staying(S.two_masses(k=0), [0, 0]), 1, 1, dt=0.03)
    leaning = sta.InputTable(
        sta.Transfer(upright.transfer.system, [0, 0], [0, 1]), [0, 1], [[0.0]]
    )
    with pytest.raises(sta.DesignError, match="cannot hold the `target`"):
        sta.LQR(leaning, 1, 1, dt=0.03)
    half_a_period = np.pi / np.sqrt(2)
    with pytest.raises(sta.DesignError, match="in step with the samples"):
        sta.LQR(staying(S.two_masses(), [0, 0]), 1, 1, dt=half_a_period)


@pytest.mark.slow
@pytest.mark.parametrize("friction", [0.0, 0.02])
def test_a_conserved_momentum_may_stay_in_a_wheel_of_no_weight(friction):
    craft = sta.System(
        lambda q, v, p: v[0] ** 2 / 2 + 0.05 * (v[0] + v[1]) ** 2,
        lambda q, v, p: friction * v[1] ** 2 / 2,
        actuation=lambda q, u, p: jnp.array([0.0, u[0]]),
        num_inputs=1,
    )
    lqr = sta.LQR(staying(craft, [0, 0]), [1, 0, 1, 0], 0.01, dt=0.02)
    if not friction:  # The body is then a unit mass, which the input pushes backwards.
        body = np.eye(2, k=1), np.array([[0], [-1.0]]), np.eye(2), np.array([[0.01]])
        assert_allclose(lqr.holding_gain[:, ::2], scipys_gain(*body, 0.02), rtol=1e-7)
    run = sta.simulate(lqr, velocity_error=[0.01, 0], settle=15.0)
    assert_allclose(run.final_velocity, [0, 0.11], atol=1e-5)
    with pytest.raises(
        sta.DesignError, match="cannot be stabilised.*no `state_weight`"
    ):
        sta.LQR(lqr.protocol, 1, 1, dt=0.02)
