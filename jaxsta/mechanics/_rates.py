"""A system's fastest rate is the size of its largest pole. Steps and holds must resolve it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arguments import known_value
from ..compiler._cache import inspected
from ..compiler._program import Program
from ._equations import (
    Input,
    Vector,
    applied_force,
    damping_matrix,
    inverse_dynamics,
    mass_matrix,
    solve_mass,
)
from ._stops import gaps
from ._system import System

# The norm of a matrix to the power 2^30 gives its largest eigenvalue to 1e-6, in any units.
_SQUARINGS = 30
# Of the fastest rate, in a run; and in a design that simulates it many times.
MOST_PERIODS, MOST_PERIODS_IN_A_DESIGN = 100_000, 20_000


def rough_rate(slopes: Any, weights: Any) -> Any:
    """Estimate it cheaply, from the largest entries of the acceleration's Jacobians in (q, v).

    Those are the last rows of `slopes`. The `weights` put the coordinates in like units.
    """
    xp, n = np if isinstance(slopes, np.ndarray) else jnp, len(weights)
    sizes = xp.abs(slopes[..., -n:, :].reshape(-1, n, 2, n))
    sizes = sizes * (weights[:, None] / weights[None])[None, :, None]
    return xp.maximum(xp.sqrt(sizes[:, :, 0].max()), sizes[:, :, 1].max())


@inspected
def may_be_narrow(system: System, q: Vector, u: Input) -> bool:
    """Tell whether a force or a gap could have a feature that lies between two steps."""

    def terms(system: System, q: Vector, v: Vector, u: Input, t: Array) -> tuple:
        system = system._at(time=t, velocity=v)
        stops = gaps(system, q) if system._has("gaps") else None
        return inverse_dynamics(system, q, v, q) - applied_force(system, q, u), stops

    code = Program(terms, system, q, q, u, jnp.zeros(()), values_only=True)
    return code.may_be_narrow(1, 2, 4)


def check_periods(radians: Any, most: float = MOST_PERIODS) -> None:
    """Refuse a run that spans more periods of the system's quickest motion than can be followed."""
    if (known := known_value(radians)) is not None and known > math.tau * most:
        raise ValueError(
            f"The `duration`, with any `settle`, spans {float(known) / math.tau:.3g} periods of "
            f"the system's quickest motion, over the limit of {most:,.0f}. Shorten it, check its "
            "units, or leave the quickest motion out of the model."
        )


def fastest_rates(system: System, q: Vector, u: Input) -> Float[Array, " 2"]:
    """Return the size of the largest pole about rest at `q`, and roughly that with no damping.

    The code runs on any device.
    """
    rest, n = jnp.zeros_like(q), len(q)
    imbalance = lambda x: (
        inverse_dynamics(system, x[0], x[1], rest)
        - applied_force(system._at(velocity=x[1]), x[0], u)
    )
    slopes = jax.jacfwd(imbalance)(jnp.stack([q, rest])).reshape(n, 2 * n)
    mass = mass_matrix(system, q, rest)
    root = jnp.sqrt(jnp.diag(mass))
    slopes = jnp.hstack([slopes, slopes[:, n:] - damping_matrix(system, q, rest)])
    slopes = -solve_mass(mass, slopes) * root[:, None] / jnp.tile(root, 3)[None]
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
    rough = rough_rate(slopes[:, : 2 * n], jnp.ones(n))
    undamped = rough_rate(jnp.hstack([slopes[:, :n], slopes[:, 2 * n :]]), jnp.ones(n))
    unit = jnp.where(rough > 0, rough, 1.0)
    scaled = jnp.hstack([slopes[:, :n] / unit / unit, slopes[:, n : 2 * n] / unit])

    def square(carry: tuple, weight: Array) -> tuple:
        power, log = carry
        norm = jnp.abs(power).max()
        power = power / jnp.where(norm > 0, norm, 1.0)
        return (
            power @ power,
            log + weight * jnp.log(norm),
        ), None

    first = jnp.vstack([jnp.eye(n, 2 * n, n), scaled]), jnp.zeros(())
    log = lax.scan(square, first, 0.5 ** jnp.arange(_SQUARINGS))[0][1]
    return jnp.stack([rough * jnp.exp(log), undamped])
