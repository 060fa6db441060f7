"""This module normalises the inputs, so that they are 0 and 1 at the ends of their span."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._arrays import xp
from ....mechanics._transfer import Transfer, bounds, limited

# Inputs that ramp span this many times what would cover the move's length in its time.
AMPLE = 8.0


@dataclasses.dataclass(frozen=True)
class Scaling:
    # The inputs at controls of 0 and 1: their limits, where those are within reach.
    span: Float[Array, "2 inputs"]
    holding: Float[Array, "2 inputs"]
    # Whether a continuous input must be the holding one, at each end.
    held: Bool[Array, " 2"]

    @property
    def exact_ends(self) -> Bool[Array, " 2"]:
        """Tell at which ends `holding` is the very input that a continuous one must have."""
        return self.held

    def input(self, control: Float[Array, "*rows inputs"]) -> Array:
        return self.span[0] * (1 - control) + self.span[1] * control

    def normalised(self, u: Float[Array, "*rows inputs"]) -> Array:
        return (u - self.span[0]) / (self.span[1] - self.span[0])


def has_finite_limit(transfer: Transfer, among: tuple[str, ...]) -> Bool[Array, ""]:
    sides = [x for name in limited(transfer, among) for x in bounds(transfer, name)]
    return xp.isfinite(xp.concatenate([xp.zeros(0), *sides])).any()


def unbounded_inputs(transfer: Transfer) -> Bool[Array, " inputs"]:
    """Tell which inputs no limit keeps from making a move in no time."""
    finite = lambda x: jnp.isfinite(jnp.stack(bounds(transfer, x))).all(axis=0)
    by_motion = finite("acceleration").any() | finite("jerk").any()
    return ~(finite("input") | finite("input_rate") | by_motion)


def bounds_within(
    transfer: Transfer, holding: Array, room: Array, kept: float
) -> tuple[Array, Array]:
    """Give the inputs' bounds. One over `room` from `holding` keeps a fraction of that."""
    holding = lax.stop_gradient(holding)
    (low, high), least, most = bounds(transfer, "input"), holding.min(0), holding.max(0)
    return (
        jnp.where((room > 0) & (low < least - room), least - kept * room, low),
        jnp.where((room > 0) & (high > most + room), most + kept * room, high),
    )
