import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsta as sta
from tests import paper
from tests.paper import final_states


def test_the_papers_grid_and_corner(seventh):
    for points, mre in ((11, 3.660), (21, 3.502), (101, 3.37088)):
        assert_allclose(
            100 * sta.sweep(seventh, paper.grid(points)).mean_energy_error,
            mre,
            atol=6e-4,
        )
    run = sta.simulate(seventh, position_error=paper.CORNER)
    assert_allclose(
        final_states(run),
        [0.9112475356, 3.8522942554, 0.1621237228, -0.1826462294],
        atol=1e-6,
    )
    assert_allclose(100 * run.energy_error, 8.39774, atol=1e-4)
    middle = paper.advance(
        paper.initial(paper.CORNER), 0, float(run.times[200]), paper.nominal
    )
    assert_allclose(np.r_[run.position[200], run.velocity[200]], middle, atol=1e-6)
    assert_allclose(run.input, seventh.input(run.times), atol=1e-9)
    assert_array_equal(run.position[-1], run.final_position)


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-9])
def test_the_tolerance_holds_far_from_the_nominal_run(seventh, tol):
    generator = np.random.default_rng(0)
    position, velocity = generator.uniform(-0.1, 0.1, (2, 12, 2))
    masses = generator.uniform(16, 22, 12)
    result = sta.sweep(
        seventh, sta.Ensemble(position, velocity, {"m": masses}), tol=tol
    )
    exact = np.array(
        [
            paper.advance(paper.initial(q, v), 0, 2.535, paper.nominal, m)
            for q, v, m in zip(position, velocity, masses)
        ]
    )
    assert result.ok.all()
    assert np.abs(final_states(result) - exact).max() < tol
    theta, r, omega, speed = exact.T
    energy = ((r * omega) ** 2 + speed**2) / 2 + 9.8 * r * np.sin(theta)
    assert_allclose(
        result.energy_error,
        np.abs(energy / (9.8 * 4 * np.sin(np.pi / 4)) - 1),
        atol=10 * tol,
    )


def test_a_diverging_member_is_flagged_and_leaves_the_others_alone(seventh):
    errors = np.array(
        [paper.CORNER, [0, -1], -paper.CORNER]
    )  # The second starts at r = 0.
    result = sta.sweep(seventh, sta.Ensemble(errors))
    assert_array_equal(result.ok, [True, False, True])
    assert_array_equal(
        final_states(result)[::2],
        final_states(sta.sweep(seventh, sta.Ensemble(errors[::2]))),
    )
    assert np.isnan(result.mean_energy_error) and np.isnan(
        result.summary().mean_energy_error
    )
    assert_allclose(result.summary().energy_error.mean, result.energy_error[::2].mean())
    assert "1 failed" in repr(result)


def test_held_noise_against_scipy(seventh):
    noise = np.random.default_rng(0).uniform(-30, 30, (1, 9, 2))
    ensemble = sta.Ensemble(input_noise=noise, noise_hold=0.3)
    state = paper.initial()
    for i, held in enumerate(noise[0]):
        state = paper.advance(
            state,
            0.3 * i,
            min(0.3 * (i + 1), 2.535),
            lambda t, held=held: paper.nominal(t) + held,
        )
    assert_allclose(final_states(sta.sweep(seventh, ensemble))[0], state, atol=1e-6)


def test_input_noise_of_the_paper_and_its_draws(seventh):
    noise = lambda size, key: sta.Ensemble(
        input_noise=sta.Gaussian([10, 10 / 3], clip=[30, 10]), size=size, key=key
    )
    result = sta.sweep(seventh, noise(4000, jax.random.key(3)))
    summary = result.summary().energy_error
    assert abs(100 * summary.mean - 1.324) < 3 * np.hypot(
        100 * summary.standard_error, 0.007
    )
    few = final_states(sta.sweep(seventh, noise(5, 3)))
    assert_array_equal(few, final_states(result)[:5])
    assert np.abs(final_states(sta.sweep(seventh, noise(5, 4))) - few).min() > 1e-6
    alone = sta.simulate(seventh, ensemble=noise(4000, 3), member=3999)
    assert_allclose(final_states(alone), final_states(result)[3999], atol=1e-6)


@pytest.fixture(scope="module")
def glide():
    """A free mass, whose final errors are known exactly from its initial ones."""
    return sta.shortcut(
        sta.Transfer(sta.System(lambda q, v, p: v @ v / 2), [0, 0], [1, 1]), 1
    )


def test_distributions_are_what_they_claim(glide):
    ensemble = sta.Ensemble(
        sta.Gaussian([1, 2], clip=[np.inf, 3]), sta.Uniform(4), size=50_000
    )
    result = sta.sweep(glide, ensemble)
    velocity = np.asarray(result.final_velocity)
    position = np.asarray(result.final_position) - 1 - velocity
    assert stats.kstest(position[:, 0], "norm").pvalue > 1e-3
    assert stats.kstest(velocity.ravel(), "uniform", (-4, 8)).pvalue > 1e-3
    assert_allclose(
        np.mean(np.abs(position[:, 1]) > 3 - 1e-9), 2 * stats.norm.sf(1.5), atol=0.005
    )
    assert_allclose(np.corrcoef(np.c_[position, velocity].T), np.eye(4), atol=0.02)
    assert np.isnan(result.energy_error).all() and "energy error" not in repr(result)


def test_summary_only_and_chunk_size_change_nothing(glide):
    ensemble = sta.Ensemble(
        sta.Gaussian([1, 2], clip=[np.inf, 3]), sta.Uniform(4), size=150_001
    )
    errors = np.asarray(sta.sweep(glide, ensemble).state_error)
    assert_allclose(
        sta.sweep(glide, ensemble, chunk_size=777).state_error, errors, rtol=1e-12
    )
    summary = sta.sweep(glide, ensemble, summary_only=True)
    found, shares = summary.state_error, [0, 0.01, 0.5, 0.99, 1]
    assert (summary.size, summary.num_failed, found.worst_member) == (
        150_001,
        0,
        errors.argmax(),
    )
    assert_allclose(
        [found.mean, found.standard_error],
        [errors.mean(), stats.sem(errors)],
        rtol=1e-10,
    )
    assert_allclose(
        found.quantile(shares),
        np.quantile(errors, shares, method="inverted_cdf"),
        rtol=5e-3,
    )


@pytest.mark.slow
def test_a_kink_in_the_dynamics_meets_the_tolerance():
    # Drag acts only while v > 0, so each member has a kink at a time of its own.
    system = sta.System(
        lambda q, v, p: v @ v / 2, lambda q, v, p: jnp.sum(jnp.maximum(v, 0) ** 2) / 2
    )
    push = sta.InputTable(sta.Transfer(system, 0, 1), [0, 2], [-1])
    speeds = np.linspace(0.2, 3, 40)
    result = sta.sweep(push, sta.Ensemble(velocity_error=speeds))
    stop = np.log1p(speeds)
    assert result.ok.all()
    assert_allclose(
        final_states(result),
        np.c_[speeds - stop - (2 - stop) ** 2 / 2, stop - 2],
        atol=1e-6,
        rtol=0,
    )


def test_new_values_do_not_recompile(seventh, compilations):
    sta.sweep(seventh, paper.grid(5))
    compilations.clear()
    move = sta.Transfer(
        sta.systems.r_theta(m=15), [0, 1.2], [0.5, 3], sta.Limits([700, 200])
    )
    sta.sweep(sta.shortcut(move, 4.2, shape=sta.shapes.seventh), paper.grid(60))
    assert compilations == []


@pytest.mark.slow
def test_float32():
    exact = final_states(
        sta.sweep(
            sta.shortcut(paper.move(), 2.535, shape=sta.shapes.seventh), paper.grid(21)
        )
    )
    with jax.enable_x64(False):
        protocol = sta.shortcut(paper.move(), 2.535, shape=sta.shapes.seventh)
        result = sta.sweep(protocol, paper.grid(21))
        assert result.final_position.dtype == np.float32 and result.ok.all()
        assert np.abs(final_states(result) - exact).max() < 1e-3
        with pytest.raises(ValueError, match="jax_enable_x64"):
            sta.sweep(protocol, paper.grid(21), tol=1e-6)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            sta.time_optimal(protocol.transfer)


@pytest.mark.slow
def test_an_input_table_is_held_or_interpolated(move):
    times, inputs = (
        [0, 0.2, 0.5, 0.6],
        np.array([[200, 0], [300, 50], [300, 50], [100, -20]]),
    )
    for kind, jumps in (("hold", [0.2]), ("linear", [])):
        table, state = sta.InputTable(move, times, inputs, kind), paper.initial()
        for a, b, u, next_u in zip(times, times[1:], inputs, inputs[1:]):
            slope = (next_u - u) / (b - a) * (kind == "linear")
            state = paper.advance(
                state, a, b, lambda t, a=a, u=u, slope=slope: u + slope * (t - a)
            )
        assert_allclose(
            final_states(sta.sweep(table, paper.grid(1)))[0], state, atol=1e-6
        )
        assert_allclose(np.concatenate(table.reference(0.6)[:2]), state, atol=1e-8)
        assert_allclose(table.breakpoints, jumps)


def test_sensitivity_predicts_the_error_map(seventh):
    found, small = sta.sensitivity(seventh), paper.grid(5).position_error / 100
    result = sta.sweep(seventh, sta.Ensemble(small), tol=1e-10)
    assert_allclose(
        found.predict_energy_error(small),
        result.energy_error,
        atol=1e-3 * result.energy_error.max(),
    )
    end = lambda x, m=20.0: paper.advance(
        paper.initial() + x, 0, 2.535, paper.nominal, m
    )
    jacobian = np.array([(end(x) - end(-x)) / 2e-6 for x in 1e-6 * np.eye(4)]).T
    assert_allclose(found.initial_state, jacobian, atol=1e-4)
    assert_allclose(
        found.params["m"], (end(0, 20 + 1e-5) - end(0, 20 - 1e-5)) / 2e-5, atol=1e-5
    )
    assert_allclose(
        np.linalg.norm(jacobian @ found.directions[0]),
        np.linalg.norm(jacobian, 2),
        rtol=1e-6,
    )


def test_grid():
    assert_array_equal(
        sta.grid([0, -1], [1, 1], [2, 3]),
        [[0, -1], [0, 0], [0, 1], [1, -1], [1, 0], [1, 1]],
    )
    assert_array_equal(paper.grid(101).position_error[5100], [0, 0])


NOISE = sta.Uniform(1)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda p: sta.grid([0, 0], [1, 1], 10**6), "memory limit"),
        (
            lambda p: sta.sweep(
                p, sta.Ensemble(input_noise=NOISE, noise_hold=1e-12, size=1)
            ),
            "`noise_hold`.*limit",
        ),
        (lambda p: sta.sweep(p, sta.Ensemble(NOISE, size=4e9)), "summary_only"),
        (lambda p: sta.Ensemble(NOISE, size=1e12), "`size`.*limit"),
        (lambda p: sta.PID(p, dt=1e-12), "`dt`.*limit"),
        (lambda p: sta.Ensemble(NOISE), "`size` is needed"),
        (lambda p: sta.Ensemble(np.zeros((3, 2)), np.zeros((4, 2))), "differ"),
        (lambda p: sta.Ensemble([[np.nan, 0]]), "`position_error`.*NaN"),
        (lambda p: sta.Gaussian(-1), "`std`"),
        (lambda p: sta.sweep(p, sta.Ensemble([0.1, 0.2])), r"\(members, 2\)"),
        (
            lambda p: sta.sweep(p, sta.Ensemble(sta.Uniform([1, 2, 3]), size=2)),
            "widths",
        ),
        (lambda p: sta.sweep(p, sta.Ensemble(params={"mass": [1]})), "mass.*lacks"),
        (lambda p: sta.sweep(p, paper.grid(2), tol=0), "`tol`"),
        (lambda p: sta.simulate(p, ensemble=paper.grid(2), member=4), "`member`"),
        (lambda p: sta.simulate(p, times=[0, 9]), "`times`"),
        (
            lambda p: sta.InputTable(p.transfer, [0, 1], [[900, 0]]),
            "outside the limits",
        ),
        (lambda p: sta.InputTable(p.transfer, [0, 0], [[0, 0]]), "`times`"),
        (lambda p: sta.SingleShot(p, t_measure=3), "`t_measure`"),
        (lambda p: sta.SingleShot(p, c=[0, 1, 1, 1, 1]), "c1 > 0"),
    ],
)
def test_bad_input_names_its_cause(seventh, call, text):
    with pytest.raises(ValueError, match=text):
        call(seventh)
