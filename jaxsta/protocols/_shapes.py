"""This module provides shapes held as data, so that changing one compiles nothing."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arguments import as_floats
from ..formats import stored_as
from ._base import at_each_time


def quintic(s: Any) -> Any:
    """Return $6 s^5 - 15 s^4 + 10 s^3$, the lowest degree that meets the endpoint conditions."""
    return s**3 * (10 + s * (6 * s - 15))


def gegenbauer(x: Any, count: int) -> Iterator[Any]:
    """Return the first Gegenbauer polynomials of order 5/2 at `x`, scaled to be 1 at x = 1."""
    previous, current = 0.0, 1.0
    for k in range(count):
        yield current
        following = ((2 * k + 5) * x * current - k * previous) / (k + 5)
        previous, current = current, following


def shape_series(coefficients: Float[Array, "terms *n"], s: Float[Array, ""]) -> Array:
    """Return a sum of polynomials that vanish at 0 and 1 with their first two derivatives.

    They are 64 s^3 (1 - s)^3 times the Gegenbauer polynomials of order 5/2. Their second
    derivatives, which set the forces, are then close to orthogonal and of like size.
    """
    total = jnp.zeros(coefficients.shape[1:], s.dtype)
    for k, polynomial in enumerate(gegenbauer(2 * s - 1, len(coefficients))):
        total = total + coefficients[k] * polynomial
    return 64 * (s * (1 - s)) ** 3 * total


def input_basis(s: Any, count: int) -> Iterator[Any]:
    """Return orthonormal polynomials on [0, 1] that vanish at both ends, from degree 2 up."""
    for k, polynomial in enumerate(gegenbauer(2 * s - 1, count)):
        norm = math.sqrt((k + 2.5) * math.perm(k + 4, 4) / 2)
        yield norm * s * (1 - s) * polynomial


def input_series(
    terms: Float[Array, "terms n"], s: Float[Array, ""]
) -> Float[Array, " n"]:
    """Return the sum of the `input_basis`, with these weights."""
    parts = (terms[k] * x for k, x in enumerate(input_basis(s, len(terms))))
    return sum(parts, jnp.zeros(terms.shape[1], s.dtype))


@stored_as("Polynomial")
class Polynomial(eqx.Module):
    r"""This is the quintic, plus terms that leave its six endpoint conditions alone.

    With $C_k$ the Gegenbauer polynomial of order 5/2, term $k$ is

    $$64 s^3 (1 - s)^3 \frac{C_k(2s - 1)}{C_k(1)}$$

    Args:
        coefficients: of shape (degree - 5,), or (degree - 5, coordinates) for a shape for
            each coordinate.
    """

    coefficients: Float[Array, "terms *n"]

    # By identity, as `jit` hashes what it is given, and arrays cannot be hashed.
    __hash__ = object.__hash__

    def __init__(self, coefficients: Any):
        self.coefficients = as_floats("coefficients", coefficients)
        if self.coefficients.ndim not in (1, 2):
            raise ValueError(
                "`coefficients` must have shape (terms,) or (terms, coordinates), but "
                f"has {self.coefficients.shape}."
            )

    def __call__(self, s: Any) -> Array:
        def progress(s: Array) -> Array:
            return quintic(s) + shape_series(self.coefficients, s)

        return at_each_time(progress, jnp.asarray(s, self.coefficients.dtype))


def derivatives(function: Callable, x: Array, order: int) -> list[Array]:
    """Return a function of a scalar and its derivatives up to `order`, at `x`."""
    if order == 0:
        return [function(x)]
    lower = lambda x: derivatives(function, x, order - 1)
    values, slopes = jax.jvp(lower, (x,), (jnp.ones_like(x),))
    return [*values, slopes[-1]]


def launch_and_arrival(s: Any) -> tuple[Any, Any]:
    """Return the quintics that are flat at both ends, but for a slope of 1 at 0, or at 1."""
    r = 1 - s
    return s * r**3 * (1 + 3 * s), -r * s**3 * (1 + 3 * r)


def hermite(left: tuple, right: tuple, length: Array, s: Array) -> Array:
    """Return the quintic with this (value, slope, curvature) at each end of an interval."""
    (q0, v0, a0), (q1, v1, a1), r = left, right, 1 - s
    launch, arrival = launch_and_arrival(s)
    return (
        q0
        + (q1 - q0) * quintic(s)
        + length * (v0 * launch + v1 * arrival)
        + length**2 / 2 * (a0 * s**2 * r**3 + a1 * r**2 * s**3)
    )


@stored_as("TabulatedShape")
class TabulatedShape(eqx.Module):
    """This holds a shape's values and two derivatives on an even grid; what a saved one
    loads as.
    """

    table: Float[Array, "3 points *n"]

    def __call__(self, s: Any) -> Array:
        cells = self.table.shape[1] - 1

        def progress(s: Array) -> Array:
            i = jnp.clip((s * cells).astype(int), 0, cells - 1)
            left, right = tuple(self.table[:, i]), tuple(self.table[:, i + 1])
            return hermite(left, right, jnp.asarray(1 / cells), s * cells - i)

        return at_each_time(progress, jnp.asarray(s, self.table.dtype))
