"""This module provides a small problem with no structure, for the interior-point method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import put, solve_positive, xp
from ._interior_point import Damping, NewtonStep, Values
from ._riccati import ADAPTIVE_REGULARISATION, DUAL_REGULARISATION


def constrained_step(
    hessian: Float[Array, "variables variables"],
    gradient: Float[Array, " variables"],
    jacobian: Float[Array, "equalities variables"],
    defects: Float[Array, " equalities"],
    regularisation: Any,
) -> NewtonStep:
    """Solve the KKT system, with dual regularisation so that equalities may be redundant.

    Along the Jacobian's singular vectors that is diagonal, and costs no digits.
    """
    size, root = len(gradient), xp.broadcast_to(regularisation, defects.shape) ** -0.5
    basis, penalties, pull = xp.eye(size), xp.zeros(size), xp.zeros(size)
    if len(defects):
        stiff = xp.nan_to_num(jacobian * root[:, None], posinf=0, neginf=0)
        left, gains, basis = xp.linalg.svd(stiff)
        first = slice(len(gains))
        penalties = put(penalties, first, gains**2)
        pull = put(pull, first, gains * ((root * defects) @ left)[first])
        hessian, gradient = basis @ hessian @ basis.T, basis @ gradient
    dz = solve_positive(hessian + xp.diag(penalties), -gradient - pull) @ basis
    return NewtonStep(dz, (jacobian @ dz + defects) * root**2, xp.isfinite(dz).all())


def gauss_newton(outputs: Callable, loss: Callable, z: Array) -> tuple[Array, Array]:
    """Return the gradient of `loss(outputs(z))`, and its Hessian less the outputs' curvature."""
    along = lambda direction: jax.jvp(outputs, (z,), (direction,))
    values, rates = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(z)))
    curvature = lambda rate: jax.jvp(jax.grad(loss), (values,), (rate,))
    pull, curvatures = jax.vmap(curvature, out_axes=(None, 0))(rates)
    rates, curvatures = rates.reshape(len(z), -1), curvatures.reshape(len(z), -1)
    return rates @ pull.ravel(), rates @ curvatures.T


class Dense(NamedTuple):
    """Minimise `cost(z) + loss(outputs(z))`, with limits <= 0 and `equalities` of 0.

    `outputs` and `equalities` are the costly parts, simulations. Their curvature is left
    out of the Hessian, as in the Gauss-Newton method, so they are differentiated only once.
    """

    cost_and_limits: Callable[[Array], tuple[Array, Array]]
    outputs: Callable[[Array], Array] | None = None
    loss: Callable[[Array], Array] = jnp.sum
    equalities: Callable[[Array], Array] = lambda z: jnp.zeros(0)

    def values(self, z: Array) -> Values:
        cost, limits = self.cost_and_limits(z)
        if self.outputs is not None:
            cost += self.loss(self.outputs(z))
        return Values(cost, self.equalities(z), limits)

    def model(self, z: Array, y: Array, multipliers: Array) -> "_DenseModel":
        def first_order(z: Array) -> tuple:
            values, pull_back = jax.vjp(self.cost_and_limits, z)
            return *values, pull_back((jnp.ones(()), multipliers))[0]

        slope, limits, hessian = jax.jacfwd(first_order)(z)
        if self.outputs is not None:
            pull, curvature = gauss_newton(self.outputs, self.loss, z)
            slope, hessian = slope + pull, hessian + curvature
        equalities = jax.jacfwd(self.equalities)(z)
        gradient = slope + multipliers @ limits + y @ equalities
        return _DenseModel(gradient, hessian, slope, limits, equalities)


class _DenseModel(NamedTuple):
    gradient: Float[Array, " variables"]
    hessian: Float[Array, "variables variables"]
    slope: Float[Array, " variables"]
    limits: Float[Array, "limits variables"]
    equalities: Float[Array, "equalities variables"]

    def stationarity(self) -> Array:
        return jnp.abs(self.gradient).max()

    def solve(
        self, sigma: Array, barrier_gradient: Array, c: Array, damping: Damping
    ) -> NewtonStep:
        matrix = self.hessian + self.limits.T @ (sigma[:, None] * self.limits)
        matrix += damping.amount * jnp.eye(len(matrix))
        regularisation = DUAL_REGULARISATION + ADAPTIVE_REGULARISATION * jnp.abs(c).max(
            initial=0.0
        )
        gradient = self.gradient + barrier_gradient @ self.limits
        return constrained_step(matrix, gradient, self.equalities, c, regularisation)

    def slopes(self, dz: Array) -> tuple[Array, Array]:
        return self.slope @ dz, self.limits @ dz
