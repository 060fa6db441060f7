"""The statistics of an output take fixed memory, and merge in any grouping."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._report import AbstractReport, Rows, numbers
from ...formats import stored_as

# Quantiles come from a histogram with bins 1 % wide, so they are right to 0.5 %. Bin
# `_ANCHOR_BIN` starts at `_ANCHOR`, which makes every float's bin positive. A negative
# value has minus the bin of its size, and 0 has bin 0.
_BIN_RATIO, _ANCHOR, _ANCHOR_BIN = 1.01, 1e-20, 2**17
_MOST_BINS = 2 * _ANCHOR_BIN


def _bin_of(values: Any) -> Any:
    xp = values.__array_namespace__()
    sizes = xp.log(xp.where(values == 0, _ANCHOR, xp.abs(values))) - math.log(_ANCHOR)
    return (xp.sign(values) * (sizes / math.log(_BIN_RATIO) + _ANCHOR_BIN)).astype(int)


def _middle_of(bins: np.ndarray) -> np.ndarray:
    sizes = (np.abs(bins) - _ANCHOR_BIN + 0.5) * math.log(_BIN_RATIO) + math.log(
        _ANCHOR
    )
    return np.sign(bins) * np.exp(sizes)


@stored_as("Statistics")
class Statistics(AbstractReport):
    """These describe one kind of error, over the members that succeeded and for which it is
    defined.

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
    # How many members are in each of the sorted `bins`.
    histogram: Int[np.ndarray, " bins"]
    bins: Int[np.ndarray, " bins"]

    @property
    def standard_error(self) -> float:
        """Return the standard error of the mean, for members drawn at random."""
        count = int(self.count)
        if count < 2:
            return math.nan
        return math.sqrt(self.squared_deviations / (count - 1) / count)

    @property
    def rms(self) -> float:
        spread = math.sqrt(self.squared_deviations / max(int(self.count), 1))
        return math.hypot(self.mean, spread)

    def quantile(self, share: Any) -> Any:
        """Return the error that this fraction of the members do not exceed, to 0.5 % of itself."""
        shares = np.asarray(share, float)
        if not np.all((shares >= 0) & (shares <= 1)):
            raise ValueError(f"`share` must lie in [0, 1], but got {share}.")
        rank = np.maximum(shares * self.count, 1)
        index = np.searchsorted(np.cumsum(self.histogram), rank)
        middle = _middle_of(np.append(self.bins, 0)[index])
        return np.minimum(middle, self.worst)[()]

    def _describe(self, show: Any) -> str:
        return (
            f"mean {show(self.mean)} ± {show(self.standard_error)}, "
            f"RMS {show(self.rms)}, median {show(self.quantile(0.5))}, "
            f"worst {show(self.worst)} (member {self.worst_member})"
        )

    def _rows(self) -> Rows:
        return [("members", f"{self.count:,}"), ("error", self._describe(four_digits))]


def four_digits(value: Any) -> str:
    return numbers(value, 4)


def _histogram(bins: np.ndarray, counts: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the count in each bin that has any, and those bins."""
    first = bins.min() if len(bins) else 0
    totals = np.bincount(bins - first, counts).astype(np.int64)
    used = np.flatnonzero(totals)
    return totals[used], used + first


def _statistics(figures: Iterable, bins: np.ndarray, counts: Any = None) -> Statistics:
    return Statistics(*map(np.asarray, figures), *_histogram(bins, counts))  # pyright: ignore


class StatisticsReducer:
    """This reduces real numbers to their `Statistics`, leaving out those that are not finite."""

    dtype = float

    def reduce(
        self, values: np.ndarray, counted: np.ndarray, members: Any
    ) -> Statistics:
        counted = counted & np.isfinite(values)
        values = (values if counted.all() else values[counted]).astype(np.float64)
        if not len(values):
            return self.merge([])
        mean, worst = values.mean(), values.argmax()
        member = members[worst if counted.all() else np.flatnonzero(counted)[worst]]
        figures = len(values), mean, np.sum((values - mean) ** 2), values[worst], member
        return _statistics(figures, _bin_of(values))

    def tally(self, values: Array, counted: Array) -> tuple[Array, Array]:
        values, counted = values.astype(float), counted & jnp.isfinite(values)
        values, count = jnp.where(counted, values, 0), counted.sum()
        mean = values.sum() / jnp.maximum(count, 1)
        spread = jnp.sum(jnp.where(counted, values - mean, 0) ** 2)
        worst = jnp.where(counted, values, -jnp.inf).argmax()
        bins = _bin_of(values).astype(jnp.int32) + _MOST_BINS
        histogram = jnp.zeros(2 * _MOST_BINS, jnp.int32).at[bins].add(counted)
        low = bins.min(initial=2 * _MOST_BINS, where=counted)
        high = bins.max(initial=0, where=counted)
        return jnp.array(
            [count, mean, spread, values[worst], worst, low, high]
        ), histogram

    def from_tally(
        self, tally: tuple[np.ndarray, np.ndarray], first: int
    ) -> Statistics:
        (count, mean, spread, worst, row, low, high), histogram = tally
        # Values of both signs have nearly all the bins between them, and those are empty.
        bins = int(low) + np.flatnonzero(histogram[int(low) : int(high) + 1] != 0)
        figures = int(count), mean, spread, worst, first + int(row)
        return Statistics(*figures, histogram[bins], bins - _MOST_BINS)  # pyright: ignore

    def merge(self, parts: Iterable[Statistics]) -> Statistics:
        """Combine the moments by the pairwise formulas of Chan, Golub and LeVeque."""
        if not (parts := [x for x in parts if x.count]):
            return _statistics((0, np.nan, 0.0, np.nan, -1), np.zeros(0, int))
        moments = [(x.count, x.mean, x.squared_deviations) for x in parts]
        count, means, spreads = np.array(moments, float).T
        mean = means[0] + count @ (means - means[0]) / count.sum()
        spread = spreads.sum() + count @ (means - mean) ** 2
        worst = max(parts, key=lambda x: (float(x.worst), -int(x.worst_member)))
        figures = int(count.sum()), mean, spread, worst.worst, worst.worst_member
        bins, counts = map(np.concatenate, zip(*((x.bins, x.histogram) for x in parts)))
        return _statistics(figures, bins, counts)

    def of_fixed_size(self, x: Statistics) -> Statistics:
        bins = np.arange(-_MOST_BINS, _MOST_BINS)
        counts = np.zeros(2 * _MOST_BINS, np.int64)
        counts[x.bins + _MOST_BINS] = x.histogram
        return dataclasses.replace(x, histogram=counts, bins=bins)
