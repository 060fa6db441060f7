"""Find the input that gives a wanted generalised force."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..compiler._program import Program
from ._equations import (
    AbstractDynamics,
    Input,
    Vector,
    applied_force,
    inertia,
    inverse_dynamics,
    tree_of,
)

# A residual below this power of the precision is rounding: 7e-11, or 3e-5 in float32.
_SOLVED = 0.65
# An equilibrium typed to this fraction of itself, such as pi, is still one.
_TYPED = 1e-6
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
    if system._has("actuation"):
        return False
    if tree_of(system) is not None:
        return coordinates >= _MANY_JOINTS
    q = jnp.zeros(coordinates)
    cost = lambda: Program(inverse_dynamics, system, q, q, q).cost()
    return coordinates >= _MANY_COORDINATES and cost() > _COSTLY


def _force_weights(system: AbstractDynamics, q: Vector) -> Vector:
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
        weights = _force_weights(system, q)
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
    weights = _force_weights(system, q)
    tolerance = jnp.finfo(q.dtype).eps ** _SOLVED * jnp.max(weights * size)
    return jnp.all(weights * jnp.abs(force - applied_force(system, q, u)) <= tolerance)


def input_per_force(
    system: AbstractDynamics, q: Vector, u: Input
) -> Float[Array, "inputs coordinates"]:
    """Return the pseudo-inverse of the actuation's Jacobian, with no rank lost to the units."""
    jacobian = input_jacobian(system, q, u)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
    rows = _force_weights(system, q)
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


def _miss(system: AbstractDynamics, q: Vector, force: Vector, inputs: Array) -> Array:
    """Return how far each row of `inputs` is from giving `force`."""
    misses = jax.vmap(lambda u: applied_force(system, q, u) - force)(inputs)
    misses = jnp.abs(misses) * _force_weights(system, q)[None]
    largest = misses.max(axis=1, keepdims=True)
    norms = largest[:, 0] * jnp.linalg.norm(
        misses / jnp.where(largest > 0, largest, 1), axis=1
    )
    return jnp.where(jnp.isnan(norms), jnp.inf, norms)


def nearest_input(
    system: AbstractDynamics, q: Vector, force: Vector, trials: Array, distance: Array
) -> Input:
    """Pick, of `trials`, the least distant that comes about as near to `force` as any does."""
    miss = _miss(system, q, force, trials)
    near = miss <= miss.min() + _AS_NEAR * (miss[0] - miss.min())
    return trials[jnp.argmin(jnp.where(near, distance, jnp.inf))]


def _search(
    system: AbstractDynamics, q: Vector, force: Vector, u: Input, low, high
) -> Input:
    """Search by the damped Gauss-Newton method from `u`. Spare inputs are used to stay inside the
    limits.
    """
    lengths = 0.25 ** jnp.arange(8.0)

    def iterate(carry: tuple) -> tuple:
        u, _, count = carry
        trials = u[None] + jnp.outer(lengths, least_squares_step(system, q, force, u))
        if len(u) > len(q):
            trials = jax.vmap(lambda u: jnp.clip(u, low, high))(trials)
        best = trials[jnp.argmin(_miss(system, q, force, trials))]
        moved = jnp.any(jnp.abs(best - u) > jnp.finfo(u.dtype).eps * jnp.abs(u))
        return best, moved, count + 1

    going = lambda carry: carry[1] & (carry[2] < (60 if len(u) <= len(q) else 500))
    return lax.while_loop(going, iterate, (u, jnp.array(True), 0))[0]


def _best_root(system: AbstractDynamics, q: Vector, force: Vector, low, high) -> Input:
    """Pick a nonlinear actuation's best root: inside the limits, responsive, and small."""
    bounded = jnp.isfinite(low) & jnp.isfinite(high)
    ones = jnp.ones_like(low)
    like_q = q if q.shape == low.shape else 0 * ones
    seeds = [like_q, *(size * ones for size in (0.0, 1.0, -1.0))]
    # The inputs' units are unknown, so sizes from all over the floats' range are tried.
    decades = math.log10(jnp.finfo(low.dtype).max) / 4
    sizes = np.logspace(-decades, decades, round(8 * decades)).astype(low.dtype)
    for trials in (jnp.outer(sizes, ones), jnp.outer(-sizes, ones)):
        seeds.append(trials[jnp.argmin(_miss(system, q, force, trials))])
    seeds += [jnp.where(bounded, low + s * (high - low), s) for s in (0.25, 0.75)]
    if len(low) > len(q):  # A trap on the system, at half of its greatest depth.
        depth = jnp.where(jnp.isfinite(high), (jnp.maximum(low, 0) + high) / 2, 0.0)
        seeds.append(depth.at[: len(q)].set(q))

    def attempt(seed: Input) -> tuple[Input, Array, Array]:
        u = _search(system, q, force, seed, low, high)
        inside = jnp.all((u >= low) & (u <= high))
        response = jnp.abs(input_jacobian(system, q, u)).max()
        return u, gives_force(system, q, force, u) * (1 + inside), response

    roots, grade, response = jax.vmap(attempt)(jnp.stack(seeds))
    response = jnp.where(grade == grade.max(), jnp.nan_to_num(response), -1.0)
    # Seeds are in order of preference, and `argmax` takes the first.
    return roots[jnp.argmax(response >= 0.5 * response.max())]


def _holds(system: AbstractDynamics, q: Vector, v: Vector, u: Input) -> Bool[Array, ""]:
    needed = lambda q: inverse_dynamics(system, q, v, jnp.zeros_like(q))
    slack = _TYPED * jnp.abs(jax.jacfwd(needed)(q)) @ jnp.abs(q)
    nearly = jnp.all(jnp.abs(needed(q) - applied_force(system, q, u)) <= slack)
    return nearly | gives_force(system, q, needed(q), u)


def holding_input(
    system: AbstractDynamics, q: Vector, v: Vector, low: Input, high: Input
) -> tuple[Input, Bool[Array, ""]]:
    """Return the input that leaves the system with no acceleration, and whether there is one."""
    force = inverse_dynamics(system, q, v, jnp.zeros_like(q))
    if not system._has("actuation"):
        return force, jnp.all(jnp.isfinite(force))
    u = jnp.zeros_like(low)
    if len(u) > len(q) or not is_affine(system, len(q)):
        u = _best_root(*lax.stop_gradient((system, q, force, low, high)))
    # The last step carries the derivatives.
    u = u + least_squares_step(system, q, force, u)
    return u, _holds(system, q, v, u)


def typed_input_holds(
    system: AbstractDynamics, q: Vector, v: Vector, u: Input
) -> Bool[Array, ""]:
    """Tell whether `u` is a holding input, to the digits that people type."""
    force = inverse_dynamics(system, q, v, jnp.zeros_like(q))
    nearest = u + least_squares_step(system, q, force, u)
    near = jnp.abs(input_jacobian(system, q, u)) @ jnp.abs(nearest - u)
    terms = jnp.abs(input_jacobian(system, q, u)) @ jnp.abs(u) + jnp.abs(force)
    typed = jnp.all(near <= _TYPED * terms) & _holds(system, q, v, nearest)
    return typed | _holds(system, q, v, u)
