"""This module provides the Newton step of a multiple-shooting problem, in time linear in its
length.

A stage's variables are (inputs, length, state). The intervals of one arc share their
length, so the length is carried like a state, and chosen like an input where an arc
begins. A last coordinate, always 1, carries the gradient and the defects.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from ._interior_point import NewtonStep

# The dual regularisation of the end conditions keeps the step defined when the inputs cannot
# reach every direction, and biases nothing, as it acts on the multiplier's change only.
DUAL_REGULARISATION = 1e-10
# End conditions that may be redundant are also regularised by this times the largest defect.
ADAPTIVE_REGULARISATION = 1e-3


class Freedom(NamedTuple):
    # The inputs that may move, and the stages at which arcs begin.
    stages: Bool[Array, "stages inputs+1"]
    # The entries of the first state that may move; None if none can.
    opening: Bool[Array, " states"] | None


def product(a: Array, b: Array) -> Array:
    """Return a matrix product that XLA can fuse; its `dot` is slow on matrices this small."""
    if a.shape[-1] > 12:
        return a @ b
    terms = [a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1])]
    return sum(terms[1:], terms[0])


def _first_state(value: Array, opening: Array | None) -> tuple[Array, Any]:
    """Return what the first stage is handed, and whether that is a minimum of its `value`."""
    identity = jnp.eye(len(value))
    if opening is None:
        return identity[:, -1:], True
    free = jnp.pad(opening, 1)[:, None]
    factor = jnp.linalg.cholesky(jnp.where(free & free.T, value, identity))
    right = jnp.where(free, -value[:, -1:], identity[:, -1:])
    return cho_solve((factor, True), right), jnp.isfinite(factor).all()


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
    stages, states, width = jacobian.shape
    free, opening = freedom
    inputs, identity = width - states - 1, jnp.eye(width + 1)
    cost = jnp.block(
        [
            [hessian, gradient[:, :, None]],
            [gradient[:, None, :], jnp.zeros((stages, 1, 1))],
        ]
    )
    unit_row = lambda i: jnp.broadcast_to(identity[i], (stages, 1, width + 1))
    moved = jnp.concatenate([jacobian, defects[:, :, None]], axis=2)
    transition = jnp.concatenate([unit_row(inputs), moved, unit_row(width)], axis=1)

    def backward(value: Array, stage: tuple) -> tuple:
        cost, transition, free = stage
        total = cost + transition.T @ (value @ transition)
        total, gains, pivots = (total + total.T) / 2, [], []
        for i in range(inputs + 1):
            pivot = jnp.where(free[i], total[i, i], jnp.inf)
            gains.append(-total[i] / pivot)
            pivots.append(pivot)
            total = total + total[i][:, None] * gains[-1][None, :]
        keep = jnp.ones(states + 2).at[0].set(~free[inputs])
        earlier = total[inputs:, inputs:] * jnp.outer(keep, keep)
        return earlier, (value, jnp.stack(gains), jnp.stack(pivots))

    penalty = jnp.diag(jnp.pad(jnp.full(states, 1 / regularisation), 1))
    value, (values, gains, pivots) = lax.scan(
        backward, penalty, (cost, transition, free), reverse=True
    )

    # Each stage's variables, as a linear function of what it is handed.
    policy = jnp.broadcast_to(identity[:, inputs:], (stages, width + 1, states + 2))
    for i in reversed(range(inputs + 1)):
        row = product(gains[:, i, None, i + 1 :], policy[:, i + 1 :])[:, 0]
        policy = policy.at[:, i].set(jnp.where(free[:, i, None], row, policy[:, i]))

    def forward(handed: Array, closed_loop: Array) -> tuple:
        later = product(closed_loop, handed)
        return later, (handed, later)

    first, convex = _first_state(value, opening)
    _, (handed, later) = lax.scan(forward, first, product(transition, policy))
    dz, dy = product(policy, handed)[:, :-1, 0], product(values, later)[:, 1:-1, 0]
    return NewtonStep(dz, dy, convex & jnp.all(pivots > 0))
