"""Find the noises whose whole variance matters, as they enter the dynamics nonlinearly.

A hold that is long beside such a noise would lose the mean effect of its square.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...compiler._cache import if_known, inspected, quick_jit
from ...mechanics._actuation import is_affine
from ...mechanics._equations import acceleration, inertia
from ...mechanics._scales import natural_length
from ...mechanics._transfer import Transfer, end_states, holding_inputs
from ...mechanics.model._params import named_parameters, with_parameter
from ...protocols._base import AbstractProtocol
from ._ensemble import ON_PARAMETER
from ._members import Members
from ._noise import AbstractNoise, WhiteNoise

# The mean effect matters if it shifts the motion's phase by this many radians, or moves it by
# this fraction of what the noise's linear effect does.
_NEGLIGIBLE = 0.01

_is_affine = inspected(is_affine)


def _matters(
    transfer: Transfer,
    name: str,
    noise: AbstractNoise,
    times: Array,
    state: Array,
    u: Array,
) -> Bool[Array, ""]:
    (duration, response), system = times, transfer.system
    brief, root = 1 / noise._resolving_rate(), jnp.sqrt(inertia(system, state[0]))
    std = noise._held_std(brief)

    def effect(sign: Array, q: Array) -> tuple[Array, ...]:
        if name == "input_noise":
            return (root * acceleration(system, q, state[1], u + sign * std),) * 2
        own = name.removeprefix(ON_PARAMETER)
        value = named_parameters(system.params)[own] + sign * std
        varied = system._with_params(with_parameter(system.params, own, value))
        return (root * acceleration(varied, q, state[1], u),) * 2

    each = jax.vmap(jax.jacfwd(effect, 1, has_aux=True), (0, None))
    slopes, a = each(jnp.array([-1, 0, 1], u.dtype), state[0])
    mean = lambda x: jnp.abs((x[0] + x[2]) / 2 - x[1]).max()
    phase = mean(slopes / root[None, None]) * response * duration / 2
    linear = jnp.abs(a[2] - a[0]).max() * jnp.sqrt(brief * duration)
    return (phase > _NEGLIGIBLE) | (mean(a) * response > _NEGLIGIBLE * linear)


@quick_jit
def _which_matter(
    transfer: Transfer, duration: Array, rate: Array, noises: dict[str, AbstractNoise]
) -> dict[str, Bool[Array, ""]]:
    # Just beside the ends, as a trap's frequency has no effect at its centre.
    beside = math.sqrt(jnp.finfo(rate.dtype).eps) * natural_length(transfer)
    ends = end_states(transfer) + jnp.stack([beside, beside / duration])[None]
    times = jnp.stack([duration, jnp.minimum(duration, 1 / rate)])
    at = lambda name: lambda *x: _matters(transfer, name, noises[name], times, *x)
    holding = holding_inputs(transfer)[0]
    return {name: jax.vmap(at(name))(ends, holding).any() for name in noises}


def enters_linearly(transfer: Transfer) -> bool:
    """Tell whether a noise on the input does, by the actuation's formula."""
    return _is_affine(transfer.system, coordinates=transfer.num_coordinates)


def nonlinear_noises(move: AbstractProtocol, members: Members, rate: Any) -> dict:
    """Tell, by name, whether a noise must be resolved. White noise acts only to first order."""
    noises = {
        k: x for k, x in members.noises().items() if not isinstance(x, WhiteNoise)
    }
    if "input_noise" in noises and enters_linearly(move.transfer):
        del noises["input_noise"]
    return noises and if_known(
        _which_matter, move.transfer, move.duration, rate, noises
    )
