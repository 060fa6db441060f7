"""A step's dense output gives the run at any time inside it."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ...compiler._trig import horner
from ...mechanics._equations import Input, Time, Vector
from ...mechanics._system import System
from ...protocols._base import saturate

DEGREE = 8
# For a short step and a long one: the points of a quadrature, and of a search for a peak.
_GAUSS_POINTS, _SEARCH_POINTS = (2, 4), (3, 5)
# The fraction of a step over which a slope is taken.
_NUDGE = 2.0**-9


def larger(a: Array, b: Array) -> Array:
    """Take the maximum, with a NaN that is never dropped and a derivative that is one of theirs."""
    return jnp.where((b >= a) | jnp.isnan(b), b, a)


def _inside(fraction: Array) -> Array:
    return jnp.where(fraction > 0, jnp.minimum(fraction, 1.0), 0.0)  # NaN goes to 0.


def _vertex(values: list[Array]) -> tuple[Array, Array]:
    """Return the top of the parabola through the highest of evenly spaced values, and the
    reciprocal of its curvature; 0 if it has no top.
    """
    spacing = 1 / (len(values) - 1)
    found, highest = (spacing, *values[:3]), jnp.maximum(values[0], values[1])
    for i in range(2, len(values)):
        j = min(i, len(values) - 2)
        own = j * spacing, *values[j - 1 : j + 2]
        found = [jnp.where(values[i] > highest, *x) for x in zip(own, found)]
        highest = jnp.maximum(highest, values[i])
    middle, a, b, c = found
    bend = a - 2 * b + c
    radius = jnp.where(bend < 0, spacing**2 / bend, 0.0)
    return _inside(middle - radius * (c - a) / (2 * spacing)), radius


class DenseStep(eqx.Module):
    """This is one step of one member's run, in which the motion and the input are smooth.

    Attributes:
        start: the time at which it begins.
        length: how long it lasts.
    """

    start: Time
    length: Time
    # Of q, v and u, on [-1, 1] and with the lowest power first.
    _coefficients: tuple[Float[Array, "powers channels"], ...]
    # The part of that interval which the step covers.
    _extent: Float[Array, ""]
    # Those of u, which its polynomial might pass by a hair.
    _limits: tuple[Input, Input]
    _system: System
    # Whether the system may swing through a radian or so in it.
    _is_long: bool = eqx.field(static=True)

    def at(self, fraction: Any) -> tuple[Vector, Vector, Input, PyTree]:
        """Return (q, v, u, p) at a fraction of the step, from 0 to 1."""
        x = 2 * fraction * self._extent - 1
        q, v, u = (horner(list(rows), x) for rows in self._coefficients)
        params = self._system._at(time=self.start + fraction * self.length)._values()
        return q, v, saturate(u, *self._limits), params

    def _value(self, f: Callable, fraction: Any) -> Array:
        return jnp.asarray(f(*self.at(fraction)), self.length.dtype)

    def integral(self, f: Callable) -> Array:
        """Integrate `f(q, v, u, p)` over the step, by Gauss and Legendre's rule."""
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS[self._is_long])
        each = zip(((nodes + 1) / 2).tolist(), (weights / 2).tolist())
        return self.length * sum(w * self._value(f, x) for x, w in each)

    def largest(self, f: Callable) -> Array:
        """Return the largest value of each entry of `f(q, v, u, p)` in the step."""
        nodes = np.linspace(0, 1, _SEARCH_POINTS[self._is_long]).tolist()
        values = [self._value(f, x) for x in nodes]

        def each_at(fractions: Array) -> Array:
            # At a maximum, the derivative in its time is 0.
            own = lambda x, i: self._value(f, x).ravel()[i]
            flat = lax.stop_gradient(fractions).ravel()
            found = jnp.stack([own(x, i) for i, x in enumerate(flat)])
            return found.reshape(fractions.shape)

        # A parabola only says where to look, as it would overshoot at a kink of `f`.
        fractions, radius = _vertex(lax.stop_gradient(values))
        values.append(each_at(fractions))
        if self._is_long:  # One step of Newton's method.
            nudge = jnp.where(fractions < 0.5, _NUDGE, -_NUDGE)
            rise = lax.stop_gradient(each_at(fractions + nudge) - values[-1])
            slope = rise * nudge / _NUDGE**2
            values.append(each_at(_inside(fractions + nudge / 2 - radius * slope)))
        return functools.reduce(larger, values)


def blank_step(q: Any, u: Any, system: System) -> DenseStep:
    """Make a step of the shapes that an observable will meet."""
    rows = tuple(np.zeros((DEGREE + 1, len(x)), q.dtype) for x in (q, q, u))
    zero = np.zeros((), q.dtype)
    return DenseStep(zero, zero, rows, zero, (u, u), system, True)  # pyright: ignore[reportArgumentType]
