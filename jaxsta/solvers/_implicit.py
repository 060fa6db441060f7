"""Derivatives of a multiple-shooting optimum, by the implicit function theorem."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ._interior_point import Solution
from ._riccati import newton_step

# Decides among equally good answers where the optimum is not unique, and is far below
# the curvature of a scaled problem where it is.
_TIE_BREAK = 1e-8


@jax.custom_jvp
def differentiable(
    problem: Any, data: PyTree, solution: Solution
) -> tuple[Array, Array]:
    """The solution's variables and multipliers, as functions of `data`.

    `problem.given(data)` is the problem with that data. It has `rough_values`, and its
    model has the `stiffened` Hessian, `ends` and `freedom` that `newton_step` takes.
    """
    return solution.z, solution.y


def _optimality(problem: Any, solution: Solution, data: PyTree, point: tuple) -> tuple:
    """The conditions that hold at the optimum; limits that bind act as stiff springs."""
    problem, stiffness = problem.given(data), solution.weights / solution.slacks

    def lagrangian(point: tuple) -> Array:
        f, c, g = problem.rough_values(point[0])
        stretch = g - lax.stop_gradient(g)
        springs = jnp.sum(solution.weights * g + stiffness * stretch**2 / 2)
        return f + jnp.sum(point[1] * c) + springs

    return jax.grad(lagrangian)(point)


@differentiable.defjvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple:
    problem, data, solution = primals
    point = differentiable(*primals)
    conditions = functools.partial(_optimality, problem, solution)
    _, change = jax.jvp(lambda x: conditions(x, point), (data,), (tangents[1],))
    model = lax.stop_gradient(problem).model(solution.z, solution.y, solution.weights)
    hessian = model.stiffened(solution.weights / solution.slacks, jnp.array(_TIE_BREAK))

    def solve(_: object, right: tuple) -> tuple:
        return newton_step(hessian, -right[0], model.ends, -right[1], model.freedom)[:2]

    multiply = lambda step: jax.jvp(lambda x: conditions(data, x), (point,), (step,))[1]
    step = lax.custom_linear_solve(multiply, change, solve, symmetric=True)
    return point, jax.tree.map(jnp.negative, step)
