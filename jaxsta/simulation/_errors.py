"""How far a run ends from the target."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..mechanics._equations import energy
from ..mechanics._transfer import Transfer
from ._members import Members


def signed_energy_error(
    transfer: Transfer, member: Members, final: Float[Array, "2 coordinates"]
) -> Float[Array, ""]:
    """E / E_target - 1 for the member's true parameters; NaN if E_target is 0."""
    plant, rest = member.plant(transfer.system), jnp.zeros_like(transfer.target)
    wanted, slope = jax.value_and_grad(energy, 1)(plant, transfer.target, rest)
    # sin(pi) is not quite 0: an energy within rounding of the terms counts as 0.
    size = jnp.abs(energy(plant, transfer.start, rest))
    size += jnp.abs(slope) @ jnp.abs(transfer.target)
    defined = jnp.abs(wanted) > 8 * jnp.finfo(final.dtype).eps * size
    relative = energy(plant, *final) / jnp.where(defined, wanted, 1.0) - 1
    return jnp.where(defined, relative, jnp.nan)


def final_errors(
    transfer: Transfer, member: Members, final: Float[Array, "2 coordinates"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The relative energy error and the state error."""
    energy_error = jnp.abs(signed_energy_error(transfer, member, final))
    squared = jnp.sum((final[0] - transfer.target) ** 2) + jnp.sum(final[1] ** 2)
    exact = squared == 0  # The root's gradient there would be NaN.
    return energy_error, jnp.where(exact, 0.0, jnp.sqrt(jnp.where(exact, 1.0, squared)))
