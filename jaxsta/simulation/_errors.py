"""How far a run ends from the target."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..compiler._program import Program
from ..mechanics._equations import Vector, energy
from ..mechanics._system import System
from ..mechanics._transfer import Transfer
from ._members import Members


def _relative_energy(
    plant: System, start: Vector, target: Vector, final: Float[Array, "2 coordinates"]
) -> Float[Array, ""]:
    rest = jnp.zeros_like(target)
    wanted, slope = jax.value_and_grad(energy, 1)(plant, target, rest)
    # sin(pi) is not quite 0: an energy within rounding of the terms counts as 0.
    size = jnp.abs(energy(plant, start, rest)) + jnp.abs(slope) @ jnp.abs(target)
    defined = jnp.abs(wanted) > 8 * jnp.finfo(final.dtype).eps * size
    relative = energy(plant, *final) / jnp.where(defined, wanted, 1.0) - 1
    return jnp.where(defined, relative, jnp.nan)


def signed_energy_error(
    transfer: Transfer, member: Members, final: Float[Array, "2 coordinates"]
) -> Float[Array, ""]:
    """E / E_target - 1 for the member's true parameters; NaN if E_target is 0."""
    plant = member.plant(transfer.system)
    return Program(
        _relative_energy, plant, transfer.start, transfer.target, final
    ).run()


def final_errors(
    transfer: Transfer, member: Members, final: Float[Array, "2 coordinates"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The relative energy error and the state error."""
    energy_error = jnp.abs(signed_energy_error(transfer, member, final))
    squared = jnp.sum((final[0] - transfer.target) ** 2) + jnp.sum(final[1] ** 2)
    exact = squared == 0  # The root's gradient there would be NaN.
    return energy_error, jnp.where(exact, 0.0, jnp.sqrt(jnp.where(exact, 1.0, squared)))
