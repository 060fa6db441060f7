"""Find the input that gives a wanted generalised force."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..compiler._program import Program
from ._equations import Input, Vector, applied_force, inertia, inverse_dynamics, tree_of
from .model._dynamics import AbstractDynamics

# A residual below this power of the precision is rounding: 7e-11, or 3e-5 in float32.
_SOLVED = 0.65
# A trial counts as the best if it lacks only this fraction of the best one's gain on the first.
_AS_NEAR = 0.15
# Smaller robots, and Lagrangians of fewer coordinates or multiplications, solve well forwards.
_MANY_JOINTS, _MANY_COORDINATES, _COSTLY = 3, 5, 1500


# So many Newton steps reach a root from a nearby one. Up to the second are written out.
TO_A_ROOT, _MOST_UNROLLED = 8, 2


def input_jacobian(
    system: AbstractDynamics, q: Vector, u: Input
) -> Float[Array, "coordinates inputs"]:
    return jax.jacfwd(applied_force, 2)(system, q, u)


def is_affine(system: AbstractDynamics, coordinates: int) -> bool:
    """Tell whether the force is, by its formula, affine in the input."""
    if not system._has("actuation"):
        return True
    q, u = jnp.zeros(coordinates), jnp.zeros(system.num_inputs or coordinates)
    return not Program(input_jacobian, system, q, u).reads(2)


def favours_inverse(system: AbstractDynamics, coordinates: int) -> bool:
    """Tell whether to work out the inputs from a motion, as the reverse would take far longer."""
    if any(map(system._has, ("actuation", "lag", "schedule"))):
        return False
    if tree_of(system) is not None:
        return coordinates >= _MANY_JOINTS
    q = jnp.zeros(coordinates)
    cost = lambda: Program(inverse_dynamics, system, q, q, q).cost()
    return coordinates >= _MANY_COORDINATES and cost() > _COSTLY


def force_weights(system: AbstractDynamics, q: Vector) -> Vector:
    """Return factors that put the generalised forces in like units; the largest is 1."""
    if len(q) == 1:
        return jnp.ones_like(q)
    root = lax.stop_gradient(jnp.sqrt(jnp.abs(inertia(system, q))))
    return jnp.where(root > 0, root.min() / root, 1.0)


def invert_actuation(
    system: AbstractDynamics, q: Vector, force: Vector, u: Input, steps: int = 1
) -> Input:
    """Solve for the input that gives `force`, by Newton's method from `u`.

    It needs an input for each coordinate. One step is exact if the actuation is affine, and
    from a root each step doubles the orders of derivative that are right.
    """
    if not system._has("actuation"):
        return force

    def step(_: int, u: Input) -> Input:
        jacobian = input_jacobian(system, q, u)
        residual = force - applied_force(system, q, u)
        if len(u) == 1:
            return u + residual / jacobian[0]
        weights = force_weights(system, q)
        return u + jnp.linalg.solve(weights[:, None] * jacobian, weights * residual)

    if steps > _MOST_UNROLLED:
        return lax.fori_loop(0, steps, step, u)
    return functools.reduce(lambda u, i: step(i, u), range(steps), u)


def gives_force(
    system: AbstractDynamics, q: Vector, force: Vector, u: Input
) -> Bool[Array, ""]:
    """Tell whether `u` gives `force` to within the rounding of the terms involved."""
    by_q, by_u = jax.jacfwd(applied_force, (1, 2))(system, q, u)
    size = jnp.abs(force) + jnp.abs(by_u) @ jnp.abs(u) + jnp.abs(by_q) @ jnp.abs(q)
    weights = force_weights(system, q)
    tolerance = jnp.finfo(q.dtype).eps ** _SOLVED * jnp.max(weights * size)
    return jnp.all(weights * jnp.abs(force - applied_force(system, q, u)) <= tolerance)


def input_per_force(
    system: AbstractDynamics, q: Vector, u: Input
) -> Float[Array, "inputs coordinates"]:
    """Return the pseudo-inverse of the actuation's Jacobian, with no rank lost to the units."""
    jacobian = input_jacobian(system, q, u)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
    rows = force_weights(system, q)
    columns = lax.stop_gradient(jnp.abs(rows[:, None] * jacobian).max(axis=0))
    if len(u) > len(
        q
    ):  # Spare inputs go to the least sum of squares, in their own units.
        columns = jnp.full_like(columns, columns.max())
    columns = jnp.where(columns > 0, columns, 1.0)
    inverse = jnp.linalg.pinv(rows[:, None] * jacobian / columns[None])
    return inverse * rows[None] / columns[:, None]


def least_squares_step(
    system: AbstractDynamics, q: Vector, force: Vector, u: Input
) -> Input:
    return input_per_force(system, q, u) @ (force - applied_force(system, q, u))


def force_miss(
    system: AbstractDynamics, q: Vector, force: Vector, inputs: Array
) -> Array:
    """Return how far each row of `inputs` is from giving `force`."""
    misses = jax.vmap(lambda u: applied_force(system, q, u) - force)(inputs)
    misses = jnp.abs(misses) * force_weights(system, q)[None]
    largest = misses.max(axis=1, keepdims=True)
    norms = largest[:, 0] * jnp.linalg.norm(
        misses / jnp.where(largest > 0, largest, 1), axis=1
    )
    return jnp.where(jnp.isnan(norms), jnp.inf, norms)


def nearest_input(
    system: AbstractDynamics, q: Vector, force: Vector, trials: Array, distance: Array
) -> Input:
    """Pick, of `trials`, the least distant that comes about as near to `force` as any does."""
    miss = force_miss(system, q, force, trials)
    near = miss <= miss.min() + _AS_NEAR * (miss[0] - miss.min())
    return trials[jnp.argmin(jnp.where(near, distance, jnp.inf))]
