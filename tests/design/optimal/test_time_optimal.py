import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import jaxsta as sta
from benchmarks.cases import problems
from tests import paper


def arm(target=paper.TARGET, floor=-np.inf, max_input=paper.LIMIT):
    """One structure for every problem on the arm, so that they compile once."""
    return paper.move(target, min_position=[floor, -np.inf], max_input=max_input)


def pendulum(target, force, speed=np.inf, weakest=None, **params):
    limits = sta.Limits(
        force, -force if weakest is None else weakest, max_velocity=speed
    )
    return sta.Transfer(
        sta.systems.pendulum(**{"g": 0, "B": 0, **params}), 0, target, limits
    )


@pytest.fixture(scope="module")
def fastest():
    return sta.time_optimal(arm())


def test_the_papers_problem(fastest):
    assert_allclose(fastest.duration, 1.570116, atol=1e-6)
    assert_allclose(fastest.switch_times, [0.068087, 1.472811, 1.495986], atol=1e-6)
    assert_array_equal(
        fastest.inputs / paper.LIMIT, [[-1, 1], [1, 1], [-1, 1], [-1, -1]]
    )
    state = paper.initial()
    for a, b, u in zip(fastest.times, fastest.times[1:], np.asarray(fastest.inputs)):
        assert_allclose(np.concatenate(fastest.reference(a)[:2]), state, atol=1e-8)
        state = paper.advance(state, float(a), float(b), lambda t, u=u: u)
    assert_allclose(state, [*paper.TARGET, 0, 0], atol=1e-8)
    assert_allclose(
        100 * sta.sweep(fastest, paper.grid()).mean_energy_error, 0.7130, atol=2e-4
    )


def test_the_certificate_has_the_papers_switching_functions(fastest):
    found = fastest.certificate
    assert found.obeys_pontryagin and found.miss < 1e-8 and "local" in found.verdict
    r = fastest.reference(found.times)[0][:, 1]
    assert_allclose(
        found.switching_functions,
        found.costates[:, 2:] / np.c_[20 * r**2, 20 + 0 * r],
        atol=1e-12,
    )
    assert_allclose(found.hamiltonian, 0, atol=1e-4)
    for axis, unit in zip(sta.plot.switching_functions(fastest), ["1/(N m)", "1/N"]):
        (twin,) = set(axis.get_shared_x_axes().get_siblings(axis)) - {axis}
        assert twin.get_ylabel().endswith(f"[{unit}]")


def test_with_a_floor():
    result = sta.time_optimal(arm(floor=0))
    assert_allclose(result.duration, 1.746987, atol=1e-4)
    assert_allclose(
        result.switch_times, [0.112334, 0.213791, 1.655237, 1.680707], atol=1e-4
    )
    assert (
        result.certificate.state_limit_active
        and "does not apply" in result.certificate.verdict
    )
    paper.assert_valid(result)
    assert_allclose(
        100 * sta.sweep(result, paper.grid()).mean_energy_error, 1.0177, atol=2e-3
    )


def test_against_casadi():
    problem = problems.random_problem(0)
    move = problem.move
    limits = sta.Limits(move["max_input"], min_position=[-np.inf, -np.inf])
    ours = sta.time_optimal(
        sta.Transfer(sta.systems.r_theta(), move["start"], move["target"], limits)
    )
    theirs = problem.peer().best_of(move, problem.rough_duration, 2).value
    assert 0.997 * theirs < ours.duration < theirs


@pytest.mark.slow
def test_a_guess(fastest, seventh, compilations):
    sta.time_optimal(arm(), guess=fastest)
    compilations.clear()
    for target in (
        [0.8, 3.9],
        [-0.5, 1.5],
    ):  # The switches of the guess fit only the first.
        warm, cold = (
            sta.time_optimal(arm(target), guess=fastest),
            sta.time_optimal(arm(target)),
        )
        assert_allclose(warm.duration, cold.duration, rtol=1e-8)
    assert compilations == []
    assert_allclose(
        sta.time_optimal(arm(), guess=seventh).duration, fastest.duration, rtol=1e-8
    )


@pytest.mark.slow
def test_batches_and_gradients(fastest):
    def times(x):
        result = sta.time_optimal(
            arm(x[:2], max_input=x[2:]), guess=fastest, throw=False
        )
        return jnp.stack([result.duration, result.switch_times[0]]), (
            result.duration,
            result.status,
        )

    points = np.array([[0.78, 3.95, 610, 150], [-0.5, 1.5, 600, 150]])
    jacobians, (durations, status) = jax.jit(jax.vmap(jax.jacrev(times, has_aux=True)))(
        points
    )
    assert_array_equal(status, [sta.Status.OK, sta.Status.GUESS_DOES_NOT_FIT])
    assert np.isnan(durations[1])
    steps = 1e-5 * np.diag(points[0])
    differences = [
        (times(points[0] + h)[0] - times(points[0] - h)[0]) / (2 * h.sum())
        for h in steps
    ]
    assert_allclose(jacobians[0], np.transpose(differences), rtol=1e-3)


@pytest.mark.parametrize(
    ("mass", "distance", "force"), [(2, 3, 4), (1e-6, 1e-3, 1e-3), (1e4, 50, 100)]
)
def test_the_double_integrator_at_any_scale(mass, distance, force):
    result = sta.time_optimal(pendulum(distance, force, m=mass))
    assert_allclose(result.duration, 2 * np.sqrt(mass * distance / force), rtol=1e-9)
    # H = 0 at the start gives p_v = -m / F there, and p_v falls linearly through 0.
    found = result.certificate
    assert_allclose(
        found.switching_functions[:, 0] * force,
        2 * found.times / result.duration - 1,
        atol=1e-5,
    )


def test_asymmetric_limits():
    result = sta.time_optimal(pendulum(3, 4, weakest=-1))
    assert_allclose(result.duration, np.sqrt(2 * 3 * (1 / 4 + 1)), rtol=1e-9)


@pytest.mark.parametrize("distance", [3, 300])
def test_riding_a_velocity_limit(distance):
    result = sta.time_optimal(pendulum(distance, 2, speed=1))
    assert_allclose(result.duration, distance + 0.5, rtol=1e-5)
    assert not result.certificate.bang_bang and "meshed" in result.certificate.verdict
    paper.assert_valid(result)


def test_the_weak_pendulum_swings_up():
    result = sta.time_optimal(pendulum(np.pi, 0.5, g=1, B=0.1))
    assert 9.45 < result.duration < 9.45196 and len(result.switch_times) == 3


@pytest.mark.slow
def test_a_swing_up_of_five_periods():
    result = sta.time_optimal(pendulum(np.pi, 0.12, g=1, B=0.01))
    assert result.certificate.obeys_pontryagin
    rate = lambda t, x, u: [x[1], u - 0.01 * x[1] - np.sin(x[0])]
    state, times = [0, 0], np.asarray(result.times)
    for span, (u,) in zip(zip(times, times[1:]), np.asarray(result.inputs)):
        run = solve_ivp(rate, span, state, "DOP853", args=(u,), rtol=1e-12, atol=1e-12)
        state = run.y[:, -1]
    assert_allclose(state, [np.pi, 0], atol=1e-6)


@pytest.mark.slow
def test_the_crane_has_one_input():
    result = sta.time_optimal(problems.NAMED["crane"].transfer())
    assert 2.9045 < result.duration < 2.90489 and len(result.switch_times) == 3
    paper.assert_valid(result)


@pytest.mark.parametrize(
    ("limits", "text"),
    [
        ({"max_input": None}, "finite limits"),
        ({"max_input": [600, np.inf]}, r"f \[N\]"),
        ({"max_input": [500, 150]}, "cannot hold"),
    ],
)
def test_refusals_name_their_cause(limits, text):
    with pytest.raises(sta.DesignError, match=text):
        sta.time_optimal(paper.move(**limits))


@pytest.mark.slow
def test_an_unreachable_target():
    # Too weak to lift it, and too slow to swing it.
    with pytest.raises(sta.DesignError, match="unreachable"):
        sta.time_optimal(pendulum(np.pi, 0.3, speed=0.1, g=1), starts=8)
