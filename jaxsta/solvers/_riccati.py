"""This module provides the Newton step of a multiple-shooting problem, in time linear in its
length.

A stage's variables are (inputs, length, state). The intervals of one arc share their
length, so the length is carried like a state, and chosen like an input where an arc
begins. A last coordinate, always 1, carries the gradient and the defects.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from .._arrays import on_host, product, put, xp
from .._numerics import steps_for
from ..compiler._cache import compiled
from ._interior_point import NewtonStep

# The dual regularisation of the end conditions keeps the step defined when the inputs cannot
# reach every direction, and biases nothing, as it acts on the multiplier's change only.
DUAL_REGULARISATION = 1e-10
# End conditions that may be redundant are also regularised by this times the largest defect.
ADAPTIVE_REGULARISATION = 1e-3
# The compiled recursion has room for this many stages, times a power of eight.
_ROOM = 128


class Freedom(NamedTuple):
    # The inputs that may move, and the stages at which arcs begin.
    stages: Bool[Array, "stages inputs+1"]
    # The entries of the first state that may move; None if none can.
    opening: Bool[Array, " states"] | None


def _first_state(value: Array, opening: Array | None) -> tuple[Array, Any]:
    """Return what the first stage is handed, and whether that is a minimum of its `value`."""
    identity = np.eye(len(value))
    if opening is None:
        return jnp.asarray(identity[:, -1]), True
    free = jnp.pad(opening, 1)
    factor = jnp.linalg.cholesky(jnp.where(free[:, None] & free[None], value, identity))
    right = jnp.where(free, -value[:, -1], identity[:, -1])
    return cho_solve((factor, True), right), jnp.isfinite(factor).all()


@compiled(favour="both")
def _recursion(
    blocks: Float[Array, "room width+states+3 width+1"],
    count: Array,
    penalties: Float[Array, " states+2"],
    opening: Array | None,
) -> Float[Array, "room width+states+1"]:
    """Give each stage's step and multipliers, and last its least pivot."""
    size, states = blocks.shape[2], len(penalties) - 2
    chosen = size - states - 1
    times = lambda matrix, x: product(matrix, x[:, None])[:, 0]

    def parts(k: Array) -> tuple[Array, Array, Array]:
        block = lax.dynamic_index_in_dim(blocks, k, keepdims=False)
        return block[:size], block[size:], block[size - 1, :chosen] != 0

    def backward(i: Array, carry: tuple) -> tuple:
        value, kept = carry
        cost, transition, free = parts(k := count - 1 - i)
        cost = jnp.concatenate([cost[:-1], cost[None, :, -1]])
        total = cost + transition.T @ (value @ transition)
        total, gains, pivots = (total + total.T) / 2, [], []
        for j in range(chosen):
            pivots.append(lax.select(free[j], total[j, j], np.float64(np.inf)))
            gains.append(-total[j] / pivots[-1])
            total = total + total[j][:, None] * gains[-1][None]
        keep = jnp.append(1.0 - free[-1], np.ones(states + 1))
        earlier = total[chosen - 1 :, chosen - 1 :] * keep[:, None] * keep[None]
        later = jnp.concatenate(
            [*gains, value[1:-1].ravel(), functools.reduce(lax.min, pivots)[None]]
        )
        return earlier, lax.dynamic_update_index_in_dim(kept, later, k, 0)

    room = jnp.zeros((len(blocks), chosen * size + states * (states + 2) + 1))
    value, kept = lax.fori_loop(0, count, backward, (jnp.diag(penalties), room))
    first, convex = _first_state(value, opening)

    def forward(k: Array, carry: tuple) -> tuple:
        (handed, steps), (_, transition, free) = carry, parts(k)
        row = lax.dynamic_index_in_dim(kept, k, keepdims=False)
        gains, value = (
            row[: chosen * size].reshape(chosen, size),
            row[chosen * size : -1],
        )
        x = handed[1:]
        for j in reversed(range(chosen)):
            own = times(gains[j, None, j + 1 :], x)
            own = jnp.where(free[j], own, handed[:1]) if j == chosen - 1 else own
            x = jnp.concatenate([own, x])
        later = times(transition, x)
        dy = times(value.reshape(states, -1), later)
        step = jnp.concatenate([x[:-1], dy, row[-1:] * convex])
        return later, lax.dynamic_update_index_in_dim(steps, step, k, 0)

    room = jnp.zeros((len(blocks), size + states))
    return lax.fori_loop(0, count, forward, (first, room))[1]


@functools.lru_cache(8)
def _compiled(room: int, width: int, states: int, is_open: bool) -> Callable:
    blocks, opening = (
        np.zeros((room, width + states + 3, width + 1)),
        np.ones(states, bool),
    )
    example = blocks, np.int64(0), np.zeros(states + 2), opening if is_open else None
    return _recursion(*example, prepare=True)


def prepare_newton_step(stages: int, width: int, states: int, is_open: bool) -> tuple:
    """Start compiling for the host. It returns the code, and its room for stages."""
    room = steps_for(stages, 1, least=_ROOM, growth=8)
    return _compiled(room, width, states, is_open), room


def newton_step(
    hessian: Float[Array, "stages width width"],
    gradient: Float[Array, "stages width"],
    jacobian: Float[Array, "stages states width"],
    defects: Float[Array, "stages states"],
    freedom: Freedom,
    regularisation: Any = DUAL_REGULARISATION,
) -> NewtonStep:
    """Solve the KKT system by a Riccati recursion. `regularisation` is a number, or one for each
    state.
    """
    (stages, states, width), (free, opening) = jacobian.shape, freedom
    inputs = width - states - 1
    # A block is the cost, whose last row tells what is free instead, above the transition.
    entries = (
        (np.s_[:width, :width], hessian),
        (np.s_[:width, width], gradient),
        (np.s_[width, : inputs + 1], free),
        (np.s_[width + 1, inputs], 1.0),
        (np.s_[width + 2 : -1, :width], jacobian),
        (np.s_[width + 2 : -1, width], defects),
        (np.s_[-1, width], 1.0),
    )
    penalties = put(xp.zeros(states + 2), np.s_[1:-1], 1 / regularisation)
    if on_host():
        code, room = prepare_newton_step(stages, width, states, opening is not None)
        blocks: Any = np.empty((room, width + states + 3, width + 1))
        blocks[:stages] = 0
        for place, x in entries:
            blocks[:stages, *place] = x
        rest = () if opening is None else (opening,)
        found: Any = np.asarray(code(blocks, np.int64(stages), penalties, *rest))[
            :stages
        ]
    else:
        blocks = jnp.zeros((stages, width + states + 3, width + 1))
        for place, x in entries:
            blocks = blocks.at[:, *place].set(x)
        found = _recursion(blocks, stages, penalties, opening)
    convex = found[:, -1].min() > 0
    return NewtonStep(found[:, :width], found[:, width:-1], convex)
