"""A sample of a sweep's members decides whether the others need their second solve."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .._arguments import as_scalar, has_tracer
from .._progress import counting
from ._processes import from_all_processes
from .dispatch import Engine

_GOLDEN = (math.sqrt(5) - 1) / 2
# Of the sample, at once.
_MOST_AT_ONCE = 2**20


def as_fraction(verify: Any) -> float:
    if has_tracer(verify):
        raise TypeError(
            "`verify` must be a plain number. Close over it, or make it static."
        )
    as_scalar("verify", verify)
    if not 0 <= (fraction := float(verify)) <= 1:
        raise ValueError(
            f"`verify` must be a fraction from 0 to 1, but got {fraction:g}. For 2 %, give 0.02."
        )
    return fraction


def sampled(size: int, count: int, strata: range) -> Int[np.ndarray, " strata"]:
    """Pick a member from each of these strata, of `count` equal ones.

    The first and the last member are picked, as a grid has its extremes there. An even stride
    would keep to a few of its columns.
    """
    i = np.arange(strata.start, strata.stop, dtype=np.uint64)
    first, stop = (x * np.uint64(size) // np.uint64(count) for x in (i, i + 1))
    within = ((stop - first) * (i * _GOLDEN % 1)).astype(np.uint64)
    return np.where(stop == size, stop - 1, first + within).astype(np.int64)


def verified_fraction(engine: Engine, size: int, verify: float) -> float:
    """Verify a sample, and give its fraction of the members; 1 if all of them must be verified."""
    count = math.ceil(verify * size * (1 - 1e-12))
    if count >= size or engine.traced:
        return 1.0
    processes, rank = jax.process_count(), jax.process_index()
    own = range(count * rank // processes, count * (rank + 1) // processes)
    parts = math.ceil(len(own) / _MOST_AT_ONCE)
    length = math.ceil(len(own) / max(parts, 1))
    with counting(len(own), "run") as bar:
        samples = (
            sampled(size, count, own[i * length :][:length]) for i in range(parts)
        )
        missed = any(engine.any_misses(x, bar.update) for x in samples)
    if processes > 1:
        missed = from_all_processes(np.array(missed)).any()
    return 1.0 if missed else count / size
