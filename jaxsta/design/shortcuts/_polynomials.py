"""A polynomial for each coordinate, as the variables of an optimiser."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev

from ..._status import Status, first_failure
from ...mechanics._actuation import is_affine, newton_step
from ...mechanics._allowance import Gauge, gauge, in_order
from ...mechanics._equations import inverse_dynamics
from ...mechanics._transfer import Transfer, end_states, limited
from ...protocols._inverse import Shortcut
from ...protocols._shapes import Polynomial, gegenbauer, launch_and_arrival
from .._ends import ends_status
from .._starts import clear_of_singularities, start_patterns
from ._branch import follow_branch, with_branch
from ._feasibility import in_scalars, values_at
from ._shortcut import audit, stamped

# Lets a motion begin or end exactly on a limit.
_LEEWAY = 1e-7


@functools.cache
def _basis(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Points that crowd towards the ends, and (order, point, term) tables on them.

    The first three terms carry the travel and the ends' velocities. The orders are the
    derivatives up to the third.
    """
    shares = (1 - np.cos(np.linspace(0, np.pi, 14 * (terms + 5) + 1))) / 2
    s = Chebyshev.identity(domain=[0, 1])
    polynomials = [s**3 * (10 + s * (6 * s - 15)), *launch_and_arrival(s)]
    polynomials += [64 * (s * (1 - s)) ** 3 * x for x in gegenbauer(2 * s - 1, terms)]
    table = [[x.deriv(order)(shares) for x in polynomials] for order in range(4)]
    return shares, np.swapaxes(table, 1, 2)


class Sampled(NamedTuple):
    # Negative only if the limits hold between the points too.
    limits: Float[Array, " limits"]
    inputs: Float[Array, "points inputs"]
    # For integrals over s from 0 to 1.
    weights: np.ndarray


def sample(
    transfer: Transfer,
    limits: Gauge,
    swings: Float[Array, "terms coordinates"],
    duration: Array,
) -> Sampled:
    """The limits and inputs of the quintic plus `swings`, in the coordinates' units."""
    shares, table = _basis(len(swings))
    travel, speeds = transfer.target - transfer.start, end_states(transfer)[:, 1]
    terms = jnp.concatenate([travel[None], duration * speeds, swings])
    q, v, a, jerk = (table[order] @ terms / duration**order for order in range(4))
    q, seeds = q + transfer.start[None], jnp.zeros_like(q)
    affine = is_affine(transfer.system, transfer.num_coordinates)
    if not affine:
        needed = jax.vmap(functools.partial(inverse_dynamics, transfer.system))(q, v, a)
        seeds = follow_branch(transfer, q, needed)

    def at_point(
        transfer: Transfer, q: Array, v: Array, a: Array, jerk: Array, seed: Array
    ) -> tuple:
        def input_for(q: Array, v: Array, a: Array) -> Array:
            force, u = inverse_dynamics(transfer.system, q, v, a), seed
            if transfer.system.actuation is None:
                return force
            # From a root, each Newton step doubles the orders of derivative that are right.
            for _ in range(1 if affine else 2):
                u = newton_step(transfer.system, q, force, u)
            return u

        u, rate = jax.jvp(input_for, (q, v, a), (v, a, jerk))
        return in_order(transfer, limited(transfer), q, v, a, u, jerk, rate), u

    values, inputs = jax.vmap(
        functools.partial(in_scalars, transfer, at_point, transfer)
    )(q, v, a, jerk, seeds)
    over = jax.vmap(limits.excess)(values).reshape(len(values), -1)
    # These are nearly the control points of the cubic spline through the samples, whose
    # hull contains it. In the angle that spaces the points, the ends are mirrors.
    mirrored = jnp.concatenate([over[1:2], over, over[-2:-1]])
    hull = over - (mirrored[:-2] - 2 * over + mirrored[2:]) / 6
    widths = np.diff(shares, prepend=0) + np.diff(shares, append=1)
    return Sampled(hull.ravel() - _LEEWAY, inputs, widths / 2)


def fixed_gauge(transfer: Transfer, duration: Array) -> Gauge:
    """The limits, with sizes that stay as they are while an optimiser varies the move."""
    quintic = as_shortcut(transfer, jnp.zeros((0, transfer.num_coordinates)), duration)
    quantities = limited(transfer)
    values = jax.vmap(lambda s: values_at(quintic, s, quantities=quantities))(
        jnp.linspace(0, 1, 17)
    )
    return gauge(transfer, quantities).sized(jnp.nan_to_num(jnp.ptp(values, axis=0)))


def first_swings(
    transfer: Transfer, length: Array, terms: int, starts: int
) -> tuple[Array, Array]:
    """Each start's stretch of the duration, and its swings in units of `length`."""
    stretch, patterns = start_patterns(starts, transfer.num_coordinates)
    patterns = np.pad(patterns, ((0, 0), (0, terms), (0, 0)))[:, :terms]
    clear = lambda x: clear_of_singularities(transfer, x * length[None]) / length[None]
    return jnp.asarray(stretch), jax.vmap(clear)(patterns)


def as_shortcut(transfer: Transfer, swings: Array, duration: Array) -> Shortcut:
    travel = (transfer.target - transfer.start)[None]
    moves = travel != 0
    shape = Polynomial(jnp.where(moves, swings / jnp.where(moves, travel, 1.0), 0.0))
    return with_branch(
        Shortcut(transfer, duration, shape, jnp.where(moves, 0.0, swings))
    )


def best_that_passes(
    transfer: Transfer,
    swings: Array,
    durations: Array,
    costs: Array,
    earlier: Any = Status.OK,
) -> Shortcut:
    """Of several starts' results, the cheapest that passes the audit of `shortcut`."""
    order = jnp.argsort(jnp.nan_to_num(costs, nan=jnp.inf))
    entrant = lambda i: as_shortcut(transfer, swings[order[i]], durations[order[i]])
    fails = lambda i: (
        ~jnp.isfinite(costs[order[i]])
        | (audit(entrant(i), 5 * _LEEWAY).status != Status.OK)
    )
    rank = lax.while_loop(lambda i: (i < len(order)) & fails(i), lambda i: i + 1, 0)
    ends = ends_status(transfer)
    status = first_failure(
        (ends != Status.OK, ends),
        (earlier != Status.OK, earlier),
        (rank == len(order), Status.NO_CONVERGENCE),
    )
    return stamped(entrant(rank), status)
