import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxsta as sta
from jaxsta.simulation.studies._probability import _by_splitting
from jaxsta.simulation.studies._splitting import Splitting

slow = pytest.mark.slow
END = sta.Final(lambda q, v, u, p: q[0])


def at_rest(stiffness=0.0, duration=2.0, **options):
    system = sta.System(
        lambda q, v, p: (v @ v - stiffness * q @ q) / 2 + p["force"] * q[0],
        params={"force": 0.0},
        **options,
    )
    return sta.InputTable(sta.Transfer(system, 0, 0), [0, duration], [0])


def assert_near(found, exact):
    assert_allclose(found.value, exact, rtol=0.35)
    assert found.interval[0] < found.value < found.interval[1] < 1.6 * found.interval[0]
    assert found.runs <= 2_000_000


@slow
def test_a_thermal_excitation_of_16_kt(tmp_path):
    trap = sta.systems.moving_trap(m=1.4e-25, omega=6e5)
    move = sta.InputTable(sta.Transfer(trap, 0, 0), [0, 1e-5], [0])
    errors = sta.Ensemble(thermal_energy=7e-28, size=1)
    assert_near(
        found := sta.probability(move, errors, "excitation", 16 * 7e-28), np.exp(-16)
    )
    sta.save(tmp_path / "chance.npz", found)
    assert str(sta.load(tmp_path / "chance.npz")) == str(found)


@slow
@pytest.mark.parametrize(
    ("errors", "std"),
    [
        ({"params": {"force": sta.Gaussian(1)}}, 2.0),
        ({"input_noise": sta.WhiteNoise(1), "noise_hold": 0.01}, (8 / 3) ** 0.5),
        ({"params_noise": {"force": sta.Gaussian(1)}, "noise_hold": 1.0}, 2.5**0.5),
    ],
    ids=["a parameter", "white noise", "held noise"],
)
def test_a_free_mass_that_ends_five_deviations_away(errors, std):
    errors = sta.Ensemble(**errors, size=1)
    assert_near(sta.probability(at_rest(), errors, END, 5 * std), norm.sf(5))


@slow
def test_a_common_event_and_one_that_cannot_happen():
    errors = sta.Ensemble(sta.Uniform(1), sta.Uniform(0.5), size=1)
    found = sta.probability(at_rest(), errors, END, 1.0, precision=0.01)
    assert_allclose(found.value, 1 / 8, rtol=0.04)
    assert_near(sta.probability(at_rest(), errors, END, 1.999), 1e-6 / 8)
    never = sta.probability(at_rest(), errors, END, 2.1)
    assert never.value == 0 and 0 < never.interval[1] < 1e-8 and never.runs < 200_000
    assert "below" in str(never)
    assert sta.probability(at_rest(), sta.Ensemble([3.0]), END, 2.1).value == 1


@slow
def test_a_member_with_no_value_is_never_safe():
    """Nothing in the value warns of the edge, which lies the other way."""
    of = sta.Final(lambda q, v, u, p: q[0] + 1e-9 * jnp.sqrt(q[0] + 4.5))
    with pytest.warns(RuntimeWarning, match="'of' is NaN"):
        found = sta.probability(
            at_rest(), sta.Ensemble(sta.Gaussian(1), size=1), of, 6.0
        )
    assert_near(found, norm.sf(4.5))


@slow
@pytest.mark.parametrize(
    ("dimensions", "score", "exact"),
    [
        (2, lambda z: (z**2).sum(1) * 5 / 32, np.exp(-16)),
        (
            2,
            lambda z: np.maximum(z[:, 0], 8 * (z[:, 1] - 4.8) + 5),
            norm.sf([5, 4.8]).sum(),
        ),
        (12, lambda z: np.maximum(z[:, 0], -z[:, 1] / 0.96), norm.sf([5, 4.8]).sum()),
        (60, lambda z: np.abs(z.sum(1)) / 60**0.5, 2 * norm.sf(5)),
    ],
    ids=["a circle", "a way that shows late", "two ways", "two sides"],
)
def test_the_interval_covers_the_truth(dimensions, score, exact):
    def covers(seed):
        splitting = Splitting(score, dimensions, np.random.default_rng(seed))
        low, high = _by_splitting(splitting, 5.0, 0.1, 100)[1]
        return low <= exact <= high

    assert sum(map(covers, range(100))) >= 88


def test_what_has_no_answer_is_refused():
    errors = sta.Ensemble(sta.Gaussian(1), size=1)
    for arguments, words in [
        ((errors, "error", 1), "`of` must be one of"),
        (
            (errors, sta.Final(lambda q, v, u, p: jnp.append(q, v)), 1),
            "`of` must give one",
        ),
        ((sta.Ensemble([1.0, 2.0]), END, 1), "`position_error` must be a distribution"),
    ]:
        with pytest.raises(ValueError, match=words):
            sta.probability(at_rest(), *arguments)
    with pytest.raises(ValueError, match="does not work under jit"):
        jax.jit(lambda: sta.probability(at_rest(), errors, END, 1))()
