"""Polynomial inputs, as the solver takes them: on a mesh, and within each interval."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ....protocols._shapes import swells

# Within an interval the input is the polynomial through this many of its points, which is
# right to 1e-8 of its highest term.
_LOCAL_POINTS = 6
# So much of the nodes' spacing is Chebyshev's, which gives each interval as many swings of
# the input. The rest is even, as the system's own motion is.
_CROWDING = 0.7


def node_shares(stages: int) -> np.ndarray:
    even = np.linspace(0, 1, stages + 1)
    return even + _CROWDING * ((1 - np.cos(np.pi * even)) / 2 - even)


def _basis(s: np.ndarray, degree: int) -> np.ndarray:
    """The weights of the two holding inputs and of each term, on a last axis."""
    return np.stack([1 - s, s, *swells(s, degree - 1)], axis=-1)


@functools.cache
def local_powers(stages: int, degree: int) -> Float[np.ndarray, "stages powers basis"]:
    """From those to the coefficients of the powers of the share of each interval."""
    points = (1 + np.polynomial.legendre.leggauss(_LOCAL_POINTS)[0]) / 2
    nodes = node_shares(stages)
    values = _basis(nodes[:-1, None] + np.outer(np.diff(nodes), points), degree)
    return np.linalg.inv(np.vander(points, increasing=True)) @ values


def nearest_terms(
    holding: Float[Array, "2 inputs"], inputs: Float[Array, "nodes inputs"], degree: int
) -> Float[Array, "degree-1 inputs"]:
    """Those of the polynomial that comes nearest to inputs at the nodes."""
    basis = _basis(node_shares(len(inputs) - 1), degree)
    lacking = inputs - jnp.asarray(basis[:, :2]) @ holding
    return jnp.asarray(np.linalg.pinv(basis[:, 2:])) @ lacking
