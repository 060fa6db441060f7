"""This module provides the energy of a state above the target's, with a trap that acts through the
input included.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from .._numerics import rounding_of
from ..compiler._cache import inspected
from ..compiler._program import Program
from ._equations import Input, Phase, Vector, applied_force, energy, tree_of
from ._system import System

# Powers of the precision. A line is short if the curvature changes along it by less than the
# first. A piece of it is resolved if a rule of half the order is right to the second.
_SHORT, _RESOLVED = 0.2, 0.4
# The first piece is this fraction of the line, so that it sees a trap that was left far behind.
_FIRST_PIECE = 2.0**-16
# A piece whose rules differ by the first fraction is cut to the second; none grows by over the
# third.
_UNRESOLVED, _CUT, _MOST_GROWTH = 1e-2, 1 / 16, 1e3
# The tries that a loop of known length has, which suffice for one well; and that any other has.
_FEW_TRIES, _MOST_TRIES = 24, 10_000


def _clenshaw_curtis(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Give nodes and weights on [0, 1]. Every second node is one of the rule of half the order."""
    nodes = -np.cos(np.linspace(0, np.pi, order + 1))
    moments = [0 if k % 2 else 1 / (1 - k**2) for k in range(order + 1)]
    weights = np.linalg.solve(chebyshev.chebvander(nodes, order).T, moments)
    return (nodes + 1) / 2, weights


(_NODES, _WEIGHTS), _ROUGH_WEIGHTS = _clenshaw_curtis(16), _clenshaw_curtis(8)[1]


def _rise(function: Callable, origin: Vector, end: Vector) -> Float[Array, ""]:
    """Return function(end) - function(origin); from its derivatives, where the values
    would cancel.
    """
    step, eps = end - origin, float(jnp.finfo(end.dtype).eps)
    along = lambda x: jax.jvp(function, (x,), (step,))
    expanded = jax.jit(lambda x: jax.jvp(along, (x,), (step,)))  # Traced only once.
    (first, slope), (_, curvature) = expanded(origin)
    (last, last_slope), (_, last_curvature) = expanded(end)
    near, plain = (
        (slope + last_slope) / 2 + (curvature - last_curvature) / 12,
        last - first,
    )
    change = jnp.abs(last_curvature - curvature) + jnp.abs(
        last_slope - slope - curvature
    )
    rounding = rounding_of(end.dtype) * (jnp.abs(first) + jnp.abs(last))
    is_short = change < eps**_SHORT * jnp.abs(curvature)
    return jnp.where(is_short | (jnp.abs(near - plain) <= rounding), near, plain)


def energy_above(
    system: System, target: tuple[Vector, Vector], state: Phase
) -> Float[Array, ""]:
    """Return E(state) - E(target), to the digits of that difference."""
    (q, v), (goal, speed) = state, target
    if tree := tree_of(system):  # It keeps its kinetic energy apart.
        kinetic = lambda v: tree.energies(q, v, system._values())[0]
        faster = kinetic(v) - kinetic(speed)
    else:
        faster = _rise(functools.partial(energy, system, q), speed, v)
    return faster + _rise(lambda q: energy(system, q, speed), goal, q)


def _power(system: System, u: Input, origin: Vector, step: Vector, s: Any) -> tuple:
    """Return the work for each fraction of the line, and the size of its terms."""
    terms = applied_force(system, origin + s * step, u) * step
    return jnp.sum(terms), jnp.sum(jnp.abs(terms))


@inspected
def _is_linear(system: System, u: Input, q: Vector) -> bool:
    """Tell whether the force is, by its formula, affine in the position."""
    return not Program(jax.jacfwd(applied_force, 1), system, q, u).reads(1)


class _March(NamedTuple):
    # As fractions of the line: what is done, and the piece to try next.
    done: Float[Array, ""]
    piece: Float[Array, ""]
    work: Float[Array, ""]
    size: Float[Array, ""]


def _advance(power: Callable, rounding: Array, at: _March) -> _March:
    piece, dtype = jnp.minimum(at.piece, 1 - at.done), at.work.dtype
    values, sizes = jax.vmap(power)(at.done + piece * _NODES.astype(dtype))
    total = lambda weights, x: piece * jnp.sum(weights.astype(dtype) * x)
    work, rough = total(_WEIGHTS, values), total(_ROUGH_WEIGHTS, values[::2])
    error, size = lax.stop_gradient((jnp.abs(work - rough), total(_WEIGHTS, sizes)))
    rtol = float(jnp.finfo(dtype).eps) ** _RESOLVED + rounding / (at.done + piece)
    allowed = rtol * (at.size + size)
    good = ~(error > allowed)  # NaN passes, and shows in the work.
    growth = 0.8 * jnp.where(error > 0, allowed / error, jnp.inf) ** 0.1
    growth = jnp.where(good, jnp.minimum(growth, _MOST_GROWTH), growth)
    growth = jnp.where(~good & (error > _UNRESOLVED * size), _CUT, growth)
    done = jnp.where(piece < 1 - at.done, at.done + piece, 1.0)
    return _March(
        jnp.where(good, done, at.done),
        jnp.where(good & (at.done == 0), 1.0, growth * piece),
        at.work + jnp.where(good, work, 0.0),
        at.size + jnp.where(good, size, 0.0),
    )


def work_along(
    system: System, u: Input, origin: Vector, end: Vector, *, may_loop: bool
) -> Float[Array, ""]:
    """Return the work of a constant input along a straight line; NaN if that cannot be resolved.

    A loop of unknown length is quicker and goes further, but has no reverse derivative.
    """
    step = end - origin
    power = lambda s: Program(_power, system, u, origin, step, s).run()
    if not system._has("actuation") or _is_linear(system, u, origin):
        return power(jnp.asarray(0.5, end.dtype))[0]
    # The points of a short line are rounded by this fraction of it.
    far, length = lax.stop_gradient((jnp.abs(end).max(), jnp.abs(step).max()))
    rounding = rounding_of(end.dtype) * far / length
    rounding = jnp.where(length > 0, rounding, 0.0)
    advance = functools.partial(_advance, power, rounding)
    zero = jnp.zeros((), end.dtype)
    first = _March(zero, zero + _FIRST_PIECE, zero, zero)
    if may_loop:
        going = lambda x: (x[0] < _MOST_TRIES) & (x[1].done < 1)
        _, last = lax.while_loop(going, lambda x: (x[0] + 1, advance(x[1])), (0, first))
    else:
        step_on = jax.checkpoint(lambda x, _: (advance(x), None), prevent_cse=False)
        last, _ = lax.scan(step_on, first, length=_FEW_TRIES)
    return last.work * jnp.where(last.done == 1, 1.0, jnp.nan)
