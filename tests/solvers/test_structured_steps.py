"""The Newton steps of multiple shooting equal those of the whole KKT system."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, null_space

from jaxsta.solvers._condensed import condensed_step
from jaxsta.solvers._riccati import Freedom, newton_step

STAGES = 6


def random_stages(seed, inputs, states):
    """Each stage's variables are its inputs, its length and its state."""
    generator, width = np.random.default_rng(seed), inputs + 1 + states
    root = generator.normal(size=(STAGES, width, width))
    jacobian = generator.normal(size=(STAGES, states, width)) / 2
    gradient, defects = (generator.normal(size=(STAGES, n)) for n in (width, states))
    return root @ root.swapaxes(1, 2) + np.eye(width), gradient, jacobian, defects


def by_dense_algebra(hessian, gradient, jacobian, defects, freedom):
    _, states, width = jacobian.shape
    inputs, unit = width - states - 1, np.eye(STAGES * width).reshape(STAGES, width, -1)
    # The directions that are frozen: fixed inputs, tied lengths and a fixed first state.
    frozen = list(unit[:, :inputs][~freedom.stages[:, :inputs]])
    frozen += [
        unit[k, inputs] - unit[k - 1, inputs]
        for k in np.flatnonzero(~freedom.stages[:, -1])
    ]
    opening = np.zeros(states, bool) if freedom.opening is None else freedom.opening
    basis = null_space(np.vstack([*frozen, *unit[0, -states:][~opening]]))
    c = block_diag(*jacobian)
    c[:-states] -= unit[1:, -states:].reshape(-1, STAGES * width)
    h, c = basis.T @ block_diag(*hessian) @ basis, c @ basis
    kkt = np.block([[h, c.T], [c, np.zeros((len(c), len(c)))]])
    found = np.linalg.solve(kkt, -np.append(gradient.ravel() @ basis, defects))
    return (basis @ found[: len(h)]).reshape(STAGES, -1), found[len(h) :].reshape(
        STAGES, -1
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_riccati_recursion(seed):
    free = np.random.default_rng(seed).uniform(size=(STAGES, 3)) < 0.7
    free[0, -1] = True
    freedom = Freedom(free, np.array([True, False, True]) if seed % 2 else None)
    problem = *random_stages(seed, 2, 3), freedom
    step, (z, y) = newton_step(*problem), by_dense_algebra(*problem)
    assert step.convex
    assert_allclose(step.z, z, atol=1e-4 * np.abs(z).max())
    assert_allclose(step.y, y, atol=1e-4 * np.abs(y).max())


def test_the_riccati_recursion_notices_negative_curvature():
    hessian, *rest = random_stages(0, 2, 3)
    assert not newton_step(
        -hessian, *rest, Freedom(np.ones((STAGES, 3), bool), None)
    ).convex


@pytest.mark.parametrize("seed", range(3))
def test_the_condensed_step(seed):
    hessian, gradient, jacobian, defects = random_stages(seed, 0, 3)
    jacobian[:, :, 1:] = jacobian[:, :, 1:] / 4 + np.eye(3)
    freedom = Freedom(np.arange(STAGES)[:, None] == 0, np.ones(3, bool))
    problem = hessian, gradient, jacobian, defects, freedom
    step, (z, y) = condensed_step(*problem, 1e-7), by_dense_algebra(*problem)
    assert step.convex
    assert_allclose(step.z, z, atol=1e-4 * np.abs(z).max())
    assert_allclose(step.y, y, atol=1e-4 * np.abs(y).max())
