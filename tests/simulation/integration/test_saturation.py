"""`tol` holds where a command meets its limits, each member's at its own times."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsta as sta
from jaxsta.simulation.dispatch._engine import Engine
from tests import paper
from tests.paper import final_states
from tests.waves import WavesThatEnd, clipped_waves

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "case",
    [
        {"low": [-1, -0.5], "high": [1, 0.7]},
        {"low": [-1, -0.5], "high": [1, 0.7], "rate": 40.0},
        {"low": [-1, -0.5], "high": [1, 0.7], "mass": 1e-25},
        {"low": [-1, -0.5], "high": [1, 0.7], "kind": WavesThatEnd},
        {"low": [-1, -1], "high": [1, 1], "rate": 1.0},
        {"low": [0, -np.inf], "high": [np.inf, 0]},
        {"low": [-1e300, -1e-3], "high": [1e300, 1e-3]},
    ],
    ids=["plain", "quick", "an atom", "switches", "grazing", "one-sided", "huge, tiny"],
)
@pytest.mark.parametrize("verify", [1, 0])
def test_clipped_waves_against_quadrature(case, verify):
    protocol, errors, exact = clipped_waves(**case)
    result = sta.sweep(protocol, errors, verify=verify)
    assert result.ok.all()
    assert_allclose(final_states(result), exact, rtol=0, atol=1e-6)


def test_a_member_does_not_depend_on_those_beside_it():
    protocol, errors, _ = clipped_waves([-1, -0.5], [1, 0.7])
    together, apart = (sta.sweep(protocol, errors, chunk_size=x) for x in (120, 24))
    assert_allclose(final_states(together), final_states(apart), rtol=0, atol=1e-13)


def test_in_single_precision():
    with jax.enable_x64(False):
        protocol, errors, exact = clipped_waves([-1, -0.5], [1, 0.7])
        result = sta.sweep(protocol, errors)
    assert np.all(result.ok)
    assert_allclose(final_states(result), exact, rtol=0, atol=1e-3)


def test_a_recorded_run_is_cut_too():
    protocol, errors, exact = clipped_waves([-1, -0.5], [1, 0.7], size=3)
    run = sta.simulate(protocol, ensemble=errors, member=2)
    assert_allclose(np.r_[run.position[-1], run.velocity[-1]], exact[2], atol=1e-6)
    assert (run.input[:, 1].min(), run.input[:, 1].max()) == (-0.5, 0.7)


def test_feedback_that_saturates_needs_no_adaptive_steps(seventh, monkeypatch):
    seen, original = [], Engine.each_chunk
    spy = lambda self, job, read: seen.append(job) or original(self, job, read)
    monkeypatch.setattr(Engine, "each_chunk", spy)
    lqr = sta.LQR(seventh, 1e6, 1e-2, dt=0.05)
    errors = sta.Ensemble(sta.Uniform(30 * paper.REACH), size=500)
    found = sta.sweep(lqr, errors)
    assert any(x.cuts for x in seen) and all("adaptive" not in x.methods for x in seen)
    # Under `jit` those members take their values from the adaptive solver.
    other = jax.jit(lambda x: sta.sweep(lqr, x, tol=1e-8, steps=2000))(errors)
    assert_allclose(final_states(found), final_states(other), rtol=0, atol=1e-6)
