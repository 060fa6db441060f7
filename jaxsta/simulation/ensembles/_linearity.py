"""Warn of a noise whose effect depends on its hold, however short that is."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arguments import known_value, known_values
from ..._report import numbers
from ...compiler._cache import if_known, inspected, quick_jit
from ...mechanics._actuation import is_affine
from ...mechanics._equations import acceleration, inertia
from ...mechanics._params import named_parameters, with_parameter
from ...mechanics._scales import natural_length
from ...mechanics._transfer import Transfer, end_states, holding_inputs
from ...protocols._base import AbstractProtocol
from ._ensemble import ON_PARAMETER
from ._holds import Holds
from ._members import Members
from ._noise import AbstractNoise

# Of the dynamics' slope in what is noisy, over one standard deviation. For ω in ω² that is
# a draw of this fraction of ω, whose square shifts the frequency by 1 %.
_MOST_NONLINEARITY = 0.15

_is_affine = inspected(is_affine)


def _nonlinearity(
    transfer: Transfer, name: str, std: Array, state: Array, u: Array
) -> Array:
    system, (q, v) = transfer.system, state

    def response(fraction: Array) -> Array:
        if name == "input_noise":
            a = acceleration(system, q, v, u + fraction * std)
        else:
            own = name.removeprefix(ON_PARAMETER)
            value = named_parameters(system.params)[own] + fraction * std
            params = with_parameter(system.params, own, value)
            a = acceleration(system._with_params(params), q, v, u)
        return a * jnp.sqrt(inertia(system, q))

    usual, shifted = jax.vmap(jax.jacfwd(response))(jnp.arange(2, dtype=u.dtype))
    return jnp.abs(shifted - usual).max() / jnp.abs(usual).max()


@quick_jit
def _nonlinearities(
    transfer: Transfer, duration: Array, hold: Array, noises: dict[str, AbstractNoise]
) -> dict[str, tuple[Float[Array, " 2"], Array]]:
    """Measure, for each noise that its holds do not resolve, the nonlinearity at both ends, and its
    draws' size.
    """
    # Just beside the ends, as a trap's frequency has no effect at its centre.
    beside = math.sqrt(jnp.finfo(hold.dtype).eps) * natural_length(transfer)
    ends = end_states(transfer) + jnp.stack([beside, beside / duration])[None]
    found = {}
    for name, noise in noises.items():
        std = noise._held_std(hold)
        at = lambda state, u, name=name, std=std: _nonlinearity(
            transfer, name, std, state, u
        )
        sizes = jax.vmap(at)(ends, holding_inputs(transfer)[0])
        found[name] = jnp.where(noise._resolving_rate() * hold > 1, sizes, 0.0), std
    return found


def warn_if_nonlinear(
    protocol: AbstractProtocol, members: Members, holds: Holds
) -> None:
    noises, transfer = members.noises(), protocol.transfer
    noises.pop("bath", None)
    n = transfer.num_coordinates
    if "input_noise" in noises and _is_affine(transfer.system, coordinates=n):
        del noises["input_noise"]
    if not noises:
        return
    hold = holds.length_in(protocol)
    found = known_values((transfer, protocol.duration, hold, noises))
    for name, (sizes, std) in (
        if_known(_nonlinearities, *found) if found else {}
    ).items():
        if np.any(np.asarray(sizes) > _MOST_NONLINEARITY):
            warnings.warn(
                f"The noise on `{name.removeprefix(ON_PARAMETER)}` enters the dynamics "
                f"nonlinearly, and its draws, of {numbers(std, 3)} in each hold of "
                f"{numbers(known_value(hold), 3)} s, are not small. So the result depends on "
                "`noise_hold`. Use a sta.ColoredNoise with the true correlation time, and a "
                "`noise_hold` below half of that.",
                stacklevel=5,
            )
