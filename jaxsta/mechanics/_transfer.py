"""A rest-to-rest move, and its limits in the form that designers need."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arguments import as_vector, check_channels, check_type, has_tracer
from .._report import digits_apart, numbers
from ..compiler._cache import quick_jit
from . import _equations as equations
from ._actuation import holding_input
from ._equations import Vector
from ._limits import QUANTITIES, Limits
from ._system import System, singular_message

# An end that was meant to lie on a limit may be this far off, as 0.1 + 0.2 is from 0.3.
_LAST_BITS = 4


class Transfer(eqx.Module):
    """A move of `system` from rest at `start` to rest at `target`, inside `limits`."""

    system: System
    start: Vector
    target: Vector
    limits: Limits

    def __init__(
        self, system: System, start: Any, target: Any, limits: Limits | None = None
    ):
        check_type("system", system, System, "Wrap the Lagrangian in sta.System.")
        limits = Limits() if limits is None else limits
        check_type("limits", limits, Limits, "Use sta.Limits(max_input=...).")
        self.start, self.target = as_vector("start", start), as_vector("target", target)
        self.system, self.limits = system._used_on(len(self.start)), limits
        self._check_shapes()
        self._check_ends()

    @property
    def num_coordinates(self) -> int:
        return self.start.shape[-1]

    @property
    def num_inputs(self) -> int:
        return self.system.num_inputs or self.num_coordinates

    def _check_shapes(self) -> None:
        if self.start.shape != self.target.shape:
            raise ValueError(
                "`start` and `target` must have the same shape, but have "
                f"{self.start.shape} and {self.target.shape}."
            )
        system = self.system
        if system.actuation is None and self.num_inputs != self.num_coordinates:
            raise ValueError(
                f"`num_inputs` is {self.num_inputs} for {self.num_coordinates} "
                "coordinates, so the system needs an `actuation(q, u, p)`."
            )
        for quantity in QUANTITIES:
            channel = "input" if quantity.startswith("input") else "coordinate"
            for side, limit in zip(("max", "min"), self.limits._given(quantity)[::-1]):
                if limit is not None:
                    count = channel_count(self, quantity)
                    check_channels(f"{side}_{quantity}", limit.shape, count, channel)

    def _check_ends(self) -> None:
        singular = _singular_ends(self.system, self.start, self.target)
        labels = self.system.input_labels
        if labels is not None and len(labels) != self.num_inputs:
            raise ValueError(
                f"`input_labels` must name {self.num_inputs} inputs, but got {labels}."
            )
        if has_tracer((singular, self.start, self.target, self.limits)):
            return
        low, high = self.limits._given("position")
        for name, is_singular in zip(("start", "target"), np.asarray(singular)):
            q = np.asarray(getattr(self, name))
            if is_singular:
                raise ValueError(singular_message(name, q))
            for side, sign, limit in (("min", -1, low), ("max", 1, high)):
                rounding = _LAST_BITS * np.finfo(q.dtype).eps * np.abs(q)
                if limit is not None and np.any(
                    sign * (q - np.asarray(limit)) > rounding
                ):
                    digits = digits_apart(q, limit)
                    raise ValueError(
                        f"`{name}` = {numbers(q, digits)} lies beyond `{side}_position` = "
                        f"{numbers(limit, digits)}. Move it, or widen the limit."
                    )


@quick_jit
def _singular_ends(system: System, start: Vector, target: Vector) -> Bool[Array, " 2"]:
    equations.check_coordinate_count(system, len(start), "start")
    inputs = jnp.zeros(system.num_inputs or len(start))
    equations.applied_force(system, start, inputs)  # Checks the shape of its result.
    mass = lambda q: equations.mass_matrix(system, q, jnp.zeros_like(q))
    return jax.vmap(lambda q: equations.is_singular(mass(q)))(
        jnp.stack([start, target])
    )


def check_transfer(transfer: Any) -> None:
    fix = "Use sta.Transfer(system, start, target, limits)."
    check_type("transfer", transfer, Transfer, fix)


def channel_count(transfer: Transfer, quantity: str) -> int:
    inputs = quantity.startswith("input")
    return transfer.num_inputs if inputs else transfer.num_coordinates


def channel_label(transfer: Transfer, quantity: str, index: int) -> str:
    """A channel's label, with its units if the system gives them."""
    inputs, system = quantity.startswith("input"), transfer.system
    labels = system.input_labels if inputs else system.coordinate_labels
    return labels[index] if labels else f"{'u' if inputs else 'q'}[{index}]"


def limited(transfer: Transfer, among: tuple[str, ...] = QUANTITIES) -> tuple[str, ...]:
    """The quantities for which the transfer was given a limit."""
    given = transfer.limits._given
    return tuple(name for name in among if any(x is not None for x in given(name)))


def bounds(transfer: Transfer, quantity: str) -> tuple[Array, Array]:
    """A quantity's lower and upper limit for each channel, infinite where absent."""
    low, high = transfer.limits._given(quantity)
    high = jnp.inf if high is None else high
    if low is None:
        low = -jnp.inf if quantity in ("input", "position") else -high
    count, dtype = channel_count(transfer, quantity), transfer.start.dtype
    return jnp.full(count, low, dtype), jnp.full(count, high, dtype)


@quick_jit
def holding_inputs(
    transfer: Transfer,
) -> tuple[Float[Array, "2 inputs"], Bool[Array, " 2"]]:
    """The inputs that hold the start and the target, and whether they exist."""
    hold = lambda q: holding_input(transfer.system, q, *bounds(transfer, "input"))
    return jax.vmap(hold)(jnp.stack([transfer.start, transfer.target]))
