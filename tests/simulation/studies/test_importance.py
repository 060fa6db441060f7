import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import sobol_indices, uniform

import jaxsta as sta
from tests import paper
from tests.simulation.studies.test_probability import END, at_rest

pytestmark = pytest.mark.slow


def test_a_free_mass(tmp_path):
    errors = sta.Ensemble(sta.Gaussian(1), sta.Gaussian(1), size=1)
    found = sta.importance(at_rest(), errors, END)
    for indices in (found.first_order, found.total):
        assert_allclose(indices["position_error"], [0.2], atol=0.01)
        assert_allclose(indices["velocity_error"], [0.8], atol=0.01)
        assert indices["params"] == {"force": 0}
    sta.save(tmp_path / "indices.npz", found)
    assert str(sta.load(tmp_path / "indices.npz")) == str(found)
    axis = sta.plot.importance(found)
    assert axis.get_yticklabels()[0].get_text() == "initial rate of q[0]"
    assert_allclose(axis.patches[0].get_width(), 0.8, atol=0.01)
    plt.close("all")


def test_noises_count_as_wholes():
    """Their variances at the end are 1, 2.5 and 10."""
    errors = sta.Ensemble(
        sta.Gaussian(1),
        input_noise=sta.Gaussian(1),
        params_noise={"force": sta.Gaussian(2)},
        noise_hold=1.0,
        size=1,
    )
    found = sta.importance(at_rest(), errors, END)
    for x, error in (
        (found.first_order, found.first_order_error),
        (found.total, found.total_error),
    ):
        shares = x["position_error"][0], x["input_noise"], x["params_noise"]["force"]
        assert_allclose(shares, np.array([1, 2.5, 10]) / 13.5, atol=0.02)
        assert 0 < error["input_noise"] <= 0.005


def test_the_papers_arm_against_scipy(seventh):
    widths = np.append(paper.REACH, 0.02)

    def error(x):
        members = sta.Ensemble(x[:2].T, params={"m": 20 + x[2]})
        return np.array(sta.sweep(seventh, members).scaled_error)

    exact = sobol_indices(
        func=error, n=2**15, dists=[uniform(-x, 2 * x) for x in widths], rng=0
    )
    errors = sta.Ensemble(
        sta.Uniform(widths[:2]), params={"m": sta.Uniform(0.02)}, size=1
    )
    found = sta.importance(seventh, errors)
    flat = lambda x: np.append(x["position_error"], x["params"]["m"])
    assert_allclose(flat(found.first_order), exact.first_order, atol=0.02)
    assert_allclose(flat(found.total), exact.total_order, atol=0.02)


def test_what_has_no_variance_is_refused():
    errors = sta.Ensemble(sta.Gaussian(1), size=1)
    with pytest.raises(ValueError, match="the same for every member"):
        sta.importance(at_rest(), errors, sta.Final(lambda q, v, u, p: v[0]))
    with pytest.raises(ValueError, match="runs failed"), pytest.warns(RuntimeWarning):
        sta.importance(at_rest(), errors, sta.Final(lambda q, v, u, p: jnp.log(q[0])))


def test_the_spread_is_drawn_from_members_or_from_a_summary():
    errors = sta.Ensemble(velocity_error=[-1.0, 1.0])
    for summary_only in (False, True):
        result = sta.sweep(at_rest(), errors, times=5, summary_only=summary_only)
        (axis,) = sta.plot.spread(result)
        assert_allclose(axis.collections[0].get_paths()[0].vertices[:, 1].max(), 4)
        assert (
            sta.plot.spread(result, quantity="velocity")[0].get_ylabel() == "dq[0]/dt"
        )
    plt.close("all")
    with pytest.raises(ValueError, match="no `times`"):
        sta.plot.spread(sta.sweep(at_rest(), errors))
