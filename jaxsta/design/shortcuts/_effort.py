"""This module provides running costs of the inputs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ...compiler._cache import quick_jit
from ...mechanics._actuation import input_per_force
from ...mechanics._equations import Input, Vector, applied_force
from ...mechanics._system import System
from ...mechanics._transfer import Transfer, bounds, holding_inputs


class Effort(eqx.Module):
    """This is a weighted sum of the inputs' squares.

    A trap's centre has no natural origin. So where an input of 0 leaves a force, each counts
    by the force that it makes: a centre, by its distance from the particle.
    """

    system: System
    weights: Input
    by_force: Bool[Array, ""]
    per_force: Float[Array, "inputs coordinates"]

    def __call__(
        self, q: Vector, v: Vector, u: Input, p: PyTree, sides: Any = None
    ) -> Float[Array, ""]:
        equivalent = jnp.sum(
            self.per_force * applied_force(self.system, q, u)[None], axis=1
        )
        return jnp.sum(self.weights * jnp.where(self.by_force, equivalent, u) ** 2)


@quick_jit
def least_effort(transfer: Transfer) -> Effort:
    system, u = transfer.system, holding_inputs(transfer)[0][0]
    ends = jnp.stack([transfer.start, transfer.target])
    idle = jax.vmap(lambda q: applied_force(system, q, 0 * u))(ends)
    per_force = input_per_force(system, transfer.start, u)
    return Effort(system, jnp.ones_like(u), jnp.any(idle != 0), per_force)


@quick_jit
def normalised_effort(transfer: Transfer, weight: Float[Array, ""]) -> Effort:
    """Weigh each input as a fraction of its larger finite bound, or else of 1."""
    size = jnp.abs(jnp.stack(bounds(transfer, "input")))
    size = jnp.nan_to_num(size, posinf=0).max(axis=0)
    none = jnp.zeros((transfer.num_inputs, transfer.num_coordinates))
    weights = weight / jnp.where(size > 0, size, 1.0) ** 2
    return Effort(transfer.system, weights, jnp.array(False), none)
