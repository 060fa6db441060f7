from collections.abc import Callable
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from tests import paper


@pytest.mark.slow
def test_single_shot_beats_the_paper_on_a_grid_that_it_never_saw(seventh):
    training = sta.Ensemble(0.99 * paper.grid(8).position_error)
    result = sta.tune(sta.SingleShot(seventh), training, validation=paper.grid())
    assert result.ok and result.loss_history.min() < result.loss_history[0]
    assert result.validation.mean_energy_error < 0.002
    assert result.validation.energy_error[10100] < 0.00581  # The corner.
    c = np.asarray(result.protocol.c)
    assert c.shape == (5,) and np.all(c[::2] > 0)
    run = sta.simulate(result.protocol, position_error=paper.CORNER, times=2001)
    assert np.all(np.abs(run.input) <= paper.LIMIT)

    held = sta.tune(
        result.protocol, paper.grid(), fixed=["t_measure", "c1"], iterations=3
    )
    assert (
        held.protocol.t_measure == result.protocol.t_measure
        and held.protocol.c[0] == c[0]
    )


@pytest.mark.parametrize(
    ("feedforward", "target"),
    [(False, 0.0015), pytest.param(True, 0.0003, marks=pytest.mark.slow)],
)
def test_pid_meets_its_targets(seventh, feedforward, target):
    result = sta.tune(
        paper.pid(seventh, feedforward=feedforward),
        paper.grid(),
        iterations=40,
        starts=4,
    )
    assert result.validation.ok.size == 4096
    assert sta.sweep(result.protocol, paper.grid()).mean_energy_error < target


class Nudge(sta.AbstractFeedback):
    """Measures at the start, and pushes by `gain[0]` and then by `gain[1]` times the error."""

    protocol: sta.AbstractProtocol
    gain: jax.Array
    half: float = eqx.field(static=True, default=1.0)
    samples: int = 1
    reads: str = "position"

    def sample_times(self):
        return jnp.zeros(self.samples)

    def segment_edges(self):
        return jnp.array([self.half])

    def initial_state(self):
        return jnp.zeros(1)

    def update(self, state, t, q, v):
        return self.reference(t)[0] - (q if self.reads == "position" else v)

    def command(self, state, t, segment):
        return self.nominal(t, segment) + state * jnp.where(
            segment < self.half, *self.gain
        )


@pytest.fixture(scope="module")
def nudge():
    mass = sta.System(lambda q, v, p: v @ v / 2)
    return Nudge(sta.shortcut(sta.Transfer(mass, 0, 1), 2), jnp.zeros(2))


ERRORS = {"position_error": sta.Gaussian(0.1), "size": 20}


@pytest.mark.slow
def test_a_users_protocol_reaches_its_closed_form_optimum(nudge, tmp_path):
    # The target's energy is 0, so the default objective must be the state error.
    result = sta.tune(nudge, sta.Ensemble(**ERRORS))
    assert_allclose(result.protocol.gain, [1, -1], atol=5e-3)
    assert (
        result.validation.state_error.mean() < 0.01 * result.baseline.state_error.mean()
    )
    sta.save(tmp_path / "tuned", result)
    with pytest.raises(ValueError, match=r"classes=\[Nudge\]"):
        sta.load(tmp_path / "tuned", system=nudge.transfer.system)
    loaded = sta.load(tmp_path / "tuned", system=nudge.transfer.system, classes=[Nudge])
    jax.tree.map(assert_array_equal, loaded, result)


@pytest.mark.slow
def test_a_users_objective_and_a_mask_under_vmap(nudge):
    def tuned(second):
        protocol = eqx.tree_at(lambda p: p.gain, nudge, jnp.array([0.0, second]))
        stop = lambda result: result.final_velocity[:, 0] ** 2
        return sta.tune(
            protocol,
            sta.Ensemble(**ERRORS),
            objective=stop,
            fixed={"gain": [False, True]},
            steps=2,
            throw=False,
        )

    results = jax.jit(jax.vmap(tuned))(jnp.array([2.0, -3.0]))
    assert results.ok.all()
    assert_allclose(results.protocol.gain, [[-2, 2], [3, -3]], atol=5e-3)


def test_cvar():
    result = SimpleNamespace(energy_error=jnp.array([1.0, 4, 2, 3]))
    assert_allclose(
        [sta.CVaR(level)(result) for level in (0, 0.5, 0.625, 0.9)],
        [2.5, 3.5, 11 / 3, 4],
    )


def test_failures_name_their_cause(nudge):
    errors = sta.Ensemble(**ERRORS)
    with pytest.raises(ValueError, match="no free parameters"):
        sta.tune(nudge.protocol, errors)
    with pytest.raises(ValueError, match="`fixed`.*gain"):
        sta.tune(nudge, errors, fixed="kp")
    with pytest.raises(TypeError, match="`protocol.gain` must hold numbers.*static"):
        sta.tune(Nudge(nudge.protocol, "high"), errors)
    with pytest.raises(ValueError, match="`objective`"):
        sta.tune(nudge, errors, objective="speed")
    with pytest.raises(sta.DesignError, match="energy is 0"):
        sta.tune(nudge, errors, objective="energy_error", iterations=2)


class Shaken(sta.AbstractFeedback):
    """It adds a function of the time's sines, with any pytree of weights, to the input."""

    protocol: sta.AbstractProtocol
    weights: object
    law: Callable

    def command(self, state, t, segment):
        sines = jnp.sin(jnp.pi * jnp.arange(1, 5) * t / self.duration)
        return self.nominal(t, segment) + self.law(self.weights, sines)


DETUNED = sta.Ensemble(params={"omega": np.linspace(1.09, 1.11, 40)})


def carried(distance, duration=6.0):
    return sta.shortcut(sta.Transfer(sta.systems.moving_trap(), 0, distance), duration)


def heating_left(tuned):
    return tuned.validation.mean_excitation / tuned.baseline.mean_excitation


@pytest.mark.slow
def test_weights_that_start_at_zero_are_tuned_alike_in_any_units():
    """In one whole period the last sine leaves no trace at the end, and must stay small."""
    start = {
        "low": jnp.zeros(2),
        "high": [0, 0.0],
        "gain": (jnp.int32(3), jnp.ones(())),
    }
    law = lambda w, x: w["gain"][1] * (w["low"] @ x[:2] + jnp.array(w["high"]) @ x[2:])
    found = []
    for distance in (1.0, 1e-7, 1e9):
        shaken = Shaken(carried(distance, 2 * np.pi), start, law)
        tuned = sta.tune(shaken, DETUNED, fixed="weights.gain", objective="excitation")
        weights = tuned.protocol.weights
        assert heating_left(tuned) < 1e-3 and weights["gain"] == (3, 1)
        found.append(np.append(weights["low"], weights["high"]) / distance)
    assert_allclose(found, [found[0]] * 3, atol=1e-6)
    assert np.abs(found).max() < 3 and "weights" in repr(tuned)


@pytest.mark.slow
def test_a_network_is_tuned_on_an_objective_of_another_float_type():
    network = eqx.nn.MLP(4, 1, 6, 1, jnp.tanh, key=jax.random.key(0))
    last = lambda x: (x.layers[-1].weight, x.layers[-1].bias)
    network = eqx.tree_at(last, network, replace_fn=jnp.zeros_like)
    shaken = Shaken(carried(1e-5), network, lambda f, x: f(x))
    tuned = sta.tune(
        shaken, DETUNED, objective=lambda x: x.excitation.astype(jnp.float32)
    )
    assert heating_left(tuned) < 1e-2 and isinstance(tuned.protocol.weights, eqx.nn.MLP)


@pytest.mark.slow
def test_an_objective_with_no_gradient_is_refused():
    shaken = Shaken(carried(1.0), jnp.ones(4), jnp.dot)
    for objective in (
        lambda x: x.excitation > 0.01,
        lambda x: jnp.round(100 * x.scaled_error),
        lambda x: jnp.minimum(x.excitation, -1.0),
    ):
        with pytest.raises(ValueError, match="`objective` has no gradient"):
            sta.tune(shaken, DETUNED, objective=objective, iterations=2)
    move, counted = shaken.transfer, lambda x: jnp.mean(x.excitation > 0.01)
    with pytest.raises(ValueError, match="`objective` has no gradient"):
        sta.robust_shortcut(move, DETUNED, duration=6.0, degree=7, objective=counted)
