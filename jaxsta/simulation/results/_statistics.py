"""The statistics of an output take fixed memory, and merge in any grouping."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._report import AbstractReport, Rows, numbers
from ...formats import stored_as
from ._moments import pooled

# Quantiles come from a histogram with bins 1 % wide, so they are right to 0.5 %. Bin
# `_ANCHOR_BIN` starts at `_ANCHOR`, which makes every float's bin positive. A negative
# value has minus the bin of its size, and 0 has bin 0.
_BIN_RATIO, _ANCHOR, _ANCHOR_BIN = 1.01, 1e-20, 2**17
_MOST_BINS = 2 * _ANCHOR_BIN
_OF_NOBODY = 0, np.nan, 0.0, np.nan, -1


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
    """These describe an error or an observable, over the members that succeeded and for which it
    is defined. For an observable that is an array, each figure has its shape.

    Attributes:
        count: the number of those members.
        mean: the error's mean.
        rms: its root mean square.
        worst: its largest value.
        worst_member: that member's number, for `simulate`.
    """

    count: Int[np.ndarray, "*shape"]
    mean: Float[np.ndarray, "*shape"]
    squared_deviations: Float[np.ndarray, "*shape"]
    worst: Float[np.ndarray, "*shape"]
    worst_member: Int[np.ndarray, "*shape"]
    # How many members are in each of the sorted `bins`. An array's rows end in empty bins.
    histogram: Int[np.ndarray, "*shape bins"]
    bins: Int[np.ndarray, "*shape bins"]
    # For Sobol members: the count of each independent replicate, and the sum of its values.
    _replicates: Float[np.ndarray, "*shape 2 replicates"] | None = None

    def _entries(self) -> list["Statistics"]:
        every = np.ndindex(np.shape(self.count))
        return [jax.tree.map(lambda x, i=i: np.asarray(x)[i], self) for i in every]

    @property
    @np.errstate(invalid="ignore", divide="ignore")
    def standard_error(self) -> Any:
        """Return the standard error of the mean, for members drawn at random or by Sobol."""
        count = np.asarray(self.count, float)
        found = np.sqrt(self.squared_deviations / (count - 1) / count)
        if self._replicates is not None:
            means = self._replicates[..., 1, :] / self._replicates[..., 0, :]
            between = means.std(axis=-1, ddof=1) / math.sqrt(means.shape[-1])
            found = np.where(np.isnan(between), found, between)
        return _plain(found)

    @property
    def rms(self) -> Any:
        spread = np.sqrt(self.squared_deviations / np.maximum(self.count, 1))
        return _plain(np.hypot(self.mean, spread))

    def quantile(self, share: Any) -> Any:
        """Return the value that this fraction of the members do not exceed, to 0.5 % of itself."""
        shares = np.asarray(share, float)
        if not np.all((shares >= 0) & (shares <= 1)):
            raise ValueError(f"`share` must lie in [0, 1], but got {share}.")
        if shape := np.shape(self.count):
            each = np.stack([x.quantile(shares) for x in self._entries()], axis=-1)
            return each.reshape(*shares.shape, *shape)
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

    def _rows_for(self, name: str) -> Rows:
        indices = np.ndindex(np.shape(self.count))
        labels = (f"{name}{list(x) if x else ''}" for x in indices)
        return [(k, x._describe(four_digits)) for k, x in zip(labels, self._entries())]

    def _rows(self) -> Rows:
        return [("members", f"{np.max(self.count):,}"), *self._rows_for("error")]


def _plain(x: np.ndarray) -> Any:
    return x if np.ndim(x) else float(x)


def four_digits(value: Any) -> str:
    return numbers(value, 4)


def _histogram(bins: np.ndarray, counts: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the count in each bin that has any, and those bins."""
    first = bins.min() if len(bins) else 0
    totals = np.bincount(bins - first, counts).astype(np.int64)
    used = np.flatnonzero(totals)
    return totals[used], used + first


def _statistics(
    figures: Iterable, bins: np.ndarray, counts: Any = None, replicates: Any = None
) -> Statistics:
    return Statistics(*map(np.asarray, figures), *_histogram(bins, counts), replicates)  # pyright: ignore


def _stacked(entries: list[Statistics], shape: tuple[int, ...]) -> Statistics:
    if not shape:
        return entries[0]
    most = max(len(x.bins) for x in entries)
    pad = lambda x: np.pad(x, (0, most - len(x)))
    entries = [
        dataclasses.replace(x, histogram=pad(x.histogram), bins=pad(x.bins))
        for x in entries
    ]
    stack = lambda *xs: np.reshape(xs, (*shape, *np.shape(xs[0])))
    return jax.tree.map(stack, *entries)


def _columns(values: Any) -> Any:
    return values.reshape(len(values), math.prod(values.shape[1:])).T


class StatisticsReducer(NamedTuple):
    """This reduces real numbers to their `Statistics`, leaving out those that are not finite."""

    # Members take turns among so many; 0 if each is independent of the others.
    replicates: int = 0

    def reduce(
        self, values: np.ndarray, counted: np.ndarray, members: Any
    ) -> Statistics:
        each = [self._reduced(x, counted, members) for x in _columns(values)]
        return _stacked(each, values.shape[1:])

    def _reduced(
        self, values: np.ndarray, counted: np.ndarray, members: Any
    ) -> Statistics:
        counted, replicates = counted & np.isfinite(values), None
        values = (values if counted.all() else values[counted]).astype(np.float64)
        if self.replicates:
            turn = np.asarray(members, int)[counted] % self.replicates
            sums = [np.bincount(turn, x, self.replicates) for x in (None, values)]
            replicates = np.array(sums, float)
        if not len(values):
            return _statistics(_OF_NOBODY, np.zeros(0, int), None, replicates)
        mean, worst = values.mean(), values.argmax()
        member = members[worst if counted.all() else np.flatnonzero(counted)[worst]]
        figures = len(values), mean, np.sum((values - mean) ** 2), values[worst], member
        return _statistics(figures, _bin_of(values), None, replicates)

    def tally(self, values: Array, counted: Array) -> tuple:
        if values.ndim > 1:
            return jax.vmap(self.tally, (1, None))(values, counted)
        values, counted = values.astype(float), counted & jnp.isfinite(values)
        values, count = jnp.where(counted, values, 0), counted.sum()
        mean = values.sum() / jnp.maximum(count, 1)
        spread = jnp.sum(jnp.where(counted, values - mean, 0) ** 2)
        worst = jnp.where(counted, values, -jnp.inf).argmax()
        bins = _bin_of(values).astype(jnp.int32) + _MOST_BINS
        histogram = jnp.zeros(2 * _MOST_BINS, jnp.int32).at[bins].add(counted)
        low = bins.min(initial=2 * _MOST_BINS, where=counted)
        high = bins.max(initial=0, where=counted)
        figures, sums = (
            jnp.array([count, mean, spread, values[worst], worst, low, high]),
            None,
        )
        if turns := self.replicates:
            both = jnp.pad(
                jnp.stack([counted, values]), [(0, 0), (0, -len(values) % turns)]
            )
            sums = both.reshape(2, -1, turns).sum(axis=1)
        return figures, histogram, sums

    def from_tally(self, tally: tuple, first: int) -> Statistics:
        def entry(figures: np.ndarray, histogram: np.ndarray, sums: Any) -> Statistics:
            count, mean, spread, worst, row, low, high = figures
            # Values of both signs have nearly all the bins between them, and those are empty.
            bins = int(low) + np.flatnonzero(histogram[int(low) : int(high) + 1] != 0)
            own = int(count), mean, spread, worst, first + int(row)
            sums = None if sums is None else np.roll(sums, first, axis=1)
            return Statistics(*own, histogram[bins], bins - _MOST_BINS, sums)  # pyright: ignore

        at = lambda i: entry(*jax.tree.map(lambda x: x[i], tally))
        return _stacked(list(map(at, np.ndindex(shape := tally[0].shape[:-1]))), shape)

    def merge(self, parts: Iterable[Statistics]) -> Statistics:
        parts = list(parts)
        if shape := np.shape(parts[0].count):
            entries = zip(*(x._entries() for x in parts))
            return _stacked(list(map(self.merge, entries)), shape)
        sums: Any = [x._replicates for x in parts]
        sums = None if any(x is None for x in sums) else sum(sums)
        if not (parts := [x for x in parts if x.count]):
            return _statistics(_OF_NOBODY, np.zeros(0, int), None, sums)
        each = (
            (int(x.count), float(x.mean), float(x.squared_deviations)) for x in parts
        )
        worst = max(parts, key=lambda x: (float(x.worst), -int(x.worst_member)))
        figures = *pooled(each), worst.worst, worst.worst_member
        bins, counts = map(np.concatenate, zip(*((x.bins, x.histogram) for x in parts)))
        return _statistics(figures, bins, counts, sums)

    def of_fixed_size(self, x: Statistics) -> Statistics:
        if shape := np.shape(x.count):
            return _stacked(list(map(self.of_fixed_size, x._entries())), shape)
        counts = np.bincount(x.bins + _MOST_BINS, x.histogram, 2 * _MOST_BINS)
        bins = np.arange(-_MOST_BINS, _MOST_BINS)
        return dataclasses.replace(x, histogram=counts.astype(np.int64), bins=bins)
