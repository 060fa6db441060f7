"""Find where in a step a quintic first dips below -1, or may do so.

Its coefficients are arrays, lowest power first, in the fraction of the step.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ....compiler._kernels import store

# The quintic is searched in so many pieces, each taken to have one minimum at most.
_PIECES = 8
# Each trebles the digits of a crossing.
_REFINEMENTS = 4
# A quintic's error is taken as this many times its distance from the cubic, which covers even
# the sharp dip in the distance from a small obstacle.
_DISTRUST = 8
# The most of s - s**5, for s in [0, 1].
BULGE = 0.54


def taylor(coefficients: list[Array], s: Any) -> tuple[Array, Array, Array]:
    """Return a polynomial's value, slope and curvature."""
    value, slope, half = coefficients[-1], 0.0, 0.0
    for c in coefficients[-2::-1]:
        value, slope, half = value * s + c, slope * s + value, half * s + slope
    return value, slope, 2 * half  # pyright: ignore[reportReturnType]


class Quintic(NamedTuple):
    coefficients: list[Array]
    # Its error is at most this times (s (1 - s))**2.
    doubt: Array

    @staticmethod
    def between(left: Any, right: Any) -> "Quintic":
        """Make the quintic with this value, slope and curvature at each end."""
        (y0, d0, b0), (y1, d1, b1) = left, right
        rise = y1 - y0
        square, cube = 3 * rise - 2 * d0 - d1, d0 + d1 - 2 * rise
        e0, e1 = b0 / 2 - square, b1 / 2 - square - 3 * cube
        higher = [cube + e1 - 3 * e0, 3 * e0 - 2 * e1, e1 - e0]
        doubt = _DISTRUST * jnp.maximum(jnp.abs(e0), jnp.abs(e1))
        return Quintic([y0, d0, b0 / 2, *higher], doubt)

    def curvature(self) -> "Quintic":
        c, zero = self.coefficients, jnp.zeros_like(self.doubt)
        return Quintic([2 * c[2], 6 * c[3], 12 * c[4], 20 * c[5], zero, zero], zero)

    def lower_bound(self) -> Array:
        first, _, *higher = self.coefficients
        ends = jnp.minimum(first, functools.reduce(jnp.add, self.coefficients))
        return ends - BULGE * sum(map(jnp.abs, higher)) - self.doubt / 16

    def at(self, s: Array) -> tuple[Array, Array, Array]:
        return taylor(self.coefficients, s)


def time_to_zero(value: Array, slope: Array, curvature: Array) -> tuple[Array, Array]:
    """Tell when a parabola falls through 0, which may be in the past, and its squared slope then.

    The time is infinite if it never does.
    """
    square = slope**2 - 2 * value * curvature
    speed = jnp.sqrt(square)
    time = jnp.where(
        slope < 0, 2 * value / (speed - slope), (speed + slope) / -curvature
    )
    return jnp.where(
        (square > 0) & ((slope < 0) | (curvature < 0)), time, jnp.inf
    ), square


def _first_dip(curve: Quintic) -> tuple[Array, Array]:
    """Return the start of the first piece that dips, and its lowest point; infinite for none."""

    def earlier(i: Array, found: tuple) -> tuple:
        right = 1 - i.astype(curve.doubt.dtype) / _PIECES
        left = right - 1 / _PIECES
        falling, (end, rising, _) = curve.at(left)[1], curve.at(right)
        s = left + falling / (falling - rising) / _PIECES
        _, slope, curvature = curve.at(s)
        s = jnp.clip(jnp.where(curvature > 0, s - slope / curvature, s), left, right)
        lowest = curve.at(s)[0] - curve.doubt * (s * (1 - s)) ** 2
        inside = (falling < 0) & (rising > 0) & (lowest < -1)
        dips, s = inside | (end < -1), jnp.where(inside, s, right)
        return store((jnp.where(dips, left, found[0]), jnp.where(dips, s, found[1])))

    never = jnp.full_like(curve.doubt, jnp.inf)
    return lax.fori_loop(0, _PIECES, earlier, (never, never))


def first_crossing(curve: Quintic) -> Array:
    """Return where its first dip passes -1/2, or else is lowest. Infinite if it has none."""
    left, lowest = _first_dip(curve)

    def refined(_: int, bracket: tuple) -> tuple:
        s, above, below = bracket
        value, slope, curvature = curve.at(s)
        is_below = value < -0.5
        above, below = jnp.where(is_below, above, s), jnp.where(is_below, s, below)
        s += time_to_zero(value + 0.5, slope, curvature)[0]
        s = jnp.where((above <= s) & (s <= below), s, (above + below) / 2)
        return store((s, above, below))

    crossing = lax.fori_loop(0, _REFINEMENTS, refined, (left, left, lowest))[0]
    return jnp.where(curve.at(lowest)[0] < -0.5, crossing, lowest)
