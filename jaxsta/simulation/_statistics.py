"""Summaries of a sweep that take fixed memory, and merge in any grouping."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._report import AbstractReport, Rows, numbers, percent
from ._simulate import UNDEFINED_ENERGY_ERROR

# Quantiles come from a histogram with bins 1 % wide, so they are right to 0.5 %.
_BIN_RATIO, _SMALLEST, _LARGEST = 1.01, 1e-20, 1e20
_BINS = math.ceil(math.log(_LARGEST / _SMALLEST, _BIN_RATIO))


class Statistics(AbstractReport):
    """One kind of error, over the members that succeeded and for which it is defined."""

    count: Int[np.ndarray, ""]
    mean: Float[np.ndarray, ""]
    squared_deviations: Float[np.ndarray, ""]
    worst: Float[np.ndarray, ""]
    worst_member: Int[np.ndarray, ""]
    histogram: Int[np.ndarray, " bins"]

    @property
    def standard_error(self) -> float:
        """The standard error of the mean, for members drawn at random."""
        count = int(self.count)
        if count < 2:
            return math.nan
        return math.sqrt(self.squared_deviations / (count - 1) / count)

    @property
    def rms(self) -> float:
        return math.sqrt(
            self.mean**2 + self.squared_deviations / max(int(self.count), 1)
        )

    def quantile(self, share: Any) -> Any:
        """The error that this share of the members do not exceed, to 0.5 % of itself."""
        shares = np.asarray(share, float)
        if not np.all((shares >= 0) & (shares <= 1)):
            raise ValueError(f"`share` must lie in [0, 1], but got {share}.")
        rank = np.maximum(shares * self.count, 1)
        index = np.searchsorted(np.cumsum(self.histogram), rank)
        middle = np.where(index > 0, _SMALLEST * _BIN_RATIO ** (index + 0.5), 0.0)
        return np.minimum(middle, self.worst)[()]

    def _describe(self, show: Any) -> str:
        return (
            f"mean {show(self.mean)} ± {show(self.standard_error)}, "
            f"RMS {show(self.rms)}, median {show(self.quantile(0.5))}, "
            f"worst {show(self.worst)} (member {self.worst_member})"
        )

    def _rows(self) -> Rows:
        return [("members", f"{self.count:,}"), ("error", self._describe(_short))]


def _short(value: Any) -> str:
    return numbers(value, 4)


def _statistics(values: np.ndarray, ok: np.ndarray, first: int) -> Statistics:
    members = np.flatnonzero(ok & np.isfinite(values))
    values = values[members].astype(np.float64)
    bins = np.log(np.maximum(values, _SMALLEST) / _SMALLEST) / math.log(_BIN_RATIO)
    histogram = np.bincount(np.minimum(bins, _BINS - 1).astype(int), minlength=_BINS)
    fields = (0, np.nan, 0.0, np.nan, -1)
    if len(values):
        mean, worst = values.mean(), values.argmax()
        spread = np.sum((values - mean) ** 2)
        fields = (len(values), mean, spread, values[worst], first + members[worst])
    return Statistics(*map(np.asarray, fields), histogram=histogram)


def _merge(a: Statistics, b: Statistics) -> Statistics:
    if not (a.count and b.count):
        return a if a.count else b
    count, gap = a.count + b.count, b.mean - a.mean
    spread = a.squared_deviations + b.squared_deviations
    spread = spread + gap**2 * a.count / count * b.count
    worse = max(a, b, key=lambda x: (float(x.worst), -int(x.worst_member)))
    mean = a.mean + gap * b.count / count
    fields = count, mean, spread, worse.worst, worse.worst_member
    return Statistics(*map(np.asarray, fields), histogram=a.histogram + b.histogram)


class SweepSummary(AbstractReport):
    """The statistics of a sweep, without its members."""

    size: Int[np.ndarray, ""]
    num_failed: Int[np.ndarray, ""]
    energy_error: Statistics
    state_error: Statistics

    @property
    def mean_energy_error(self) -> float:
        """The mean over all members; NaN if one failed, or its error is undefined."""
        complete = self.energy_error.count == self.size
        return float(self.energy_error.mean) if complete else math.nan

    def _rows(self) -> Rows:
        energy, state = self.energy_error, self.state_error
        failures = f"{self.num_failed:,} failed" if self.num_failed else "none failed"
        if self.num_failed:
            failures += " (diverged, or missed the tolerance)"
            failures += "; the figures are for the others" if state.count else ""
        rows = [("members", f"{self.size:,}, {failures}")]
        if not state.count:
            return rows
        text = energy._describe(percent) if energy.count else UNDEFINED_ENERGY_ERROR
        if 0 < energy.count < state.count:
            text += f"; without {state.count - energy.count:,} whose target energy is 0"
        return [*rows, ("energy error", text), ("state error", state._describe(_short))]


def summarise(
    energy_error: Any, state_error: Any, ok: Any, first: int = 0
) -> SweepSummary:
    """The summary of consecutive members, numbered from `first`."""
    ok = np.asarray(ok)
    parts = (_statistics(np.asarray(x), ok, first) for x in (energy_error, state_error))
    return SweepSummary(np.asarray(len(ok)), np.asarray(np.sum(~ok)), *parts)


def merge(a: SweepSummary, b: SweepSummary) -> SweepSummary:
    return SweepSummary(
        np.asarray(a.size + b.size),
        np.asarray(a.num_failed + b.num_failed),
        _merge(a.energy_error, b.energy_error),
        _merge(a.state_error, b.state_error),
    )
