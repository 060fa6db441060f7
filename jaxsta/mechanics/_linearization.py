"""Linearise a system for small motions about rest."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._report import AbstractReport, Rows, numbers
from ..compiler._cache import quick_jit
from ..formats import stored_as
from . import _equations as equations
from ._equations import Input, Matrix, Vector
from ._holding import choice_matters, holding_input, typed_input_holds
from .model._dynamics import AbstractDynamics


@stored_as("Linearization")
class Linearization(AbstractReport):
    r"""These are small motions about rest, $M \ddot x + D \dot x + K x = 0$, and their `poles`."""

    M: Matrix
    D: Matrix
    K: Matrix

    @property
    def poles(self) -> Complex[Array, " states"]:
        """These are the eigenvalues of the first-order system, the least stable first."""
        zero = jnp.zeros_like(self.M)
        identity = jnp.broadcast_to(jnp.eye(zero.shape[-1]), zero.shape)
        stiffness, damping = (
            -equations.solve_mass(self.M, x) for x in (self.K, self.D)
        )
        matrix = jnp.block([[zero, identity], [stiffness, damping]])
        return jnp.sort(jnp.linalg.eigvals(matrix))[..., ::-1]

    def _rows(self) -> Rows | None:
        if self.M.ndim > 2:
            return None
        rows = [(name, " ".join(map(numbers, getattr(self, name)))) for name in "MDK"]
        return [*rows, ("poles", numbers(self.poles))]


def linearize(system: AbstractDynamics, q: Vector, u: Input) -> Linearization:
    def imbalance(q: Vector, v: Vector, a: Vector) -> Vector:
        needed = equations.inverse_dynamics(system, q, v, a)
        return needed - equations.applied_force(system._at(velocity=v), q, u)

    rest = jnp.zeros_like(q)
    return Linearization(*jax.jacfwd(imbalance, (2, 1, 0))(q, rest, rest))


@quick_jit
def about_rest(
    system: AbstractDynamics, q: Vector, u: Input | None
) -> tuple[Linearization, Array]:
    """Linearise, and tell whether the input is sound: it holds, or its choice does not matter."""
    equations.check_coordinate_count(system, len(q), "q")
    rest = jnp.zeros_like(q)
    if u is None:
        unlimited = jnp.full(system.num_inputs or len(q), jnp.inf)
        u = holding_input(system, q, rest, -unlimited, unlimited)[0]
        is_sound = ~choice_matters(system, q, u)
    else:
        is_sound = typed_input_holds(*jax.lax.stop_gradient((system, q, rest, u)))
    found = linearize(system, q, u)
    stiffness = found.K * jnp.where(is_sound, 1.0, jnp.nan)
    return Linearization(found.M, found.D, stiffness), is_sound
