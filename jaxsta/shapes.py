"""A shape for `shortcut` is the fraction of the move that is done at s = t / duration.

A shape is any JAX function of s in [0, 1] that goes from 0 to 1, with zero first and
second derivatives at both ends. It returns a scalar, or one value for each coordinate.
"""

from jaxtyping import Array, Float

from .protocols._shapes import Polynomial, quintic

__all__ = ["Polynomial", "quintic", "seventh"]


def seventh(s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return $20 s^7 - 76 s^6 + 114 s^5 - 83 s^4 + 26 s^3$, from Shi, Pan, Ban and Chen."""
    return s**3 * (26 + s * (-83 + s * (114 + s * (20 * s - 76))))
