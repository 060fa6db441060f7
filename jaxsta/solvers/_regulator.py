"""This module has the gains of a linear-quadratic regulator in discrete time, for u = -gain x."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics import tree_stack

# The horizon doubles until it is this power of the precision's inverse. Beyond that,
# rounding would make an undamped mode seem to decay.
_HORIZON = 0.8
# Every state has this many ulps of weight, or an unstable one might be left alone.
_LEAST_WEIGHT = 100
# What is left of any motion at that horizon, if it is stable.
_DECAYED = 1e-3
_POLISHES = 2
# A coupling, or a weight, below this power of the precision is rounding.
_UNSEEN = 0.6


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


def kalman_gains(
    duals: Stage, first: Float[Array, "states states"]
) -> Float[Array, "stages states measured"]:
    """Return the gains that correct each prediction, the first of which has this covariance.

    The stages are the filter's duals: Aᵀ, Cᵀ, and the two noises' covariances.
    """

    def later(covariance: Array, dual: Stage) -> tuple[Array, Array]:
        seen = dual.b.T @ covariance
        return _earlier(covariance, dual)[0], jnp.linalg.solve(
            dual.r + seen @ dual.b, seen
        ).T

    return lax.scan(later, first, duals)[1]


def _observed(stage: Stage) -> Stage:
    """Project out the unobservable subspace: the motions that never come to cost anything."""
    a, q = lax.stop_gradient((stage.a, stage.q))
    identity, tiny = jnp.eye(len(a)), jnp.finfo(a.dtype).eps ** _UNSEEN
    unit = lambda x: x / jnp.maximum(jnp.abs(x).max(), jnp.finfo(a.dtype).tiny)

    def span(columns: Array) -> Array:
        left, sizes, _ = jnp.linalg.svd(columns, full_matrices=False)
        return left * (sizes > tiny)[None]

    root = jnp.sqrt(jnp.where(jnp.diag(q) > 0, jnp.diag(q), 1.0))
    first = jax.vmap(unit, 1, 1)(q / root[None])
    grown = lambda _, x: span(jnp.hstack([x, unit(a - identity).T @ x]))
    seen = lax.fori_loop(0, len(a), grown, span(first))
    keep = seen @ seen.T
    return stage._replace(a=keep @ stage.a @ keep, b=keep @ stage.b)


def _with_least_weight(stage: Stage) -> Stage:
    _, b, q, r = stage
    # With no weight at all, that which would act within one stage stands in.
    reach = jnp.diag(b @ jnp.linalg.solve(r, b.T))
    usual = jnp.where(q.any(), jnp.diag(q).max(), 1 / reach.max())
    own = jnp.where(jnp.diag(q) > 0, jnp.diag(q), jnp.nan_to_num(usual, posinf=1.0))
    return stage._replace(q=q + _LEAST_WEIGHT * jnp.finfo(q.dtype).eps * jnp.diag(own))


def _doublings(stage: Stage) -> int:
    return int(_HORIZON * jnp.finfo(stage.a.dtype).nmant)


def _doubled(stage: Stage) -> Array:
    """Find the cost to go by the structure-preserving doubling algorithm."""
    a, b, q, r = stage

    def double(_: int, carry: tuple) -> tuple:
        a, reach, cost = carry
        moved, reached = (
            jnp.linalg.solve(jnp.eye(len(a)) + reach @ cost, jnp.hstack([a, reach]))
            .reshape(len(a), 2, -1)
            .swapaxes(0, 1)
        )
        return a @ moved, reach + a @ reached @ a.T, cost + a.T @ cost @ moved

    first = a, b @ jnp.linalg.solve(r, b.T), q
    return lax.fori_loop(0, _doublings(stage), double, first)[2]


def _improved(cost: Array, stage: Stage) -> tuple[Array, Array]:
    """Take a Newton step, and tell whether its gain stabilises.

    The cost is stationary in the gain, so it has all of its first derivatives.
    """

    def add_up(_: int, carry: tuple) -> tuple:
        closed, cost = carry
        return closed @ closed, cost + closed.T @ cost @ closed

    gain = lax.stop_gradient(_earlier(cost, stage)[1])
    first = stage.a - stage.b @ gain, stage.q + gain.T @ stage.r @ gain
    left, cost = lax.fori_loop(0, _doublings(stage), add_up, first)
    return cost, jnp.abs(left).max() < _DECAYED


def _polished(cost: Array, stage: Stage) -> tuple[Array, Array]:
    cost, is_stable = lax.scan(lambda x, _: _improved(x, stage), cost, length=_POLISHES)
    return cost, is_stable[-1]


def steady(stage: Stage, discount: Any = 0.0) -> tuple[Array, Array, Bool[Array, ""]]:
    """Return the cost to go and the gain for an endless horizon, and whether they stabilise.

    Where some states have no weight, a motion that no input can stop may stay, if it does not grow.
    Should holding the rest against it cost for ever, each stage is worth less by `discount`.
    """
    observed = _observed(stage)
    discounted = observed._replace(
        a=(1 - discount) * observed.a, b=(1 - discount) * observed.b
    )
    stages = jax.vmap(_with_least_weight)(tree_stack(stage, observed, discounted))
    solve = lambda x: _polished(_doubled(x), x)
    costs, are_stable = jax.vmap(solve)(lax.stop_gradient(stages))
    first = jnp.argmax(are_stable)
    chosen = jax.tree.map(lambda x: x[first], stages)
    cost, is_stable = _improved(costs[first], chosen)
    gain = _earlier(cost, chosen)[1]
    a, b, q, _, own = lax.stop_gradient((*stage, gain))
    root, floats = (
        jnp.sqrt(jnp.where(jnp.diag(q) > 0, jnp.diag(q), 1.0)),
        jnp.finfo(a.dtype),
    )
    is_singular = (
        jnp.linalg.eigvalsh(q / root[None] / root[:, None])[0] < floats.eps**_UNSEEN
    )
    later = lax.fori_loop(0, _doublings(stage) // 2, lambda _, x: x @ x, a - b @ own)
    may_stay = is_singular & (jnp.abs(later).max() < 1 / floats.eps)
    return cost, gain, is_stable & ((first == 0) | may_stay)
