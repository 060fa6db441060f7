"""This module provides the well in which a constant input holds a system."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics import rounding_of
from ..compiler._cache import inspected, quick_jit
from ..compiler._program import Program
from ._equations import (
    Input,
    Matrix,
    Phase,
    Vector,
    mass_matrix,
    restoring_force,
)
from ._system import System

# A pivot below this power of the precision, beside its diagonal entry, is rounding on 0.
_FLAT = 0.7
# The search for a bottom: its steps, how often each may be halved, and the last one's size.
_NEWTON_STEPS, _CUTS, _SETTLED = 20, 8, 1e-4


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
    def slope(q: Vector) -> tuple[Vector, ...]:
        return (restoring_force(system, q, state[1], u),) * 2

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


@quick_jit
def rests_stably(system: System, state: Phase, u: Input) -> Bool[Array, ""]:
    """Tell whether this is rest in a well or on the level, with no less energy nearby."""
    system, state, u = lax.stop_gradient((system, state, u))
    unit = whitening(mass_matrix(system, *state))[0]

    def level(side: Array) -> Array:
        nearby = state * (1 + side * rounding_of(state.dtype))
        stiffness = _slope_and_stiffness(system, nearby, u)[1]
        curvatures = jnp.linalg.eigvalsh(unit.T @ stiffness @ unit)
        return curvatures[0] >= -(jnp.finfo(unit.dtype).eps ** _FLAT) * curvatures[-1]

    return jax.vmap(level)(jnp.array([-1, 1], state.dtype)).all() & ~state[1].any()


def covariance_roots(
    system: System, state: Phase, u: Input
) -> Float[Array, "2 coordinates coordinates"]:
    """Return roots of the covariances of q and v, in the harmonic well and for a kT of 1."""
    stiffness = _slope_and_stiffness(system, state, u)[1]
    return jnp.stack(
        [whitening(x)[0] for x in (stiffness, mass_matrix(system, *state))]
    )


@inspected
def is_harmonic(system: System, q: Vector, u: Input) -> bool:
    """Tell whether, by their formulas, neither the stiffness nor the mass varies with position."""
    stiffness = Program(jax.jacfwd(restoring_force, 1), system, q, q, u)
    return not (stiffness.reads(1) or Program(mass_matrix, system, q, q).reads(1))


def bottom_near(nominal: System, system: System, state: Phase, u: Input) -> Vector:
    """Return the way from the bottom of the `nominal` well to that of this system's; NaN if none.

    It goes downhill by Newton's method, and by the nominal stiffness where its own is not positive.
    """

    def newton(system: System, shift: Vector) -> tuple[Vector, Vector, Array]:
        slope, stiffness = _slope_and_stiffness(system, state.at[0].add(shift), u)
        spread, holds = whitening(stiffness)
        return -spread @ (slope @ spread), slope, holds

    shift = jnp.zeros_like(state[0])
    if is_harmonic(system, state[0], u):
        step, _, holds = newton(system, shift)
        return jnp.where(holds, step, jnp.nan)
    usual = covariance_roots(nominal, state, u)[0]
    fractions = 0.5 ** jnp.arange(_CUTS, dtype=state.dtype)[::-1]

    def descend(shift: Vector, _: None) -> tuple:
        step, slope, holds = newton(system, shift)
        step = jnp.where(holds, step, -usual @ (slope @ usual))
        force = lambda x: restoring_force(
            system, state[0] + shift + x * step, state[1], u
        )
        # No step may pass far beyond the first minimum on its line.
        is_short = jax.vmap(force)(fractions) @ step <= -(slope @ step) / 2
        taken = jnp.where(jnp.cumsum(~is_short) == 0, fractions, fractions[0] / 2).max()
        return shift + taken * step, None

    shift = lax.stop_gradient(lax.scan(descend, shift, length=_NEWTON_STEPS)[0])
    # The last step carries the derivatives.
    step, _, holds = newton(system, shift)
    size = lambda x: jnp.abs(x / jnp.abs(usual).max(axis=1)).max()
    settled = size(step) <= _SETTLED * size(shift) + _SETTLED * size(state[0])
    return jnp.where(holds & settled, shift + step, jnp.nan)
