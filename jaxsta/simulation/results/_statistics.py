"""Summaries of a sweep that take fixed memory, and merge in any grouping."""

import dataclasses
import math
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._report import AbstractReport, Rows, numbers, percent

# Quantiles come from a histogram with bins 1 % wide, so they are right to 0.5 %. Bin
# `_ANCHOR_BIN` starts at `_ANCHOR`, which makes every float's bin positive. A negative
# value has minus the bin of its size, and 0 has bin 0.
_BIN_RATIO, _ANCHOR, _ANCHOR_BIN = 1.01, 1e-20, 2**17
MOST_BINS = 2 * _ANCHOR_BIN

# The fields of a summary that are `Statistics`, in order.
KINDS = ("energy_error", "state_error", "scaled_error", "excitation")


WHY_RUNS_FAIL = "diverged, or missed the tolerance, or could not start"


UNDEFINED_ENERGY_ERROR = "undefined, as the target's energy is 0; see the state error"


def hold_rows(noise_hold: Any) -> Rows:
    return [] if noise_hold is None else [("noise hold", f"{numbers(noise_hold, 4)} s")]


def bin_of(values: Any) -> Any:
    xp = values.__array_namespace__()
    sizes = xp.log(xp.where(values == 0, _ANCHOR, xp.abs(values))) - math.log(_ANCHOR)
    return (xp.sign(values) * (sizes / math.log(_BIN_RATIO) + _ANCHOR_BIN)).astype(int)


def _middle_of(bins: np.ndarray) -> np.ndarray:
    sizes = (np.abs(bins) - _ANCHOR_BIN + 0.5) * math.log(_BIN_RATIO) + math.log(
        _ANCHOR
    )
    return np.sign(bins) * np.exp(sizes)


class Statistics(AbstractReport):
    """One kind of error, over the members that succeeded and for which it is defined.

    Attributes:
        count: the number of those members.
        mean: the error's mean.
        rms: its root mean square.
        worst: its largest value.
        worst_member: that member's number, for `simulate`.
    """

    count: Int[np.ndarray, ""]
    mean: Float[np.ndarray, ""]
    squared_deviations: Float[np.ndarray, ""]
    worst: Float[np.ndarray, ""]
    worst_member: Int[np.ndarray, ""]
    # How many members are in each of the sorted `bins`. With None for those, as in old
    # files, the first count is of zeros, and the rest are of the bins after `_ANCHOR_BIN`.
    histogram: Int[np.ndarray, " bins"]
    bins: Int[np.ndarray, " bins"] | None = None

    def _bins(self) -> np.ndarray:
        if self.bins is not None:
            return self.bins
        return np.append(0, _ANCHOR_BIN + np.arange(1, len(self.histogram)))

    @property
    def standard_error(self) -> float:
        """The standard error of the mean, for members drawn at random."""
        count = int(self.count)
        if count < 2:
            return math.nan
        return math.sqrt(self.squared_deviations / (count - 1) / count)

    @property
    def rms(self) -> float:
        spread = math.sqrt(self.squared_deviations / max(int(self.count), 1))
        return math.hypot(self.mean, spread)

    def quantile(self, share: Any) -> Any:
        """The error that this share of the members do not exceed, to 0.5 % of itself."""
        shares = np.asarray(share, float)
        if not np.all((shares >= 0) & (shares <= 1)):
            raise ValueError(f"`share` must lie in [0, 1], but got {share}.")
        rank = np.maximum(shares * self.count, 1)
        index = np.searchsorted(np.cumsum(self.histogram), rank)
        middle = _middle_of(np.append(self._bins(), 0)[index])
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


def _histogram(bins: np.ndarray, counts: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The count in each bin that has any, and those bins."""
    first = bins.min() if len(bins) else 0
    totals = np.bincount(bins - first, counts).astype(np.int64)
    used = np.flatnonzero(totals)
    return totals[used], used + first


class Part(NamedTuple):
    """The fields of the `Statistics` of some members."""

    count: Any  # pyright: ignore[reportIncompatibleMethodOverride]
    mean: Any
    squared_deviations: Any
    worst: Any
    worst_member: Any
    histogram: np.ndarray
    bins: np.ndarray


def _statistics(values: np.ndarray, ok: np.ndarray, members: Any) -> Statistics:
    counted = ok & np.isfinite(values)
    values = (values if counted.all() else values[counted]).astype(np.float64)
    if not len(values):
        return merged([])
    mean, worst = values.mean(), values.argmax()
    member = members[worst if counted.all() else np.flatnonzero(counted)[worst]]
    fields = len(values), mean, np.sum((values - mean) ** 2), values[worst], member
    return Statistics(*map(np.asarray, fields), *_histogram(bin_of(values)))  # pyright: ignore


def merged(parts: Iterable[Part]) -> Statistics:
    fields, bins, counts = (0, np.nan, 0.0, np.nan, -1), np.zeros(0, int), None
    if parts := [x for x in parts if x.count]:
        count, means, spreads = np.array([x[:3] for x in parts], float).T
        mean = means[0] + count @ (means - means[0]) / count.sum()
        spread = spreads.sum() + count @ (means - mean) ** 2
        worst = max(parts, key=lambda x: (float(x.worst), -int(x.worst_member)))
        fields = int(count.sum()), mean, spread, worst.worst, worst.worst_member
        counts, bins = map(np.concatenate, zip(*(x[-2:] for x in parts)))
    return Statistics(*map(np.asarray, fields), *_histogram(bins, counts))  # pyright: ignore


def _merge(*both: Statistics) -> Statistics:
    fields = operator.attrgetter(*Part._fields[:-1])
    return merged(Part._make([*fields(x), x._bins()]) for x in both)


class SweepSummary(AbstractReport):
    """The statistics of a sweep, without its members.

    Attributes:
        size: the number of members.
        num_failed: the number of those that are not `ok`.
        energy_error: the `Statistics` of that field of a `SweepResult`.
        state_error: likewise.
        scaled_error: likewise.
        excitation: likewise.
        noise_hold: as for `SweepResult`.
    """

    size: Int[np.ndarray, ""]
    num_failed: Int[np.ndarray, ""]
    energy_error: Statistics
    state_error: Statistics
    # None if some of the members were saved without them.
    scaled_error: Statistics | None = None
    excitation: Statistics | None = None
    # Of the members that succeeded.
    _num_trapped: Int[np.ndarray, ""] | None = None
    noise_hold: Float[np.ndarray, ""] | None = None

    def _mean(self, x: Statistics | None) -> float:
        return float(x.mean) if x and x.count == self.size else math.nan

    @property
    def mean_energy_error(self) -> float:
        """The mean over all members; NaN if one failed, or its error is undefined."""
        return self._mean(self.energy_error)

    @property
    def mean_excitation(self) -> float:
        """As `mean_energy_error`."""
        return self._mean(self.excitation)

    @property
    def trapped(self) -> float | None:
        """The share that is bound, of the members that succeeded; None with no `trapped`."""
        if self._num_trapped is None:
            return None
        succeeded = int(self.size - self.num_failed)
        return int(self._num_trapped) / succeeded if succeeded else math.nan

    def _rows(self) -> Rows:
        energy, state = self.energy_error, self.state_error
        failures = f"{self.num_failed:,} failed" if self.num_failed else "none failed"
        if self.num_failed:
            failures += f" ({WHY_RUNS_FAIL})"
            failures += "; the figures are for the others" if state.count else ""
        rows = [("members", f"{self.size:,}, {failures}")]
        if not state.count:
            return rows
        excited = self.excitation
        if energy.count:
            text = energy._describe(percent)
            text += _left_out(state, energy, "whose target energy is 0")
            rows.append(("energy error", text))
        elif not (excited and excited.count):
            rows.append(("energy error", UNDEFINED_ENERGY_ERROR))
        if excited and excited.count:
            text = _left_out(state, excited, "for which it is undefined")
            rows.append(("excitation", excited._describe(_short) + text))
        rows.append(("state error", state._describe(_short)))
        if self.scaled_error:
            rows.append(("scaled error", self.scaled_error._describe(_short)))
        if self.trapped is not None:
            rows.append(("trapped", percent(self.trapped)))
        return rows + hold_rows(self.noise_hold)


def _left_out(every: Statistics, some: Statistics, why: str) -> str:
    count = every.count - some.count
    return f"; without {count:,} {why}" if count else ""


def with_hold(summary: SweepSummary, noise_hold: Any) -> SweepSummary:
    hold = None if noise_hold is None else np.asarray(noise_hold)
    return dataclasses.replace(summary, noise_hold=hold)


def summarise(ends: Any, numbers: np.ndarray | None = None) -> SweepSummary:
    """The summary of the errors and `ok` of the members with these numbers, or of all."""
    ok = np.asarray(ends.ok)
    members = range(len(ok)) if numbers is None else numbers
    parts: Any = [
        x if x is None else _statistics(np.asarray(x), ok, members)
        for x in operator.attrgetter(*KINDS)(ends)
    ]
    if ends.trapped is not None:
        parts.append(np.asarray(np.sum(ok & np.asarray(ends.trapped))))
    return SweepSummary(np.asarray(len(ok)), np.asarray(np.sum(~ok)), *parts)


def merge(a: SweepSummary, b: SweepSummary) -> SweepSummary:
    def both(name: str, combine: Any = lambda x, y: np.asarray(x + y)) -> Any:
        x, y = getattr(a, name), getattr(b, name)
        return None if x is None or y is None else combine(x, y)

    parts = [both(name, _merge) for name in KINDS] + [both("_num_trapped")]
    return SweepSummary(both("size"), both("num_failed"), *parts)


def with_every_bin(summary: SweepSummary) -> SweepSummary:
    """The summary in arrays of one shape, for passing between processes."""

    def fill(x: Statistics) -> Statistics:
        counts = np.zeros(2 * MOST_BINS, np.int64)
        counts[x._bins() + MOST_BINS] = x.histogram
        return dataclasses.replace(
            x, histogram=counts, bins=np.arange(-MOST_BINS, MOST_BINS)
        )

    is_statistics = lambda x: isinstance(x, Statistics)
    one = lambda x: fill(x) if is_statistics(x) else x
    return jax.tree.map(one, summary, is_leaf=is_statistics)
