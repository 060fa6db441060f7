"""Put a move on a controller's clock."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import as_positive, float_type
from .._numerics import steps_for
from .._progress import shows_progress
from .._status import DesignError
from ..compiler._backend import Backend, is_traced
from ..compiler._cache import compiled
from ..mechanics._transfer import (
    Transfer,
    arriving,
    bounds,
    end_states,
    first_input,
    held_ends,
    holding_inputs,
    may_move,
    with_system,
)
from ..mechanics.model._drive import drive_times, lags
from ..protocols._base import AbstractProtocol, arrival_of
from ..protocols._checks import check_protocol
from ..protocols._kept import kept
from ..protocols._open_loop import AppliedInput, measures
from ..protocols._periods import count_periods
from ..protocols._table import AbstractTable
from ..simulation.ensembles import NO_NOISE, given_members
from ..simulation.integration import as_tolerance, rollout, segments, subdivide
from ..solvers._least_change import least_change
from ._input_table import InputTable

# The miss that is aimed for, as a fraction of the move's scales; and that which is accepted.
_LANDS = {"float64": (1e-9, 1e-7), "float32": (2e-5, 2e-4)}
# Of Tsit5, in a radian of the system's quickest motion.
_RADIANS_IN_A_STEP = 0.5
_MOST_ITERATIONS, _MOST_HALVINGS, _MOST_CORRECTIONS = 30, 5, 4
# A step must leave no more than this fraction of the miss, or there are too few samples.
_PROGRESS = 0.9
# A table may have up to this many times the protocol's samples, and the second number more.
_LONGEST = 4, 32


class _HeldInputs(AbstractTable):
    """This is a table with no reference, whose spare rows have no length."""

    transfer: Transfer
    times: Float[Array, " points"]
    inputs: Float[Array, "rows inputs"]
    holding: Float[Array, "2 inputs"]
    path: None = None


def _drive_miss(table: _HeldInputs) -> Array:
    """Return how far a lag is from rest after the table, from its exact response to each hold."""
    transfer = table.transfer
    lag = lags(transfer.system, transfer.num_inputs)
    left = jnp.exp(
        (table.times - table.duration)[:, None] / jnp.where(lag > 0, lag, 1.0)[None]
    )
    w = left[0] * first_input(transfer) + jnp.sum(
        jnp.diff(left, axis=0) * table.inputs, axis=0
    )
    return jnp.where((lag > 0) & held_ends(transfer)[1], w - table.holding[1], 0.0)


@compiled("steps", favour="both")
def _miss(
    transfer: Transfer, times: Array, inputs: Array, *, steps: int, backend: Backend
) -> tuple[Array, Array]:
    """Return the Jacobian in the inputs of the error of (q, v) and of the drive, and that error."""
    holding = holding_inputs(arriving(transfer, arrival_of(transfer, times[-1])))[0]
    member = given_members(position_error=jnp.zeros_like(transfer.start))

    def miss(inputs: Array) -> tuple[Array, ...]:
        table = _HeldInputs(transfer, times, inputs, holding)  # pyright: ignore[reportCallIssue]
        final = rollout(
            table, member, subdivide(segments(table, NO_NOISE), steps), "tsit5", backend
        ).final
        return (jnp.append(final - end_states(transfer)[1], _drive_miss(table)),) * 2

    return jax.jacrev(miss, has_aux=True)(inputs)


class _Landing:
    """This is the search for the held inputs that land, by the Gauss-Newton method."""

    def __init__(self, protocol: AbstractProtocol, dt: float):
        self.protocol, self.dt, transfer = protocol, dt, protocol.transfer
        n, system = transfer.num_coordinates, transfer.system
        self.limits = np.asarray(bounds(transfer, "input"), float)
        tolerance = as_tolerance(
            None, kept(protocol), given_members(position_error=0.0)
        )
        self.rate = float(tolerance.nominal.rate)
        used = AppliedInput(protocol)(np.linspace(0, float(protocol.duration), 257))
        spread = np.ptp(
            np.vstack([used, np.nan_to_num(holding_inputs(transfer)[0])]), axis=0
        )
        width = np.nan_to_num(self.limits[1] - self.limits[0], posinf=0)
        # An input that the protocol leaves alone is changed only where it must be.
        self.unit = np.maximum(
            spread,
            1e-3
            * np.where(
                spread > 0, spread, np.where(width > 0, width, spread.max() or 1.0)
            ),
        )
        scale = tolerance.error_scale(jnp.zeros((2, n)))
        self.scale = np.append(scale, self.unit)
        self.aim, self.accepted = _LANDS[float_type().name]
        # A delay that all inputs share only shifts a move from rest.
        is_shift = len(drive_times(system, "delay", transfer.num_inputs)) == 1
        is_shift &= not (may_move(transfer) or system._has("schedule"))
        self.model = (
            with_system(transfer, system._without("delay")) if is_shift else transfer
        )

    def times(self, count: int) -> np.ndarray:
        return np.arange(count + 1) * np.asarray(self.dt, float_type())

    def _linearised(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scaled miss and its Jacobian. Tables of like lengths share their code."""
        count = len(inputs)
        rows = np.minimum(np.arange(steps_for(count, 1, least=32, growth=2) + 1), count)
        steps = steps_for(
            self.rate * self.dt * len(rows), _RADIANS_IN_A_STEP, least=32, growth=2
        )
        padded = inputs[np.minimum(rows[:-1], count - 1)].astype(float_type())
        slopes, miss = map(
            np.asarray, _miss(self.model, self.times(count)[rows], padded, steps=steps)
        )
        slopes = (slopes[:, :count] * self.unit).reshape(len(miss), -1)
        return miss / self.scale, slopes / self.scale[:, None]

    def _solved(
        self, means: np.ndarray, inputs: np.ndarray, offset: Any
    ) -> tuple | None:
        """Return inputs whose miss is minus `offset`, with that miss; None if there are none."""
        low, high = (((x - means) / self.unit).ravel() for x in self.limits)
        x, (miss, slopes) = (
            ((inputs - means) / self.unit).ravel(),
            self._linearised(inputs),
        )
        size = lambda miss: np.nan_to_num(np.abs(miss + offset).max(), nan=np.inf)
        for _ in range(_MOST_ITERATIONS):
            if size(miss) <= self.aim or not np.isfinite(slopes).all():
                break
            step = least_change(slopes, slopes @ x - miss - offset, low, high) - x
            for fraction in 0.5 ** np.arange(_MOST_HALVINGS):
                moved = means + (x + fraction * step).reshape(means.shape) * self.unit
                found = self._linearised(moved := np.clip(moved, *self.limits))
                if size(found[0]) <= (1 - fraction * (1 - _PROGRESS)) * size(miss):
                    break
            else:
                break
            x, inputs, (miss, slopes) = x + fraction * step, moved, found
        return (inputs, miss) if size(miss) <= self.accepted else None

    def table(self, count: int) -> InputTable | None:
        """Return the table of so many samples that lands, if one does."""
        transfer, times = self.protocol.transfer, self.times(count)
        means = (
            AppliedInput(self.protocol, times[-1])
            .legendre(times, 0)[:, 0]
            .astype(float)
        )
        inputs, offset = np.clip(means, *self.limits), 0.0
        for _ in range(_MOST_CORRECTIONS):
            if (found := self._solved(means, inputs, offset)) is None:
                return None
            inputs, miss = found
            table = InputTable(transfer, times, inputs)
            # The table's own adaptive run has the last word, and corrects the fixed steps.
            final = np.stack(
                [np.asarray(x)[-1] for x in (table.path.position, table.path.velocity)]
            )
            true = (final - np.asarray(end_states(transfer))[1]).ravel() / self.scale[
                : final.size
            ]
            if np.abs(true).max() <= self.accepted:
                return table
            offset = np.append(true - miss[: final.size], 0 * self.unit)
        return None


@shows_progress
def sampled(protocol: AbstractProtocol, dt: Any) -> InputTable:
    """Hold an open-loop protocol's input for `dt` at a time, and make that table land.

    The table is the least change to the input's means over the holds that keeps the input limits,
    reaches the target, and leaves any drive at rest. It ends at the first whole sample, from the
    protocol's end on, at which it can. Limits on the motion are not checked again.

    It cannot be used under `jit`, `vmap` or `grad`, as the table's length depends on the values.
    """
    check_protocol(protocol)
    if measures(kept(protocol)):
        raise TypeError(
            f"`sampled` needs an open-loop `protocol`, but got {type(protocol).__name__}, whose "
            "feedback would be lost. Sample its `.protocol`, and put the feedback around that."
        )
    period = as_positive("dt", dt)
    if is_traced(protocol, period):
        raise ValueError(
            "`sampled` chooses the table's length by values. Call it outside jit, vmap and grad."
        )
    first = count_periods("`dt`", period, protocol.duration) or 1
    landing, most = _Landing(protocol, float(period)), _LONGEST[0] * first + _LONGEST[1]
    # Galloping, and then bisection: a table that lands can also be made longer.
    low, high = first - 1, first
    while (table := landing.table(high)) is None:
        if high == most:
            raise DesignError(
                f"`sampled` found no table of up to {most} samples of `dt` = {float(period):g} s "
                "that lands inside the input limits. A swing may return in step with the samples, "
                "or the protocol may end far from its target. Shorten `dt`, or widen the limits."
            )
        low, high = high, min(high + max(high - first, 1), most)
    while high - low > 1:
        if (shorter := landing.table(middle := (low + high) // 2)) is None:
            low = middle
        else:
            table, high = shorter, middle
    return table
