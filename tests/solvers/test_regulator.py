import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from jaxsta.solvers._regulator import Stage, gains_along, steady


@pytest.mark.parametrize("seed", range(4))
def test_the_steady_cost_and_gain_are_scipys(seed):
    a, b, root = np.random.default_rng(seed).normal(size=(3, 3, 3))
    b, q, r = b[:, :2], root @ root.T + np.eye(3), np.diag([1.0, 3.0])
    cost, gain, is_stable = jax.jit(steady)(Stage(a, b, q, r))
    exact = solve_discrete_are(a, b, q, r)
    assert is_stable
    assert_allclose(cost, exact, rtol=1e-8)
    assert_allclose(
        gain, np.linalg.solve(r + b.T @ exact @ b, b.T @ exact @ a), rtol=1e-8
    )


def test_an_unstable_mode_out_of_reach_is_noticed():
    stage = Stage(np.diag([1.1, 0.5]), np.array([[0.0], [1]]), np.eye(2), np.eye(1))
    assert not jax.jit(steady)(stage)[2]


def test_an_integrator_with_only_a_final_cost_closes_in_evenly():
    # With k stages left and a final weight f, the gain is f / (1 + k f).
    ones = jnp.ones((5, 1, 1))
    gains = gains_along(Stage(ones, ones, 0 * ones, ones), jnp.array([[4.0]]))
    assert_allclose(gains.ravel(), 4 / (1 + 4 * np.arange(5, 0, -1)))
