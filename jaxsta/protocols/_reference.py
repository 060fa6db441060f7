"""Measure the sizes and the fastest rate of a protocol's nominal motion."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import float_type
from ..compiler._cache import inspected, quick_jit
from ..mechanics._rates import fastest_rates
from ..mechanics._scales import MotionScales, motion_scales
from ..mechanics._transfer import end_states, holding_or_nan
from ..mechanics.model._schedule import schedule_rate
from ._base import AbstractProtocol, run_end

# Even times at which the nominal motion is sampled. A smooth peak is found to 1e-4.
_POINTS = 257


# And at which its poles are, which need only be found roughly.
_RATE_POINTS = 64


def _nominal_states(protocol: AbstractProtocol) -> tuple[Array, Array]:
    duration = jnp.asarray(run_end(protocol), float_type())
    times = duration * np.linspace(0, 1, _POINTS, dtype=float_type())
    if _can_trace_edges(protocol):
        times = jnp.append(
            times, jnp.clip(jnp.asarray(protocol.segment_edges()), 0, duration)
        )
    shape = len(times), protocol.transfer.num_coordinates
    states = jnp.stack(
        [jnp.reshape(x, shape) for x in protocol.reference(times)[:2]], 1
    )
    inputs = protocol.input(jnp.stack([0 * duration, duration]))
    return states, jnp.reshape(inputs, (2, protocol.transfer.num_inputs))


def _succeeds(function: Any) -> Any:
    """Tell whether a function of a protocol can be traced. A user's need not all be."""

    def attempt(protocol: AbstractProtocol) -> bool:
        try:
            function(protocol)
        except Exception:
            return False
        return True

    return inspected(attempt)


_can_trace_edges = _succeeds(lambda protocol: protocol.segment_edges())


has_reference = _succeeds(_nominal_states)


def states_and_inputs(
    protocol: AbstractProtocol, fractions: Any
) -> tuple[Array, Array]:
    """Sample the states and inputs along the reference, as far as it can be had."""
    transfer, times = protocol.transfer, run_end(protocol) * fractions
    if not has_reference(protocol):
        return end_states(transfer), holding_or_nan(transfer)
    rows = *protocol.reference(times)[:2], protocol.input(times)
    q, v, u = (jnp.reshape(x, (len(times), -1)) for x in rows)
    return jnp.stack([q, v], axis=1), u


@quick_jit
def fastest_rate(protocol: AbstractProtocol) -> Float[Array, ""]:
    """Find the fastest rate of the system's own motion, anywhere along the move or held at its
    ends.
    """
    fractions = np.linspace(-1, _RATE_POINTS + 1, _RATE_POINTS + 3) / _RATE_POINTS
    system, end = protocol.transfer.system, run_end(protocol)
    states, inputs = states_and_inputs(protocol, fractions.astype(float_type()))
    rates = jax.vmap(lambda t, q, u: fastest_rates(system._at(time=t), q, u))
    found = rates(jnp.linspace(0, end, len(states)), states[:, 0], inputs)
    return jnp.maximum(
        jnp.nan_to_num(found[:, 0], posinf=0).max(), schedule_rate(system, end)
    )


def reference_scales(protocol: AbstractProtocol) -> MotionScales:
    """Find the scales of the nominal motion, or of its ends if it has no reference."""
    transfer = protocol.transfer
    states, inputs = end_states(transfer), jnp.zeros((2, transfer.num_inputs))
    if has_reference(protocol):
        states, inputs = _nominal_states(protocol)
    return motion_scales(transfer, states, inputs, run_end(protocol))
