"""Whether the inputs can keep a system at rest at both ends of a move."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._report import numbers
from .._status import DesignError, Status, first_failure
from ..mechanics._transfer import (
    Transfer,
    bounds,
    excess,
    holding_inputs,
    limit_size,
    slack,
)


@jax.jit
def ends_status(transfer: Transfer) -> Int[Array, ""]:
    """Whether a move's ends are valid and can be held; traced values were not checked."""
    transfer = lax.stop_gradient(transfer)
    ends = jnp.stack([transfer.start, transfer.target])
    inputs, exist = holding_inputs(transfer)
    over = lambda name, x: jax.vmap(lambda x: excess(transfer, name, x))(x) > slack()
    has_nan = jnp.any(
        jnp.array([jnp.isnan(x).any() for x in jax.tree.leaves(transfer)])
    )
    return first_failure(
        (has_nan | jnp.any(over("position", ends)), Status.INVALID_VALUE),
        (~jnp.all(exist) | jnp.any(over("input", inputs)), Status.CANNOT_HOLD),
    )


def check_ends(transfer: Transfer) -> None:
    """Raise if the inputs cannot keep the system at rest at either end."""
    inputs, exist = map(np.asarray, holding_inputs(transfer))
    low, high = map(np.asarray, bounds(transfer, "input"))
    margin = slack() * np.asarray(limit_size(transfer, "input"))
    for i, name in ((1, "target"), (0, "start")):
        where = (
            f"The inputs cannot hold the `{name}`, {numbers(getattr(transfer, name))}"
        )
        if not exist[i]:
            raise DesignError(
                f"{where}: no input balances gravity and the other forces at rest "
                "there, so it is unreachable as a rest state. Choose an equilibrium."
            )
        if np.any((inputs[i] < low - margin) | (inputs[i] > high + margin)):
            raise DesignError(
                f"{where}, against gravity and the other forces at rest: that takes "
                f"{numbers(inputs[i])}, but `min_input` and `max_input` allow "
                f"{numbers(low)} to {numbers(high)}. Raise them, or move the {name}."
            )
