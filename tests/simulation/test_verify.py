import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from jaxsta.simulation._verification import sampled
from tests import paper
from tests.paper import final_states


def at_rest(system, duration):
    return sta.InputTable(sta.Transfer(system, 0, 0), [0, duration], [0])


def test_a_sample_changes_no_result_and_is_reported(seventh, tmp_path):
    errors = paper.grid(30)
    every, some = (sta.sweep(seventh, errors, verify=x) for x in (1, 0.02))
    assert_allclose(final_states(some), final_states(every), rtol=0, atol=1e-12)
    assert some.ok.all() and (every.verified, some.verified) == (1, 0.02)
    assert "2 % of the members" in str(some) and "verified" not in str(every)
    summary = sta.sweep(seventh, errors, verify=0.02, summary_only=True)
    assert_allclose(summary.mean_energy_error, every.mean_energy_error, rtol=1e-9)
    for result in (some, summary):
        sta.save(tmp_path / "result.npz", result)
        assert sta.load(tmp_path / "result.npz").verified == 0.02


def test_the_sample_is_spread_over_a_grid_however_it_is_cut():
    generator = np.random.default_rng(0)
    for size in [7, 10_000, 2**32 - 2, *map(int, generator.integers(9, 10**6, 20))]:
        count = min(max(size // 50, 2), 5000)
        whole = sampled(size, count, range(count))
        assert whole[0] == 0 and whole[-1] == size - 1 and np.all(np.diff(whole) > 0)
        assert_array_equal(whole[1:], sampled(size, count, range(1, count)))
    assert len(set(sampled(10_000, 200, range(200)) % 100)) > 80


@pytest.mark.parametrize("verify", [-0.1, 2, np.nan, "all", [0.1, 0.2]])
def test_what_is_no_fraction_is_refused(seventh, verify):
    with pytest.raises((TypeError, ValueError), match="`verify` must"):
        sta.sweep(seventh, paper.grid(3), verify=verify)


@pytest.mark.slow
def test_one_miss_in_the_sample_has_all_verified():
    """The last member is ten times as quick as the steps are meant for, and so is one unsampled."""
    spring = sta.System(lambda q, v, p: (v @ v - p["k"] * q @ q) / 2, params={"k": 1.0})
    stiffness = np.ones(500)
    stiffness[[1, -1]] = 100
    errors = sta.Ensemble(np.ones(500), params={"k": stiffness})
    result = sta.sweep(at_rest(spring, 3), errors, verify=0.01, steps=8)
    assert result.verified == 1 and result.ok.all()
    assert_allclose(result.final_position[:, 0], np.cos(3 * stiffness**0.5), atol=1e-6)


def _cases():
    swing = sta.shortcut(sta.Transfer(sta.systems.pendulum(), 0, 1), 1.0)
    trap = sta.shortcut(sta.Transfer(sta.systems.moving_trap(), 0, 1), 20.0)
    wall = sta.System(lambda q, v, p: (v @ v - q @ q) / 2, gaps=lambda q, p: q + 0.05)
    return {
        "feedback": (
            sta.PID(swing, 20, 1, 5, dt=0.01),
            {"measurement_noise": sta.Uniform(0.01)},
        ),
        "switches": (sta.SingleShot(swing), {"position_error": sta.Uniform(0.01)}),
        "white noise": (trap, {"input_noise": sta.WhiteNoise(1e-4)}),
        "stops": (at_rest(wall, 2), {"velocity_error": sta.Uniform(0.1)}),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["feedback", "switches", "white noise", "stops"])
def test_every_kind_of_run_ends_alike_unverified(name):
    protocol, errors = _cases()[name]
    errors = sta.Ensemble(**errors, size=500)
    every, none = (sta.sweep(protocol, errors, verify=x) for x in (1, 0))
    assert none.verified == 0 and none.ok.all()
    assert_allclose(final_states(none), final_states(every), rtol=0, atol=1e-6)


@pytest.mark.slow
def test_an_unverified_member_that_diverges_or_meets_a_kink_is_still_seen():
    """Beyond q = 1 a force sets in, which throws a quick member to infinity."""
    system = sta.System(
        lambda q, v, p: v @ v / 2 + jnp.sum(jnp.maximum(q - 1, 0) ** 3),
    )
    errors = sta.Ensemble(velocity_error=[-0.1, 0.34, 30.0])
    every, none = (sta.sweep(at_rest(system, 3), errors, verify=x) for x in (1, 0))
    assert_array_equal(none.ok, [True, True, False])
    assert_allclose(final_states(none)[:2], final_states(every)[:2], atol=1e-6)


@pytest.mark.slow
def test_a_traced_sweep_verifies_all(seventh):
    result = jax.jit(lambda x: sta.sweep(seventh, x, verify=0.1))(paper.grid(3))
    assert result.verified == 1
    with pytest.raises(TypeError, match="`verify` must be a plain number"):
        jax.jit(lambda x: sta.sweep(seventh, paper.grid(3), verify=x))(0.1)
