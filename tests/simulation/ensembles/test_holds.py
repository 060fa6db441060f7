"""A noise's holds follow the quickest member, and its mean effect does not depend on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from jaxsta.protocols._settling import settled
from jaxsta.simulation.ensembles import MEMBER_AXIS, bind_ensemble, timed
from tests.atom import DURATION, MASS, OMEGA, assert_mean

pytestmark = pytest.mark.slow

SPRING = sta.System(
    lambda q, v, p: (v @ v - (p["w"] * q[0]) ** 2) / 2, params={"w": 1.0}
)


def coasting(system, duration, start=0.0, **more):
    return sta.InputTable(
        sta.Transfer(system, start, start, **more), [0, duration], [0]
    )


def hold_of(protocol, **errors):
    return float(bind_ensemble(protocol, sta.Ensemble(**errors))[1].length_in(protocol))


def test_quick_members_heat_as_slow_ones_do():
    rest, noise = coasting(SPRING, 10.0), {"input_noise": sta.WhiteNoise(1e-4)}
    quick = sta.Ensemble(params={"w": np.full(3000, 40.0)}, **noise)
    assert_mean(sta.sweep(rest, quick, tol=1e-4), 1e-4 * 10 / 2)
    one = np.where(np.arange(100_000) == 77_777, 300.0, 1.0)
    assert hold_of(rest, params={"w": one}, **noise) < 0.2 / 300
    assert hold_of(rest, params={"w": sta.Uniform(50.0)}, size=9, **noise) < 0.25 / 50
    assert hold_of(rest, params={"w": sta.Uniform(0.3)}, size=9, **noise) == 10 / 128


@pytest.mark.parametrize(
    "errors",
    [
        {"position_error": [30.0]},
        {"velocity_error": [30.0**2 / 2**0.5]},
        {"thermal_energy": 30.0**4 / 4, "size": 1},
        {"input_noise": sta.WhiteNoise(30.0**4 / 20), "size": 1},
    ],
    ids=lambda x: next(iter(x)),
)
def test_a_spring_that_stiffens_is_followed_where_the_members_swing(errors):
    """Each gives the energy of a swing to x = 30, where the rate is 30 √3."""
    duffing = sta.System(lambda q, v, p: (v @ v - q @ q) / 2 - q[0] ** 4 / 4)
    hold = hold_of(
        coasting(duffing, 10.0), **{"input_noise": sta.WhiteNoise(1e-9)} | errors
    )
    assert 0.1 < hold * 30 * 3**0.5 < 0.3


def test_bounces_lose_none_of_their_heating():
    """Unfolded, the motion between two walls is free, so the speed diffuses."""
    box = sta.System(
        lambda q, v, p: v @ v / 2, gaps=lambda q, p: jnp.array([q[0], 1 - q[0]])
    )
    rest = sta.InputTable(sta.Transfer(box, 0.5, 0.5), [0, 40.0], [0])
    errors = sta.Ensemble(
        velocity_error=np.full(2000, 2.0), input_noise=sta.WhiteNoise(1e-5)
    )
    result = sta.sweep(rest, errors, tol=1e-4)
    assert result.ok.all()
    assert_allclose(np.var(np.abs(result.final_velocity)), 1e-5 * 40, rtol=0.1)


def test_a_given_hold_that_would_lose_the_heating_is_refused():
    bead = sta.systems.moving_trap(m=8.4e-15, omega=1.1e4, B=1.9e-8)
    rest = sta.shortcut(sta.Transfer(bead, 0, 0), 0.002)
    noises = (
        sta.WhiteNoise(1e-20),
        sta.ColoredNoise(1e-8, 1e-7),
        sta.MeasuredNoise([0, 1e7], [1, 1]),
    )
    for errors in (
        {"thermal_energy": 4e-21, "bath": True},
        *({"input_noise": x} for x in noises),
    ):
        with pytest.raises(
            ValueError, match="`noise_hold` = 2e-05 s is too long.*at most"
        ):
            hold_of(rest, **errors, noise_hold=2e-5, size=1)
    for noise in (sta.Gaussian(1e-8), sta.ColoredNoise(1e-8, 1e-3), sta.WhiteNoise(0)):
        assert hold_of(rest, input_noise=noise, noise_hold=2e-5, size=1) == 2e-5


def test_white_noise_on_a_frequency_leaves_the_mean_position_alone():
    swing, noise = coasting(SPRING, 50.0, 1.0), {"w": sta.WhiteNoise(1.5e-3)}
    for hold in (None, 0.02):
        errors = sta.Ensemble(params_noise=noise, noise_hold=hold, size=20_000)
        found = sta.sweep(swing, errors, tol=1e-3).final_position
        assert abs(found.mean() - np.cos(50)) < 3 * found.std() / len(found) ** 0.5


def test_a_quick_coloured_noise_keeps_the_mean_effect_of_its_square():
    """It stiffens the spring by its variance, and has too little density to do much else."""
    noise = {"w": sta.ColoredNoise(0.2, 2e-3)}
    errors = sta.Ensemble(params_noise=noise, size=500)
    found = sta.sweep(coasting(SPRING, 50.0, 1.0), errors, tol=1e-3).final_position
    assert_allclose(found.mean(), np.cos(50 * 1.04**0.5), atol=0.02)


def test_white_noise_on_an_input_that_enters_squared_adds_no_mean_force():
    coil = sta.System(lambda q, v, p: v @ v / 2, actuation=lambda q, u, p: u**2)
    push = sta.InputTable(sta.Transfer(coil, 0, 0), [0, 1], [1.0])
    speed = sta.sweep(
        push, sta.Ensemble(input_noise=sta.WhiteNoise(0.01), size=4000)
    ).final_velocity
    assert_allclose([speed.mean(), speed.std()], [1, 0.2], atol=0.01)


@pytest.mark.parametrize(
    "make", [sta.WhiteNoise, lambda x: sta.MeasuredNoise([0, 5e5], [2 * x, 2 * x])]
)
def test_an_atoms_force_noise_survives_float32(make, tmp_path):
    with jax.enable_x64(False):
        atom = sta.System(
            lambda q, v, p: p * (v @ v - (OMEGA * q[0]) ** 2) / 2, params=MASS
        )
        errors = sta.Ensemble(input_noise=make(1e-48), size=4000)
        sta.save(tmp_path / "file", errors)
        move = sta.shortcut(sta.Transfer(atom, 0, 1e-6), DURATION)
        assert_mean(
            sta.sweep(move, sta.load(tmp_path / "file")), 1e-48 * DURATION / 2 / MASS
        )
        assert_allclose(
            errors.input_noise.density,
            float(make(1.0).density.max()) * 1e-48,
            rtol=1e-6,
        )
        with pytest.raises(ValueError, match=r"`params`.*1e-48.*float32.*float64"):
            sta.System(atom.lagrangian, params=1e-48)


def test_settling_keeps_a_measured_noises_draws_and_a_narrow_lines_phase():

    line = sta.MeasuredNoise([0.05, 0.0501, 0.0502, 0.2, 0.21], [0, 1e4, 0, 0, 0])
    move = sta.shortcut(sta.Transfer(sta.System(lambda q, v, p: v @ v), 0, 1), 1000.0)

    def draws(settle):
        run = settled(move, settle, None)
        members, holds = bind_ensemble(run, sta.Ensemble(input_noise=line, size=1500))
        own = lambda x: x.signal("input_noise", (1,), False).draw(
            None, np.arange(holds.count), True
        )
        found = jax.jit(jax.vmap(own, (MEMBER_AXIS,)))(
            timed(members, holds, run).take(range(1500))
        )
        return np.asarray(found[1].parts[0]), float(holds.length_in(run))

    (short, hold), (long, _) = draws(0.0), draws(3000.0)
    assert_array_equal(long[:, : short.shape[1]], short)
    # The spectrum is a triangle of unit area, and the first table ends within these lags.
    for first, lag in ((0, 900), (1000, 40), (900, 600), (100, 3500), (3000, 777)):
        time = lag * hold
        expected = np.cos(2 * np.pi * 0.0501 * time) * np.sinc(1e-4 * time) ** 2
        assert abs(np.mean(long[:, first] * long[:, first + lag]) - expected) < 0.1
