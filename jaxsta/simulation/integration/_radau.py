"""This module provides the three-stage Radau IIA method, for systems that their damping makes
stiff.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ...compiler._backend import Backend
from ...compiler._program import in_kernels
from ...compiler._scalars import split
from ...mechanics._equations import Time, solve_unrolled
from ...mechanics._plant import AbstractPlant, Rate, State

TIMES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
# Each gains an order in the step, and the method has five.
_ITERATIONS = 5

_POWERS = np.vander(TIMES, 4, increasing=True)
MATRIX = _POWERS[:, 1:] / np.arange(1, 4) @ np.linalg.inv(_POWERS[:, :3])


def _real_form() -> tuple[np.ndarray, float, complex]:
    """Give the basis in which the matrix is its real eigenvalue, and a block for the other two."""
    values, vectors = np.linalg.eig(MATRIX)
    _, real, upper = np.argsort(np.imag(values))
    first, second = vectors[:, real], vectors[:, upper]
    columns = np.real(first), np.real(second), -np.imag(second)
    return np.stack(columns, axis=1), complex(values[real]).real, complex(values[upper])


_BASIS, _REAL, _COMPLEX = _real_form()


def _stages(y: State, h: Time, rates: Float[Array, "3 first_order"]) -> list[State]:
    flat, at = y.unravelled()
    matrix = MATRIX.astype(rates.dtype)
    w = flat[None] + h * (matrix @ rates)
    return list(map(at, y.position[None] + h * (matrix @ w[:, : len(y.position)]), w))


def _improved(
    plant: AbstractPlant, t: Time, y: State, h: Time, inputs: list, rates: Array
) -> Array:
    """Take a simplified Newton step for the stages' rates, with only the mass and the damping."""
    as_rate = ravel_pytree(Rate(y.velocity, y.auxiliary))[1]
    residuals = [
        ravel_pytree(plant.residual(t + s * h, state, as_rate(rate), u))[0]
        for s, state, u, rate in zip(
            TIMES.tolist(), _stages(y, h, rates), inputs, rates
        )
    ]
    first, second, third = np.linalg.inv(_BASIS) @ jnp.stack(residuals)
    middle = y.moved_to(y.position + h / 2 * y.velocity, y.velocity)
    mass, damping = plant.mass_and_damping(t + h / 2, middle, inputs[1])
    damping = h * damping
    same, across = mass + _COMPLEX.real * damping, -_COMPLEX.imag * damping
    # The complex system, in a symmetric form that needs no pivoting.
    pair = jnp.block([[same, across], [across, -same]])
    changes = [
        solve_unrolled(mass + _REAL * damping, first),
        solve_unrolled(pair, jnp.append(second, -third)),
    ]
    change = jnp.concatenate(changes).reshape(rates.shape)
    return rates - _BASIS.astype(rates.dtype) @ change


def _end(y: State, h: Time, rates: Array) -> tuple[State, list[Array], list[dict]]:
    each = [y.unravelled()[1](y.position, x) for x in rates]
    return (
        _stages(y, h, rates)[-1],
        [x.velocity for x in each],
        [x.auxiliary for x in each],
    )


def radau_step(
    plant: AbstractPlant,
    t: Time,
    y: State,
    h: Time,
    input_at: Callable,
    backend: Backend,
) -> tuple[State, list, list]:
    """Solve for a step on the plant's residual, which needs no inverse of the mass matrix.

    It also gives each stage's rates.
    """
    call = functools.partial(in_kernels, backend=backend)
    problem = plant, t, y, h, list(map(input_at, TIMES.tolist()))
    # The matrices are factored once, as the time, the state and the step decide them.
    newton = functools.partial(call, *problem, function=_improved, early=(1, 2, 3))
    size = len(jax.tree.leaves((y.velocity, y.auxiliary)))
    factors = newton(rates := split(jnp.zeros((3, size), h.dtype)))
    iterate = lambda rates, _: (newton(rates, prepared=factors), None)
    return call(y, h, lax.scan(iterate, rates, length=_ITERATIONS)[0], function=_end)
