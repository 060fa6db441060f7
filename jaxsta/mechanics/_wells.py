"""This module provides the well in which a constant input holds a system, and its Boltzmann
distribution.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics import rounding_of
from ..compiler._cache import quick_jit
from ._equations import (
    Input,
    Matrix,
    Phase,
    Vector,
    applied_force,
    inverse_dynamics,
    mass_matrix,
)
from ._system import System

# A pivot below this power of the precision, beside its diagonal entry, is rounding on 0.
_FLAT = 0.7


def whitening(matrix: Matrix) -> tuple[Matrix, Bool[Array, ""]]:
    """Return W with Wᵀ A W = 1, and whether A is positive definite. A flat direction's column is 0.

    So W Wᵀ is the inverse of A, and A W is a root of it, definite or not.
    """
    n, flat = len(matrix), float(jnp.finfo(matrix.dtype).eps) ** _FLAT
    rest, columns, curved = jnp.eye(n, dtype=matrix.dtype), [], []
    for k in range(n):
        pull = matrix @ rest[:, k]
        pivot = pull @ rest[:, k]
        curved.append(pivot > flat * jnp.abs(matrix[k, k]))
        unit = jnp.where(curved[k], lax.rsqrt(jnp.where(curved[k], pivot, 1.0)), 0.0)
        columns.append(unit * rest[:, k])
        later = np.arange(n) > k
        rest -= jnp.outer(columns[k], jnp.where(later, unit * pull @ rest, 0.0))
    return jnp.stack(columns, axis=1), jnp.stack(curved).all()


def _slope_and_stiffness(system: System, state: Phase, u: Input) -> tuple:
    def slope(q: Vector) -> tuple[Vector, Vector]:
        needed = inverse_dynamics(system, q, state[1], jnp.zeros_like(q))
        return (needed - applied_force(system, q, u),) * 2

    stiffness, found = jax.jacfwd(slope, has_aux=True)(state[0])
    return found, (stiffness + stiffness.T) / 2


@quick_jit
def is_well(system: System, state: Phase, u: Input) -> Bool[Array, ""]:
    """Tell whether the input pulls the system back from this position in every direction."""
    system, state, u = lax.stop_gradient((system, state, u))

    def curves_up(side: Array) -> Array:
        nearby = state * (1 + side * rounding_of(state.dtype))
        return whitening(_slope_and_stiffness(system, nearby, u)[1])[1]

    return jax.vmap(curves_up)(jnp.array([-1, 1], state.dtype)).all()


def boltzmann(
    system: System, state: Phase, u: Input
) -> tuple[Vector, Float[Array, "2 coordinates coordinates"]]:
    """Return the way from a state to its well's bottom, and roots of the covariances of q and v.

    The well is taken as harmonic, and kT as 1. With no well, the way is NaN.
    """
    slope, stiffness = _slope_and_stiffness(system, state, u)
    spread, holds = whitening(stiffness)
    shift = jnp.where(holds, -spread @ (slope @ spread), jnp.nan)
    return shift, jnp.stack([spread, whitening(mass_matrix(system, *state))[0]])
