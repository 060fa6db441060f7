"""This module expands the inverse dynamics to second order about some points, for Newton's method.

Autodiff would take them forwards over backwards for each of an interval's variables. Here one
short program, the backward pass, gives the Jacobian, and by differences the Hessian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ....compiler._backend import Backend
from ....compiler._program import in_kernels
from ....compiler._scalars import Scalars, split
from ....mechanics._equations import Time, Vector
from ....mechanics._plant import AbstractPlant, State, required_force

# Of a state's natural size. It leaves the Hessian about as many digits.
_STEP = 1e-7


class Expansion(NamedTuple):
    """This is the force about x = (q, v, a), and the Hessian of a weighted sum of its entries."""

    x: Float[Array, "*points 3*coordinates"]
    force: Float[Array, "*points coordinates"]
    jacobian: Float[Array, "*points coordinates 3*coordinates"]
    hessian: Float[Array, "*points 3*coordinates 3*coordinates"]

    def linear(self, x: Array) -> Array:
        return self.force + jnp.einsum("...ij,...j->...i", self.jacobian, x - self.x)


def force_at(plant: AbstractPlant, t: Time, x: Array) -> Vector:
    q, v, a = jnp.split(x, 3)
    return required_force(plant, t, State(q, v), a)


def _backward(plant: AbstractPlant, t: Time, x: Array, weights: Vector) -> Array:
    return jax.vjp(lambda x: force_at(plant, t, x), x)[1](weights)[0]


def slopes(
    plant: AbstractPlant,
    sizes: Float[Array, " 2*coordinates"],
    backend: Backend,
    t: Float[Array, " points"],
    x: Float[Array, "points 3*coordinates"],
    weights: Float[Array, "points coordinates"],
) -> tuple[Array, Array]:
    """Give the `jacobian` and the `hessian` of an expansion at each of a row of points."""
    (points, n), steps = weights.shape, _STEP * sizes
    # Each point has n lanes for the Jacobian's rows, and then 2 n for those of the Hessian.
    offsets = jnp.pad(jnp.diag(steps), ((0, n), (n, 0)))
    lanes = jnp.repeat(t[None], 3 * n, 0), x.T[:, None] + offsets[..., None]
    is_own = np.arange(3 * n)[:, None] >= n
    lanes += (jnp.where(is_own, weights.T[:, None], np.eye(n, 3 * n)[..., None]),)
    as_scalars = lambda x: Scalars(tuple(lax.collapse(x, 1, 3)), (len(x),))
    pulled = lambda *x: in_kernels(
        split(plant), *x, function=_backward, backend=backend
    )
    found = jax.vmap(pulled)(lanes[0].ravel(), *map(as_scalars, lanes[1:]))
    found = jnp.stack(found.parts).reshape(3 * n, 3 * n, points).T
    jacobian = found[:, :n]
    rows = (found[:, n:] - weights[:, None] @ jacobian) / steps[:, None]
    # The force is linear in a, so the rows for q and v hold all of the Hessian.
    by_a = jnp.pad(rows[:, :, 2 * n :].swapaxes(1, 2), ((0, 0), (0, 0), (0, n)))
    return jacobian, jnp.concatenate([rows, by_a], axis=1)
