"""The excitation, and whether an atom stays in its trap."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import jaxsta as sta
from jaxsta.mechanics._excitation import energy_above, work_along
from tests.atom import DEPTH, DISTANCE, KT, MASS, WAIST, in_a_tweezer, quintic

pytestmark = pytest.mark.slow

OFFSETS = np.append(0, np.geomspace(1e-12, 1e5, 60))


def above_rest(system, states):
    rest = jnp.zeros(1), jnp.zeros(1)
    at = lambda x: energy_above(system._used_on(1), rest, x[:, None])
    return jax.jit(jax.vmap(at))(states)


@pytest.mark.parametrize(
    ("potential", "exact"),
    [
        (lambda x: -jnp.exp(-2 * x**2), lambda x: -np.expm1(-2 * x**2)),
        (lambda x: 1 - jnp.cos(x), lambda x: 2 * np.sin(x / 2) ** 2),
        (lambda x: (1 - jnp.exp(-x)) ** 2 - 7, lambda x: np.expm1(-x) ** 2),
    ],
    ids=["a beam", "a pendulum", "Morse's well"],
)
def test_a_tiny_energy_in_a_deep_well_keeps_its_digits(potential, exact):
    system = sta.System(lambda q, v, p: v @ v / 2 - potential(q[0]))
    x, v = np.append(OFFSETS, 2 * np.pi + 1e-3), np.append(OFFSETS, 0).clip(max=1)
    found = above_rest(system, np.stack([x, v], axis=1))
    # The last term is the rounding of the force itself.
    assert np.all(
        np.abs(found - exact(x) - v**2 / 2) <= 1e-8 * found + 1e-15 * x.clip(max=1)
    )


def test_so_does_a_slow_particles_beside_its_rest_energy():
    system, v = sta.System(lambda q, v, p: -jnp.sqrt(1 - v @ v)), OFFSETS[:42]
    found = above_rest(system, np.stack([0 * v, v], axis=1))
    assert_allclose(found, np.expm1(-np.log1p(-(v**2)) / 2), rtol=1e-8)


@pytest.mark.parametrize("may_loop", [True, False])
def test_the_work_of_a_beam_at_any_distance_and_of_a_lattice(may_loop):
    def work(system, u, x):
        along = functools.partial(work_along, system._used_on(1), may_loop=may_loop)
        return jax.jit(jax.vmap(along, (None, None, 0)))(u, jnp.zeros(1), x[:, None])

    found = work(sta.systems.tweezer(), np.array([0, DEPTH]), WAIST * OFFSETS)
    assert_allclose(found, DEPTH * np.expm1(-2 * OFFSETS**2), rtol=1e-7)
    lattice = sta.System(
        lambda q, v, p: v @ v, actuation=lambda q, u, p: jnp.sin(u - q)
    )
    x = np.array([1e-3, 2, 20, 2000])
    expected = np.where(may_loop | (x < 100), np.cos(x) - 1, np.nan)
    assert_allclose(work(lattice, np.zeros(1), x), expected, rtol=1e-6)


def test_a_trap_whose_frequency_is_the_input():
    move = sta.Transfer(sta.systems.tunable_oscillator(), 1, 2)
    run = sta.simulate(sta.InputTable(move, [0, 3], [0.5]))
    (b,), (rate,) = run.final_position, run.final_velocity
    assert_allclose(run.excitation, (rate**2 + b**-2 + b**2 / 16 - 0.5) / 2, rtol=1e-9)


def test_the_papers_target_is_no_well(seventh):
    errors = sta.Ensemble(np.array([[1e-3, 0.01], [-1e-3, 0]]))
    result, arm = sta.sweep(seventh, errors), seventh.transfer.system
    target, q = seventh.transfer.target, result.final_position
    work = (q - target[None]) @ arm.inverse_dynamics(target, 0, 0)
    energies = arm.energy(q, result.final_velocity) - arm.energy(target, 0)
    assert_allclose(result.excitation, energies - work, rtol=1e-8)
    assert result.trapped is None and result.summary().trapped is None
    for objective in ("excitation", sta.CVaR(0.5, "excitation")):
        with pytest.raises(ValueError, match="not at rest in a well"):
            sta.tune(sta.SingleShot(seventh), errors, objective=objective)


@pytest.fixture(scope="module")
def ramp():
    rows = [[0, DEPTH], [DISTANCE, DEPTH]]
    return sta.InputTable(in_a_tweezer(), [0, 6e-5], rows, "linear")


def test_a_tweezer_keeps_the_atoms_that_scipy_keeps(ramp, tmp_path):
    def final_energy(speed):
        well = lambda x: DEPTH * np.exp(-2 * (x / WAIST) ** 2)
        pull = lambda x: -4 * x / WAIST**2 * well(x) / MASS
        field = lambda t, y: [y[1], pull(y[0] - DISTANCE * t / 6e-5)]
        x, v = solve_ivp(
            field, (0, 6e-5), [0, speed], "DOP853", rtol=1e-11, atol=1e-18
        ).y[:, -1]
        return MASS * v**2 / 2 - well(x - DISTANCE)

    speeds = np.linspace(-0.4, 0.8, 25)
    energies = np.array(list(map(final_energy, speeds)))
    errors = sta.Ensemble(velocity_error=speeds)
    for summary_only in (False, True):
        folder = tmp_path / str(summary_only)
        resume = lambda x, kind=summary_only, folder=folder: sta.sweep(
            x, errors, summary_only=kind, checkpoint=folder
        )
        first, again = resume(ramp), resume(ramp)
        jax.tree.map(assert_array_equal, first, again)
        assert_allclose(np.mean(again.trapped), np.mean(energies < 0))
    result = sta.sweep(ramp, errors)
    assert 0.2 < result.summary().trapped < 0.8 and "trapped" in repr(result)
    assert_array_equal(result.trapped, energies < 0)
    assert_allclose(result.excitation, energies + DEPTH, rtol=1e-4)
    assert "lost" in sta.plot.final_states(result).get_title()
    assert sta.plot.error_map(result).get_ylabel() == "excitation"
    sta.save(tmp_path / "result", result)
    assert_array_equal(sta.load(tmp_path / "result").trapped, result.trapped)


def test_a_checkpoint_notices_another_trapped(tmp_path):
    def resume(reach):
        inside = lambda q, v, u, p: jnp.abs(q[0] - 1) < reach
        system = sta.System(lambda q, v, p: v @ v / 2, trapped=inside)
        errors = sta.Ensemble(np.array([0.1, 0.3, 0.5]))
        return sta.sweep(
            sta.shortcut(sta.Transfer(system, 0, 1), 1.0), errors, checkpoint=tmp_path
        )

    assert_array_equal(resume(0.4).trapped, [True, True, False])
    with pytest.raises(ValueError, match="different problem"):
        resume(0.45)


def test_a_tweezer_needs_a_depth_and_trapped_a_boolean():
    with pytest.raises(ValueError, match="does not trap.*`start_input`"):
        sta.Transfer(sta.systems.tweezer(), 0, DISTANCE)
    energy = sta.System(lambda q, v, p: v @ v, trapped=lambda q, v, u, p: v @ v - 1)
    with pytest.raises(TypeError, match="`trapped` must return one boolean"):
        sta.Transfer(energy, 0, 1)


def test_a_sensitivity_still_loads_with_none_of_the_users_code(tmp_path):
    system = sta.System(lambda q, v, p: v @ v / 2 - q @ q / 2)
    found = sta.sensitivity(sta.shortcut(sta.Transfer(system, 0, 1), 1.0))
    sta.save(tmp_path / "file", found)
    assert sta.load(tmp_path / "file", system=system).protocol is not None
    assert_array_equal((bare := sta.load(tmp_path / "file")).gains, found.gains)
    assert_array_equal(pickle.loads(pickle.dumps(found)).gains, found.gains)
    with pytest.raises(ValueError, match="without its protocol"):
        bare.noise_response(1.0)


def test_tuning_a_damper_cools_an_atom():
    errors = sta.Ensemble(thermal_energy=KT, input_noise=sta.WhiteNoise(1e-24), size=64)
    weak = sta.PID(quintic(), 1e-3, 0, 1e-9, dt=1e-6, feedforward=True)
    tuned = sta.tune(weak, errors, objective="excitation", fixed=["ki"], iterations=30)
    assert tuned.baseline.mean_excitation > 0.8 * KT
    assert tuned.validation.mean_excitation < 1e-3 * KT


def test_the_excitation_is_printed_only_where_it_is_an_error(tmp_path):
    errors = sta.Ensemble(position_error=sta.Gaussian(0.01), size=100)
    for target, is_shown in ((1.0, True), (np.pi, False)):
        move = sta.shortcut(sta.Transfer(sta.systems.pendulum(), 0, target), 2.0)
        sta.save(tmp_path / "file", sta.sweep(move, errors).summary())
        for result in (sta.sweep(move, errors), sta.load(tmp_path / "file")):
            assert ("excitation" in repr(result)) == is_shown
