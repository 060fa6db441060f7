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
