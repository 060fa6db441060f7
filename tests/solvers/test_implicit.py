"""The derivatives of an optimum, for a point's projection onto a line with a wall."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsta.solvers._dense import Dense
from jaxsta.solvers._implicit import differentiable
from jaxsta.solvers._interior_point import NewtonStep, minimise


class Projection(NamedTuple):
    """The nearest point to (a, b) that has x + y = c, and x <= wall."""

    data: jax.Array

    def dense(self):
        a, b, c, wall = self.data
        parts = lambda z: ((z[0] - a) ** 2 + (z[1] - b) ** 2, z[:1] - wall)
        return Dense(parts, equalities=lambda z: z.sum(keepdims=True) - c)

    def given(self, data):
        return Projection(data)

    def rough_values(self, z):
        return self.dense().values(z)

    def kkt_hessian(self, sigma, damping):
        return jnp.diag(2 + damping + jnp.append(sigma, 0))

    def step(self, hessian, gradient, defects):
        kkt = jnp.block(
            [[hessian, jnp.ones((2, 1))], [jnp.ones((1, 2)), jnp.zeros((1, 1))]]
        )
        found = jnp.linalg.solve(kkt, -jnp.append(gradient, defects))
        return NewtonStep(found[:2], found[2:], True)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_with_the_wall_far_off_and_in_the_way(differentiate):
    def optimum(data):
        problem = Projection(jax.lax.stop_gradient(data))
        options = {"barrier": 0.1, "final_barrier": 1e-7, "tolerance": 1e-9}
        found = minimise(
            problem.dense(), jnp.zeros(2), jnp.zeros(1), max_iterations=50, **options
        )
        return differentiable(problem, data, found, problem)[0]

    slopes = jax.jit(differentiate(optimum))
    free = np.array([[1, -1, 1, 0], [-1, 1, 1, 0]]) / 2
    assert_allclose(slopes(jnp.array([1.0, 2, 1, 5])), free, atol=1e-5)
    assert_allclose(
        slopes(jnp.array([1.0, 2, 1, -1])), [[0, 0, 0, 1], [0, 0, 1, -1]], atol=1e-5
    )
