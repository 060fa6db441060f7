"""The mean and the deviation of each entry of an output, with no histogram."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...formats import stored_as


@stored_as("Moments")
class Moments(NamedTuple):
    size: Int[np.ndarray, ""]
    # Both are 0 if there are no members.
    mean: Float[np.ndarray, "*shape"]
    squared_deviations: Float[np.ndarray, "*shape"]

    def mean_and_std(self) -> tuple[np.ndarray, np.ndarray]:
        """Give NaN for no members."""
        std = np.sqrt(self.squared_deviations / max(int(self.size), 1))
        return (self.mean, std) if self.size else (np.nan * std, np.nan * std)


def pooled(parts: Iterable[tuple]) -> Moments:
    """Combine the moments of disjoint sets, by the formulas of Chan, Golub and LeVeque."""
    sizes, means, spreads = map(np.array, zip(*parts))
    weighted, base = lambda x: np.tensordot(sizes, x, 1), means[np.argmax(sizes > 0)]
    mean = base + weighted(means - base) / max(sizes.sum(), 1)
    spread = spreads.sum(axis=0) + weighted((means - mean) ** 2)
    return Moments(np.asarray(sizes.sum()), mean, spread)


class MomentsReducer:
    def reduce(self, values: np.ndarray, counted: np.ndarray, members: Any) -> Moments:
        return self.from_tally(self.tally(values, counted), 0)

    def tally(self, values: Any, counted: Any) -> tuple:
        xp, size = values.__array_namespace__(), counted.sum()
        counted = counted.reshape(-1, *[1] * (values.ndim - 1))
        values = xp.where(counted, values.astype(float), 0)
        mean = values.sum(axis=0) / xp.maximum(size, 1)
        return size, mean, (xp.where(counted, values - mean[None], 0) ** 2).sum(axis=0)

    def from_tally(self, tally: tuple, first: int) -> Moments:
        return Moments._make(map(np.asarray, tally))

    def merge(self, parts: Iterable[Moments]) -> Moments:
        return pooled(parts)

    def of_fixed_size(self, x: Moments) -> Moments:
        return x
