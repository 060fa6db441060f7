"""This module tells how far a run ends from the target."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._numerics import rounding_of
from ...compiler._program import Program
from ...mechanics._equations import Phase, Vector, energy, is_trapped
from ...mechanics._excitation import energy_above, work_along
from ...mechanics._system import System
from ...mechanics._transfer import Transfer
from ..ensembles import MEMBER_AXIS, Members
from ..integration import Tolerance

# A position, and a velocity that is None at rest, which then costs no code.
End = tuple[Vector, Vector | None]


def ends_of(transfer: Transfer) -> tuple[End, End]:
    start = transfer.start, transfer.start_velocity
    return start, (transfer.target, transfer.target_velocity)


def state_of(end: End) -> tuple[Vector, Vector]:
    return end[0], jnp.zeros_like(end[0]) if end[1] is None else end[1]


def _relative_energy(
    system: System, start: End, target: End, final: Phase
) -> Float[Array, ""]:
    wanted, slope = jax.value_and_grad(energy, 1)(system, *state_of(target))
    size = jnp.abs(energy(system, *state_of(start))) + jnp.abs(slope) @ jnp.abs(
        target[0]
    )
    defined = jnp.abs(wanted) > rounding_of(final.dtype) * size
    relative = energy(system, *final) / jnp.where(defined, wanted, 1.0) - 1
    return jnp.where(defined, relative, jnp.nan)


def signed_energy_error(
    transfer: Transfer, member: Members, final: Phase, arrival: Any
) -> Float[Array, ""]:
    """Return E / E_target - 1 for the member's true parameters; NaN if E_target is 0."""
    system = member.true_system(transfer.system)._at(time=arrival)
    return Program(_relative_energy, system, *ends_of(transfer), final).run()


def _norm(x: Array) -> Float[Array, ""]:
    """Take a norm with no overflow in any units, and a gradient of 0, not NaN, at 0."""
    largest = lax.stop_gradient(jnp.abs(x)).max()
    plain = (largest > 0) & jnp.isfinite(largest)
    relative = jnp.where(plain, x / jnp.where(plain, largest, 1.0), 1.0)
    return largest * jnp.sqrt(jnp.sum(relative**2))


def errors_at(
    final: Phase,
    system: System,
    start: End,
    target: End,
    tolerance: Tolerance,
    offset: Phase,
) -> dict[str, Array]:
    """Work out the outputs that straight-line code can give. `in_the_trap` completes them."""
    system = system._at(time=tolerance.arrival)
    miss, scale = final - jnp.stack(state_of(target)), tolerance.error_scale(offset)
    return {
        "energy_error": jnp.abs(_relative_energy(system, start, target, final)),
        "state_error": _norm(miss),
        "scaled_error": _norm(miss / scale),
        "excitation": energy_above(system, state_of(target), final),
    }


def in_the_trap(
    outputs: dict[str, Array],
    final: Phase,
    system: System,
    target: Vector,
    holding: Float[Array, " inputs"],
    may_loop: bool = False,
) -> dict[str, Array]:
    """Return the outputs of `errors_at`, with what the holding input adds. That may need a loop."""
    work = work_along(system, holding, target, final[0], may_loop=may_loop)
    outputs = outputs | {"excitation": outputs["excitation"] - work}
    if system._has("trapped"):
        outputs["trapped"] = Program(is_trapped, system, *final, holding).run()
    return outputs


def final_errors(
    transfer: Transfer,
    members: Members,
    tolerance: Tolerance,
    finals: Float[Array, "members 2 coordinates"],
) -> dict[str, Array]:
    def one(member: Members, final: Phase) -> dict[str, Array]:
        offset = member.given_offset(len(transfer.start))
        system = member.true_system(transfer.system)
        found = Program(errors_at, final, system, *ends_of(transfer), tolerance, offset)
        trap = system._at(time=tolerance.arrival), transfer.target, tolerance.holding
        return in_the_trap(found.run(), final, *trap)

    return jax.vmap(one, (MEMBER_AXIS, 0))(members, finals)
