"""The Euler-Lagrange equations of a system at one state, by autodiff."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

if TYPE_CHECKING:
    from ._system import System

Vector: TypeAlias = Float[Array, " coordinates"]
Matrix: TypeAlias = Float[Array, "coordinates coordinates"]
Input: TypeAlias = Float[Array, " inputs"]


def call_traced(name: str, function: Callable, *args: Any) -> Array:
    """Call a user's function, and explain the ways in which that commonly fails."""
    try:
        result = function(*args)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` branches on a traced value. Use jax.numpy.where, minimum or "
            "maximum in place of Python's if, min or max."
        ) from error
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        raise TypeError(
            f"`{name}` calls numpy or math, which JAX cannot differentiate. Write it "
            "with jax.numpy: jnp.sin in place of np.sin or math.sin, and so on."
        ) from error
    if result is None:
        raise TypeError(f"`{name}` returned None. Does it lack a `return`?")
    return jnp.asarray(result)


def _scalar(name: str, system: "System", q: Vector, v: Vector) -> Float[Array, ""]:
    value = call_traced(name, getattr(system, name), q, v, system.params)
    if value.size != 1 or jnp.iscomplexobj(value):
        raise ValueError(
            f"`{name}` must return a real scalar, but returned {value.dtype} of shape "
            f"{value.shape}. Sum its terms with jnp.sum."
        )
    return value.reshape(()).astype(q.dtype)


def check_coordinate_count(system: "System", count: int, name: str) -> None:
    """Raise unless the system's functions take `count` coordinates."""
    problem = f"`{name}` has {count} coordinates, which does not fit the system"
    labels = system.coordinate_labels
    if labels is not None and len(labels) != count:
        raise ValueError(f"{problem}: it has {len(labels)}.")
    for role in ("lagrangian", "rayleigh"):
        function = getattr(system, role)
        if function is None:
            continue
        try:
            ones = jnp.ones(count)
            jax.eval_shape(lambda q, role=role: _scalar(role, system, q, q), ones)
        except (TypeError, ValueError, IndexError) as error:
            if f"`{role}`" in str(error):
                raise
            raise ValueError(
                f"{problem}, or `{role}(q, v, p)` has a fault. It raised: {error}"
            ) from error
        # JAX clamps an index that is out of range; NumPy objects to it.
        try:
            with np.errstate(all="ignore"):
                plain = np.ones(count)
                probe = lambda p, function=function, x=plain: function(x, x, p)
                jax.eval_shape(probe, system.params)
        except IndexError as error:
            raise ValueError(f"{problem}: in `{role}`, {error}.") from error
        except (AttributeError, TypeError):  # It needs JAX's own arrays.
            pass


def _momentum(system: "System", q: Vector, v: Vector) -> Vector:
    return jax.grad(_scalar, 3)("lagrangian", system, q, v)


def mass_matrix(system: "System", q: Vector, v: Vector) -> Matrix:
    return jax.jacfwd(_momentum, 2)(system, q, v)


def energy(system: "System", q: Vector, v: Vector) -> Float[Array, ""]:
    return v @ _momentum(system, q, v) - _scalar("lagrangian", system, q, v)


def inverse_dynamics(system: "System", q: Vector, v: Vector, a: Vector) -> Vector:
    force = jax.jvp(lambda q, v: _momentum(system, q, v), (q, v), (v, a))[1]
    force -= jax.grad(_scalar, 2)("lagrangian", system, q, v)
    if system.rayleigh is not None:
        force += jax.grad(_scalar, 3)("rayleigh", system, q, v)
    return force


def applied_force(system: "System", q: Vector, u: Input) -> Vector:
    if system.actuation is None:
        return u
    force = call_traced("actuation", system.actuation, q, u, system.params)
    if force.size != q.size:
        raise ValueError(
            f"`actuation` must return {q.size} generalised forces, one for each "
            f"coordinate, but returned shape {force.shape}."
        )
    return force.reshape(q.shape).astype(q.dtype)


def _solve_unrolled(matrix: Matrix, vector: Vector) -> Vector:
    """Symmetric elimination in scalars. A mass matrix is definite: no pivoting."""
    size = len(vector)
    rows, rest = [list(row) for row in matrix], list(vector)
    for k in range(size):
        for i in range(k + 1, size):
            ratio = rows[k][i] / rows[k][k]
            rest[i] -= ratio * rest[k]
            for j in range(i, size):
                rows[i][j] -= ratio * rows[k][j]
    for k in reversed(range(size)):
        for j in range(k + 1, size):
            rest[k] -= rows[k][j] * rest[j]
        rest[k] /= rows[k][k]
    return jnp.stack(rest)


def acceleration(
    system: "System", q: Vector, v: Vector, u: Input, *, unroll: bool = False
) -> Vector:
    bias = inverse_dynamics(system, q, v, jnp.zeros_like(q))
    solve = _solve_unrolled if unroll else jnp.linalg.solve
    return solve(mass_matrix(system, q, v), applied_force(system, q, u) - bias)


def definiteness(matrix: Matrix) -> Float[Array, ""]:
    """A mass matrix's least eigenvalue, whatever the units; 0 if singular, at most 1."""
    diagonal = jnp.diag(matrix)
    scale = jnp.sqrt(jnp.outer(diagonal, diagonal))
    usable = jnp.all(diagonal > 0) & jnp.all(jnp.isfinite(matrix))
    unit = jnp.where(usable, matrix / scale, 0.0)
    return jnp.linalg.eigvalsh(unit)[0]


def is_singular(matrix: Matrix) -> Array:
    return definiteness(matrix) <= 100 * jnp.finfo(matrix.dtype).eps
