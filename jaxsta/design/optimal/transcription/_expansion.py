"""This module expands the inverse dynamics to second order about a point, for Newton's method.

Autodiff would take them forwards over backwards for each of an interval's variables. Here
one short program, the backward pass, gives the Jacobian, and by differences the Hessian.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...._arrays import product
from ....compiler._backend import Backend
from ....compiler._program import in_kernels
from ....compiler._scalars import join, split
from ....mechanics._equations import Time, Vector
from ....mechanics._plant import AbstractPlant, State, required_force

# Of a state's natural size. It leaves the Hessian about as many digits.
_STEP = 1e-7


def _backward(
    plant: AbstractPlant, t: Time, x: Array, weights: Vector
) -> tuple[Vector, Array]:
    needed = lambda q, v, a: required_force(plant, t, State(q, v), a)
    force, pull = jax.vjp(lambda x: needed(*x.reshape(3, -1)), x)
    return force, pull(weights)[0]


def _pulled(
    plant: AbstractPlant, backend: Backend, t: Time, x: Array, weights: Vector
) -> tuple:
    arguments = split((plant, t, x, weights))
    return join(in_kernels(*arguments, function=_backward, backend=backend))


def _times(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[:, None])[:, 0]


def expanded_force(
    sizes: Float[Array, " states"],
    plant: AbstractPlant,
    backend: Backend,
    t: Time,
    y: State,
    a: Vector,
) -> Vector:
    """Give the force, to be differentiated in (q, v, a) alone: backwards, and that forwards."""
    pulled, n = functools.partial(_pulled, plant, backend), len(a)

    def forwards(t: Time, x: Array) -> tuple:
        here = lax.stop_gradient(x)
        force, jacobian = jax.vmap(pulled, (None, None, 0), (None, 0))(
            t, here, jnp.eye(n)
        )
        return force + _times(jacobian, x - here), (t, here, x - here, jacobian)

    def backwards(saved: tuple, weights: Vector) -> tuple:
        (t, here, change, jacobian), steps = saved, _STEP * sizes
        fixed = lax.stop_gradient(weights)
        nearby = here[None] + steps[:, None] * jnp.eye(2 * n, 3 * n)
        slopes = jax.vmap(pulled, (None, 0, None))(t, nearby, fixed)[1]
        # The force is linear in a, so the rows for q and v hold all of the Hessian.
        rows = (slopes - _times(jacobian.T, fixed)[None]) / steps[:, None]
        curvature = [_times(rows, change), _times(rows[:, 2 * n :].T, change[: 2 * n])]
        return None, _times(jacobian.T, weights) + jnp.concatenate(curvature)

    force = jax.custom_vjp(lambda t, x: forwards(t, x)[0])
    force.defvjp(forwards, backwards)
    return force(lax.stop_gradient(t), jnp.concatenate([*y.phase, a]))
