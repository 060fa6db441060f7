"""This module tells how far a value is beyond a limit, in units that the move itself sets.

Each side of a limit has its own size, so a huge bound cannot loosen the other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arguments import float_type
from .._arrays import xp
from .._numerics import rounding_of
from ..compiler._cache import quick_jit
from ._actuation import input_per_force
from ._equations import applied_force, inverse_dynamics
from ._scales import mean_mass, natural_length
from ._transfer import Transfer, bounds, holding_inputs, path_values

# A limit's size is its value, kept within this factor of what a move uses to reach it.
_NEAR = 10.0
# The size of an entry of `path`, as a fraction of its range along the move.
_OF_PATH = 0.1
# A position limit further off than this many lengths of the move is sized by that distance.
_FAR = 100.0


def slack() -> float:
    """Return the fraction of a limit's size by which a design may overstep it."""
    return 1e-9 if float_type() == np.float64 else 1e-5


class Gauge(NamedTuple):
    """This holds the limits on some channels, the lower and the upper in two rows."""

    limits: Float[Array, "2 channels"]
    # Infinite, until `fitted`, for a limit that is 0 or on which an input rests.
    size: Float[Array, "2 channels"]
    # Of the terms whose rounding reaches the value at rest.
    magnitude: Float[Array, " channels"]
    # Whether the move cannot be made without changing the value.
    needed: Bool[Array, " channels"]
    # The most that a size may be, over the value's range along the move.
    per_span: Float[Array, " channels"]

    def _rounding(self, peak: Array) -> Array:
        return rounding_of(peak.dtype) * xp.maximum(self.magnitude, peak)

    def sized(self, span: Float[Array, " channels"]) -> "Gauge":
        """Give this size to the limits that have none."""
        span = span * xp.minimum(self.per_span, 1)
        size = xp.where(xp.isinf(self.size), span[None], self.size)
        return self._replace(size=xp.where(size > 0, size, 1.0))

    def with_rounding(self, peak: Float[Array, " channels"]) -> "Gauge":
        size = self.size + self._rounding(peak)[None] / slack()
        return self._replace(size=xp.maximum(size, xp.finfo(size.dtype).tiny))

    def fitted(self, values: Float[Array, "points channels"]) -> "Gauge":
        """Fit the gauge to a move through `values`, which then sets the sizes."""
        values = lax.stop_gradient(jnp.where(jnp.isfinite(values), values, values[:1]))
        span, peak = jnp.ptp(values, axis=0), jnp.abs(values).max(axis=0)
        # Where rounding would swamp the change that makes the move, it earns no allowance.
        rounding = self._rounding(peak)
        swamped = self.needed & (span * jnp.finfo(span.dtype).eps ** 0.5 < rounding)
        margin = jnp.outer(jnp.array([4.0, -4.0]), jnp.where(swamped, rounding, 0.0))
        size = jnp.minimum(self.size, (self.per_span * span)[None])
        return self._replace(limits=self.limits + margin, size=size).with_rounding(peak)

    def excess(
        self, value: Float[Array, "*points channels"]
    ) -> Float[Array, "*points 2 channels"]:
        """Return how far `value` is beyond each limit, over its size; -1 where there is none."""
        limits, size = (x[(None,) * (value.ndim - 1)] for x in (self.limits, self.size))
        finite = ~xp.isinf(limits)
        beyond = value[..., None, :] - xp.where(finite, limits, 0.0)
        sign = np.array([-1.0, 1.0], value.dtype).reshape(*limits.shape[:-1], 1)
        return xp.where(finite, beyond * sign / xp.where(finite, size, 1.0), -1.0)


@quick_jit
def _input_gauge(transfer: Transfer, limits: Array) -> tuple[Array, Array, Array]:
    system, holding = transfer.system, holding_inputs(transfer)[0]

    def terms(q: Array, u: Array) -> tuple[Array, Array]:
        rest = jnp.zeros_like(q)
        net = lambda q: (
            inverse_dynamics(system, q, rest, rest) - applied_force(system, q, u)
        )
        forces = jnp.nan_to_num(jnp.abs(jax.jacfwd(net)(q)), posinf=0) @ jnp.abs(q)
        impulse = mean_mass(transfer) @ (transfer.target - transfer.start)
        if system.actuation is None:
            return jnp.abs(u) + forces, impulse
        inverse = input_per_force(system, q, u)
        return jnp.abs(u) + jnp.abs(inverse) @ forces, inverse @ impulse

    magnitudes, directions = jax.vmap(terms)(
        jnp.stack([transfer.start, transfer.target]), holding
    )
    magnitude = magnitudes.max(axis=0)
    room = jnp.abs(limits[:, None] - holding[None]).max(axis=1)
    size = jnp.clip(jnp.abs(limits), room / _NEAR, room * _NEAR)
    rests_on_it = room <= rounding_of(room.dtype) * magnitude[None]
    return (
        jnp.where(rests_on_it, jnp.inf, size),
        magnitude,
        # Spare inputs can do the work of one that stays on its limit.
        jnp.any(directions != 0, axis=0)
        & (transfer.num_inputs <= transfer.num_coordinates),
    )


def _position_size(transfer: Transfer, limits: Array) -> Array:
    travel = jnp.abs(transfer.target - transfer.start)
    swing = jnp.minimum(natural_length(transfer), limits[1] - limits[0])
    far = jnp.abs(limits - transfer.start[None]) / _FAR
    return jnp.maximum(jnp.where(travel > 0, travel, swing)[None], far)


def in_order(
    transfer: Transfer,
    quantities: tuple[str, ...],
    *values: Array,
    delivered: Array | None = None,
) -> Float[Array, " channels"]:
    """Return the channels of a `gauge` of these quantities, from (q, v, a, u, jerk, du/dt)."""
    names = ("position", "velocity", "acceleration", "input", "jerk", "input_rate")
    named: dict[str, Array] = dict(zip(names, values))
    delivered = named.get("input") if delivered is None else delivered
    named["path"] = path_values(
        transfer, named["position"], named["velocity"], delivered
    )
    return jnp.concatenate([jnp.zeros(0), *(named[x] for x in quantities)])


def gauge(transfer: Transfer, quantities: tuple[str, ...]) -> Gauge:
    """Return the limits on these quantities, their channels one after another."""
    parts, frozen = [], lax.stop_gradient(transfer)
    for quantity in quantities:
        limits = jnp.stack(bounds(transfer, quantity))
        fixed = lax.stop_gradient(limits)
        size = jnp.where(fixed == 0, jnp.inf, jnp.abs(fixed))
        magnitude = jnp.zeros(limits.shape[1])
        needed = jnp.zeros(limits.shape[1], bool)
        if quantity == "input":
            size, magnitude, needed = _input_gauge(frozen, fixed)
        elif quantity == "position":
            size = _position_size(frozen, fixed)
        per_span = jnp.full(len(needed), _OF_PATH if quantity == "path" else _NEAR)
        parts.append(Gauge(limits, size, magnitude, needed, per_span))
    both, each = jnp.zeros((2, 0)), jnp.zeros(0)
    none = Gauge(both, both, each, each > 0, each)
    return jax.tree.map(lambda *xs: jnp.concatenate(xs, axis=-1), none, *parts)
