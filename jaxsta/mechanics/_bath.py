"""This module provides the random force that goes with a system's dissipation."""

import jax.numpy as jnp
from jaxtyping import Array

from ..compiler._cache import inspected
from ..compiler._program import Program
from ..compiler._sides import Sides
from ._equations import Vector, applied_force, damping_matrix, drag
from ._system import System
from ._wells import whitening
from .model._dynamics import AbstractWrapper


class InBath(AbstractWrapper):
    """This is a system that also feels `kicks`, times a root of its damping matrix.

    If they are white, of density 2 kT, that is the fluctuation-dissipation theorem's force.
    """

    system: System
    kicks: Vector

    def _has(self, role: str) -> bool:
        return role == "actuation" or self.system._has(role)

    def _call(self, role: str, *args: Array, sides: Sides | None = None) -> Array:
        if role != "actuation":
            return self.system._call(role, *args, sides=sides)
        q, u = args
        damping = damping_matrix(self.system, q, jnp.zeros_like(q))
        root = damping @ whitening(damping)[0]
        return applied_force(self.system, q, u) + root @ self.kicks


@inspected
def has_linear_drag(system: System, q: Vector) -> bool:
    """Tell whether the drag is, by its formula, affine in the velocity."""
    indicators, hidden = Program(drag, system, q, q, values_only=True).indicators((2,))
    is_nonlinear = Program(damping_matrix, system, q, q).reads(2)
    return not (len(indicators) or hidden or is_nonlinear)
