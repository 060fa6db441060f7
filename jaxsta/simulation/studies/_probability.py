"""Find the chance that a run exceeds a bound, however rare that is."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..._arguments import as_positive, as_scalar
from ..._memory import check_memory
from ..._progress import counting, shows_progress
from ..._report import AbstractReport, Rows, numbers
from ...formats import stored_as
from ...protocols._base import AbstractProtocol
from ..ensembles import MAX_MEMBERS, NORMALS_OF, Ensemble
from ._response import Response
from ._splitting import POPULATION, Splitting

# An event that the first so many runs meet so often needs only plain sampling.
_FIRST_RUNS, _COMMON = 4000, 40
_FEWEST_REPLICATES, _BATCH_BYTES, _PLAIN_BATCH = 16, 2**26, 2**20
# A population is in memory about so many times, in single precision.
_COPIES = 6
# The pilot's own estimate of a chance is taken to be right within this factor.
_PILOT_ERROR = 10


@stored_as("Probability")
class Probability(AbstractReport):
    """This is the result of `probability`.

    Attributes:
        value: the chance; 0 if no run came near the bound.
        interval: its 95 % confidence interval. With a `value` of 0, its end is an upper bound.
        runs: how many were spent.
    """

    value: Float[np.ndarray, ""]
    interval: Float[np.ndarray, " 2"]
    runs: Int[np.ndarray, ""]

    def _rows(self) -> Rows:
        low, high = (numbers(x, 3) for x in self.interval)
        found = [
            ("probability", numbers(self.value, 3)),
            ("95 % interval", f"{low} to {high}"),
        ]
        never = [("probability", f"below {high}; no run exceeded the bound")]
        return [*(found if self.value else never), ("runs", f"{self.runs:,}")]


def _affordable(runs: float, precision: float) -> None:
    if runs > MAX_MEMBERS:
        raise ValueError(
            f"`precision` = {precision:g} would take about {runs:.1g} runs, over the limit of "
            f"{MAX_MEMBERS:,}. Raise it."
        )


def _by_counting(count_hits: Any, hits: int, precision: float) -> tuple[float, Any]:
    """Sample plainly, for Clopper and Pearson's interval."""
    from scipy.stats import binomtest

    runs = _FIRST_RUNS
    while (needed := (runs / hits - 1) / precision**2) > runs:
        _affordable(needed, precision)
        more = math.ceil(min(max(needed - runs, runs / 10), _PLAIN_BATCH))
        hits, runs = hits + count_hits(more), runs + more
    return hits / runs, binomtest(hits, runs).proportion_ci()


def _by_splitting(
    splitting: Splitting, above: float, precision: float, batch: int
) -> tuple[float, Any]:
    from scipy.stats import t

    rungs, chance = splitting.ladder(inflation := splitting.inflation(), above)
    if rungs[-1][:2] != (1, above) and inflation > 1:
        rungs, chance = splitting.ladder(1.0, above)
    bound = (
        0.0,
        min(chance * _PILOT_ERROR, 1.0) if len(rungs) > 1 else 3 / (2 * POPULATION),
    )
    if rungs[-1][:2] != (1, above):
        return 0.0, bound
    found, needed = np.zeros(0), _FEWEST_REPLICATES
    while len(found) < needed:
        _affordable(needed * POPULATION * (len(rungs) - 1), precision)
        count = min(
            max(math.ceil(needed) - len(found), 4), max(len(found), _FEWEST_REPLICATES)
        )
        found = np.append(found, splitting.estimates(rungs, min(count, batch)))
        if len(found) >= _FEWEST_REPLICATES and found.any():
            needed = float(np.var(found / found.mean(), ddof=1)) / precision**2
    if not found.any():
        return 0.0, bound
    # The estimates are skewed, and their logarithm far less so.
    width = t.ppf(0.975, len(found) - 1) * precision * math.sqrt(needed / len(found))
    return found.mean(), np.minimum(found.mean() * np.exp([-width, width]), 1)


@shows_progress
def probability(
    protocol: AbstractProtocol,
    ensemble: Ensemble,
    of: Any,
    above: Any,
    *,
    precision: float = 0.1,
    settle: Any = 0.0,
) -> Probability:
    """Find the chance that a run's `of` exceeds `above`. A run that fails counts as exceeding it.

    Args:
        ensemble: its distributions and noises, and its key. Its `size` is not used.
        of: "energy_error", "state_error", "scaled_error" or "excitation"; or an observable that
            gives one number.
        precision: the standard error to reach, as a fraction of the chance.
        settle: as for `sweep`.

    It does not work under a JAX transformation.
    """
    response = Response("probability", protocol, ensemble, of, settle)
    bound, wanted = (
        float(as_scalar("above", above)),
        float(as_positive("precision", precision)),
    )
    counts = response.counts
    edges, dimensions = np.cumsum([*counts.values()])[:-1], sum(counts.values())
    each = 4.0 * _COPIES * POPULATION * max(dimensions, 1)
    fix = "Shorten the run, or lengthen `noise_hold`."
    check_memory(f"Runs with {dimensions:,} random numbers each", 2 * each, fix)

    with counting(0, "run") as bar:

        def run(size: int, rows: dict) -> np.ndarray:
            bar.total += size
            return np.nan_to_num(
                response(size, rows, bar.update), nan=np.inf, posinf=np.inf
            )

        def score(points: np.ndarray) -> np.ndarray:
            parts = zip(counts, np.split(points, edges, axis=1))
            return run(len(points), {NORMALS_OF + name: x for name, x in parts})

        count_hits = lambda size: int(np.sum(run(size, {}) > bound))
        if not dimensions:  # All members are the same.
            value = float(count_hits(1))
            interval = value, value
        elif (hits := count_hits(_FIRST_RUNS)) >= _COMMON:
            value, interval = _by_counting(count_hits, hits, wanted)
        else:
            splitting = Splitting(score, dimensions, response.generator)
            batch = max(int(_COPIES * _BATCH_BYTES // each), 1)
            value, interval = _by_splitting(splitting, bound, wanted, batch)
    return Probability(np.asarray(value), np.array(interval), np.asarray(response.runs))
