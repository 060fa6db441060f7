"""Derivatives of a time-optimal solution, by the implicit function theorem."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..mechanics._transfer import Transfer
from ._interior_point import Solution
from ._riccati import newton_step
from ._shooting import Shooting


@jax.custom_jvp
def differentiable(problem: Shooting, solution: Solution) -> tuple[Array, Array]:
    """The solution's variables and multipliers, as functions of `problem.transfer`."""
    return solution.z, solution.y


def _optimality(
    problem: Shooting, solution: Solution, transfer: Transfer, point: tuple
) -> tuple:
    """The conditions that hold at the optimum; limits that bind act as stiff springs."""
    problem = eqx.tree_at(lambda p: p.transfer, problem, transfer)
    stiffness = solution.weights / solution.slacks

    def lagrangian(point: tuple) -> Array:
        f, c, g = problem.rough_values(point[0])
        stretch = g - lax.stop_gradient(g)
        springs = jnp.sum(solution.weights * g + stiffness * stretch**2 / 2)
        return f + jnp.sum(point[1] * c) + springs

    return jax.grad(lagrangian)(point)


@differentiable.defjvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple:
    problem, solution = primals
    point = differentiable(problem, solution)
    conditions = functools.partial(_optimality, problem, solution)
    _, change = jax.jvp(
        lambda x: conditions(x, point), (problem.transfer,), (tangents[0].transfer,)
    )
    model = lax.stop_gradient(problem).model(solution.z, solution.y, solution.weights)
    # The damping decides among equally good answers, where the optimum is not unique.
    hessian = model.stiffened(solution.weights / solution.slacks, jnp.array(1e-8))

    def solve(_: object, right: tuple) -> tuple:
        return newton_step(hessian, -right[0], model.ends, -right[1], model.free)[:2]

    multiply = lambda step: jax.jvp(
        lambda x: conditions(problem.transfer, x), (point,), (step,)
    )[1]
    step = lax.custom_linear_solve(multiply, change, solve, symmetric=True)
    return point, jax.tree.map(jnp.negative, step)
