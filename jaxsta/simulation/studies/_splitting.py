"""Reach a rare event through a series of commoner ones, by sequential Monte Carlo.

This is the subset simulation of Au and Beck, with Crank-Nicolson moves in the space of normal
numbers. Where those are few, the levels rise at an inflated deviation, which is then annealed to
1. So a way to fail is found by its distance, even if the response gives no warning of it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Each of a population's chains has so many states, all of which are kept.
POPULATION, _CHAIN = 2000, 10
# The fraction that passes a level, and that stays effective when the deviation falls.
_PASSING, _EFFECTIVE = 0.15, 0.5
_ACCEPTED = 0.4
# The inflation's logarithm is this over the root of the dimension, between these bounds.
_INFLATION, _LEAST_INFLATION, _MOST_INFLATION = 1.5, 1.1, 3.0
# A search gives up once its event is rarer than this, and so many more levels are foreseen.
_RARE, _HOPELESS = 1e-9, 100
_TINY = 1e-300

# Of rows of normal numbers. A member that fails scores infinity.
Score = Callable[
    [Float[np.ndarray, "members dimensions"]], Float[np.ndarray, " members"]
]


class Rung(NamedTuple):
    """This is the normal distribution of this deviation, given a score above the level."""

    deviation: float
    level: float
    # Of a move in each dimension, as a fraction of the deviation.
    steps: Float[np.ndarray, " dimensions"] | None = None


class Population(NamedTuple):
    points: Float[np.ndarray, "replicates members dimensions"]
    scores: Float[np.ndarray, "replicates members"]

    def weights(self, own: Rung, following: Rung) -> np.ndarray:
        """Return the ratio of the two densities, with neither divided by its event's chance."""
        old, new = own.deviation, following.deviation
        passes = self.scores > following.level
        if old == new:
            return passes.astype(float)
        squares = np.einsum("rmd,rmd->rm", self.points, self.points, dtype=float)
        exponent = self.points.shape[-1] * math.log(old / new)
        return passes * np.exp(exponent - squares * (new**-2 - old**-2) / 2)


class Splitting:
    def __init__(self, score: Score, dimensions: int, generator: np.random.Generator):
        self._score, self._dimensions, self._generator = score, dimensions, generator

    def _scored(self, points: np.ndarray) -> Population:
        flat = points.reshape(math.prod(points.shape[:2]), self._dimensions)
        return Population(points, self._score(flat).reshape(points.shape[:2]))

    def _normals(self, *shape: int) -> np.ndarray:
        return self._generator.standard_normal((*shape, self._dimensions), np.float32)

    def drawn(
        self, deviation: float, replicates: int, size: int = POPULATION
    ) -> Population:
        return self._scored(deviation * self._normals(replicates, size))

    def _seeds(self, population: Population, weights: np.ndarray) -> Population:
        """Resample systematically. A replicate that has died out goes on with any members."""
        count, rows = weights.shape[1] // _CHAIN, np.arange(len(weights))[:, None]
        totals = np.cumsum(weights + ~weights.any(axis=1, keepdims=True), axis=1)
        marks = (self._generator.random((len(rows), 1)) + np.arange(count)) / count
        chosen = [x.searchsorted(x[-1] * y, "right") for x, y in zip(totals, marks)]
        return Population._make(x[rows, np.array(chosen)] for x in population)

    def _moved(
        self, at: Population, rung: Rung, steps: np.ndarray
    ) -> tuple[Population, float]:
        """Make one move of each chain, and give the fraction that is accepted."""
        steps = np.minimum(steps, 1).astype(np.float32)
        fresh = rung.deviation * steps * self._normals(*at.scores.shape)
        tried = self._scored(np.sqrt(1 - steps**2) * at.points + fresh)
        stays = ~(tried.scores > rung.level)
        tried.points[stays], tried.scores[stays] = at.points[stays], at.scores[stays]
        return tried, 1 - stays.mean()

    def _climbed(
        self, population: Population, weights: np.ndarray, rung: Rung
    ) -> tuple[Population, Rung]:
        """Grow a population of this rung. If it has no `steps` yet, they are tuned."""
        chain = [self._seeds(population, weights)]
        steps, is_tuned = rung.steps, rung.steps is None
        if steps is None:
            steps = 0.6 * np.maximum(
                chain[0].points[0].std(axis=0) / rung.deviation, 1e-6
            )
        while len(chain) < _CHAIN:
            moved, accepted = self._moved(chain[-1], rung, steps)
            chain.append(moved)
            steps = steps * math.exp((accepted - _ACCEPTED) * is_tuned)
        whole = Population._make(np.concatenate(x, axis=1) for x in zip(*chain))
        return whole, rung._replace(steps=steps)

    def _cooler(self, population: Population, rung: Rung) -> float:
        """Return the least deviation at which enough of the population stays effective."""

        def is_enough(deviation: float) -> bool:
            weights = population.weights(rung, rung._replace(deviation=deviation))
            weights = weights / max(weights.max(), _TINY)
            return weights.sum() ** 2 > _EFFECTIVE * weights.size * np.sum(weights**2)

        tried = np.geomspace(1, rung.deviation, 64)[:-1].tolist()
        return next(filter(is_enough, tried), tried[-1])

    def inflation(self) -> float:
        found = min(math.exp(_INFLATION / math.sqrt(self._dimensions)), _MOST_INFLATION)
        return found if found > _LEAST_INFLATION else 1.0

    def ladder(self, deviation: float, above: float) -> tuple[list[Rung], float]:
        """Find rungs up to the event, by a pilot run; or as far as that gets.

        It also gives the last rung's chance.
        """
        rungs, chance = [Rung(deviation, -math.inf)], 1.0
        population = self.drawn(deviation, 1, 2 * POPULATION)
        while (last := rungs[-1])[:2] != (1, above):
            if last.level < above:
                level = np.quantile(population.scores, 1 - _PASSING, method="lower")
                rung = Rung(last.deviation, min(float(level), above))
                foreseen = (above - rung.level) / (rung.level - last.level or _TINY)
                if chance < _RARE and foreseen > _HOPELESS:
                    break
            else:
                rung = Rung(self._cooler(population, last), above)
            weights = population.weights(last, rung)
            if not chance * weights.mean() > _TINY:
                break
            chance *= weights.mean()
            if rung[:2] != (1, above):
                population, rung = self._climbed(population, weights, rung)
            rungs.append(rung)
        return rungs, chance

    def estimates(
        self, rungs: list[Rung], replicates: int
    ) -> Float[np.ndarray, " replicates"]:
        """Climb fixed rungs, for estimates that are independent and have no bias."""
        population, found = (
            self.drawn(rungs[0].deviation, replicates),
            np.ones(replicates),
        )
        for own, following in zip(rungs, rungs[1:]):
            weights = population.weights(own, following)
            found *= weights.mean(axis=1)
            if following.steps is not None:
                population = self._climbed(population, weights, following)[0]
        return found
