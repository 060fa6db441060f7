"""Moving ends, given holding inputs, one-sided limits and `path`, outside the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsta as sta

MASS = sta.System(lambda q, v, p: v @ v / 2)


@pytest.fixture(scope="module")
def thrown():
    ends = {"start_velocity": 0.5, "target_velocity": -1}
    return sta.shortcut(sta.Transfer(MASS, 0, 1, **ends), 2.0)


def test_a_shortcut_between_moving_ends(thrown, tmp_path):
    powers = [np.polynomial.Polynomial.basis(k) for k in range(6)]
    rows = [[p.deriv(n)(t) for p in powers] for t in (0, 2) for n in range(3)]
    path = np.polynomial.Polynomial(np.linalg.solve(rows, [0, 0.5, 0, 1, -1, 0]))
    t = np.linspace(0, 2, 9)
    assert_allclose(thrown.input(t)[:, 0], path.deriv(2)(t), atol=1e-12)
    sta.save(tmp_path / "thrown.sta", thrown)
    loaded = sta.load(tmp_path / "thrown.sta", system=MASS)
    result = sta.sweep(loaded, sta.Ensemble(velocity_error=[[0.0], [0.1]]))
    assert_allclose(result.final_velocity[:, 0], [-1, -0.9], atol=1e-8)
    assert_allclose(result.state_error, [0, np.hypot(0.2, 0.1)], atol=1e-8)


def test_bang_off_bang_refuses_a_moving_end(thrown):
    with pytest.raises(sta.DesignError, match="`start_velocity`"):
        sta.bang_off_bang(thrown.transfer)


@pytest.mark.parametrize(
    ("target", "limits", "duration"),
    [
        (1, {"min_acceleration": -0.5}, np.sqrt(20 / np.sqrt(3))),
        (1, {"max_jerk": 9, "min_jerk": -1}, 30 ** (1 / 3)),
        (-1, {"max_jerk": 9, "min_jerk": -1}, 60 ** (1 / 3)),
        (1, {"path": lambda q, v, p: jnp.linalg.norm(v) - 0.5}, 3.75),
    ],
)
def test_the_shortest_quintic(target, limits, duration):
    move = sta.shortcut(sta.Transfer(MASS, 0, target, sta.Limits(**limits)))
    assert_allclose(move.duration, duration, rtol=1e-6)


def test_a_designer_with_no_freedom_checks_the_path():
    limits = sta.Limits(max_acceleration=1, path=lambda q, v, p: v - 0.25)
    with pytest.raises(sta.DesignError, match="`path` reaches 0.75"):
        sta.bang_off_bang(sta.Transfer(MASS, 0, 1, limits))


def test_ends_are_checked():
    with pytest.raises(ValueError, match="`path`.*at the `target`"):
        sta.Transfer(MASS, 0, 1, sta.Limits(path=lambda q, v, p: q - 0.5))
    with pytest.raises(ValueError, match="`start_velocity`.*`min_velocity`"):
        sta.Transfer(MASS, 0, 1, sta.Limits(min_velocity=0), start_velocity=-1)


def test_given_holding_inputs():
    pull = lambda q, u, p: u[1:] * (u[0] - q)
    trap = sta.System(lambda q, v, p: v @ v / 2, actuation=pull, num_inputs=2)
    move = sta.Transfer(trap, 0, 1, start_input=[0, 3], target_input=[1, 2])
    table = sta.InputTable(move, [0, 1], [[0, 0]])
    assert_allclose(table.input(np.array([-1.0, 2.0])), [[0, 3], [1, 2]])
    with pytest.raises(ValueError, match="`target_input`.*does not hold"):
        sta.Transfer(trap, 0, 1, target_input=[0, 2])


def test_a_saved_path_needs_its_limits_back(tmp_path):
    wall = lambda place, most=9: sta.Limits(most, path=lambda q, v, p: q - place)
    move = sta.Transfer(MASS, 0, 1, wall(2))
    moves = jax.vmap(lambda x: sta.shortcut(move, x))(jnp.array([2.0, 3.0]))
    sta.save(path := tmp_path / "moves.sta", moves)
    assert_allclose(sta.load(path, system=MASS, limits=wall(2)).duration, [2, 3])
    for limits, text in [
        (None, "limits=sta.Limits"),
        (wall(2.001), "`path` gives"),
        (wall(2, 8), "`max_input` is 8"),
    ]:
        with pytest.raises(ValueError, match=text):
            sta.load(path, system=MASS, limits=limits)
