"""Check a prescribed motion against the limits, between sample points too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...compiler._program import Program, join
from ...mechanics._equations import definiteness, mass_matrix
from ...mechanics._transfer import (
    Transfer,
    bounds,
    channel_count,
    channel_label,
    excess,
    limit_size,
)
from ...protocols._inverse import AbstractInverseProtocol


def excess_at(
    protocol: AbstractInverseProtocol, quantities: tuple[str, ...], s: Array
) -> Float[Array, " columns"]:
    """How far each limit is overstepped at a share `s` of the move; see `columns`."""

    def compute(protocol: AbstractInverseProtocol, s: Array) -> Array:
        segment = s * protocol.duration

        def evaluate(t: Array) -> tuple:
            motion = protocol._motion(t, segment)
            return *motion, protocol._input_for(motion, t)

        values, rates = jax.jvp(evaluate, (segment,), (jnp.ones_like(s),))
        return all_excesses(protocol.transfer, quantities, *values, *rates[2:])

    return in_scalars_if_small(protocol.transfer, compute, protocol, s)


def all_excesses(
    transfer: Transfer, quantities: tuple[str, ...], *values: Array
) -> Array:
    """The columns of `excess_at`, from (q, v, a, u, jerk, du/dt)."""
    names = ("position", "velocity", "acceleration", "input", "jerk", "input_rate")
    parts = [excess(transfer, x, values[names.index(x)]).ravel() for x in quantities]
    return jnp.concatenate([jnp.zeros(0), *parts])


def in_scalars_if_small(transfer: Transfer, function: Callable, *args: Any) -> Any:
    if transfer.num_coordinates > 3:  # Scalar code would compile for too long.
        return function(*args)
    return join(Program(function, *args, max_size=64).run())


def columns(
    transfer: Transfer, quantities: tuple[str, ...]
) -> list[tuple[str, int, int]]:
    """The quantity, side (0 for lower) and channel of each column of `excess_at`."""
    return [
        (quantity, side, channel)
        for quantity in quantities
        for side in (0, 1)
        for channel in range(channel_count(transfer, quantity))
    ]


class Peak(NamedTuple):
    value: Float[Array, ""]
    share: Float[Array, ""]
    column: Int[Array, ""]


def highest_peak(function: Callable, extra: Array | None = None) -> Peak:
    """The largest entry of a vector function on [0, 1]; NaN counts as infinite.

    Peaks of nearly equal height are common in optimised shapes, so the best sample of
    each of many stretches is refined, not just the best of all.
    """
    stretches, points = 64, 17

    def worst(s: Array) -> Array:
        values = jax.vmap(function)(s.ravel()).reshape(*s.shape, -1)
        return jnp.where(jnp.isnan(values), jnp.inf, values)

    def refine(k: Array, carry: tuple) -> tuple:
        centre, radius, *_ = carry
        s = jnp.clip(centre[:, None] + radius[:, None] * offsets[None], 0, 1)
        values = worst(s)
        best = jnp.argmax(values.max(axis=2), axis=1)
        rows = jnp.arange(len(s))
        return s[rows, best], radius * 2 / (points - 1), values[rows, best]

    offsets = jnp.linspace(-1, 1, points)
    centre = (jnp.arange(stretches) + 0.5) / stretches
    radius = jnp.full(stretches, 0.5 / stretches)
    if extra is not None:  # Both sides of each jump.
        centre = jnp.concatenate([centre, extra])
        radius = jnp.concatenate([radius, jnp.full(len(extra), 1e-6)])
    blank = jnp.zeros((len(centre), jax.eval_shape(function, centre[0]).size))
    share, _, values = lax.fori_loop(0, 7, refine, (centre, radius, blank))
    row, column = jnp.unravel_index(jnp.argmax(values), values.shape)
    return Peak(values[row, column], share[row], column)


def worst_excess(
    protocol: AbstractInverseProtocol, quantities: tuple[str, ...]
) -> Peak:
    if not quantities:
        return Peak(jnp.array(-1.0), jnp.array(0.0), jnp.array(0))
    frozen = lax.stop_gradient(protocol)
    edges = frozen.segment_edges() / frozen.duration
    return highest_peak(lambda s: excess_at(frozen, quantities, s), edges)


def describe_excess(transfer: Transfer, quantities: tuple[str, ...], peak: Peak) -> str:
    quantity, side, channel = columns(transfer, quantities)[int(peak.column)]
    limit = float(bounds(transfer, quantity)[side][channel])
    beyond = float(peak.value * limit_size(transfer, quantity)[channel])
    symmetric = quantity != "position" and (
        float(bounds(transfer, quantity)[1][channel]) == -limit
    )
    name = f"`{'max' if side or symmetric else 'min'}_{quantity}`"
    return (
        f"the {quantity.replace('_', ' ')} of {channel_label(transfer, quantity, channel)} "
        f"reaches {limit + (beyond if side else -beyond):.7g} at "
        f"{100 * float(peak.share):.3g} % of the move, beyond the {limit:.7g} of {name}"
    )


def most_singular_point(
    protocol: AbstractInverseProtocol,
) -> tuple[Bool[Array, ""], Array]:
    """Whether the mass matrix turns singular along the move, and where."""
    protocol = lax.stop_gradient(protocol)
    system = protocol.transfer.system

    def mass(s: Array) -> Array:
        q, v, _ = protocol._motion(s * protocol.duration, s * protocol.duration)
        return mass_matrix(system, q, v)

    ends = jnp.minimum(*jax.vmap(lambda s: jnp.diag(mass(s)))(jnp.array([0.0, 1.0])))

    def closeness(s: Array) -> Array:
        matrix = mass(s)
        return -jnp.min(jnp.diag(matrix) / ends, keepdims=True) * definiteness(matrix)

    peak = highest_peak(closeness)
    return peak.value > -1e-12, peak.share
