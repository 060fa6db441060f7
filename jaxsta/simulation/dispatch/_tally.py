"""Summarise members on the device that solved them, so that the host never sees them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arguments import outside_mesh
from ..results import (
    KINDS,
    MOST_BINS,
    Part,
    SweepSummary,
    bin_of,
    merge,
    merged,
    summarise,
)
from ._accuracy import Outcome
from ._chunk_layout import ChunkLayout
from ._chunks import across
from ._engine import Engine


class _Tally(NamedTuple):
    """Of one device's members, leaving out the doubtful ones."""

    # For each kind of error: the first five fields of `Part`, and the lowest and highest bin.
    figures: Float[Array, "devices kinds 7"]
    histograms: Int[Array, "devices kinds bins"]
    # The numbers of members that failed, that are doubtful, and that are trapped.
    counts: Int[Array, "devices 3"]
    doubtful: Bool[Array, "devices capacity"]


def _figures(values: Array, counted: Array) -> tuple[Array, Array]:
    counted &= jnp.isfinite(values)
    values, count = jnp.where(counted, values, 0), counted.sum()
    mean = values.sum() / jnp.maximum(count, 1)
    spread = jnp.sum(jnp.where(counted, values - mean, 0) ** 2)
    worst = jnp.where(counted, values, -jnp.inf).argmax()
    bins = bin_of(values).astype(jnp.int32) + MOST_BINS
    histogram = jnp.zeros(2 * MOST_BINS, jnp.int32).at[bins].add(counted)
    ends = (
        bins.min(initial=2 * MOST_BINS, where=counted),
        bins.max(initial=0, where=counted),
    )
    return jnp.array([count, mean, spread, values[worst], worst, *ends]), histogram


@functools.partial(jax.jit, static_argnums=2)
def tally(outcome: Outcome, counts: Int[Array, " devices"], devices: tuple) -> _Tally:
    def on_a_device(own: tuple[Outcome, Array]) -> _Tally:
        ends, in_use = own[0], jnp.arange(len(own[0].ok)) < own[1][0]
        doubtful, settled = in_use & ends.doubtful, in_use & ~ends.doubtful
        errors = jnp.stack([getattr(ends, name) for name in KINDS])
        found = jax.vmap(_figures, (0, None))(errors.astype(float), settled & ends.ok)
        trapped = settled & ends.ok & (False if ends.trapped is None else ends.trapped)
        sums = jnp.stack([(settled & ~ends.ok).sum(), doubtful.sum(), trapped.sum()])
        return jax.tree.map(lambda x: x[None], _Tally(*found, sums, doubtful))

    return across(on_a_device, devices)((outcome, counts))


@jax.jit
def _gather(outcome: Outcome, rows: Array) -> Outcome:
    return jax.tree.map(lambda x: x[rows], outcome)


def _rows_of(outcome: Outcome, rows: np.ndarray, on_cpu: bool) -> Outcome:
    if not on_cpu:  # Fetch only those, by one of few programs.
        outcome = _gather(
            outcome, np.resize(rows, 16 ** -(-len(rows).bit_length() // 4))
        )
        rows = np.arange(len(rows))
    return jax.tree.map(lambda x: np.asarray(x)[rows], outcome)


def summary_of(engine: Engine, numbers: range, report: Callable) -> SweepSummary:
    """Only the members that must be solved again come to the host."""

    def read(layout: ChunkLayout, parts: list[range], outcome: Outcome) -> tuple:
        counts = np.array(list(map(len, parts)), np.int32)
        with jax.enable_x64(True), outside_mesh():  # Sums and squares need the range.
            found = tally(outcome, counts, layout.devices if len(parts) > 1 else ())
        figures, histograms, (failed, doubtful, trapped) = (
            np.asarray(found.figures).tolist(),
            np.asarray(found.histograms),
            np.asarray(found.counts).sum(axis=0),
        )
        firsts = [numbers.start + part.start for part in parts]
        kinds = [
            [_part(*x, first=first) for x in zip(*own)]
            for *own, first in zip(figures, histograms, firsts)
        ]
        again = None
        if doubtful:
            rows = np.flatnonzero(found.doubtful)
            device, row = np.divmod(rows, layout.capacity)
            on_cpu = layout.devices[0].platform == "cpu"
            with outside_mesh():
                again = np.array(firsts)[device] + row, _rows_of(outcome, rows, on_cpu)
        report(int(counts.sum()))
        return kinds, failed, trapped, again

    chunks = engine.each_chunk(engine.first_pass(numbers), read)
    kinds, failed, trapped, again = zip(*chunks)
    statistics: Any = [*map(merged, zip(*(x for chunk in kinds for x in chunk)))]
    if engine.protocol.transfer.system._has("trapped"):
        statistics.append(np.asarray(sum(trapped)))
    summary = SweepSummary(
        np.asarray(len(numbers)), np.asarray(sum(failed)), *statistics
    )
    if not (again := [x for x in again if x]):
        return summary
    which, outcome = jax.tree.map(lambda *xs: np.concatenate(xs), *again)
    engine.improve(which, outcome, lambda: report(0))
    both = merge(summary, summarise(outcome, which))
    return dataclasses.replace(both, size=summary.size)


def _part(figures: list[float], histogram: np.ndarray, first: int) -> Part:
    count, mean, spread, worst, row, low, high = figures
    # Values of both signs have nearly all the bins between them, and those are empty.
    bins = int(low) + np.flatnonzero(histogram[int(low) : int(high) + 1] != 0)
    member, counts = first + int(row), histogram[bins]
    return Part(int(count), mean, spread, worst, member, counts, bins - MOST_BINS)
