"""Noises with a spectrum, thermal starts and the bath, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.stats import kstest

import jaxsta as sta
from benchmarks.gpu.programs import as_if_on_gpus
from jaxsta.compiler._scalars import join
from jaxsta.simulation.ensembles._binding import bind_ensemble
from jaxsta.simulation.ensembles._holds import timed
from jaxsta.simulation.ensembles._members import MEMBER_AXIS
from tests.atom import DURATION, KT, MASS, OMEGA, assert_mean, quintic, response

pytestmark = pytest.mark.slow

SIZE, DENSITY = 20_000, 3e-23
WHITE_HEATING = MASS * OMEGA**4 * DENSITY * DURATION / 2
PEAK = sta.MeasuredNoise(
    [0, 8e4, 1.03e5, 1.1e5, 3e5], 1e-24 * np.array([9, 1, 60, 1, 1])
)


def sweep(protocol=None, size=SIZE, **errors):
    return sta.sweep(protocol or quintic(), sta.Ensemble(size=size, **errors))


def integral(response, noise):
    f = np.linspace(*noise.frequencies[np.array([0, -1])], 1201)
    return np.trapezoid(
        np.ravel(response(f)) * np.interp(f, noise.frequencies, noise.density), f
    )


def test_white_noise_heats_alike_at_the_default_hold_and_at_half():
    noise = sta.WhiteNoise(DENSITY)
    assert_mean(sweep(input_noise=noise), WHITE_HEATING)
    usual = sweep(size=400_000, input_noise=noise)
    finer = sweep(size=400_000, input_noise=noise, noise_hold=usual.noise_hold / 2)
    assert usual.mean_excitation / finer.mean_excitation == pytest.approx(1, abs=0.01)
    text = repr(usual)
    assert "noise hold" in text and "excitation" in text and "energy error" not in text


@pytest.mark.parametrize(("distance", "density"), [(1e-16, DENSITY), (1e-5, 1e10)])
def test_a_noise_that_moves_members_far_more_than_the_move_does(distance, density):
    move = sta.Transfer(quintic().transfer.system, 0, distance)
    result = sweep(sta.shortcut(move, DURATION), input_noise=sta.WhiteNoise(density))
    assert_mean(result, WHITE_HEATING * density / DENSITY)


@pytest.mark.parametrize("time", [1e-10, 3e-7, 2e-6, 1.0])
def test_coloured_noise_of_any_correlation_time(time):
    duration = 1.04 * DURATION  # In whole periods, a slow noise would not heat at all.
    integrand = lambda s: (duration - s) * np.exp(-s / time)
    reach = min(duration, 40 * time)
    area = quad(integrand, 0, reach, weight="cos", wvar=OMEGA, epsabs=0)[0]
    result = sweep(quintic(duration), input_noise=sta.ColoredNoise(1e-8, time))
    assert_mean(result, MASS * OMEGA**4 * 1e-16 * area)


@pytest.mark.parametrize(
    "noise",
    [PEAK, sta.MeasuredNoise(1.0337e5 + np.arange(5), [0, 1e-19, 1e-19, 0, 0])],
    ids=["a peak", "a line far narrower than the move resolves"],
)
def test_a_measured_spectrum(noise):
    assert_mean(sweep(input_noise=noise), integral(response, noise))


def test_the_default_hold_follows_a_spectrum_only_where_it_heats():
    holds = lambda f: (
        bind_ensemble(
            quintic(),
            sta.Ensemble(input_noise=sta.MeasuredNoise(f, [1e-24] * 2), size=1),
        )[1].count
    )
    assert holds([0, 1e9]) < 2000 and holds([3e6, 3.1e6]) > 20 * 3.1e6 * DURATION


def test_a_thermal_start_and_noise_on_the_frequency():
    noisy = lambda x: {
        "thermal_energy": KT,
        "params_noise": {"omega": sta.WhiteNoise(x)},
    }
    assert_mean(sweep(**noisy(0)), KT)
    assert_mean(sweep(quintic(6e-4), **noisy(500)), KT * np.exp(2 * 500 * 6e-4))


@pytest.mark.parametrize("rate", [2e5, 3e6])
def test_a_bath_brings_any_start_to_its_temperature(rate):
    hot = {"position_error": sta.Gaussian(3e-7), "thermal_energy": KT, "bath": True}
    assert_mean(sweep(quintic(damping=MASS * rate), **hot), KT)


def test_equipartition_with_coupled_masses_and_one_damper_between_them():
    """The masses, springs and damper are all coupled, and each member has its own weight."""
    mass, spring = np.array([[2, 0.7], [0.7, 1]]), np.array([[3, -1], [-1, 4.0]])
    system = sta.System(
        lambda q, v, p: (v @ mass @ v - q @ spring @ q) / 2 - p["weight"] * q[0],
        lambda q, v, p: (1 + q[1] ** 2) * (v[0] - 2 * v[1]) ** 2 / 8,
        params={"weight": 0.0},
    )
    errors = {"params": {"weight": np.full(8000, 0.5)}, "thermal_energy": 0.1}
    for duration in (1e-9, 30.0):
        still = sta.shortcut(sta.Transfer(system, [0, 0], [0, 0]), duration)
        result = sta.sweep(still, sta.Ensemble(**errors, bath=True), tol=1e-3)
        q, v = np.asarray(result.final_position), np.asarray(result.final_velocity)
        assert_allclose(spring @ q.mean(axis=0), [-0.5, 0], atol=0.03)
        assert_allclose(np.cov(q.T) @ spring / 0.1, np.eye(2), atol=0.06)
        assert_allclose(np.cov(v.T) @ mass / 0.1, np.eye(2), atol=0.06)


def draws(noise, holds, members=4000):
    """Of two channels, for holds of 1."""
    free = sta.System(lambda q, v, p: v @ v / 2)
    protocol = sta.shortcut(sta.Transfer(free, [0, 0], [1, 1]), float(holds))
    errors = sta.Ensemble(input_noise=noise, noise_hold=1, size=members)

    def values(member):
        signal = member.signal("input_noise", (2,), False)
        kept, first = join(signal.memory) or (0, jnp.zeros(2))
        step = lambda x, i: (kept * x + join(signal.draw(None, i, True)[1]),) * 2
        return jax.lax.scan(step, first, jnp.arange(holds))[1]

    every = timed(*bind_ensemble(protocol, errors), protocol).take(range(members))
    return np.asarray(jax.jit(jax.vmap(values, (MEMBER_AXIS,)))(every))


def measured_correlation(lag):
    density = lambda f: np.interp(f, [0.01, 0.1, 0.12, 0.3], [5, 1, 20, 0])
    f = np.linspace(0.01, 0.3, 20_001)
    return np.trapezoid(density(f) * np.cos(2 * np.pi * f * lag), f)


@pytest.mark.parametrize(
    ("noise", "correlation"),
    [
        (sta.WhiteNoise([1, 4]), lambda lag: 1.0 * (lag == 0)),
        (sta.ColoredNoise([1, 2], 7.0), lambda lag: np.exp(-lag / 7)),
        (
            sta.MeasuredNoise([0.01, 0.1, 0.12, 0.3], np.outer([5, 1, 20, 0], [1, 4])),
            measured_correlation,
        ),
    ],
    ids=["white", "coloured", "measured"],
)
def test_the_draws_have_the_spectrum_that_was_asked_for(noise, correlation):
    found = draws(noise, 256) / np.sqrt(correlation(0) * np.array([1, 4]))
    for lag in (0, 1, 2, 5, 20, 200):
        products = found[:, lag:] * found[:, : 256 - lag]
        expected = correlation(lag) / correlation(0)
        assert_allclose(products.mean(axis=(0, 1)), expected, atol=0.02)
    assert abs(np.mean(found[..., 0] * found[..., 1])) < 0.01
    for hold in (0, 1, 255):  # Stationary from the start.
        assert kstest(found[:, hold].ravel(), "norm").pvalue > 1e-3


def test_a_member_is_the_same_alone_in_any_chunk_and_on_a_gpu():
    """With every kind of noise at once."""
    swing = sta.shortcut(sta.Transfer(sta.systems.pendulum(), 0, 1), 2.0)
    errors = lambda size: sta.Ensemble(
        input_noise=sta.ColoredNoise(0.1, 0.3),
        params_noise={
            "g": sta.MeasuredNoise([0, 3], [0.01, 0]),
            "B": sta.Uniform(0.01),
        },
        thermal_energy=1e-3,
        bath=True,
        size=size,
        key=5,
    )
    result = sta.sweep(swing, errors(50))
    run = sta.simulate(swing, ensemble=errors(10**6), member=41, times=7)
    assert run.noise_hold == result.noise_hold == 2e-3
    assert_allclose(run.final_velocity, result.final_velocity[41], atol=1e-6)
    with as_if_on_gpus(1):
        other = sta.sweep(swing, errors(43), chunk_size=15)
    assert_allclose(other.excitation, result.excitation[:43], rtol=1e-9)


class Restless(sta.AbstractFeedback):
    """It changes nothing, but cuts each member's steps at a time of its own."""

    protocol: sta.AbstractProtocol

    def sample_times(self):
        return jnp.array([DURATION / 3])

    def initial_state(self):
        return jnp.zeros(1)

    def update(self, state, t, q, v):
        return DURATION * (0.7 + 0.2 * jnp.sin(1e9 * q))

    def switches(self, state):
        return state


def test_a_noise_keeps_its_memory_across_a_members_own_switch():
    errors = {"input_noise": sta.ColoredNoise(1e-8, 2e-6), "size": 20}
    cut, whole = sweep(Restless(quintic()), **errors), sweep(**errors)
    assert_allclose(cut.excitation, whole.excitation, rtol=1e-3)


def test_independent_draws_keep_their_own_holds_beside_a_finer_noise():
    pushes, long = {"input_noise": sta.Gaussian(1e-9), "size": 3}, quintic(6e-4)
    alone = sweep(long, **pushes)
    both = sweep(long, **pushes, params_noise={"omega": sta.WhiteNoise(0)})
    assert both.noise_hold < alone.noise_hold / 2
    assert_allclose(both.excitation, alone.excitation, rtol=1e-3)


def test_gradients_go_through_the_noise_and_the_temperature():
    def heating(x, steps=None):
        noise = sta.ColoredNoise(1e-8 * x[0], 4e-6 * x[1])
        errors = sta.Ensemble(input_noise=noise, thermal_energy=KT * x[2], size=8)
        return sta.sweep(quintic(), errors, steps=steps).mean_excitation / KT

    value, slopes = jax.jit(jax.value_and_grad(heating))(np.ones(3))
    assert_allclose(value, heating(np.ones(3)), rtol=1e-4)
    changes = [heating(1 + x) - heating(1 - x) for x in 1e-4 * np.eye(3)]
    assert_allclose(slopes, np.array(changes) / 2e-4, rtol=1e-3)


def test_the_response_to_noise_on_the_centre():
    found, f = sta.sensitivity(quintic()), np.linspace(0, 5e5, 301)
    assert found.noise_response(f).shape == (301, 1)
    assert_allclose(
        found.noise_response(f)[:, 0], response(f), 1e-3, 1e-6 * response(1e5)
    )
    assert_mean(sweep(input_noise=PEAK), integral(found.noise_response, PEAK))
    (axis,) = sta.plot.noise_response(found)
    x, y = axis.lines[0].get_data()
    assert x[y.argmax()] == pytest.approx(1e5, rel=0.01) and axis.get_yscale() == "log"
    assert axis.get_ylabel() == "response to noise on x₀\n[energy / m²]"


def test_the_response_to_the_frequency_takes_in_the_energy_already_there():
    """A kick, which then swings in a still trap: white noise adds 2 S T of its energy."""
    trap = sta.systems.moving_trap(MASS, OMEGA)
    kicked = sta.InputTable(sta.Transfer(trap, 1e-7, 0), [0, 5 * DURATION], [0])
    f = np.linspace(0, 1e6, 2001)
    found = sta.sensitivity(kicked).noise_response(f, "omega")
    energy = MASS * OMEGA**2 * 1e-14 / 2
    assert_allclose(np.trapezoid(2 * found, f), 2 * 5 * DURATION * energy, rtol=0.01)
    assert f[found.argmax()] == pytest.approx(2e5, rel=0.01)


def test_ensembles_and_results_save_and_resume(tmp_path):
    noises = {"omega": sta.WhiteNoise(1), "B": sta.ColoredNoise(0, 1)}
    errors = sta.Ensemble(
        input_noise=PEAK, params_noise=noises, thermal_energy=KT, bath=True, size=3
    )
    result, found = sweep(size=70, input_noise=PEAK), sta.sensitivity(quintic())
    for each in (errors, result, result.summary(), found):
        sta.save(tmp_path / "file", each)
        jax.tree.map(assert_array_equal, again := sta.load(tmp_path / "file"), each)
    assert again.noise_response(1e5) == found.noise_response(1e5)
    resume = lambda x: sta.sweep(quintic(), x, checkpoint=tmp_path / "folder")
    for _ in range(2):
        assert_array_equal(resume(result.ensemble).excitation, result.excitation)
    louder = sta.MeasuredNoise(PEAK.frequencies, (1 + 1e-9) * PEAK.density)
    with pytest.raises(ValueError, match="different problem"):
        resume(sta.Ensemble(input_noise=louder, size=70))


def still(system, q):
    return sta.shortcut(sta.Transfer(system, q, q), 1.0)


WHITE, PENDULUM = sta.WhiteNoise(1), sta.systems.pendulum()
DRY = sta.System(lambda q, v, p: v @ v - q @ q, lambda q, v, p: jnp.abs(v[0]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sta.WhiteNoise(-1), "`density` must be zero or positive"),
        (lambda: sta.ColoredNoise(1, 0), "`correlation_time` must be positive"),
        (lambda: sta.MeasuredNoise([1, 2], [1, -1]), "`density` must be zero or"),
        (lambda: sta.MeasuredNoise([1, 3, 2], [1, 1, 1]), "2 follows 3.*Sort"),
        (lambda: sta.MeasuredNoise([1, 2], [1, 1, 1]), "`density` must have 2 rows"),
        (lambda: sweep(thermal_energy=-1), "`thermal_energy` must be zero or"),
        (lambda: sweep(bath=True), "`bath` needs a temperature"),
        (lambda: sweep(position_error=WHITE), "serves only as `input_noise`"),
        (lambda: sweep(params_noise={"omega": 1.0}), "`params_noise` must be a dict"),
        (lambda: sweep(params_noise={"w": WHITE}), "'w', which is not.*'omega'"),
        (lambda: sweep(params_noise={"m": WHITE}), "'m'.*mass matrix"),
        (lambda: sweep(input_noise=sta.WhiteNoise([1, 1])), r"shape \(1,\)"),
        (
            lambda: sweep(quintic(10.0), input_noise=WHITE),
            "default `noise_hold`.*limit",
        ),
        (lambda: sweep(still(PENDULUM, np.pi), thermal_energy=1), "needs a well"),
        (lambda: sweep(still(PENDULUM, np.pi / 2), thermal_energy=1), "needs a well"),
        (lambda: sweep(still(DRY, 0), thermal_energy=1, bath=True), "quadratic"),
        (lambda: sta.sensitivity(quintic()).noise_response(1, "w"), "`source` names"),
        (lambda: sta.sensitivity(quintic()).noise_response(-1), "`frequencies` must"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
