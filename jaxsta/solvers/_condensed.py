"""This module provides the Newton step of a multiple-shooting problem whose only freedom is in its
first stage.

A Riccati recursion would carry the end's stiff penalty through every stage, and lose the
rest of the Hessian to its rounding.
"""

from typing import Any

from jaxtyping import Array, Float

from .._arrays import scan, xp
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
    free = xp.append(True, freedom.opening)
    stages, _, width = jacobian.shape
    # A last coordinate, always 1, carries the defects.
    same = xp.broadcast_to(xp.eye(width + 1), (stages, width + 1, width + 1))
    moved = xp.concatenate([jacobian, defects[:, :, None]], axis=2)
    transitions = xp.concatenate([same[:, :1], moved, same[:, -1:]], axis=1)

    # Each stage's variables, as a linear function of the first stage's and of 1.
    first = xp.diag(xp.append(free, True) * 1.0)
    last, rows = scan(lambda row, x: (x[0] @ row, row), first, (transitions,))
    pulls = xp.concatenate([hessian, gradient[:, :, None]], axis=2) @ rows
    # Stage by stage, as for one large product BLAS would start threads that spin.
    total = (rows[:, :-1, :-1].swapaxes(1, 2) @ pulls).sum(axis=0)
    step = constrained_step(
        total[:, :-1] + xp.diag(~free * (1 + xp.abs(xp.diag(total)).max())),
        total[:, -1],
        last[1:-1, :-1],
        last[1:-1, -1],
        _STIFFER * regularisation,
    )
    chosen = xp.append(step.z, 1.0)
    backward = lambda later, x: (x[0] + later @ x[1], later)
    by_state = (pulls @ chosen)[:, 1:], jacobian[:, :, 1:]
    dy = scan(backward, step.y, by_state, reverse=True)[1]
    return NewtonStep(rows[:, :-1] @ chosen, dy, step.convex)
