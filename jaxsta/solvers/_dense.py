"""A small problem with inequalities only, for the interior-point method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from ._interior_point import Damping, Step, Values


class Dense(NamedTuple):
    """Minimise `cost(z) + loss(outputs(z))` where `cost_and_limits` has limits <= 0.

    `outputs` is the costly part, a simulation. Its curvature is left out of the Hessian,
    as in the Gauss-Newton method, so it is differentiated only once.
    """

    cost_and_limits: Callable[[Array], tuple[Array, Array]]
    outputs: Callable[[Array], Array] | None = None
    loss: Callable[[Array], Array] = jnp.sum

    def values(self, z: Array) -> Values:
        cost, limits = self.cost_and_limits(z)
        if self.outputs is not None:
            cost += self.loss(self.outputs(z))
        return Values(cost, jnp.zeros(0), limits)

    def model(self, z: Array, y: Array, weights: Array) -> "_Model":
        def first_order(z: Array) -> tuple:
            values, pull_back = jax.vjp(self.cost_and_limits, z)
            return *values, pull_back((jnp.ones(()), weights))[0]

        slope, limits, hessian = jax.jacfwd(first_order)(z)
        if (simulate := self.outputs) is not None:
            along = lambda direction: jax.jvp(simulate, (z,), (direction,))
            outputs, rates = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(z)))
            bend = lambda rate: jax.jvp(jax.grad(self.loss), (outputs,), (rate,))
            pull, bends = jax.vmap(bend, out_axes=(None, 0))(rates)
            rates, bends = rates.reshape(len(z), -1), bends.reshape(len(z), -1)
            slope, hessian = slope + rates @ pull.ravel(), hessian + rates @ bends.T
        return _Model(slope + weights @ limits, hessian, slope, limits)


class _Model(NamedTuple):
    gradient: Float[Array, " variables"]
    hessian: Float[Array, "variables variables"]
    slope: Float[Array, " variables"]
    limits: Float[Array, "limits variables"]

    def stationarity(self) -> Array:
        return jnp.abs(self.gradient).max()

    def solve(self, stiffness: Array, push: Array, c: Array, damping: Damping) -> Step:
        matrix = self.hessian + self.limits.T @ (stiffness[:, None] * self.limits)
        factor = jnp.linalg.cholesky(matrix + damping.amount * jnp.eye(len(matrix)))
        dz = cho_solve((factor, True), -self.gradient - push @ self.limits)
        return Step(dz, jnp.zeros(0), jnp.all(jnp.isfinite(dz)))

    def slopes(self, dz: Array) -> tuple[Array, Array]:
        return self.slope @ dz, self.limits @ dz
