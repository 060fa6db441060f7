"""This module provides the Newton step of a multiple-shooting problem whose only freedom is in its
first stage.

A Riccati recursion would carry the end's stiff penalty through every stage, and lose the
rest of the Hessian to its rounding.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ._dense import constrained_step
from ._interior_point import NewtonStep
from ._riccati import DUAL_REGULARISATION, Freedom

# A weaker dual regularisation costs no digits here, and must hold what the stages hardly affect.
_STIFFER = 1e-2


def condensed_step(
    hessian: Float[Array, "stages width width"],
    gradient: Float[Array, "stages width"],
    jacobian: Float[Array, "stages states width"],
    defects: Float[Array, "stages states"],
    freedom: Freedom,
    regularisation: Any = DUAL_REGULARISATION,
) -> NewtonStep:
    """Do as `newton_step` does, for stages that have no inputs and share one length."""
    assert freedom.opening is not None
    free = jnp.append(True, freedom.opening)

    def forward(row: Array, stage: tuple) -> tuple:
        end = (stage[0] @ row).at[:, -1].add(stage[1])
        return jnp.concatenate([row[:1], end]), row

    # Each stage's variables, as a linear function of the first stage's and of 1.
    first = jnp.eye(len(free), len(free) + 1) * free[:, None]
    last, rows = lax.scan(forward, first, (jacobian, defects))
    pulls = (hessian @ rows).at[:, :, -1].add(gradient)
    total = jnp.einsum("swi,swj->ij", rows[:, :, :-1], pulls)
    step = constrained_step(
        total[:, :-1] + jnp.diag(~free * (1 + jnp.abs(jnp.diag(total)).max())),
        total[:, -1],
        last[1:, :-1],
        last[1:, -1],
        _STIFFER * regularisation,
    )
    chosen = jnp.append(step.z, 1.0)

    def backward(later: Array, stage: tuple) -> tuple:
        return (stage[0] + later @ stage[1])[1:], later

    dy = lax.scan(backward, step.y, (pulls @ chosen, jacobian), reverse=True)[1]
    return NewtonStep(rows @ chosen, dy, step.convex)
