import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsta.solvers._descent import descend, learning_rates


def best(loss, present, traced):
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    run = lambda x: descend(evaluate, x, 4, learning_rates(0.15, 200), traced=traced)
    state, history = (jax.jit(run) if traced else run)(jnp.array(present))
    assert history.shape == (200, 4)
    assert_allclose(state.best_losses, np.nanmin(history, axis=0))
    return state.best_points[jnp.argmin(state.best_losses)]


@pytest.mark.parametrize("traced, size", [(False, 1e-30), (False, 1e30), (True, 1.0)])
def test_it_finds_a_bowls_bottom_in_any_units(traced, size):
    loss = lambda x: size * (1 + (x[0] - 1) ** 2 + 30 * (x[1] + 2) ** 2)
    assert_allclose(best(loss, [0.0, 0.0], traced), [1, -2], atol=0.01)


def test_other_starts_find_the_deeper_well_and_survive_a_nan():
    # The wells' bottoms are roots of 4 x^3 - 4 x + 1/2.
    loss = lambda x: jnp.where(
        x[0] < -1.1, jnp.nan, 1 + (x[0] ** 2 - 1) ** 2 + x[0] / 2
    )
    assert_allclose(
        best(loss, [1.0], False), np.roots([4, 0, -4, 0.5]).min(), atol=0.01
    )
