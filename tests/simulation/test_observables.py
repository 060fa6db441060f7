"""Observables, and the states at `times`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import simpson

import jaxsta as sta
from benchmarks.gpu.programs import as_if_on_gpus
from tests.waves import DURATION, WavesThatEnd, clipped_waves

slow = pytest.mark.slow
POSITION = sta.Peak(lambda q, v, u, p: q[0])
USUAL = {
    "peak": POSITION,
    "square": sta.Integral(lambda q, v, u, p: q[0] ** 2),
    "sizes": sta.Peak(lambda q, v, u, p: jnp.abs(jnp.append(q, v))),
    "energy": sta.Final(lambda q, v, u, p: p["m"] * v[0] ** 2 + p["k"] * q[0] ** 2),
}


def spring(duration=7.0, m=1.0, k=1.0, **options):
    system = sta.System(
        lambda q, v, p: (p["m"] * v @ v - p["k"] * q @ q) / 2,
        params={"m": m, "k": k},
        **options,
    )
    return sta.InputTable(sta.Transfer(system, 0, 0), [0, duration], [0])


def swings(size=200, length=1.0, rate=1.0):
    generator = np.random.default_rng(0)
    amplitude = length * generator.uniform(0.5, 1.5, size)
    phase = generator.uniform(0, 2 * np.pi, size)
    errors = sta.Ensemble(amplitude * np.cos(phase), -rate * amplitude * np.sin(phase))
    return errors, amplitude, phase


def assert_usual(result, amplitude, phase, duration=7.0, rate=1.0, k=1.0, rtol=1e-5):
    found, angle = result.observed, rate * duration
    assert np.all(result.ok)
    assert_allclose(found["peak"], amplitude, rtol=rtol)
    assert_allclose(found["sizes"], np.outer(amplitude, [1, rate]), rtol=rtol)
    square = angle / 2 + (np.sin(2 * (angle + phase)) - np.sin(2 * phase)) / 4
    assert_allclose(found["square"], amplitude**2 * square / rate, rtol=rtol)
    assert_allclose(found["energy"], k * amplitude**2, rtol=rtol)


def test_a_harmonic_oscillator():
    errors, *exact = swings()
    assert_usual(result := sta.sweep(spring(), errors, observe=USUAL), *exact)
    assert "sizes[1]" in str(result) and sta.sweep(spring(), errors).observed == {}


@slow
def test_an_atom_in_si_units_over_many_periods():
    mass, rate, duration = 1.4e-25, 6e5, 2e-4
    errors, *exact = swings(length=1e-7, rate=rate)
    result = sta.sweep(spring(duration, mass, mass * rate**2), errors, observe=USUAL)
    assert_usual(result, *exact, duration, rate, mass * rate**2)


@slow
def test_under_jit_on_a_gpus_code_and_in_single_precision():
    errors, *exact = swings(20)
    run = lambda x, **options: sta.sweep(spring(), x, observe=USUAL, **options)
    assert_usual(jax.jit(run)(errors), *exact)
    assert_usual(run(errors, verify=0), *exact)
    with jax.enable_x64(False):
        assert_usual(run(swings(20)[0]), *exact, rtol=2e-3)
    with as_if_on_gpus(1):
        found = sta.sweep(held_spring(), errors, observe=USUAL)
    assert_usual(found, *exact)


def held_spring():
    return sta.InputTable(spring().transfer, np.linspace(0, 7, 201), np.zeros(200))


@slow
def test_many_short_steps_and_one_run():
    errors, amplitude, phase = swings(20)
    assert_usual(sta.sweep(held_spring(), errors, observe=USUAL), amplitude, phase)
    run = sta.simulate(spring(), ensemble=errors, member=3, observe=USUAL)
    assert_allclose(run.observed["peak"], amplitude[3], rtol=1e-6)
    assert "square" in str(run)


@slow
def test_a_narrow_function_of_a_motion_that_needs_few_steps():
    free = sta.System(lambda q, v, p: v @ v / 2)
    glide = sta.InputTable(sta.Transfer(free, 0, 0), [0, 1], [0])
    bump = lambda q, v, u, p: jnp.exp(-(((q[0] - 0.5) / 0.02) ** 2))
    speeds = np.linspace(1, 2, 50)
    observe = {"top": sta.Peak(bump), "area": sta.Integral(bump)}
    found = sta.sweep(
        glide, sta.Ensemble(velocity_error=speeds), observe=observe
    ).observed
    assert_allclose(found["top"], 1, rtol=1e-5)
    assert_allclose(found["area"], 0.02 * np.pi**0.5 / speeds, rtol=1e-5)


@slow
def test_stiff_damping():
    """It creeps back at k / B, after an instant in which it gains that speed."""
    creep = spring(rayleigh=lambda q, v, p: 500 * v @ v, k=1e3)
    observe = {"area": sta.Integral(lambda q, v, u, p: q[0]), "peak": POSITION}
    result = sta.sweep(creep, sta.Ensemble([1.0, 2.0]), observe=observe)
    q, v = result.final_position[:, 0], result.final_velocity[:, 0]
    assert_allclose(result.observed["area"], np.array([1, 2]) - q - v / 1e3, rtol=1e-5)
    assert_allclose(result.observed["peak"], [1, 2], rtol=1e-5)


@slow
@pytest.mark.parametrize("options", [{}, {"kind": WavesThatEnd}])
def test_the_input_is_the_one_that_is_felt(options):
    protocol, errors, exact = clipped_waves([-1, -0.5], [1, 0.7], size=30, **options)
    observe = {
        "push": sta.Integral(lambda q, v, u, p: u),
        "most": sta.Peak(lambda q, v, u, p: u[1]),
    }
    found = sta.sweep(protocol, errors, observe=observe).observed
    assert_allclose(found["push"], exact[:, 2:] - errors.velocity_error, atol=2e-6)
    assert found["most"].max() == 0.7 and DURATION == protocol.duration


@slow
def test_noise_and_feedback_balance_the_momentum():
    free = sta.System(lambda q, v, p: p["m"] * v @ v / 2, params={"m": 2.0})
    move = sta.shortcut(sta.Transfer(free, 0, 1, sta.Limits(13)), 1.0)
    errors = sta.Ensemble(
        sta.Gaussian(0.1),
        params={"m": sta.Uniform(0.5)},
        input_noise=sta.WhiteNoise(0.01),
        size=50,
    )
    observe = {"gain": sta.Integral(lambda q, v, u, p: u / p["m"])}
    pid = sta.PID(move, 80, 0, 10, dt=0.02)
    result = sta.sweep(pid, errors, observe=observe, settle=0.3)
    assert_allclose(result.observed["gain"], result.final_velocity, atol=1e-9)


def _ball():
    ball = sta.System(
        lambda q, v, p: v @ v / 2 - q[0], gaps=lambda q, p: q, restitution=0.5
    )
    return sta.InputTable(sta.Transfer(ball, 1, 1), [0, 2], [0])


@slow
def test_stops_with_the_derivative_in_an_impacts_time():
    """A ball that falls from h lands with the speed s = √(2 h), at the time s."""
    observe = {
        "speed": sta.Peak(lambda q, v, u, p: -v[0]),
        "way": sta.Integral(lambda q, v, u, p: v[0]),
    }
    run = lambda x: sta.sweep(_ball(), sta.Ensemble(x), observe=observe, times=3)
    errors = np.array([0.0, 0.2])
    speed, result = np.sqrt(2 + 2 * errors), run(errors)
    assert_allclose(result.observed["speed"], speed, rtol=1e-6)
    assert_allclose(result.position[:, 1, 0], 0.5 + errors, rtol=1e-6)
    slopes = jax.jit(
        lambda x: jax.jvp(lambda x: run(x).observed, (x,), (x * 0 + 1,))[1]
    )(errors)
    assert_allclose(slopes["speed"], 1 / speed, rtol=1e-5)
    assert_allclose(slopes["way"], (3 - 2 * speed) / speed - 1, rtol=1e-5)


@slow
def test_members_that_take_adaptive_steps():
    """The spring is twice as stiff on one side, so the run is two pieces of sine."""
    system = sta.System(lambda q, v, p: (v @ v - q @ q - jnp.maximum(q[0], 0) ** 2) / 2)
    rest, speeds = (
        sta.InputTable(sta.Transfer(system, 0, 0), [0, 4], [0]),
        np.array([0.5, 1]),
    )
    observe = {"ends": sta.Peak(lambda q, v, u, p: jnp.append(q, -q))}
    found = sta.sweep(rest, sta.Ensemble(velocity_error=speeds), observe=observe)
    assert_allclose(found.observed["ends"], np.outer(speeds, [0.5**0.5, 1]), rtol=1e-5)


@slow
def test_gradients_in_a_parameter_and_in_what_the_function_closes_over():
    def loss(k, weight):
        observe = {"peak": sta.Peak(lambda q, v, u, p: weight * q[0])}
        errors = sta.Ensemble(velocity_error=[1.0], params={"k": k[None]})
        return sta.sweep(spring(3.0), errors, observe=observe).observed["peak"][0]

    found = jax.jit(jax.grad(loss, (0, 1)))(jnp.array(4.0), 3.0)
    assert_allclose(found, [-3 / 16, 0.5], rtol=1e-5)


class Range(sta.AbstractObservable):
    def over(self, step):
        return step.largest(lambda q, v, u, p: jnp.append(q, -q))

    def combine(self, earlier, later):
        return jnp.maximum(earlier, later)

    def result(self, whole):
        return whole.sum()


class TimeAbove(sta.AbstractObservable):
    level: float

    def over(self, step):
        return step.integral(lambda q, v, u, p: q[0] > self.level)


@slow
def test_a_users_own():
    errors, amplitude, _ = swings(20)
    observe = {"range": Range(), "time": TimeAbove(0.25)}
    result = sta.sweep(spring(2 * np.pi), errors, observe=observe)
    assert result.ok.all()
    assert_allclose(result.observed["range"], 2 * amplitude, rtol=1e-5)
    assert_allclose(result.observed["time"], 2 * np.arccos(0.25 / amplitude), atol=0.01)


@slow
def test_states_at_times_and_their_summary_in_files_and_checkpoints(tmp_path):
    errors, amplitude, phase = swings(1000)
    times = np.array([0, 0.3, 0.3, 5, 7])
    options = {"times": times, "observe": USUAL, "chunk_size": 300}
    result = sta.sweep(spring(), errors, **options, checkpoint=tmp_path / "all")
    exact = amplitude[:, None] * np.exp(1j * (times + phase[:, None]))
    assert_allclose(result.position[..., 0], exact.real, atol=2e-6)
    assert_allclose(result.velocity[..., 0], -exact.imag, atol=2e-6)
    run = lambda **other: sta.sweep(
        spring(),
        errors,
        summary_only=True,
        checkpoint=tmp_path / "sum",
        **options | other,
    )
    sta.save(tmp_path / "saved.npz", run())
    sta.save(tmp_path / "result.npz", result)
    system = spring().transfer.system
    others = [
        sta.load(tmp_path / x, system=system).summary() for x in ("all", "result.npz")
    ]
    for found in (
        run(),
        *others,
        *(sta.load(tmp_path / x) for x in ("sum", "saved.npz")),
    ):
        assert_array_equal(found.times, times)
        assert_allclose(found.mean_position[:, 0], exact.real.mean(0), atol=1e-6)
        assert_allclose(found.std_velocity[:, 0], exact.imag.std(0), atol=1e-6)
        sizes = found.observed["sizes"]
        assert_allclose(sizes.mean, [amplitude.mean()] * 2, rtol=1e-5)
        assert_array_equal(sizes.worst_member, amplitude.argmax())
        assert_allclose(sizes.quantile([0.5])[0], np.median(amplitude), rtol=0.01)
    other = USUAL | {"peak": sta.Peak(lambda q, v, u, p: 1.001 * q[0])}
    for change in ({"times": 5}, {"observe": other}, {"observe": None}):
        with pytest.raises(ValueError, match="different problem"):
            run(**change)


@slow
@pytest.mark.parametrize("summary_only", [False, True])
def test_an_undefined_observable_is_named_and_fails_its_member(summary_only):
    observe = {"root": sta.Peak(lambda q, v, u, p: jnp.sqrt(1 - q[0] ** 2))}
    errors = sta.Ensemble(velocity_error=[0.5, 1.5, 0.2])
    with pytest.warns(RuntimeWarning, match="'root' is NaN or infinite in 1 of"):
        found = sta.sweep(spring(), errors, observe=observe, summary_only=summary_only)
    summary = found if summary_only else found.summary()
    assert summary.num_failed == 1 and summary.observed["root"].count == 2
    assert "NaN or infinite" in str(found)


@pytest.mark.parametrize(
    ("observable", "words"),
    [
        (lambda q, v, u, p: q, "Wrap a function"),
        (sta.Peak(lambda q, v: q), "positional"),
        (sta.Peak(lambda q, v, u, p: (q, v)), "a tuple"),
        (sta.Peak(lambda q, v, u, p: None), "return"),
        (sta.Peak(lambda q, v, u, p: q[:0]), "shape"),
        (sta.Final(lambda q, v, u, p: jnp.ones(99)), "shape"),
        (sta.Integral(lambda q, v, u, p: 1j * q), "complex"),
        (sta.Integral(lambda q, v, u, p: np.sin(q)), "jax.numpy"),
        (sta.Integral(lambda q, v, u, p: p["mass"]), "mass"),
    ],
)
def test_a_faulty_observable_is_refused_by_name(observable, words):
    with pytest.raises(
        (TypeError, ValueError), match=rf"(?s)observe\['mine'\].*{words}"
    ):
        sta.sweep(spring(), sta.Ensemble([1.0]), observe={"mine": observable})


def test_a_result_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="summary_only=True, or fewer `times`"):
        sta.sweep(spring(), sta.Ensemble(sta.Uniform(1), size=10**8), times=10_000)


@slow
def test_tuning_and_designing_on_the_peak_of_a_cranes_swing():
    move = sta.Transfer(sta.systems.crane(), [0, 0], [3, 0], sta.Limits(60))
    swing = sta.Peak(lambda q, v, u, p: jnp.abs(q[1]))
    errors = lambda key: sta.Ensemble(sta.Uniform([0.02, 0.03]), size=64, key=key)
    peak = lambda x: sta.sweep(x, errors(1), observe={"x": swing}).observed["x"].mean()
    plain = sta.shortcut(move, 5.0)
    start = sta.LQR(plain, 1.0, 1.0, dt=0.1)
    tuned = sta.tune(start, errors(0), objective=swing, iterations=40, starts=2)
    assert peak(tuned.protocol) < peak(start)
    assert "objective" in tuned.validation.observed
    worst = sta.CVaR(0.5, swing)
    robust = sta.robust_shortcut(
        move, errors(0), duration=5.0, degree=11, objective=worst
    )
    assert peak(robust) < 0.9 * peak(plain)


@slow
def test_a_design_that_takes_the_least_effort():
    """The cubic, which the polynomials approach, has 12; the quintic 120 / 7."""
    free = sta.Transfer(sta.System(lambda q, v, p: v @ v / 2), 0, 1)
    effort, errors = sta.Integral(lambda q, v, u, p: u @ u), sta.Ensemble([0.0])
    found = sta.robust_shortcut(free, errors, duration=1.0, degree=9, objective=effort)
    times = np.linspace(0, 1, 2001)
    best = sta.shortcut(free, 1.0)
    value = simpson(found.input(times)[:, 0] ** 2, x=times)
    assert 12 < value < 0.85 * simpson(best.input(times)[:, 0] ** 2, x=times)
    with pytest.raises(ValueError, match="`objective` must give one number"):
        sta.tune(sta.SingleShot(best), errors, objective=USUAL["sizes"])
