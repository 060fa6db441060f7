"""What `time_optimal` settles before it solves: whether it can, and on what scales."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._status import DesignError, Status, first_failure
from ...compiler._cache import quick_jit
from ...mechanics._actuation import input_per_force
from ...mechanics._equations import inertia
from ...mechanics._scales import Scales, time_scales
from ...mechanics._transfer import (
    Transfer,
    bounds,
    channel_label,
    holding_inputs,
    limited,
)
from .._ends import check_ends, ends_status

_REFUSED = ("acceleration", "jerk", "input_rate")
# A bound this many times the input that the move needs stands for none. The pulse that it
# allows is too short for the optimiser to see, and saves about a millionth of the duration.
_AS_GOOD_AS_NONE = 4e5


def _tamed(transfer: Transfer, scales: Scales) -> Transfer:
    """The transfer with bounds that stand for none brought within reach."""
    frozen = lax.stop_gradient(transfer)
    holding = holding_inputs(frozen)[0]
    force = inertia(frozen.system, frozen.start) * scales.length / scales.time**2
    needed = jnp.abs(input_per_force(frozen.system, frozen.start, holding[0])) @ force
    room = _AS_GOOD_AS_NONE * lax.stop_gradient(needed)
    low, high = bounds(transfer, "input")
    least, most = holding.min(axis=0), holding.max(axis=0)
    low = jnp.where((room > 0) & (low < least - room), least - room / 2, low)
    high = jnp.where((room > 0) & (high > most + room), most + room / 2, high)
    ends = lambda x: (x.limits.min_input, x.limits.max_input)
    return eqx.tree_at(ends, transfer, (low, high), is_leaf=lambda x: x is None)


@quick_jit
def preflight(given: Transfer) -> tuple[Array, Transfer, Scales, Array]:
    """The status before solving, the transfer to solve, its scales and its fastest rate."""
    transfer = lax.stop_gradient(given)
    unbounded = ~jnp.all(jnp.isfinite(jnp.stack(bounds(transfer, "input"))))
    refused = jnp.concatenate([jnp.isfinite(bounds(transfer, x)[1]) for x in _REFUSED])
    no_move = jnp.all(transfer.start == transfer.target)
    status = first_failure(
        (refused.any(), Status.BREAKS_LIMIT),
        (unbounded | no_move, Status.NO_SHORTEST_DURATION),
        (True, ends_status(transfer)),
    )
    scales, rate = time_scales(transfer)
    return status, _tamed(given, scales), scales, rate


def explain_refusal(transfer: Transfer) -> None:
    """Raise for a request that `time_optimal` does not even try."""
    for quantity in limited(transfer, _REFUSED):
        if np.any(np.isfinite(bounds(transfer, quantity)[1])):
            raise DesignError(
                f"`time_optimal` cannot honour `max_{quantity}`, as its inputs jump. "
                "Remove that limit, or use sta.fastest_shortcut."
            )
    unbounded = ~np.isfinite(bounds(transfer, "input")).all(axis=0)
    if unbounded.any():
        raise DesignError(
            f"`time_optimal` needs finite limits on every input, or the move takes no "
            f"time; {channel_label(transfer, 'input', int(unbounded.argmax()))} has "
            "none. Give `max_input`, and `min_input` if it differs."
        )
    check_ends(transfer)
    raise DesignError("`start` equals `target`, so there is no move to make.")
