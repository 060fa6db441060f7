"""This module tells whether the inputs can keep a system at rest at both ends of a move."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._report import digits_apart, numbers
from .._status import DesignError, Status, first_failure
from ..compiler._cache import compiled, quick_jit
from ..mechanics._actuation import gives_force
from ..mechanics._allowance import gauge, slack
from ..mechanics._equations import applied_force, inertia, inverse_dynamics
from ..mechanics._transfer import (
    ENDS,
    Transfer,
    bounds,
    end_states,
    holding_inputs,
    limited,
    path_at_ends,
)

# For finding an equilibrium. A singular value below this fraction of the largest is rounding.
_NEWTON_STEPS, _NO_RANK = 60, 1e-6


def _beyond(transfer: Transfer, quantity: str, values: Array) -> Bool[Array, " 2"]:
    """Tell whether the value at each end breaks its limits."""
    if not limited(transfer, (quantity,)):
        return jnp.zeros(2, bool)
    limits = gauge(transfer, (quantity,))
    limits = limits._replace(size=jnp.nan_to_num(limits.size, posinf=0))
    limits = limits.with_rounding(jnp.abs(values).max(axis=0))
    return jnp.any(jax.vmap(limits.excess)(values) > slack(), axis=(1, 2))


@quick_jit
def _holding(transfer: Transfer) -> tuple[Array, Array, Array]:
    """Return the holding inputs, whether they exist, and whether they break their limits."""
    inputs, exist = holding_inputs(transfer)
    return inputs, exist, _beyond(transfer, "input", inputs)


@quick_jit
def nearest_holding(transfer: Transfer) -> tuple[Array, Bool[Array, " 2"]]:
    """Return the inputs inside the limits that come nearest to holding the ends, and which do."""
    inputs, exist, beyond = _holding(transfer)
    holds, limits = exist & ~beyond, (x[None] for x in bounds(transfer, "input"))
    return jnp.where(
        holds[:, None], inputs, jnp.clip(jnp.nan_to_num(inputs), *limits)
    ), holds


@compiled("start_is_held", favour="compile")
def ends_status(transfer: Transfer, *, start_is_held: bool = True) -> Int[Array, ""]:
    """Tell whether a move's ends are valid and can be held; traced values were not checked."""
    transfer = lax.stop_gradient(transfer)
    q, v = end_states(transfer).swapaxes(0, 1)
    outside = _beyond(transfer, "position", q) | _beyond(transfer, "velocity", v)
    if limited(transfer, ("path",)):
        outside |= path_at_ends(transfer)[1].any()
    inputs, exist, beyond = _holding(transfer)
    # A move may leave at once a start that nothing holds, if the forces there are finite.
    counts = np.array([start_is_held, True]) | ~jnp.isfinite(inputs).all(axis=1)
    has_nan = jnp.array([jnp.isnan(x).any() for x in jax.tree.leaves(transfer)])
    return first_failure(
        (has_nan.any() | outside.any(), Status.INVALID_VALUE),
        (jnp.any((~exist | beyond) & counts), Status.CANNOT_HOLD),
    )


@quick_jit
def _nearby_equilibrium(transfer: Transfer, q: Array, u: Array) -> tuple[Array, Array]:
    """Find an equilibrium by Newton's method, each step the shortest in the mass's measure."""
    system, rest = transfer.system, jnp.zeros_like(q)
    root = jnp.sqrt(inertia(system, q))
    needed = lambda q: inverse_dynamics(system, q, rest, rest)
    lacking = lambda q, u: (needed(q) - applied_force(system, q, u)) / root

    def improve(_: int, point: tuple) -> tuple:
        (by_q, by_u), force = jax.jacfwd(lacking, (0, 1))(*point), lacking(*point)
        undriven = jnp.eye(len(q)) - by_u @ jnp.linalg.pinv(by_u)
        change = jnp.linalg.pinv(undriven @ by_q / root[None], _NO_RANK) @ force / root
        return point[0] - change, point[1] - jnp.linalg.pinv(by_u) @ (
            force - by_q @ change
        )

    q, u = lax.fori_loop(0, _NEWTON_STEPS, improve, (q, jnp.nan_to_num(u)))
    return q, gives_force(system, q, needed(q), u)


def check_ends(transfer: Transfer, ends: tuple[str, ...] = ("target", "start")) -> None:
    """Raise if the inputs cannot keep the system at rest at these ends."""
    inputs, exist, beyond = map(np.asarray, _holding(transfer))
    for i, name in zip(map(ENDS.index, ends), ends):
        where = (
            f"The inputs cannot hold the `{name}`, {numbers(getattr(transfer, name))}"
        )
        if not exist[i]:
            end = getattr(transfer, name)
            if not np.isfinite(transfer.system.inverse_dynamics(end, 0.0, 0.0)).all():
                raise DesignError(
                    f"The system's forces are not finite at rest at the `{name}`, {numbers(end)}. "
                    "Look in `lagrangian` and `rayleigh` for a division by 0, or a root or a "
                    "logarithm out of its range."
                )
            q, holds = _nearby_equilibrium(transfer, end, inputs[i])
            raise DesignError(
                f"{where}: no input balances the system's own forces at rest "
                "there, so it is unreachable as a rest state. Choose an equilibrium"
                + (f", such as {numbers(q, 10)}." if holds else ".")
            )
        if beyond[i]:
            values = inputs[i], *bounds(transfer, "input")
            needed, low, high = (numbers(x, digits_apart(*values)) for x in values)
            raise DesignError(
                f"{where}, against gravity and the other forces at rest: that takes "
                f"{needed}, but `min_input` and `max_input` allow {low} to {high}. "
                f"Raise them, or move the {name}."
            )
