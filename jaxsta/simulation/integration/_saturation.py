"""Cut a step where the command meets a limit, so that each piece keeps the method's order.

A command does not depend on the plant's state between samples, so it is known over the whole
step beforehand. It is interpolated at Chebyshev points, which all members share.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._numerics import tree_where
from ...compiler._anywhere import anywhere
from ...compiler._backend import Backend
from ...compiler._scalars import Scalars
from ...compiler._trig import horner
from ._kink_watch import is_near_a_limit
from ._runge_kutta import order_of
from .contacts._crossings import taylor

# Each trebles the digits of a crossing, whose error then counts squared.
_REFINEMENTS = 2
# A command within so many ulps of a limit rests on it.
_ON_THE_LIMIT = 16
# A jump puts a sixteenth of itself or more into the last coefficient, and a smooth step far less.
_ROUGH = 1e-2


def interpolation_times(method: str) -> list[float]:
    """Return the fractions of a step at which the command is interpolated."""
    degree = order_of(method)
    return (np.sin(np.linspace(0, np.pi / 2, degree + 1)) ** 2).tolist()


def _total(terms: Any) -> Array:
    return functools.reduce(lax.add, terms)


def _coefficients(values: list[Array], nodes: np.ndarray) -> list[Array]:
    """Return the polynomial through these values, on [-1, 1] and with its lowest power first."""
    inverse = np.linalg.inv(np.vander(nodes, increasing=True)).tolist()
    # From differences, so that its rounding is that of the change, and not of the size.
    changes = [x - values[0] for x in values[1:]]
    found = [_total(w * x for w, x in zip(row[1:], changes)) for row in inverse]
    return [found[0] + values[0], *found[1:]]


def _last_of(candidates: list[tuple[Array, tuple]], otherwise: Array) -> tuple:
    """Return the numbers of the last candidate whose flag is set."""
    found = (otherwise,) * len(candidates[0][1])
    for is_set, numbers in candidates:
        found = tuple(jnp.where(is_set, *x) for x in zip(numbers, found))
    return found


def _between(x: Array, left: Array, right: Array) -> Array:
    return jnp.where(x > left, jnp.minimum(x, right), left)  # NaN goes to the left.


class _Channel(NamedTuple):
    """This is one input over a step: its values at the nodes, their polynomial, and its limits."""

    nodes: list[float]
    values: list[Array]
    coefficients: list[Array]
    low: Array
    high: Array

    def side(self, value: Array) -> Array:
        """Return -1 below the limits, 1 above them, and else 0."""
        slack, real = _ON_THE_LIMIT * jnp.finfo(value.dtype).eps, value.dtype
        low, high = self.low - slack * abs(self.low), self.high + slack * abs(self.high)
        return (value > high).astype(real) - (value < low).astype(real)

    def is_rough(self) -> Array:
        """Tell whether it may jump, as its last Chebyshev coefficient is large."""
        last = abs(self.coefficients[-1]) / 2 ** (len(self.nodes) - 2)
        change = _total(abs(b - a) for a, b in itertools.pairwise(self.values))
        rounding = _ON_THE_LIMIT * jnp.finfo(last.dtype).eps * abs(self.values[0])
        return last > _ROUGH * change + rounding

    def cells_to_search(self) -> tuple[tuple, tuple, tuple]:
        """Give the first and the last cell in which it passes a limit, and a pair of cells in which
        it turns round near one. The number is positive if there are more of either.
        """
        nodes, values, one = self.nodes, self.values, jnp.ones_like(self.values[0])
        sides = list(map(self.side, values))
        passes = [
            (a != b, (*nodes[j : j + 2], *values[j : j + 2], a + b))
            for j, (a, b) in enumerate(itertools.pairwise(sides))
        ]
        slopes = (taylor(self.coefficients, x)[1] for x in (-1.0, 1.0))
        first, last = ((nodes[1] + 1) * x for x in slopes)
        rises = [first, *(b - a for a, b in itertools.pairwise(values)), last]
        ends, turns = [-1.0, *nodes, 1.0], []
        for j, (before, after) in enumerate(itertools.pairwise(rises)):
            room = jnp.minimum(abs(values[j] - self.low), abs(values[j] - self.high))
            rounding = _ON_THE_LIMIT * jnp.finfo(one.dtype).eps * abs(values[j])
            is_near = jnp.maximum(room, rounding) < abs(before - after) / 2
            turns.append(((before * after < 0) & is_near, (*ends[j : j + 3], sides[j])))
        count = _total((a - b) ** 2 for a, b in itertools.pairwise(sides))
        more = (count > 2) | (_total(x.astype(one.dtype) for x, _ in turns) > 1)
        turn = _last_of(turns, one), more.astype(one.dtype)
        return _last_of(passes[::-1], one), _last_of(passes, one), turn

    def crossing(
        self, left: Array, right: Array, a: Array, b: Array, side: Array
    ) -> Array:
        """Follow parabolas to the limit, as Newton's method is slow by a peak."""
        limit, sign = jnp.where(side > 0, self.high, self.low), jnp.sign(b - a)
        x = _between(left + (right - left) * (limit - a) / (b - a), left, right)
        for _ in range(_REFINEMENTS):
            value, slope, curvature = taylor(self.coefficients, x)
            square = jnp.maximum(slope**2 - 2 * (value - limit) * curvature, 0.0)
            x = _between(
                x - 2 * (value - limit) / (slope + sign * jnp.sqrt(square)), left, right
            )
        return x

    def peak(self, left: Array, x: Array, right: Array) -> tuple[Array, Array]:
        """Return where it turns round, near the node `x`, and its value there."""
        for _ in range(_REFINEMENTS):
            _, slope, curvature = taylor(self.coefficients, x)
            x = _between(x - slope / curvature, left, right)
        return x, horner(self.coefficients, x)

    def cuts(self, store: Callable) -> tuple[list[Array], Array]:
        """Return where it first and last passes a limit, and 1 if it may do so elsewhere too."""
        # One kernel for all would be too long to vectorise.
        first, last, ((left, node, right, side), more) = map(
            store, self.cells_to_search()
        )
        x, top = store(self.peak(left, node, right))
        # It may pass a limit and come back between two nodes.
        is_unseen, side = (
            (left < right) & (self.side(top) != side),
            side + self.side(top),
        )
        doubt = jnp.where(is_unseen & (first[0] < first[1]), 1.0, more)
        before, after = (horner(self.coefficients, x) for x in (left, right))
        first = store(tree_where(is_unseen, (left, x, before, top, side), first))
        last = store(tree_where(is_unseen, (x, right, top, after, side), last))
        return store(([self.crossing(*first), self.crossing(*last)], doubt))


def across_limits(
    advance: Callable[[PyTree, Array, Array, Callable[[float], Scalars]], PyTree],
    y: PyTree,
    commands: list[Scalars],
    uncut: dict[float, Scalars],
    limits: tuple[Scalars, Scalars],
    method: str,
    backend: Backend,
) -> tuple[PyTree, Float[Array, ""]]:
    """Take a step in pieces. The number is positive if one of them may still hold a kink.

    `advance(y, start, length, command_at)` takes a piece, in fractions of the step. The
    `commands` are those at the `interpolation_times`, and `uncut` has those at the stages.
    """
    nodes = [2 * x - 1 for x in interpolation_times(method)]
    values = backend.store([list(x) for x in zip(*(u.parts for u in commands))])
    polynomials = [backend.store(_coefficients(x, np.array(nodes))) for x in values]

    each = zip(values, polynomials, *(x.parts for x in limits))
    channels = [_Channel(nodes, *x) for x in each]
    are_near = [is_near_a_limit(x.values, x.low, x.high) for x in channels]
    one = jnp.ones_like(values[0][0])

    def cuts_of(channel: _Channel, near: Array) -> tuple[list[Array], Array]:
        search, none = (
            functools.partial(channel.cuts, backend.store),
            ([one, one], 1 - one),
        )
        may_skip = backend.cpu and len(channels) > 1
        found = lax.cond(anywhere(near), search, lambda: none) if may_skip else search()
        return tree_where(near, found, none)

    found, doubts = zip(*map(cuts_of, channels, are_near))
    # A member that is near no limit takes the step as it would with no such member beside it.
    is_cut = one * functools.reduce(lax.bitwise_or, are_near)
    doubt = _total([*doubts, *(is_cut * x.is_rough() for x in channels)])
    cuts, is_cut, doubt = backend.store(
        ([x for both in found for x in both], is_cut, doubt)
    )

    def piece(both: tuple[PyTree, Float[Array, ""]]) -> tuple[PyTree, Float[Array, ""]]:
        y, start = both
        later = (jnp.where(x > start, x, 1.0) for x in cuts)
        end = backend.store(functools.reduce(jnp.minimum, later))

        def command_at(fraction: float) -> Scalars:
            x = start + fraction * (end - start)
            parts = tuple(horner(c, x) for c in polynomials)
            return tree_where(
                is_cut > 0, Scalars(parts, commands[0].shape), uncut[fraction]
            )

        return backend.store(
            (advance(y, (start + 1) / 2, (end - start) / 2, command_at), end)
        )

    first = y, jnp.full_like(cuts[0], -1.0)
    if backend.cpu:
        y, done = lax.while_loop(lambda x: anywhere(x[1] < 1), piece, first)
    else:
        y, done = piece(piece(first))
    return y, doubt + (1 - done)
