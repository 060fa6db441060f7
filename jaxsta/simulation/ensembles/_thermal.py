"""This module provides a start in thermal equilibrium."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arguments import known_value
from ..._numerics import safe_root
from ...compiler._cache import quick_jit
from ...compiler._scalars import join
from ...formats import stored_as
from ...mechanics._equations import Input, Phase
from ...mechanics._system import System
from ...mechanics._transfer import Transfer, end_states, holding_or_nan
from ...mechanics._wells import boltzmann, is_well
from ._random import Stream


@stored_as("Thermal")
class Thermal(eqx.Module):
    energy: Float[Array, ""]
    # The input that makes the well; NaN if there is none.
    holding: Input
    # The standard deviations of q and v, with the nominal parameters.
    widths: Phase

    def offset(self, system: System, start: Phase, stream: Stream) -> Phase:
        """Return the offset from the `start` to one member's, in the well that its own parameters
        make.
        """
        shift, roots = boltzmann(system, start, self.holding)
        draws = safe_root(self.energy) * jnp.stack(join(stream.pairs(0)))
        return jnp.sum(roots * draws[:, None], axis=2).at[0].add(shift)


@quick_jit
def _thermal(transfer: Transfer, energy: Array, holding: Array) -> Thermal:
    system, start, u = transfer.system, end_states(transfer)[0], holding[0]
    u *= jnp.where(is_well(system, start, u), 1.0, jnp.nan)
    roots = jnp.sqrt(energy) * boltzmann(system, start, u)[1]
    return Thermal(energy, u, lax.stop_gradient(jnp.linalg.norm(roots, axis=2)))


def thermal_start(transfer: Transfer, energy: Float[Array, ""]) -> Thermal:
    thermal = _thermal(transfer, energy, holding_or_nan(transfer))
    if (known := known_value(thermal.holding)) is not None and np.isnan(known).any():
        raise ValueError(
            "`thermal_energy` needs a well to start in, but no input holds the `start`, or "
            "the one that does fails to pull the system back in every direction. Start in a "
            "well, or give `position_error` and `velocity_error` as sta.Gaussian instead."
        )
    return thermal
