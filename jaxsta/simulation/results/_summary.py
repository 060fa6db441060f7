"""A summary holds the reduced outputs of a sweep."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._report import Rows, numbers, percent
from ...compiler._cache import quick_jit
from ...formats import stored_as
from ...mechanics._transfer import (
    Transfer,
    channel_label,
    end_states,
    has_plain_labels,
    holding_or_nan,
)
from ...mechanics._wells import rests_stably
from ...protocols._base import AbstractProtocol
from ._outputs import AbstractWithOutputs, counted_in, reducer_of, undefined_rows
from ._statistics import Statistics, four_digits

WHY_RUNS_FAIL = "diverged, or missed the tolerance, or could not start"


UNDEFINED_ENERGY_ERROR = "undefined, as the target's energy is 0; see the state error"


def hold_rows(noise_hold: Any) -> Rows:
    return [] if noise_hold is None else [("noise hold", f"{numbers(noise_hold, 4)} s")]


def as_sample(verified: float) -> Float[np.ndarray, ""] | None:
    """Give the fraction that was verified as it is stored: None stands for all."""
    return None if verified == 1 else np.asarray(verified)


def from_sample(stored: Any) -> Any:
    return 1.0 if stored is None else stored[()]


def _moment(name: str, which: int) -> Any:
    def get(self: "SweepSummary") -> np.ndarray | None:
        found = self._outputs.get(name)
        return None if found is None else found.mean_and_std()[which]

    return property(get)


@stored_as("SweepSummary")
class SweepSummary(AbstractWithOutputs):
    """These are the statistics of a sweep, without its members.

    Attributes:
        size: the number of members.
        num_failed: the number of those that are not `ok`.
        energy_error: the `Statistics` of that field of a `SweepResult`.
        state_error: likewise.
        scaled_error: likewise.
        excitation: likewise.
        noise_hold: as for `SweepResult`.
        times: as for `SweepResult`. `mean_position`, `std_position`, `mean_velocity` and
            `std_velocity` have a row for each, over the members that succeeded.
    """

    size: Int[np.ndarray, ""]
    num_failed: Int[np.ndarray, ""]
    _outputs: dict[str, Any]
    noise_hold: Float[np.ndarray, ""] | None = None
    # As from `is_excitable`; None where that is not known.
    _is_excitable: Bool[np.ndarray, ""] | None = None
    _verified: Float[np.ndarray, ""] | None = None
    times: Float[np.ndarray, " times"] | None = None
    # Of the coordinates, for a plot of those.
    _labels: tuple[str, ...] | None = eqx.field(static=True, default=None)
    _are_plain: bool | None = eqx.field(static=True, default=None)

    mean_position, std_position = _moment("position", 0), _moment("position", 1)
    mean_velocity, std_velocity = _moment("velocity", 0), _moment("velocity", 1)

    @property
    def verified(self) -> float:
        """Return the fraction of the members whose error a second solve estimated."""
        return from_sample(self._verified)

    def _mean(self, x: Statistics | None) -> float:
        return float(x.mean) if x and x.count == self.size else math.nan

    @property
    def mean_energy_error(self) -> float:
        """Return the mean over all members; NaN if one failed, or its error is undefined."""
        return self._mean(self.energy_error)

    @property
    def mean_excitation(self) -> float:
        """Return the mean excitation, as `mean_energy_error` does."""
        return self._mean(self.excitation)

    @property
    def trapped(self) -> float | None:
        """Return the fraction that is bound, of the members that succeeded; None with
        no `trapped`.
        """
        if "trapped" not in self._outputs:
            return None
        succeeded = int(self.size - self.num_failed)
        return int(self._outputs["trapped"]) / succeeded if succeeded else math.nan

    def _rows(self) -> Rows:
        energy, state = self.energy_error, self.state_error
        failures = f"{self.num_failed:,} failed" if self.num_failed else "none failed"
        if self.num_failed:
            failures += f" ({WHY_RUNS_FAIL})"
            failures += "; the figures are for the others" if state.count else ""
        rows = [("members", f"{self.size:,}, {failures}")]
        if self.verified < 1:
            rows.append(("verified", f"{percent(self.verified)} of the members"))
        rows += undefined_rows(self._outputs)
        if not state.count:
            return rows
        excited = self.excitation
        if not (
            excited
            and (
                excited.mean >= 0 if self._is_excitable is None else self._is_excitable
            )
        ):
            excited = None
        if energy.count:
            text = energy._describe(percent)
            text += _left_out(state, energy, "whose target energy is 0")
            rows.append(("energy error", text))
        elif not (excited and excited.count):
            rows.append(("energy error", UNDEFINED_ENERGY_ERROR))
        if excited and excited.count:
            text = _left_out(state, excited, "for which it is undefined")
            rows.append(("excitation", excited._describe(four_digits) + text))
        rows.append(("state error", state._describe(four_digits)))
        if self.scaled_error:
            rows.append(("scaled error", self.scaled_error._describe(four_digits)))
        if self.trapped is not None:
            rows.append(("trapped", percent(self.trapped)))
        rows += [row for k, x in self.observed.items() for row in x._rows_for(k)]
        return rows + hold_rows(self.noise_hold)


def _left_out(every: Statistics, some: Statistics, why: str) -> str:
    count = every.count - some.count
    return f"; without {count:,} {why}" if count else ""


@quick_jit
def _ends_stably(transfer: Transfer) -> Any:
    return rests_stably(
        transfer.system, end_states(transfer)[1], holding_or_nan(transfer)[1]
    )


def is_excitable(protocol: AbstractProtocol | None) -> Any:
    """Tell whether the excitation is an error. At a saddle, or a target that moves, it is none."""
    if protocol is None:
        return None
    return np.asarray(_ends_stably(protocol.transfer))


def completed(
    summary: SweepSummary,
    protocol: AbstractProtocol | None,
    noise_hold: Any,
    verified: float,
    times: Any,
) -> SweepSummary:
    """Add what the members do not tell."""
    hold = None if noise_hold is None else np.asarray(noise_hold)
    labels = are_plain = None
    if protocol is not None and times is not None:
        every = range(protocol.transfer.num_coordinates)
        labels = tuple(channel_label(protocol.transfer, "position", i) for i in every)
        are_plain = has_plain_labels(protocol.transfer)
    return dataclasses.replace(
        summary,
        noise_hold=hold,
        _is_excitable=is_excitable(protocol),
        _verified=as_sample(verified),
        times=None if times is None else np.asarray(times),
        _labels=labels,
        _are_plain=are_plain,
    )


def summarise(
    ends: Any, replicates: int, numbers: np.ndarray | None = None
) -> SweepSummary:
    """Summarise the `Ends` of the members with these numbers, or of all."""
    ok = np.asarray(ends.ok)
    members = range(len(ok)) if numbers is None else numbers
    outputs = {
        name: reducer_of(name, replicates).reduce(
            np.asarray(values), counted_in(name, ok, np.ones_like(ok)), members
        )
        for name, values in ends.outputs.items()
    }
    return SweepSummary(np.asarray(len(ok)), np.asarray(np.sum(~ok)), outputs)


def merge(*parts: SweepSummary) -> SweepSummary:
    """Combine summaries of disjoint sets of members, keeping the outputs that all have."""
    outputs = {
        name: reducer_of(name).merge(x._outputs[name] for x in parts)
        for name in parts[0]._outputs
        if all(name in x._outputs for x in parts)
    }
    size, failed = np.sum([(x.size, x.num_failed) for x in parts], axis=0)
    return SweepSummary(np.asarray(size), np.asarray(failed), outputs)
