"""Find the input that holds a system, among the many that may."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..compiler._program import Program
from ._actuation import (
    TO_A_ROOT,
    force_miss,
    force_weights,
    gives_force,
    input_jacobian,
    is_affine,
    least_squares_step,
)
from ._equations import (
    Input,
    Vector,
    applied_force,
    inverse_dynamics,
    is_positive,
    restoring_force,
)
from .model._dynamics import AbstractDynamics

# An equilibrium typed to this fraction of itself, such as pi, is still one.
_TYPED = 1e-6
# A root that responds less than this fraction of the best is in a trap's far tail.
_RESPONSIVE = 1e-3
# Stiffnesses that differ by less than this fraction are the same.
_ALIKE = 1e-4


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
        best = trials[jnp.argmin(force_miss(system, q, force, trials))]
        moved = jnp.any(jnp.abs(best - u) > jnp.finfo(u.dtype).eps * jnp.abs(u))
        return best, moved, count + 1

    going = lambda carry: carry[1] & (carry[2] < (60 if len(u) <= len(q) else 500))
    return lax.while_loop(going, iterate, (u, jnp.array(True), 0))[0]


def _first_seeds(
    system: AbstractDynamics, q: Vector, force: Vector, low, high
) -> Array:
    """Return inputs from which to search, in order of preference."""
    bounded = jnp.isfinite(low) & jnp.isfinite(high)
    ones = jnp.ones_like(low)
    like_q = q if q.shape == low.shape else 0 * ones
    seeds = [like_q, *(size * ones for size in (0.0, 1.0, -1.0))]
    for trials in (jnp.outer(sign * _sizes(low.dtype), ones) for sign in (1, -1)):
        seeds.append(trials[jnp.argmin(force_miss(system, q, force, trials))])
    seeds += [jnp.where(bounded, low + s * (high - low), s) for s in (0.25, 0.75)]
    if len(low) > len(q):  # A trap on the system, at half of its greatest depth.
        depth = jnp.where(jnp.isfinite(high), (jnp.maximum(low, 0) + high) / 2, 0.0)
        seeds.append(depth.at[: len(q)].set(q))
    return jnp.stack(seeds)


def _sizes(dtype: Any) -> np.ndarray:
    """The inputs' units are unknown, so sizes from all over the floats' range are tried."""
    decades = math.log10(jnp.finfo(dtype).max) / 4
    return np.logspace(-decades, decades, round(8 * decades)).astype(dtype)


class _FoundInputs(NamedTuple):
    inputs: Float[Array, "roots inputs"]
    # 2 for a root inside the limits, 1 for one outside, and 0 where the search failed.
    grade: Int[Array, " roots"]
    response: Float[Array, " roots"]
    is_well: Bool[Array, " roots"]

    def eligible(self) -> Bool[Array, " roots"]:
        """Keep those of the best grade that respond to the input; and of them, any wells."""
        is_best = self.grade == self.grade.max()
        response = jnp.where(is_best, jnp.nan_to_num(self.response), -1.0)
        responds = response >= _RESPONSIVE * response.max()
        return responds & (self.is_well | ~jnp.any(responds & self.is_well))

    def best(self) -> Input:
        response = jnp.where(self.eligible(), jnp.nan_to_num(self.response), -1.0)
        # `argmax` takes the first.
        return self.inputs[jnp.argmax(response >= 0.5 * response.max())]


def _roots(system: AbstractDynamics, q: Vector, v: Vector, low, high) -> _FoundInputs:
    """Find several inputs that hold a state. One on a trap's rim leads on to the well beside it."""
    force = inverse_dynamics(system, q, v, jnp.zeros_like(q))
    own = jax.jacfwd(inverse_dynamics, 1)(system, q, v, jnp.zeros_like(q))
    weights = force_weights(system, q)

    def is_well(u: Input) -> Array:
        slopes = own - jax.jacfwd(applied_force, 1)(system, q, u)
        return is_positive((slopes + slopes.T) * jnp.outer(weights, weights))

    def attempt(seed: Input) -> _FoundInputs:
        u = _search(system, q, force, seed, low, high)
        grade = gives_force(system, q, force, u) * (
            1 + jnp.all((u >= low) & (u <= high))
        )
        return _FoundInputs(
            u, grade, jnp.abs(input_jacobian(system, q, u)).max(), is_well(u)
        )

    def one_round(seeds: Array, _: None) -> tuple[Array, _FoundInputs]:
        found = jax.vmap(attempt)(seeds)
        ways = np.kron([[1], [-1]], np.eye(len(low))).astype(low.dtype)
        trials = found.best()[None] + np.kron(_sizes(low.dtype)[:, None], ways)
        nearest = jnp.flatnonzero(jax.vmap(is_well)(trials), size=len(seeds))
        return jnp.where(is_well(found.best()), seeds, trials[nearest]), found

    rounds = lax.scan(one_round, _first_seeds(system, q, force, low, high), length=2)[1]
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), rounds)


def _has_many_roots(system: AbstractDynamics, q: Vector, u: Input) -> bool:
    return len(u) > len(q) or not is_affine(system, len(q))


def _holds(system: AbstractDynamics, q: Vector, v: Vector, u: Input) -> Bool[Array, ""]:
    needed = lambda q: inverse_dynamics(system, q, v, jnp.zeros_like(q))
    slack = _TYPED * jnp.abs(jax.jacfwd(needed)(q)) @ jnp.abs(q)
    nearly = jnp.all(jnp.abs(needed(q) - applied_force(system, q, u)) <= slack)
    return nearly | gives_force(system, q, needed(q), u)


def holding_input(
    system: AbstractDynamics, q: Vector, v: Vector, low: Input, high: Input
) -> tuple[Input, Bool[Array, ""]]:
    """Return the input that leaves the system with no acceleration, and whether there is one."""
    system = system._at(velocity=v)
    force = inverse_dynamics(system, q, v, jnp.zeros_like(q))
    if not system._has("actuation"):
        return force, jnp.all(jnp.isfinite(force))
    u = jnp.zeros_like(low)
    if _has_many_roots(system, q, u):
        u = _roots(*lax.stop_gradient((system, q, v, low, high))).best()
    # The last step carries the derivatives.
    u = u + least_squares_step(system, q, force, u)
    return u, _holds(system, q, v, u)


def still_holding(system: AbstractDynamics, q: Vector, v: Vector, u: Input) -> Input:
    """Return the input that comes nearest to holding a state now, from one that held it earlier."""
    system, force = (
        system._at(velocity=v),
        inverse_dynamics(system, q, v, jnp.zeros_like(q)),
    )
    if not system._has("actuation"):
        return force
    step = lambda _, u: u + least_squares_step(system, q, force, u)
    return (
        step(0, u)
        if is_affine(system, len(q))
        else lax.fori_loop(0, TO_A_ROOT, step, u)
    )


def typed_input_holds(
    system: AbstractDynamics, q: Vector, v: Vector, u: Input
) -> Bool[Array, ""]:
    """Tell whether `u` is a holding input, to the digits that people type."""
    system = system._at(velocity=v)
    force = inverse_dynamics(system, q, v, jnp.zeros_like(q))
    nearest = u + least_squares_step(system, q, force, u)
    near = jnp.abs(input_jacobian(system, q, u)) @ jnp.abs(nearest - u)
    terms = jnp.abs(input_jacobian(system, q, u)) @ jnp.abs(u) + jnp.abs(force)
    typed = jnp.all(near <= _TYPED * terms) & _holds(system, q, v, nearest)
    return typed | _holds(system, q, v, u)


def choice_matters(system: AbstractDynamics, q: Vector, u: Input) -> Bool[Array, ""]:
    """Tell whether another input than `u` holds the system at rest, with another stiffness."""
    system, q, u = lax.stop_gradient((system, q, u))
    if not system._has("actuation"):
        return jnp.array(False)
    weights, unlimited = force_weights(system, q), jnp.full_like(u, jnp.inf)
    spring = lambda u: (
        jax.jacfwd(applied_force, 1)(system, q, u) * jnp.outer(weights, weights)
    )
    # Along a family of roots, which is the null space of the actuation's Jacobian.
    jacobian = weights[:, None] * input_jacobian(system, q, u)
    unit = jnp.abs(jacobian).max(axis=0)
    unit = jnp.where(unit > 0, unit, 1.0)[None]
    inverse = jnp.linalg.pinv(jacobian / unit, _TYPED)
    null = jnp.eye(len(u)) - inverse @ (jacobian / unit)
    null = jnp.where(jnp.abs(null) > _TYPED, null, 0.0)
    slopes = jax.jacfwd(spring)(u).reshape(-1, len(u)) / unit
    sizes = (jnp.abs(slopes) @ jnp.abs(null)).max(axis=0, keepdims=True)
    matters = jnp.any(jnp.abs(slopes @ null) > _ALIKE * sizes)
    if not _has_many_roots(system, q, u):
        return matters
    # A search may miss a whole family, such as a beam that is switched on.
    if len(u) > len(q) and not is_affine(system, len(q)):
        return matters | Program(jax.jacfwd(applied_force, 1), system, q, u).reads(2)
    found = _roots(system, q, jnp.zeros_like(q), -unlimited, unlimited)
    change = jnp.abs(jax.vmap(spring)(found.inputs) - spring(u)[None]).max(axis=(1, 2))
    stiffness = jax.jacfwd(restoring_force, 1)(system, q, 0 * q, u)
    size = jnp.abs(stiffness * jnp.outer(weights, weights)).max()
    return matters | jnp.any(
        found.eligible() & (found.grade > 0) & (change > _ALIKE * size)
    )
