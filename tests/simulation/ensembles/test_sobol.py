import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest, qmc

import jaxsta as sta
from jaxsta.simulation.ensembles._sobol import _reversed_bits, directions
from tests import paper


def spring():
    system = sta.System(lambda q, v, p: (v @ v - p["k"] * q @ q) / 2, params={"k": 1.0})
    return sta.InputTable(sta.Transfer(system, 0, 0), [0, np.pi], [0])


def test_the_directions_are_scipys():
    """In Gray's order, point 2^(k + 1) - 1 is direction k."""
    points = qmc.Sobol(40, scramble=False).random_base2(12)[2 ** np.arange(1, 13) - 1]
    assert_array_equal(_reversed_bits(directions(40))[:, :12], points.T * 2**32)


def test_an_unknown_sampling_is_refused_and_a_copy_keeps_its_own():
    with pytest.raises(ValueError, match="`sampling` must be"):
        sta.Ensemble(size=3, sampling="halton")
    errors = sta.Ensemble(size=3, sampling="sobol")
    assert dataclasses.replace(errors, size=5).sampling == "sobol"


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_drawn_is_what_the_members_ran_with_in_any_chunks(sampling):
    errors = sta.Ensemble(
        sta.Uniform(1.0),
        params={"k": sta.Gaussian(0.1)},
        thermal_energy=0.01,
        size=4096,
        sampling=sampling,
    )
    result = sta.sweep(spring(), errors, chunk_size=333)
    drawn = result.drawn
    rate = np.sqrt(drawn["params"]["k"])[:, None]
    exact = drawn["position_error"] * np.cos(np.pi * rate)
    exact += drawn["velocity_error"] * np.sin(np.pi * rate) / rate
    assert_allclose(result.final_position, exact, atol=2e-6)
    for values in ((rate[:, 0] ** 2 - 1) / 0.1, drawn["velocity_error"][:, 0] / 0.1):
        apart = kstest(values, "norm").statistic
        assert apart < (0.002 if sampling == "sobol" else 0.03)


@pytest.mark.slow
def test_the_papers_mean_and_an_honest_standard_error(seventh):
    """Midpoints of a fine grid give the mean to 1e-6."""
    inner = paper.REACH * (1 - 1 / 1024)
    exact = sta.sweep(
        seventh, sta.Ensemble(sta.grid(-inner, inner, 1024))
    ).mean_energy_error
    scores = []
    for key in range(30):
        errors = sta.Ensemble(
            sta.Uniform(paper.REACH), size=16384, key=key, sampling="sobol"
        )
        found = sta.sweep(
            seventh, errors, summary_only=True, chunk_size=5001
        ).energy_error
        assert_allclose(found.mean, exact, rtol=1e-4)
        scores.append((found.mean - exact) / found.standard_error)
    assert 0.6 < np.std(scores) < 1.8
    on_the_host = sta.sweep(seventh, errors).summary().energy_error
    assert_allclose(on_the_host.standard_error, found.standard_error, rtol=1e-6)
