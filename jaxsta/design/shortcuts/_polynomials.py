"""This module gives a polynomial for each coordinate, as the variables of an optimiser."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev

from ..._status import Status, first_failure
from ...mechanics._actuation import invert_actuation, is_affine
from ...mechanics._allowance import Gauge, gauge, in_order
from ...mechanics._equations import inverse_dynamics
from ...mechanics._transfer import Transfer, end_states, holding_inputs, limited
from ...protocols._inverse import Shortcut
from ...protocols._shapes import Polynomial, gegenbauer, launch_and_arrival, quintic
from .._ends import ends_status
from .._starts import clear_of_singularities, start_patterns
from ._audit import audit, stamped
from ._branch import follow_branch, with_branch
from ._feasibility import in_scalars, values_at

# Lets a motion begin or end exactly on a limit.
_LEEWAY = 1e-7
# A spare input has this many more terms than a coordinate, and so about the force's degree.
_MORE_FOR_INPUTS = 4


class Coefficients(NamedTuple):
    """This tells what is added to the quintic, and to the blend that any spare inputs keep near to.

    An input that takes over at another's limit has a corner, which an optimiser cannot
    work with. It shapes the blend instead, which shows that the limits can be met.
    """

    motion: Float[Array, "terms coordinates"]
    inputs: Float[Array, "input_terms inputs"]

    @staticmethod
    def none(transfer: Transfer, terms: int) -> "Coefficients":
        n, m = transfer.num_coordinates, transfer.num_inputs
        more = terms + _MORE_FOR_INPUTS if m > n else 0
        return Coefficients(jnp.zeros((terms, n)), jnp.zeros((more, m)))

    def plain(self) -> "Coefficients":
        return self._replace(inputs=jnp.zeros_like(self.inputs))


@functools.cache
def _basis(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points that crowd towards the ends, and (order, point, term) tables on them.

    The first three terms carry the travel and the ends' velocities. The orders are the
    derivatives up to the third.
    """
    fractions = (1 - np.cos(np.linspace(0, np.pi, 14 * (terms + 5) + 1))) / 2
    s = Chebyshev.identity(domain=[0, 1])
    polynomials = [quintic(s), *launch_and_arrival(s)]
    polynomials += [64 * (s * (1 - s)) ** 3 * x for x in gegenbauer(2 * s - 1, terms)]
    table = [[x.deriv(order)(fractions) for x in polynomials] for order in range(4)]
    return fractions, np.swapaxes(table, 1, 2)


class Sampled(NamedTuple):
    # Negative only if the limits hold between the points too.
    limits: Float[Array, " limits"]
    positions: Float[Array, "points coordinates"]
    inputs: Float[Array, "points inputs"]
    # For integrals over s from 0 to 1.
    weights: np.ndarray


def _with_spare_inputs(
    transfer: Transfer, coefficients: Coefficients, duration: Array
) -> tuple[Array, ...]:
    protocol = as_shortcut(transfer, coefficients, duration, limited=False)
    quantities = "position", "input", *limited(transfer)
    at = lambda s: values_at(protocol, s, quantities=quantities)
    found, n = (
        jax.vmap(at)(_basis(len(coefficients.motion))[0]),
        transfer.num_coordinates,
    )
    return tuple(jnp.split(found, [n, n + transfer.num_inputs], axis=1))


def _at_the_points(
    transfer: Transfer, coefficients: Array, duration: Array
) -> tuple[Array, ...]:
    """Return the positions, the inputs and the limited quantities."""
    table = _basis(len(coefficients))[1]
    travel, speeds = transfer.target - transfer.start, end_states(transfer)[:, 1]
    terms = jnp.concatenate([travel[None], duration * speeds, coefficients])
    q, v, a, jerk = (table[order] @ terms / duration**order for order in range(4))
    q, seeds = q + transfer.start[None], jnp.zeros_like(q)
    affine = is_affine(transfer.system, transfer.num_coordinates)
    if not affine:
        needed = jax.vmap(functools.partial(inverse_dynamics, transfer.system))(q, v, a)
        seeds = follow_branch(transfer, holding_inputs(transfer)[0][0], q, needed, {})

    def at_point(
        transfer: Transfer, q: Array, v: Array, a: Array, jerk: Array, seed: Array
    ) -> tuple:
        def input_for(q: Array, v: Array, a: Array) -> Array:
            force = inverse_dynamics(transfer.system, q, v, a)
            return invert_actuation(transfer.system, q, force, seed, 1 if affine else 2)

        u, rate = jax.jvp(input_for, (q, v, a), (v, a, jerk))
        return in_order(transfer, limited(transfer), q, v, a, u, jerk, rate), u

    values, inputs = jax.vmap(
        functools.partial(in_scalars, transfer, at_point, transfer)
    )(q, v, a, jerk, seeds)
    return q, inputs, values


def sample(
    transfer: Transfer, limits: Gauge, coefficients: Coefficients, duration: Array
) -> Sampled:
    """Give the limits and inputs of the quintic plus `coefficients`, in the coordinates' units."""
    if len(coefficients.inputs):
        q, inputs, values = _with_spare_inputs(transfer, coefficients, duration)
    else:
        q, inputs, values = _at_the_points(transfer, coefficients.motion, duration)
    fractions = _basis(len(coefficients.motion))[0]
    over = jax.vmap(limits.excess)(values).reshape(len(values), -1)
    # These are nearly the control points of the cubic spline through the samples, whose
    # hull contains it. In the angle that spaces the points, the ends are mirrors.
    mirrored = jnp.concatenate([over[1:2], over, over[-2:-1]])
    hull = over - (mirrored[:-2] - 2 * over + mirrored[2:]) / 6
    widths = np.diff(fractions, prepend=0) + np.diff(fractions, append=1)
    return Sampled(hull.ravel() - _LEEWAY, q, inputs, widths / 2)


def fixed_gauge(transfer: Transfer, duration: Array) -> Gauge:
    """Return the limits, with sizes that stay as they are while an optimiser varies the move."""
    plain = as_shortcut(transfer, Coefficients.none(transfer, 0), duration)
    quantities = limited(transfer)
    values = jax.vmap(lambda s: values_at(plain, s, quantities=quantities))(
        jnp.linspace(0, 1, 17)
    )
    return gauge(transfer, quantities).sized(jnp.nan_to_num(jnp.ptp(values, axis=0)))


def first_coefficients(
    transfer: Transfer, length: Array, terms: int, starts: int
) -> tuple[Array, Array]:
    """Return each start's stretch of the duration, and its coefficients in units of `length`."""
    stretch, patterns = start_patterns(starts, transfer.num_coordinates)
    patterns = np.pad(patterns, ((0, 0), (0, terms), (0, 0)))[:, :terms]
    clear = lambda x: clear_of_singularities(transfer, x * length[None]) / length[None]
    return jnp.asarray(stretch), jax.vmap(clear)(patterns)


def as_shortcut(
    transfer: Transfer,
    coefficients: Coefficients,
    duration: Array,
    limited: bool = True,
) -> Shortcut:
    travel, own = (transfer.target - transfer.start)[None], coefficients.motion
    moves = travel != 0
    shape = Polynomial(jnp.where(moves, own / jnp.where(moves, travel, 1.0), 0.0))
    protocol = Shortcut(transfer, duration, shape, jnp.where(moves, 0.0, own))
    if len(coefficients.inputs):
        protocol = eqx.tree_at(
            lambda x: x._input_coefficients,
            protocol,
            coefficients.inputs,
            is_leaf=lambda x: x is None,
        )
    return with_branch(protocol, limited)


def best_that_passes(
    transfer: Transfer,
    coefficients: Coefficients,
    durations: Array,
    costs: Array,
    also: Callable[[Shortcut], Any],
    earlier: Any,
) -> Shortcut:
    """Pick, of several starts' results, the cheapest that passes the audit of `shortcut`, and
    `also`.
    """
    if coefficients.inputs.size:  # Each is first tried with the plain blend.
        both = zip(
            (coefficients.plain(), durations, costs), (coefficients, durations, costs)
        )
        coefficients, durations, costs = (
            jax.tree.map(lambda *xs: jnp.concatenate(xs), *x) for x in both
        )
    order = jnp.argsort(jnp.nan_to_num(costs, nan=jnp.inf))

    def entrant(i: Array) -> Shortcut:
        return as_shortcut(
            transfer, *jax.tree.map(lambda x: x[order[i]], (coefficients, durations))
        )

    def fails(i: Array) -> Array:
        protocol = entrant(i)
        passes = (audit(protocol, 5 * _LEEWAY).status == Status.OK) & also(protocol)
        return ~(jnp.isfinite(costs[order[i]]) & passes)

    rank = lax.while_loop(
        lambda i: (i < len(order)) & fails(i), lambda i: i + 1, jnp.array(0)
    )
    ends = ends_status(transfer)
    status = first_failure(
        (ends != Status.OK, ends),
        (earlier != Status.OK, earlier),
        (rank == len(order), Status.NO_CONVERGENCE),
    )
    return stamped(entrant(rank), status)
