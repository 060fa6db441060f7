"""This module provides a system's equations at one state: from its Lagrangian by autodiff, or from
its tree.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compiler._cache import quick_jit
from ..compiler._sides import Sides
from .model._dynamics import AbstractDynamics
from .model._friction import PerContact, contacts_of, held_sides, slip_speeds
from .trees._composite_bodies import composite_bodies
from .trees._newton_euler import newton_euler
from .trees._tree import Tree

Time: TypeAlias = Float[Array, ""]
Vector: TypeAlias = Float[Array, " coordinates"]
Matrix: TypeAlias = Float[Array, "coordinates coordinates"]
Input: TypeAlias = Float[Array, " inputs"]
# A point of phase space, or a size for each of its components: q above v.
Phase: TypeAlias = Float[Array, "2 coordinates"]


def tree_of(system: AbstractDynamics) -> Tree | None:
    lagrangian = system._functions["lagrangian"].original
    return lagrangian if isinstance(lagrangian, Tree) else None


def _scalar(
    name: str,
    system: AbstractDynamics,
    q: Vector,
    v: Vector,
    sides: Sides | None = None,
) -> Float[Array, ""]:
    value = system._call(name, q, v, sides=sides)
    if value.size != 1 or jnp.iscomplexobj(value):
        raise ValueError(
            f"`{name}` must return a real scalar, but returned {value.dtype} of shape "
            f"{value.shape}. Sum its terms with jnp.sum."
        )
    return value.reshape(()).astype(q.dtype)


def check_coordinate_count(system: AbstractDynamics, count: int, name: str) -> None:
    """Raise unless the system's functions take `count` coordinates."""
    problem = f"`{name}` has {count} coordinates, which does not fit the system"
    for counted in (system.coordinate_labels, tree := tree_of(system)):
        if counted is not None and len(counted) != count:
            raise ValueError(f"{problem}: it has {len(counted)}.")
    if system._has("schedule"):  # Its faults are not the other functions'.
        jax.eval_shape(system._values)
    for role in ("lagrangian", "rayleigh", "gaps")[bool(tree) :]:
        if not system._has(role):
            continue
        function, state = system._functions[role].original, "qv"[: 2 - (role == "gaps")]
        call = system._call if role == "gaps" else lambda x, *y: _scalar(x, system, *y)
        try:
            ones = [jnp.ones(count)] * len(state)
            jax.eval_shape(functools.partial(call, role), *ones)
        except (TypeError, ValueError, IndexError) as error:
            if f"`{role}`" in str(error):
                raise
            raise ValueError(
                f"{problem}, or `{role}({', '.join(state)}, p)` has a fault. It raised: {error}"
            ) from error
        # JAX clamps an index that is out of range; NumPy objects to it.
        try:
            with np.errstate(all="ignore"):
                probe = functools.partial(function, *[np.ones(count)] * len(state))
                jax.eval_shape(probe, system.params)
        except IndexError as error:
            raise ValueError(f"{problem}: in `{role}`, {error}.") from error
        except Exception:  # It needs JAX's own arrays, or has changed since its trace.
            pass


def along_motion(
    function: Callable, system: AbstractDynamics, q: Vector, v: Vector
) -> tuple[Array, Array]:
    """Return `function(system, q)`, and its rate as the position and any schedule move on."""
    if not system._has("schedule"):
        return jax.jvp(functools.partial(function, system), (q,), (v,))
    t, later = system._time(), lambda t, q: function(system._at(time=t), q)
    return jax.jvp(later, (t, q), (jnp.ones_like(t), v))


def momentum(system: AbstractDynamics, q: Vector, v: Vector) -> Vector:
    return jax.grad(_scalar, 3)("lagrangian", system, q, v)


# These two are cached, as differentiating the Lagrangian is most of the time of tracing.
@quick_jit
def mass_matrix(system: AbstractDynamics, q: Vector, v: Vector) -> Matrix:
    if tree := tree_of(system):
        return composite_bodies(tree, q, system._values())
    return jax.jacfwd(momentum, 2)(system, q, v)


def energy(system: AbstractDynamics, q: Vector, v: Vector) -> Float[Array, ""]:
    if tree := tree_of(system):
        return jnp.add(*tree.energies(q, v, system._values()))
    return jnp.sum(v * momentum(system, q, v)) - _scalar("lagrangian", system, q, v)


def drag(system: AbstractDynamics, q: Vector, v: Vector) -> Vector:
    """Return the force that overcomes the dissipation. Dry friction at rest takes none."""
    if not system._has("rayleigh"):
        return jnp.zeros_like(v)
    if (contacts := contacts_of(system, q)) is None:
        return jax.grad(_scalar, 3)("rayleigh", system, q, v)
    slip = system._moment.get("slip")
    if slip is None:
        slip = jnp.sign(slip_speeds(system, q, v))
    force = _sliding_drag(system, q, v, slip)
    if contacts.is_even:
        return force
    normals = jax.jacfwd(slip_speeds, 2)(system, q, v)
    return force - jnp.where(slip == 0, _friction_bias(system, q), 0.0) @ normals


def _sliding_drag(
    system: AbstractDynamics, q: Vector, v: Vector, slip: PerContact
) -> Vector:
    sides = held_sides(system, q, slip)
    return jax.grad(_scalar, 3)("rayleigh", system, q, v, sides)


def _friction_band(system: AbstractDynamics, q: Vector, v: Vector) -> list[PerContact]:
    normals = jax.jacfwd(slip_speeds, 2)(system, q, v)
    slips, squares = jnp.eye(len(normals)), jnp.sum(normals**2, axis=1)
    at = functools.partial(_sliding_drag, system, q, v)
    change = lambda slip, normal: (at(0 * slip) - at(slip)) @ normal
    squares = jnp.where(squares > 0, squares, 1.0)
    return [jax.vmap(change)(x, normals) / squares for x in (slips, -slips)]


def _friction_bias(system: AbstractDynamics, q: Vector) -> PerContact:
    """Return the friction midway between the two directions, split among the contacts."""
    rest = jnp.zeros_like(q)
    normals = jax.jacfwd(slip_speeds, 2)(system, q, rest)
    gram, force = normals @ normals.T, _sliding_drag(system, q, rest, jnp.zeros(()))
    least = jnp.finfo(q.dtype).eps ** 0.5 * jnp.diag(gram)
    bias = solve_unrolled(gram, normals @ force, least)
    return jnp.clip(bias, *_friction_band(system, q, rest))


def friction_limits(system: AbstractDynamics, q: Vector, v: Vector) -> list[PerContact]:
    """Return the least and the most force with which each contact can stay stuck.

    They are the forces of its friction as it slides forwards, and backwards.
    """
    contacts, band = contacts_of(system, q), _friction_band(system, q, v)
    if contacts is None or contacts.is_even:
        return band
    return [x - _friction_bias(system, q) for x in band]


def damping_matrix(system: AbstractDynamics, q: Vector, v: Vector) -> Matrix:
    return jax.jacfwd(drag, 2)(system, q, v)


@quick_jit
def inverse_dynamics(
    system: AbstractDynamics, q: Vector, v: Vector, a: Vector
) -> Vector:
    if tree := tree_of(system):
        force = newton_euler(tree, q, v, a, system._values())
    else:
        force = jax.jvp(lambda q, v: momentum(system, q, v), (q, v), (v, a))[1]
        force -= jax.grad(_scalar, 2)("lagrangian", system, q, v)
    if system._has("schedule"):
        later = lambda t: momentum(system._at(time=t), q, v)
        force += jax.jacfwd(later)(system._time())
    return force + drag(system, q, v) if system._has("rayleigh") else force


def applied_force(system: AbstractDynamics, q: Vector, u: Input) -> Vector:
    if not system._has("actuation"):
        return u
    force = system._call("actuation", q, u)
    if force.size != q.size:
        raise ValueError(
            f"`actuation` must return {q.size} generalised forces, one for each "
            f"coordinate, but returned shape {force.shape}."
        )
    return force.reshape(q.shape).astype(q.dtype)


def restoring_force(system: AbstractDynamics, q: Vector, v: Vector, u: Input) -> Vector:
    """Return the force that the input `u` lacks to leave this state with no acceleration."""
    needed = inverse_dynamics(system, q, v, jnp.zeros_like(q))
    return needed - applied_force(system._at(velocity=v), q, u)


def is_trapped(system: AbstractDynamics, q: Vector, v: Vector, u: Input) -> Array:
    bound = system._call("trapped", q, v, u)
    if bound.size != 1 or bound.dtype != bool:
        raise TypeError(
            f"`trapped` must return one boolean, but returned {bound.dtype} of shape "
            f"{bound.shape}. Compare, as in energy < 0, and join several with jnp.all."
        )
    return bound.reshape(())


def _eliminate(
    matrix: Matrix, vector: Vector, least: Vector | None = None
) -> tuple[list, list]:
    """Eliminate symmetrically, in scalars, with no exchanges. Pivots are raised to the `least`."""
    size = len(vector)
    rows, rest = [list(row) for row in matrix], list(vector)
    for k in range(size):
        if k and least is not None:
            rows[k][k] = jnp.where(rows[k][k] > least[k], rows[k][k], least[k])
        for i in range(k + 1, size):
            ratio = rows[k][i] / rows[k][k]
            rest[i] -= ratio * rest[k]
            for j in range(i, size):
                rows[i][j] -= ratio * rows[k][j]
    return rows, rest


def solve_unrolled(
    matrix: Matrix, vector: Vector, least: Vector | None = None
) -> Vector:
    rows, rest = _eliminate(matrix, vector, least)
    for k in reversed(range(len(rest))):
        for j in range(k + 1, len(rest)):
            rest[k] -= rows[k][j] * rest[j]
        rest[k] /= rows[k][k]
    return jnp.stack(rest)


def is_positive(matrix: Matrix) -> Array:
    """Tell whether a symmetric matrix is positive definite, in code that vectorises."""
    rows, _ = _eliminate(matrix, matrix[0])
    return jnp.all(jnp.stack([row[k] > 0 for k, row in enumerate(rows)]))


def has_positive_mass(system: AbstractDynamics, q: Vector, v: Vector) -> Array:
    return is_positive(mass_matrix(system, q, v))


def inertia(system: AbstractDynamics, q: Vector) -> Vector:
    """Return the mass matrix's diagonal. Its root puts all coordinates in like units."""
    return jnp.diag(mass_matrix(system, q, jnp.zeros_like(q)))


def solve_mass(matrix: Matrix, right: Array) -> Array:
    """Solve with the coordinates in like units, so that pivoting does not hang on theirs."""
    root = jax.lax.stop_gradient(jnp.sqrt(jnp.abs(jnp.diagonal(matrix, 0, -2, -1))))
    root = jnp.where(root > 0, root, 1.0)[..., None]
    column = right[..., None] if right.ndim < matrix.ndim else right
    unit = matrix / root / root.swapaxes(-1, -2)
    return (jnp.linalg.solve(unit, column / root) / root).reshape(right.shape)


def acceleration(
    system: AbstractDynamics, q: Vector, v: Vector, u: Input, *, unroll: bool = False
) -> Vector:
    bias = inverse_dynamics(system, q, v, jnp.zeros_like(q))
    solve = solve_unrolled if unroll else solve_mass
    applied = applied_force(system._at(velocity=v), q, u)
    return solve(mass_matrix(system, q, v), applied - bias)


def definiteness(matrix: Matrix) -> Float[Array, ""]:
    """Return a mass matrix's least eigenvalue, whatever the units; 0 if singular, at most 1."""
    diagonal = jnp.diag(matrix)
    scale = jnp.outer(jnp.sqrt(diagonal), jnp.sqrt(diagonal))
    usable = jnp.all(diagonal > 0) & jnp.all(jnp.isfinite(matrix))
    unit = jnp.where(usable, matrix / scale, 0.0)
    return jnp.linalg.eigvalsh(unit)[0]


def is_singular(matrix: Matrix) -> Array:
    return definiteness(matrix) <= 100 * jnp.finfo(matrix.dtype).eps
