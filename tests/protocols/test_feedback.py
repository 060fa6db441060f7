import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from tests import paper
from tests.paper import final_states

C = np.array([2.0, 1.5, 0.02, -1.0, 0.03])


def clip(u):
    return np.clip(u, -paper.LIMIT, paper.LIMIT)


def test_pid_figures_of_the_paper(seventh):
    result = sta.sweep(paper.pid(seventh), paper.grid())
    assert_allclose(
        final_states(result)[5100],
        [0.784464, 4.000487, -0.160524, -0.050926],
        atol=1.5e-6,
        rtol=0,
    )
    assert_allclose(100 * result.mean_energy_error, 1.2762, atol=2e-4)
    result = sta.sweep(paper.pid(seventh, feedforward=True), paper.grid())
    assert_allclose(100 * result.mean_energy_error, 0.0945, atol=2e-4)


def test_pid_with_everything_at_once_against_scipy(seventh):
    generator = np.random.default_rng(0)
    sensor, push = (
        generator.uniform(-0.02, 0.02, (26, 2)),
        generator.uniform(-20, 20, (17, 2)),
    )
    kp, ki, kd = np.array([[3000, 900], [4000, 2000], [300, 100]])
    pid = sta.PID(seventh, kp, ki, kd, 0.1, True, anti_windup=True)
    ensemble = sta.Ensemble(
        [[0.02, -0.1]], None, {"m": [21]}, push[None], 0.15, sensor[None]
    )
    state, integral, last, frozen = paper.initial([0.02, -0.1]), np.zeros(2), None, 0
    for k in range(51):  # Every 0.05 s, which divides both periods.
        t = 0.05 * k
        if k % 2 == 0:
            error = paper.reference(t)[0] - state[:2] - sensor[k // 2]
            rest = (
                paper.nominal(t)
                + kp * error
                + kd * (error - (error if last is None else last)) / 0.1
            )
            wanted = rest + ki * (integral + 0.1 * error)
            winding = (np.abs(wanted) > paper.LIMIT) & (wanted * error > 0)
            integral, last, frozen = (
                integral + 0.1 * error * ~winding,
                error,
                frozen + winding.sum(),
            )
        u = clip(rest + ki * integral) + push[k // 3]
        state = paper.advance(state, t, min(t + 0.05, 2.535), lambda t, u=u: u, 21)
    assert frozen > 0
    assert_allclose(final_states(sta.sweep(pid, ensemble))[0], state, atol=1e-6, rtol=0)


def single_shot_by_hand(error, t_measure, c):
    state = paper.advance(paper.initial(error), 0, t_measure, paper.nominal)
    q, v, _ = paper.reference(t_measure)
    eps, t1 = (
        (q - state[:2]) / (paper.TARGET - paper.START),
        np.abs((q - state[:2]) / v),
    )
    t2, held = t1 / c[0], paper.nominal(t_measure)
    stages = (
        held * (1 + c[1] * eps / (t1 + c[2])),
        held * (1 - c[3] * eps / (t2 + c[4])),
    )
    edges = np.unique(
        np.minimum(np.r_[t_measure, t_measure + t1, t_measure + t1 + t2, 2.535], 2.535)
    )
    for a, b in zip(edges, edges[1:]):
        since = (a + b) / 2 - t_measure
        law = lambda t, s=since: np.where(
            s < t1, stages[0], np.where(s < t1 + t2, stages[1], paper.nominal(t))
        )
        state = paper.advance(state, a, b, lambda t, law=law: clip(law(t)))
    return state


@pytest.mark.parametrize(
    ("t_measure", "c"),
    [(0.4, C), (0.4, C * [1, 300, 1, 300, 1]), (2.3, C)],
    ids=["plain", "clipped", "past the end"],
)
def test_single_shot_against_scipy(seventh, t_measure, c):
    ensemble = paper.grid(3)
    result = sta.sweep(sta.SingleShot(seventh, t_measure, c), ensemble)
    exact = [
        single_shot_by_hand(e, t_measure, c)
        for e in np.asarray(ensemble.position_error)
    ]
    assert result.ok.all()
    assert_allclose(final_states(result), exact, atol=1e-6, rtol=0)


def test_single_shot_with_no_velocity_or_no_travel(seventh):
    at_rest = sta.sweep(sta.SingleShot(seventh, 0, C), paper.grid(3))
    assert_allclose(
        final_states(at_rest),
        final_states(sta.sweep(seventh, paper.grid(3))),
        atol=1e-6,
    )
    radial = sta.shortcut(paper.move(target=[0, 2]), 3, shape=sta.shapes.seventh)
    assert sta.sweep(
        sta.SingleShot(radial, 0.5, C * [1, 1, 0, 1, 0]), paper.grid(3)
    ).ok.all()


def assert_gradient(function, x):
    both = jax.jit(jax.value_and_grad(function))
    x = np.asarray(x, float)
    differences = [
        (both(x + h)[0] - both(x - h)[0]) / (2 * h.sum()) for h in 1e-6 * np.diag(x)
    ]
    assert np.all(np.abs(differences) > 0)
    assert_allclose(both(x)[1], differences, rtol=2e-4, equal_nan=False)


@pytest.mark.slow
def test_gradients_in_c_the_duration_and_the_parameters(seventh):
    def loss(x):
        changed = lambda p: (p.duration, p.transfer.system.params["m"])
        protocol = sta.SingleShot(
            eqx.tree_at(changed, seventh, (x[0], x[1])), x[2], x[3:]
        )
        # An odd grid has a member with no error, where `abs` and `sqrt` have kinks.
        result = sta.sweep(protocol, paper.grid(3))
        return result.mean_energy_error + result.state_error.mean()

    assert_gradient(loss, [2.7, 19, 0.4, *C])


def test_gradients_in_the_gains(seventh):
    loss = lambda k: (
        sta.simulate(
            sta.PID(seventh, *k, dt=0.03, feedforward=True),
            position_error=paper.CORNER,
            times=2,
        ).state_error
    )
    assert_gradient(loss, [2000, 500, 300])


def test_gradients_in_switching_times_also_on_the_edge_of_a_hold():
    push = sta.Transfer(sta.systems.pendulum(g=0, B=0), 0, 1)
    silence = sta.Ensemble(input_noise=np.zeros((1, 4, 1)), noise_hold=0.5)

    def end(times):
        table = sta.InputTable(push, jnp.append(0.0, times), [1, -1])
        return sta.sweep(table, silence).final_position[0, 0]

    # x = t1 (2 T - t1) - T^2 / 2
    assert_allclose(
        jax.jit(jax.grad(end))(jnp.array([0.5, 1.75])), [2.5, -0.75], atol=1e-10
    )


@pytest.fixture(scope="module")
def smooth(seventh):
    return sta.SmoothShot(seventh)


@pytest.mark.slow
def test_smooth_shot_meets_its_targets(seventh, smooth):
    summary = sta.sweep(smooth, paper.grid()).summary()
    assert summary.mean_energy_error < 5e-4 and summary.state_error.rms < 0.004
    paper.assert_valid(smooth)
    informed = sta.SmoothShot(seventh, measurement_noise=sta.Gaussian(paper.REACH))
    noise = np.random.default_rng(0).normal(0, paper.REACH, (2, 200, 2))
    ensemble = sta.Ensemble(noise[0], measurement_noise=noise[1])
    trusting, wary = (
        sta.sweep(p, ensemble).summary().state_error.rms for p in (smooth, informed)
    )
    assert wary < 0.8 * trusting


@pytest.mark.slow
def test_the_tolerance_holds_on_a_clipped_correction(smooth):
    plain = eqx.tree_at(lambda p: p.tapered, smooth, jnp.array(False))
    errors = np.random.default_rng(0).uniform(-3, 3, (6, 2)) * paper.REACH
    result, clipped = sta.sweep(plain, sta.Ensemble(errors)), 0
    start, end = float(plain.t_measure), float(plain.t_end)
    for error, found in zip(errors, final_states(result)):
        state = paper.advance(paper.initial(error), 0, start, paper.nominal)
        weights = np.asarray(plain.gain) @ (paper.reference(start)[0] - state[:2])
        law = lambda t, w=weights: (
            paper.nominal(t)
            + np.sin(np.arange(1, 5) * np.pi * (t - start) / (end - start)) @ w
        )
        clipped += any(
            np.any(np.abs(law(t)) > paper.LIMIT) for t in np.linspace(start, end, 99)
        )
        state = paper.advance(
            state, start, end, lambda t, law=law: clip(law(t)), max_step=0.01
        )
        assert_allclose(
            found, paper.advance(state, end, 2.535, paper.nominal), atol=1e-6, rtol=0
        )
    assert result.ok.all() and clipped >= 2


def test_feedback_shares_the_nominal_protocol(seventh):
    pid = paper.pid(seventh)
    assert_array_equal(pid.input([0.5, 9]), seventh.input([0.5, 9]))
    assert pid.transfer is seventh.transfer
    with pytest.raises(TypeError, match="open-loop"):
        sta.SingleShot(pid)


def test_a_feedback_around_another_must_pass_its_state_on(seventh):
    class Bias(sta.AbstractFeedback):
        protocol: sta.AbstractProtocol

    class Forgetful(Bias):
        sample_times = lambda self: self.protocol.sample_times()
        initial_state = lambda self: self.protocol.initial_state()
        update = lambda self, *arguments: self.protocol.update(*arguments)

    class Relay(Forgetful):
        command = lambda self, *arguments: self.protocol.command(*arguments)

    pid = paper.pid(seventh)
    for nested in (
        Bias(pid),
        Forgetful(pid),
        Relay(Bias(pid)),
        Bias(sta.SingleShot(seventh)),
    ):
        with pytest.raises(ValueError, match="around a .* feedback would be lost"):
            sta.simulate(nested)
    ends = (sta.sweep(x, paper.grid(2)).final_position for x in (Relay(pid), pid))
    assert_allclose(*ends, atol=2e-6)
