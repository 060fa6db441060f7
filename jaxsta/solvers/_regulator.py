"""This module has the gains of a linear-quadratic regulator in discrete time, for u = -gain x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

# The horizon doubles until it is this power of the precision's inverse. Beyond that,
# rounding would make an undamped mode seem to decay.
_HORIZON = 0.8
# Every state has this many ulps of weight, or an unstable one might be left alone.
_LEAST_WEIGHT = 100
# What is left of any motion at that horizon, if it is stable.
_DECAYED = 1e-3
_POLISHES = 3


class Stage(NamedTuple):
    """This is the step x -> a x + b u, which costs x' q x + u' r u."""

    a: Float[Array, "*stages states states"]
    b: Float[Array, "*stages states inputs"]
    q: Float[Array, "*stages states states"]
    r: Float[Array, "*stages inputs inputs"]


def _earlier(cost: Array, stage: Stage) -> tuple[Array, Array]:
    """Take a Riccati step, from the cost to go after a stage to that before it and its gain."""
    a, b, q, r = stage
    gain = jnp.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
    # A sum of squares, which stays positive under a huge final weight.
    closed = a - b @ gain
    cost = q + gain.T @ r @ gain + closed.T @ cost @ closed
    return (cost + cost.T) / 2, gain


def gains_along(
    stages: Stage, final: Float[Array, "states states"]
) -> Float[Array, "stages inputs states"]:
    return lax.scan(_earlier, final, stages, reverse=True)[1]


def steady(stage: Stage) -> tuple[Array, Array, Bool[Array, ""]]:
    """Return the cost to go and the gain for an endless horizon, and whether they stabilise.

    The doubling algorithm finds them, and Newton's method polishes them.
    """
    a, b, q, r = stage
    floats, identity = jnp.finfo(a.dtype), jnp.eye(len(a))
    doublings = int(_HORIZON * floats.nmant)
    reach = b @ jnp.linalg.solve(r, b.T)
    # With no weight at all, that which would act within one stage stands in.
    usual = jnp.where(q.any(), jnp.diag(q).max(), 1 / jnp.diag(reach).max())
    own = jnp.where(jnp.diag(q) > 0, jnp.diag(q), jnp.nan_to_num(usual, posinf=1.0))
    q = q + _LEAST_WEIGHT * floats.eps * jnp.diag(own)

    def double(_: int, carry: tuple) -> tuple:
        a, reach, cost = carry
        moved, reached = (
            jnp.linalg.solve(identity + reach @ cost, jnp.hstack([a, reach]))
            .reshape(len(a), 2, -1)
            .swapaxes(0, 1)
        )
        return a @ moved, reach + a @ reached @ a.T, cost + a.T @ cost @ moved

    def add_up(_: int, carry: tuple) -> tuple:
        closed, cost = carry
        return closed @ closed, cost + closed.T @ cost @ closed

    def improve(cost: Array, stage: Stage) -> tuple[Array, Array]:
        """Take a Newton step. The cost is stationary in the gain, so it has all of its first
        derivatives.
        """
        gain = lax.stop_gradient(_earlier(cost, stage)[1])
        first = stage.a - stage.b @ gain, stage.q + gain.T @ stage.r @ gain
        return lax.fori_loop(0, doublings, add_up, first)[::-1]

    stage = stage._replace(q=q)
    rough = lax.fori_loop(0, doublings, double, lax.stop_gradient((a, reach, q)))[2]
    cost, left = lax.scan(lambda x, _: improve(x, stage), rough, length=_POLISHES)
    return cost, _earlier(cost, stage)[1], jnp.abs(left[-1]).max() < _DECAYED
