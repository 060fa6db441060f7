"""The interior-point method, with dense linear algebra, on problems with known optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsta.solvers._dense import Dense, constrained_step, gauss_newton
from jaxsta.solvers._interior_point import minimise


def solved(problem, z, **options):
    y = jnp.zeros(jax.eval_shape(problem.equalities, z).shape)
    usual = {
        "barrier": 0.1,
        "final_barrier": 1e-9,
        "tolerance": 1e-9,
        "max_iterations": 100,
    }
    return minimise(problem, z, y, **usual | options)


def test_hock_and_schittkowskis_problem_71():
    def cost_and_limits(z):
        cost = z[0] * z[3] * z[:3].sum() + z[2]
        return cost, jnp.concatenate([25 - z.prod(keepdims=True), 1 - z, z - 5])

    problem = Dense(cost_and_limits, equalities=lambda z: jnp.array([z @ z - 40]))
    found = jax.jit(lambda z: solved(problem, z))(jnp.array([1.0, 5, 5, 1]))
    assert found.converged
    assert_allclose(found.z, [1, 4.7429996, 3.8211500, 1.3794083], rtol=1e-6)
    assert_allclose(found.values.objective, 17.0140173, rtol=1e-8)


def test_projections_onto_a_disc_have_their_multipliers():
    def project(point):
        parts = lambda z: (jnp.sum((z - point) ** 2), jnp.array([z @ z - 1]))
        return solved(Dense(parts), jnp.zeros(3))

    points = np.random.default_rng(0).normal(size=(32, 3))
    found, radius = jax.jit(jax.vmap(project))(points), np.linalg.norm(points, axis=1)
    assert found.converged.all() and 0 < np.sum(radius < 1) < 32
    assert_allclose(found.z, points / np.maximum(radius, 1)[:, None], atol=1e-6)
    assert_allclose(found.multipliers[:, 0], np.maximum(radius - 1, 0), atol=1e-6)


def test_it_leaves_a_saddle_for_a_minimum():
    parts = lambda z: ((z[0] ** 2 - 1) ** 2 + z[1] ** 2, jnp.array([z[1] - 5]))
    found = jax.jit(lambda z: solved(Dense(parts), z))(jnp.array([0.01, 1.0]))
    assert found.converged
    assert_allclose(found.z, [1, 0], atol=1e-6)


def test_an_infeasible_problem_does_not_converge():
    parts = lambda z: (z @ z, jnp.array([1 - z[0], z[0] + 1]))
    found = jax.jit(lambda z: solved(Dense(parts), z))(jnp.ones(1))
    assert not found.converged and found.infeasibility >= 1


def test_rosenbrocks_valley_as_least_squares():
    problem = Dense(
        lambda z: (0.0, z - 9),
        outputs=lambda z: jnp.array([10 * (z[1] - z[0] ** 2), 1 - z[0]]),
        loss=lambda r: r @ r,
    )
    found = jax.jit(lambda z: solved(problem, z))(jnp.array([-1.2, 1.0]))
    assert_allclose(found.z, [1, 1], atol=1e-6)


def test_gauss_newton_is_exact_for_linear_outputs():
    matrix, z = np.random.default_rng(1).normal(size=(5, 3)), np.arange(3.0)
    gradient, hessian = gauss_newton(
        lambda z: matrix @ z, lambda r: r @ r / 2, jnp.array(z)
    )
    assert_allclose(hessian, matrix.T @ matrix)
    assert_allclose(gradient, matrix.T @ matrix @ z)


@pytest.mark.parametrize("copies", [1, 2])
def test_a_step_solves_the_kkt_system_though_equalities_repeat(copies):
    generator = np.random.default_rng(2)
    root, (g, *c), d = (generator.normal(size=x) for x in ((4, 4), (3, 4), 2))
    hessian, c = root @ root.T, np.array(c)
    kkt = np.block([[hessian, c.T], [c, np.zeros((2, 2))]])
    exact = np.linalg.solve(kkt, -np.append(g, d))
    step = constrained_step(
        hessian, g, np.tile(c, (copies, 1)), np.tile(d, copies), 1e-9
    )
    assert step.convex
    assert_allclose(step.z, exact[:4], rtol=1e-6)
    assert_allclose(step.y.reshape(copies, 2).sum(axis=0), exact[4:], rtol=1e-5)
