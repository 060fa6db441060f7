"""Run a protocol on after the end of its move."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arguments import (
    as_scalar,
    check_sign,
    float_type,
    has_tracer,
    known_value,
    on_device,
)
from .._numerics import rounding_of
from ..formats import stored_as
from ..mechanics._equations import Input, Time, Vector
from ..mechanics._transfer import Transfer
from ._base import AbstractProtocol, Motion, arrival_of, run_end
from ._periods import SLIVER, count_periods


@stored_as("Settling")
class Settling(AbstractProtocol):
    """This is the protocol with a longer `duration`, and with any more `samples` that it takes."""

    protocol: AbstractProtocol
    duration: Time
    samples: Float[Array, " samples"]

    @property
    def transfer(self) -> Transfer:
        return self.protocol.transfer

    def input(self, t: Any) -> Array:
        return self.protocol.input(t)

    def reference(self, t: Any) -> Motion:
        return self.protocol.reference(t)

    def segment_edges(self) -> Float[Array, " edges"]:
        edges = self.protocol.segment_edges(), self.protocol.duration
        return jnp.append(*edges) if has_tracer(edges) else on_device(np.append(*edges))

    def sample_times(self) -> Float[Array, " samples"]:
        return self.samples

    def initial_state(self) -> PyTree:
        return self.protocol.initial_state()

    def update(self, state: PyTree, t: Time, q: Vector, v: Vector) -> PyTree:
        end, rounding = run_end(self.protocol), rounding_of(t.dtype)
        t = jnp.where(jnp.abs(t - end) <= rounding * end, end * (1 + rounding), t)
        return self.protocol.update(state, t, q, v)

    def switches(self, state: PyTree) -> Float[Array, " switches"]:
        return self.protocol.switches(state)

    def command(self, state: PyTree, t: Time, segment: Time) -> Input:
        return self.protocol.command(state, t, segment)

    def avoids_kinks(self, state: PyTree) -> Any:
        return self.protocol.avoids_kinks(state)


def the_move(protocol: AbstractProtocol) -> AbstractProtocol:
    return protocol.protocol if isinstance(protocol, Settling) else protocol


def _spacing(samples: Array, end: Array) -> Array:
    """Return the spacing of samples that run evenly to the `end` of the move; infinite for any
    others.
    """
    spacing = (samples[-1] - samples[0]) / (len(samples) - 1)
    rounding = SLIVER * spacing + rounding_of(end.dtype) * end
    goes_on = jnp.all(jnp.abs(jnp.diff(samples) - spacing) <= rounding) & (spacing > 0)
    goes_on &= samples[-1] + spacing >= end * (1 - SLIVER)
    return jnp.where(goes_on, spacing, jnp.inf)


def _samples(protocol: AbstractProtocol, total: Time, steps: int | None) -> Array:
    samples, end = (
        jnp.asarray(x, float_type())
        for x in (protocol.sample_times(), protocol.duration)
    )
    if len(samples) < 2:
        return samples
    spacing = _spacing(samples, end)
    if known_value(spacing) == np.inf:
        return jnp.where(samples < end, samples, total)
    count = (
        count_periods("the time between samples", spacing, total - samples[0]) or steps
    )
    if count is None:
        raise ValueError(
            "`settle`, the duration or the sample times are traced, so the number of samples "
            "is unknown. Give `steps`, at least (duration + settle) / dt."
        )
    even = jnp.isfinite(spacing)
    further = np.arange(1, max(count - len(samples), 0) + 2, dtype=end.dtype)
    later = jnp.where(
        even, samples[-1] + jnp.where(even, spacing, 0.0) * further, total
    )
    samples = jnp.append(jnp.where(even | (samples < end), samples, total), later[:-1])
    # Too few samples must fail the run, not stretch its last hold.
    return jnp.where(later[-1] >= total * (1 - SLIVER), samples, jnp.nan)


def settled(
    protocol: AbstractProtocol, settle: Any, steps: int | None
) -> AbstractProtocol:
    """Return what to run. `steps` bounds the number of samples where that cannot be worked out."""
    settle = as_scalar("settle", settle)
    check_sign("settle", settle, allow_zero=True)
    if not has_tracer(settle) and np.asarray(settle) == 0:
        return protocol
    with jax.ensure_compile_time_eval():
        total = jnp.asarray(protocol.duration, float_type()) + settle
        if (velocity := protocol.transfer.target_velocity) is not None:
            if known_value(moves := velocity.any() & (settle > 0)):
                raise ValueError(
                    "`settle` needs a target at rest, but the transfer has a `target_velocity`. "
                    "Leave one of the two out."
                )
            total = jnp.where(moves, jnp.nan, total)
        samples = _samples(protocol, arrival_of(protocol.transfer, total), steps)
        return Settling(protocol, total, samples)  # pyright: ignore[reportCallIssue]
