"""Replay a user's own table of inputs."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import as_floats, has_tracer
from ..compiler._backend import Backend, compiled
from ..mechanics._transfer import (
    Transfer,
    bounds,
    channel_label,
    check_transfer,
    holding_inputs,
    limit_size,
)
from ..protocols._base import distinct_times
from ..protocols._table import AbstractTable, Path
from ._replay import replay

_PATH_INTERVALS = 512


@compiled(favour="both")
def _nominal_path(
    transfer: Transfer, times: Array, inputs: Array, *, backend: Backend
) -> Path:
    rows, held = len(times) - 1, len(inputs) < len(times)
    first, last = (inputs, inputs) if held else (inputs[:-1], inputs[1:])
    shares = jnp.linspace(0, 1, math.ceil(_PATH_INTERVALS / rows) + 1)
    ends = jnp.stack([shares[:-1], shares[1:]], axis=1)[None, :, :, None]
    pieces = first[:, None, None] + ends * (last - first)[:, None, None]
    nodes = jnp.append(
        times[:-1, None] + jnp.outer(jnp.diff(times), shares[:-1]), times[-1]
    )
    length = jnp.maximum(jnp.abs(transfer.target - transfer.start).max(), 1e-9)
    tolerance = jnp.finfo(times.dtype).eps ** 0.75 * length
    return replay(
        transfer.system,
        transfer.start,
        nodes,
        pieces.reshape(-1, 2, inputs.shape[1]),
        tolerance,
        backend,
    )


def _check_table(transfer: Transfer, times: np.ndarray, inputs: np.ndarray) -> None:
    if times[0] != 0 or np.any(np.diff(times) <= 0):
        raise ValueError(
            f"`times` must start at 0 and increase strictly, but got {times}."
        )
    low, high = (np.asarray(x) for x in bounds(transfer, "input"))
    margin = 1e-6 * np.asarray(limit_size(transfer, "input"))
    for row, channel in np.argwhere((inputs < low - margin) | (inputs > high + margin))[
        :1
    ]:
        raise ValueError(
            f"`inputs` row {row} has {channel_label(transfer, 'input', channel)} = "
            f"{inputs[row, channel]:.7g}, outside the limits [{low[channel]:g}, "
            f"{high[channel]:g}]. Clip the table, or widen the transfer's limits."
        )


class InputTable(AbstractTable):
    """A protocol from arrays. Its reference is its own run from the transfer's start.

    Args:
        times: increasing, from 0 to the duration.
        inputs: one row for each time. When held, the last row is unused and may be left out.
        interpolation: "hold" keeps each row until the next time; "linear" joins them.
    """

    transfer: Transfer
    times: Float[Array, " points"]
    inputs: Float[Array, "rows inputs"]
    interpolation: str = eqx.field(static=True)
    holding: Float[Array, "2 inputs"]
    path: Path

    def __init__(
        self, transfer: Transfer, times: Any, inputs: Any, interpolation: str = "hold"
    ):
        check_transfer(transfer)
        if interpolation not in ("hold", "linear"):
            raise ValueError(
                f"`interpolation` must be 'hold' or 'linear', not {interpolation!r}."
            )
        times, inputs = as_floats("times", times), as_floats("inputs", inputs)
        if times.ndim != 1 or len(times) < 2:
            raise ValueError(
                f"`times` must be a vector of two or more, not shape {times.shape}."
            )
        if inputs.ndim == 1 and transfer.num_inputs == 1:
            inputs = inputs[:, None]
        rows = len(times) - (interpolation == "hold")
        if inputs.shape not in (
            (rows, transfer.num_inputs),
            (len(times), transfer.num_inputs),
        ):
            raise ValueError(
                f"`inputs` must have shape ({len(times)}, {transfer.num_inputs}), a row for "
                f"each time and a column for each input, but has {inputs.shape}."
            )
        self.transfer, self.interpolation = transfer, interpolation
        self.times, self.inputs = times, inputs[:rows]
        if not has_tracer(
            (
                times,
                self.inputs,
                bounds(transfer, "input"),
                limit_size(transfer, "input"),
            )
        ):
            _check_table(transfer, np.asarray(times), np.asarray(self.inputs))
        self.holding = holding_inputs(transfer)[0]
        self.path = _nominal_path(transfer, self.times, self.inputs)

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        if self.interpolation == "linear":
            return self.times[..., :0]
        changes = jnp.any(jnp.diff(self.inputs, axis=-2) != 0, axis=-1)
        return distinct_times(
            jnp.where(changes, self.segment_edges(), 0.0), self.duration
        )
