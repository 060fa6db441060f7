"""`tol` holds where a command meets its limits, each member's at its own times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson

import jaxsta as sta
from jaxsta.simulation.dispatch._engine import Engine
from tests import paper
from tests.paper import final_states

pytestmark = pytest.mark.slow

DURATION, INF = 2.0, np.inf


class Waves(sta.AbstractFeedback):
    """The position gives each input's amplitude, and the velocity its phase."""

    protocol: sta.AbstractProtocol
    rate: jax.Array
    gain: jax.Array

    def sample_times(self):
        return jnp.zeros(1)

    def initial_state(self):
        return jnp.zeros((2, 2))

    def update(self, state, t, q, v):
        return jnp.stack([q, v])

    def command(self, state, t, segment):
        return self.gain * state[0] * jnp.sin(self.rate * t + state[1])


class WavesThatEnd(Waves):
    def switches(self, state):
        return state[0, :1]

    def command(self, state, t, segment):
        return super().command(state, t, segment) * (segment < state[0, 0])


def problem(low, high, rate=3.0, mass=1.0, kind=Waves, size=120):
    """Many amplitudes are within a hair of 1, where a peak barely passes a limit."""
    system = sta.System(lambda q, v, p: p["m"] * v @ v / 2, params={"m": mass})
    limits = sta.Limits(max_input=mass * np.array(high), min_input=mass * np.array(low))
    rest = sta.InputTable(
        sta.Transfer(system, [0, 0], [0, 0], limits), [0, DURATION], [[0, 0]]
    )
    generator = np.random.default_rng(0)
    q = 1 + generator.normal(size=(size, 2)) * 10 ** generator.uniform(
        -5, -0.5, (size, 2)
    )
    v = generator.uniform(-3, 3, (size, 2))
    t = np.linspace(0, DURATION if kind is Waves else q[:, 0], 100_001).T.reshape(
        -1, 1, 100_001
    )
    wave = q[..., None] * np.sin(rate * t + v[..., None])
    a = np.clip(wave, *(np.reshape(x, (-1, 1)) for x in (low, high)))
    t = np.broadcast_to(t, a.shape)
    moved = q + DURATION * v + simpson((DURATION - t) * a, x=t)
    protocol = kind(rest, jnp.array(rate), jnp.array(mass))
    return protocol, sta.Ensemble(q, v), np.hstack([moved, v + simpson(a, x=t)])


@pytest.mark.parametrize(
    "case",
    [
        {"low": [-1, -0.5], "high": [1, 0.7]},
        {"low": [-1, -0.5], "high": [1, 0.7], "rate": 40.0},
        {"low": [-1, -0.5], "high": [1, 0.7], "mass": 1e-25},
        {"low": [-1, -0.5], "high": [1, 0.7], "kind": WavesThatEnd},
        {"low": [-1, -1], "high": [1, 1], "rate": 1.0},
        {"low": [0, -INF], "high": [INF, 0]},
        {"low": [-1e300, -1e-3], "high": [1e300, 1e-3]},
    ],
    ids=["plain", "quick", "an atom", "switches", "grazing", "one-sided", "huge, tiny"],
)
@pytest.mark.parametrize("verify", [1, 0])
def test_clipped_waves_against_quadrature(case, verify):
    protocol, errors, exact = problem(**case)
    result = sta.sweep(protocol, errors, verify=verify)
    assert result.ok.all()
    assert_allclose(final_states(result), exact, rtol=0, atol=1e-6)


def test_in_single_precision():
    with jax.enable_x64(False):
        protocol, errors, exact = problem([-1, -0.5], [1, 0.7])
        result = sta.sweep(protocol, errors)
    assert np.all(result.ok)
    assert_allclose(final_states(result), exact, rtol=0, atol=1e-3)


def test_a_recorded_run_is_cut_too():
    protocol, errors, exact = problem([-1, -0.5], [1, 0.7], size=3)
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
