"""This module provides a start in thermal equilibrium."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arguments import known_values
from ..._numerics import safe_root
from ...compiler._cache import if_known, quick_jit
from ...compiler._scalars import join
from ...formats import stored_as
from ...mechanics._equations import Input, Phase
from ...mechanics._system import System
from ...mechanics._transfer import Transfer, end_states, holding_or_nan
from ...mechanics._wells import bottom_near, covariance_roots, is_harmonic, is_well
from ._boltzmann import PASSES, Well
from ._random import Stream

_BOLTZMANN_CONSTANT = 1.380649e-23


def _is_boundless(system: System) -> bool:
    return not (system._has("trapped") or system._has("gaps"))


@stored_as("Thermal")
class Thermal(eqx.Module):
    energy: Float[Array, ""]
    # The input that makes the well; NaN if there is none, or it is too shallow.
    holding: Input
    # The standard deviations of q and v, with the nominal parameters and in the harmonic well.
    widths: Phase

    def count_draws(self, transfer: Transfer) -> int:
        """Count the draws of `offset`, each of two normal numbers for a coordinate."""
        harmonic = is_harmonic(transfer.system, transfer.start, self.holding)
        if harmonic and _is_boundless(transfer.system):
            return 1
        return harmonic + (1 if transfer.num_coordinates == 1 else PASSES)

    def offset(
        self, nominal: System, system: System, start: Phase, stream: Stream
    ) -> Phase:
        """Return the offset from the `start` to one member's, in its own `system`'s well."""
        u, root, n = self.holding, safe_root(self.energy), start.shape[1]
        shift = bottom_near(nominal, system, start, u)
        bottom = start.at[0].add(shift)
        roots = covariance_roots(system, bottom, u)
        normals = lambda draw: jnp.stack(join(stream.pairs(draw)))
        plain = jnp.sum(roots * root * normals(0)[:, None], axis=2)
        harmonic = is_harmonic(system, start[0], u)
        if harmonic and _is_boundless(system):
            return plain.at[0].add(shift)
        # The first draw comes last, so that a cold member is where a harmonic well would put it.
        passes = np.arange(1 if n == 1 else PASSES)[::-1] + harmonic
        draws = jax.vmap(normals)(passes)
        well = Well(system, bottom, u, roots[0], root)
        found = well.drawn(draws[:, 0], draws[-1, 1]) - start
        if not harmonic:
            return found
        is_kept = well.admits(bottom[0] + plain[0], plain[1])
        return jnp.where(is_kept, plain.at[0].add(shift), found)


@quick_jit
def _thermal(transfer: Transfer, energy: Array, holding: Array) -> Thermal:
    system, start, u = transfer.system, end_states(transfer)[0], holding[0]
    u *= jnp.where(is_well(system, start, u), 1.0, jnp.nan)
    roots = jnp.sqrt(energy) * covariance_roots(system, start, u)
    return Thermal(energy, u, lax.stop_gradient(jnp.linalg.norm(roots, axis=2)))


@quick_jit
def _depth(transfer: Transfer, energy: Array, u: Input) -> Float[Array, ""]:
    """Return the nominal well's depth, if it is within a few dozen times this `energy`."""
    system, start = transfer.system, end_states(transfer)[0]
    well = Well(
        system, start, u, covariance_roots(system, start, u)[0], jnp.sqrt(energy)
    )
    return energy * well.rim().depth


def _too_warm(transfer: Transfer, energy: np.ndarray, u: Input) -> ValueError:
    depth = energy
    for _ in range(
        8
    ):  # A well that is far shallower than the energy is hardly resolved.
        found = np.asarray(if_known(_depth, transfer, depth, u))
        depth = np.where(
            np.isfinite(found), np.maximum(found, 1e-6 * depth), 10 * depth
        )
    return ValueError(
        f"`thermal_energy` = {float(energy):.3g} is above the depth of the well at the `start`, "
        f"about {float(depth):.2g}, so there is no equilibrium in it. It is kT, an energy: in SI "
        f"units, multiply kelvin by {_BOLTZMANN_CONSTANT}."
    )


def thermal_start(transfer: Transfer, energy: Float[Array, ""]) -> Thermal:
    thermal = _thermal(transfer, energy, holding_or_nan(transfer))
    known = known_values((transfer, energy, thermal.holding))
    if known and np.isnan(known[2]).any():
        raise ValueError(
            "`thermal_energy` needs a well to start in, but no input holds the `start`, or "
            "the one that does fails to pull the system back in every direction. Start in a "
            "well, or give `position_error` and `velocity_error` as sta.Gaussian instead."
        )
    system = transfer.system
    if is_harmonic(system, transfer.start, thermal.holding) and not system._has(
        "trapped"
    ):
        return thermal
    depth = if_known(_depth, transfer, energy, thermal.holding)
    if known is None:
        u = thermal.holding * jnp.where(energy > depth, jnp.nan, 1.0)
        return eqx.tree_at(lambda x: x.holding, thermal, u)
    if np.asarray(known[1]) > np.asarray(depth):
        raise _too_warm(known[0], np.asarray(known[1]), known[2])
    return thermal
