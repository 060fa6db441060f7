"""Runs that go on after the move."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta

pytestmark = pytest.mark.slow

TRAP = sta.Transfer(sta.systems.moving_trap(), 0, 1, sta.Limits(max_acceleration=9))
OFF = sta.Ensemble(np.array([0.1]))
FREE = sta.Transfer(sta.System(lambda q, v, p: v @ v / 2), 0, 1)


@pytest.mark.parametrize(
    "design",
    [
        lambda: sta.shortcut(TRAP, 2.0),
        lambda: sta.bang_off_bang(TRAP),
        lambda: sta.InputTable(TRAP, [0, np.pi], [0.5]),
    ],
)
def test_the_target_is_held_after_the_move(design):
    protocol = design()
    result, time = sta.sweep(protocol, OFF, settle=5.0), protocol.duration + 5
    assert_allclose(result.final_position[0], 1 + 0.1 * np.cos(time), atol=1e-6)
    assert_allclose(result.final_velocity[0], -0.1 * np.sin(time), atol=1e-6)
    assert type(result.protocol) is type(protocol)


class Counter(sta.AbstractFeedback):
    """Pushes with the number of samples so far."""

    protocol: sta.AbstractProtocol
    times: jax.Array

    def sample_times(self):
        return self.times

    def initial_state(self):
        return jnp.zeros(1)

    def update(self, state, t, q, v):
        return state + 1

    def command(self, state, t, segment):
        return state


@pytest.mark.parametrize(
    ("times", "later"),
    [
        ([0, 0.3, 0.6, 0.9], [1.2, 1.5, 1.8]),
        ([0, 0.25, 0.5, 0.75], [1, 1.25, 1.5, 1.75]),
        ([0, 0.3, 0.7, 0.9], []),
        ([0.1, 0.2, 0.3, 0.4], []),
    ],
)
def test_even_samples_go_on_and_others_stop(times, later):
    counter = Counter(sta.shortcut(FREE, 1.0), jnp.array(times))
    speed = np.sum(2 - np.array(times + later))
    assert_allclose(sta.sweep(counter, OFF, settle=1.0).final_velocity, speed)
    if times[-1] == 0.9:
        traced = lambda x, steps: (
            sta.sweep(x, OFF, settle=1.0, steps=steps).final_velocity
        )
        assert_allclose(jax.jit(traced, static_argnums=1)(counter, 8), speed)
        with pytest.raises(ValueError, match="Give `steps`"):
            jax.jit(traced, static_argnums=1)(counter, None)


def test_a_sample_at_the_very_end_feeds_the_holding_input_forward():
    table = sta.InputTable(FREE, [0, 1, 2], [1, -1])
    pid = sta.PID(table, dt=0.25, feedforward=True)
    assert sta.sweep(pid, sta.Ensemble(np.zeros(1)), settle=1.0).state_error[0] < 1e-12


def test_noise_goes_on_and_leaves_the_move_as_it_was():
    move, noisy = (
        sta.shortcut(FREE, 1.0),
        sta.Ensemble(input_noise=sta.Gaussian(1.0), size=4000),
    )
    run = sta.simulate(move, ensemble=noisy, member=3, times=[1.0, 4.0], settle=3.0)
    assert_allclose(
        run.velocity[0], sta.sweep(move, noisy).final_velocity[3], atol=1e-9
    )
    longer = sta.sweep(move, noisy, settle=3.0)
    assert_allclose(run.velocity[1], longer.final_velocity[3], atol=1e-9)
    assert_allclose(longer.final_velocity.var(), 4 / 1000, rtol=0.07)


def test_the_gradient_in_the_time_to_settle():
    move = sta.shortcut(TRAP, 2.0)
    end = lambda settle: sta.sweep(move, OFF, settle=settle).final_position[0, 0]
    assert_allclose(jax.grad(end)(1.0), -0.1 * np.sin(3), atol=1e-6)


def test_a_checkpoint_knows_how_long_it_settled(tmp_path):
    move = sta.shortcut(TRAP, 2.0)
    first, second = (
        sta.sweep(move, OFF, settle=5.0, checkpoint=tmp_path) for _ in range(2)
    )
    assert_array_equal(first.final_position, second.final_position)
    with pytest.raises(ValueError, match="different problem"):
        sta.sweep(move, OFF, settle=4.0, checkpoint=tmp_path)


def test_bad_requests():
    with pytest.raises(ValueError, match="`settle` must be zero or positive"):
        sta.simulate(sta.shortcut(FREE, 1.0), settle=-1)
    throw = sta.shortcut(sta.Transfer(FREE.system, 0, 1, target_velocity=1), 1.0)
    with pytest.raises(ValueError, match="`settle` needs a target at rest"):
        sta.sweep(throw, OFF, settle=1)
