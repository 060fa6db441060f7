"""This module provides a float64 sine and cosine that XLA's CPU back end can vectorise.

XLA calls libm once per element, which dominates a sweep's time. These reduce the angle
by whole turns and sum a polynomial. The absolute error is below 3e-15 up to
`MAX_ANGLE`. Beyond it they give NaN, never a wrong number, and a sweep solves that
member again with XLA's own functions.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, Polynomial

MAX_ANGLE = 1e8

# A turn in two pieces. The first has few enough bits that its product with a count of
# turns is exact; sin(float pi) is what float pi lacks.
_TURN_HIGH = math.floor(math.tau * 2**24) / 2**24
_TURN_LOW = (math.tau - _TURN_HIGH) + 2 * math.sin(math.pi)


def _economised_series(first_power: int, degree: int) -> list[float]:
    """Return coefficients in r^2 of sin(r)/r or cos(r), near-minimax for |r| <= pi."""
    powers = np.arange(18)
    taylor = np.array(
        [(-1) ** k / math.factorial(2 * k + first_power) for k in powers.tolist()]
    )
    # Only the tail is converted, so that the large terms keep every bit.
    tail = Polynomial(np.where(powers > degree, taylor, 0.0))
    folded = tail.convert(domain=[0, math.pi**2], kind=Chebyshev).cutdeg(degree)
    return (taylor[: degree + 1] + folded.convert(kind=Polynomial).coef).tolist()


# The least that leave only rounding. Random draws use these series in float32 too.
_DEGREES = {"float64": 10, "float32": 6}
_SINE = {name: _economised_series(1, x) for name, x in _DEGREES.items()}
_COSINE = {name: _economised_series(0, x) for name, x in _DEGREES.items()}


def horner(coefficients: list, x: Array) -> Array:
    """Evaluate a polynomial of degree 1 or more, whose lowest power comes first."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def series(coefficients: list[float], x: Array) -> Array:
    """Evaluate a polynomial, as two half-length chains of operations that a core overlaps."""
    return horner(coefficients[::2], x * x) + x * horner(coefficients[1::2], x * x)


def _reduce(angle: Array) -> Array:
    turns = lax.round(angle * (1 / math.tau), lax.RoundingMethod.TO_NEAREST_EVEN)
    angle = jnp.where(jnp.abs(angle) <= MAX_ANGLE, angle, jnp.nan)
    return (angle - turns * _TURN_HIGH) - turns * _TURN_LOW


def reduced_sin(angle: Array) -> Array:
    """Take the sine of an angle between -pi and pi."""
    return angle * series(_SINE[angle.dtype.name], angle * angle)


def reduced_cos(angle: Array) -> Array:
    return series(_COSINE[angle.dtype.name], angle * angle)


def _primitive(name: str, reduced: Callable, exact: Callable) -> Primitive:
    """Wrap a function as one operation, which JAX transforms far more quickly than the polynomial's
    forty.
    """
    primitive = Primitive(f"jaxsta_{name}")
    polynomial = lambda angle: reduced(_reduce(angle))
    primitive.def_impl(polynomial)
    primitive.def_abstract_eval(lambda angle: angle)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(exact, multiple_results=False))
    # An angle that all members share costs next to nothing.
    either = lambda angle: polynomial(angle) if angle.ndim else exact(angle)
    on_cpu = mlir.lower_fun(either, multiple_results=False)
    mlir.register_lowering(primitive, on_cpu, platform="cpu")
    return primitive


_sin = _primitive("sin", reduced_sin, jnp.sin)
_cos = _primitive("cos", reduced_cos, jnp.cos)


def sin(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return _sin.bind(angle)


def cos(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return _cos.bind(angle)


ad.defjvp(_sin, lambda tangent, angle: cos(angle) * tangent)
ad.defjvp(_cos, lambda tangent, angle: -sin(angle) * tangent)
