"""This module provides derivatives of a multiple-shooting optimum, by the implicit function
theorem.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ._interior_point import Solution

# Decides among equally good answers where the optimum is not unique, and is far below
# the curvature of a scaled problem where it is.
_TIE_BREAK = 1e-8


@jax.custom_jvp
def differentiable(
    problem: Any, data: PyTree, solution: Solution, model: Any
) -> tuple[Array, Array]:
    """Return the solution's variables and multipliers, as functions of `data`.

    `problem.given(data)` is the problem with that data. It has `rough_values`. Its `model` at the
    solution has a `kkt_hessian`, and the Newton `step` for one.
    """
    return solution.z, solution.y


def _optimality(problem: Any, solution: Solution, data: PyTree, point: tuple) -> tuple:
    """Evaluate the KKT conditions, with the active limits as stiff quadratic penalties."""
    problem, sigma = problem.given(data), solution.multipliers / solution.slacks

    def lagrangian(point: tuple) -> Array:
        f, c, g = problem.rough_values(point[0])
        stretch = g - lax.stop_gradient(g)
        penalties = jnp.sum(solution.multipliers * g + sigma * stretch**2 / 2)
        return f + jnp.sum(point[1] * c) + penalties

    return jax.grad(lagrangian)(point)


@differentiable.defjvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple:
    problem, data, solution, model = primals
    point = differentiable(*primals)
    conditions = functools.partial(_optimality, problem, solution)
    _, change = jax.jvp(lambda x: conditions(x, point), (data,), (tangents[1],))
    hessian = model.kkt_hessian(
        solution.multipliers / solution.slacks, jnp.array(_TIE_BREAK)
    )

    # As one vector: JAX cannot transpose a solve with a part that the data leave at 0.
    right, unravel = ravel_pytree(change)

    def solve(_: object, right: Array) -> Array:
        gradient, defects = unravel(-right)
        step = model.step(hessian, gradient, defects)
        return ravel_pytree((step.z, step.y))[0]

    def multiply(step: Array) -> Array:
        at = functools.partial(conditions, data)
        return ravel_pytree(jax.jvp(at, (point,), (unravel(step),))[1])[0]

    return point, unravel(
        -lax.custom_linear_solve(multiply, right, solve, symmetric=True)
    )
