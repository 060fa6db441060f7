"""The inverse dynamics to second order about a point, for Newton's method.

Autodiff would take them forwards over backwards for each of an interval's variables. Here
one short program, the backward pass, gives the Jacobian, and by differences the Hessian.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ....compiler._backend import Backend
from ....compiler._program import in_kernels
from ....compiler._scalars import join, split
from ....mechanics._equations import Vector, inverse_dynamics
from ....solvers._riccati import product

# Of a state's natural size. It leaves the Hessian about as many digits.
_STEP = 1e-7


def _backward(plant: Any, x: Array, weights: Vector) -> tuple[Vector, Array]:
    force, pull = jax.vjp(lambda x: inverse_dynamics(plant, *x.reshape(3, -1)), x)
    return force, pull(weights)[0]


def _pulled(plant: Any, backend: Backend, x: Array, weights: Vector) -> tuple:
    arguments = split((plant, x, weights))
    return join(in_kernels(*arguments, function=_backward, backend=backend))


def _times(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[:, None])[:, 0]


def expanded_force(
    plant: Any, backend: Backend, sizes: Float[Array, " states"], *motion: Vector
) -> Vector:
    """At (q, v, a). It can only be differentiated backwards, and that forwards, in those."""
    pulled, n = functools.partial(_pulled, plant, backend), len(motion[0])

    def forwards(x: Array) -> tuple:
        here = lax.stop_gradient(x)
        force, jacobian = jax.vmap(pulled, (None, 0), (None, 0))(here, jnp.eye(n))
        return force + _times(jacobian, x - here), (here, x - here, jacobian)

    def backwards(saved: tuple, weights: Vector) -> tuple:
        (here, change, jacobian), steps = saved, _STEP * sizes
        fixed = lax.stop_gradient(weights)
        nearby = here[None] + steps[:, None] * jnp.eye(2 * n, 3 * n)
        slopes = jax.vmap(pulled, (0, None))(nearby, fixed)[1]
        # The force is linear in a, so the rows for q and v hold all of the Hessian.
        rows = (slopes - _times(jacobian.T, fixed)[None]) / steps[:, None]
        bend = [_times(rows, change), _times(rows[:, 2 * n :].T, change[: 2 * n])]
        return (_times(jacobian.T, weights) + jnp.concatenate(bend),)

    force = jax.custom_vjp(lambda x: forwards(x)[0])
    force.defvjp(forwards, backwards)
    return force(jnp.concatenate(motion))
