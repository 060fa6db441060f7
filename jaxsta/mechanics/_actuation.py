"""Find the input that gives a wanted generalised force."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..compiler._program import Program
from ._equations import Input, Vector, applied_force, inverse_dynamics

if TYPE_CHECKING:
    from ._system import System


def input_jacobian(
    system: "System", q: Vector, u: Input
) -> Float[Array, "coordinates inputs"]:
    return jax.jacfwd(applied_force, 2)(system, q, u)


def is_affine(system: "System", coordinates: int) -> bool:
    """Whether the force is, by its formula, affine in the input."""
    if system.actuation is None:
        return True
    q, u = jnp.zeros(coordinates), jnp.zeros(system.num_inputs or coordinates)
    return not Program(input_jacobian, system, q, u).reads(2)


def newton_step(system: "System", q: Vector, force: Vector, u: Input) -> Input:
    """One step towards `force`, for as many inputs as coordinates; exact if affine."""
    jacobian = input_jacobian(system, q, u)
    residual = force - applied_force(system, q, u)
    if len(u) == 1:
        return u + residual / jacobian[0]
    return u + jnp.linalg.solve(jacobian, residual)


def gives_force(
    system: "System", q: Vector, force: Vector, u: Input
) -> Bool[Array, ""]:
    """Whether `u` gives `force` to within the rounding of the terms involved."""
    by_q, by_u = jax.jacfwd(applied_force, (1, 2))(system, q, u)
    size = jnp.abs(force) + jnp.abs(by_u) @ jnp.abs(u) + jnp.abs(by_q) @ jnp.abs(q)
    tolerance = jnp.finfo(q.dtype).eps ** 0.65 * jnp.max(size)
    return jnp.all(jnp.abs(force - applied_force(system, q, u)) <= tolerance)


def _least_squares_step(system: "System", q: Vector, force: Vector, u: Input) -> Input:
    jacobian = input_jacobian(system, q, u)
    inverse = jnp.linalg.pinv(jnp.where(jnp.isfinite(jacobian), jacobian, 0.0))
    return inverse @ (force - applied_force(system, q, u))


def _search(system: "System", q: Vector, force: Vector, u: Input, low, high) -> Input:
    """Damped Gauss-Newton from `u`. Spare inputs are used to stay inside the limits."""
    lengths = 0.25 ** jnp.arange(8.0)

    def iterate(_: int, u: Input) -> Input:
        trials = u + jnp.outer(lengths, _least_squares_step(system, q, force, u))
        if len(u) > len(q):
            trials = jax.vmap(lambda u: jnp.clip(u, low, high))(trials)
        miss = jax.vmap(lambda u: jnp.sum((applied_force(system, q, u) - force) ** 2))
        return trials[jnp.argmin(jnp.nan_to_num(miss(trials), nan=jnp.inf))]

    return lax.fori_loop(0, 60 if len(u) <= len(q) else 500, iterate, u)


def _best_root(system: "System", q: Vector, force: Vector, low, high) -> Input:
    """Of a nonlinear actuation's roots: inside the limits, responsive, and small."""
    bounded = jnp.isfinite(low) & jnp.isfinite(high)
    ones = jnp.ones_like(low)
    like_q = q if q.shape == low.shape else 0 * ones
    seeds = [like_q, *(size * ones for size in (0.0, 1.0, -1.0, 1e3, 1e-3))]
    seeds += [jnp.where(bounded, low + s * (high - low), s) for s in (0.25, 0.75)]

    def attempt(seed: Input) -> tuple[Input, Array, Array]:
        u = _search(system, q, force, seed, low, high)
        inside = jnp.all((u >= low) & (u <= high))
        response = jnp.linalg.norm(input_jacobian(system, q, u))
        return u, gives_force(system, q, force, u) * (1 + inside), response

    roots, grade, response = jax.vmap(attempt)(jnp.stack(seeds))
    response = jnp.where(grade == grade.max(), jnp.nan_to_num(response), -1.0)
    # Seeds are in order of preference, and `argmax` takes the first.
    return roots[jnp.argmax(response >= 0.5 * response.max())]


def holding_input(
    system: "System", q: Vector, low: Input, high: Input
) -> tuple[Input, Bool[Array, ""]]:
    """The input that keeps the system at rest at `q`, and whether there is one."""
    rest = jnp.zeros_like(q)
    at_rest = lambda q: inverse_dynamics(system, q, rest, rest)
    force = at_rest(q)
    if system.actuation is None:
        return force, jnp.all(jnp.isfinite(force))
    u = jnp.zeros_like(low)
    if len(u) > len(q) or not is_affine(system, len(q)):
        u = _best_root(*lax.stop_gradient((system, q, force, low, high)))
    # The last step carries the derivatives.
    u = u + _least_squares_step(system, q, force, u)
    # An equilibrium typed in rounded digits, such as pi, is still one.
    slack = 1e-6 * jnp.abs(jax.jacfwd(at_rest)(q)) @ jnp.abs(q)
    nearly = jnp.all(jnp.abs(force - applied_force(system, q, u)) <= slack)
    return u, nearly | gives_force(system, q, force, u)
