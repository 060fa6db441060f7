"""Summarise members on the device that solved them, so that the host never sees them."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._arguments import outside_mesh
from ..results import Reducer, SweepSummary, counted_in, merge, reducer_of, summarise
from ._accuracy import Outcome
from ._chunk_layout import ChunkLayout
from ._chunks import across
from ._collect import fetched, improved
from ._engine import Engine


class _Tally(NamedTuple):
    """This sums up each device's members, leaving out the doubtful ones."""

    # A tally for each of the `_groups`, with a row for each device and output.
    groups: list[PyTree]
    # The numbers of members that are settled, that failed, and that are doubtful.
    counts: Int[Array, "devices 3"]
    doubtful: Bool[Array, "devices capacity"]


def _groups(
    outputs: dict[str, Array], replicates: int
) -> list[tuple[Reducer, list[str]]]:
    """Group the outputs that are reduced alike, so that they share kernels and transfers."""
    groups = {}
    for name, x in sorted(outputs.items()):
        kind = reducer_of(name, replicates), x.shape, counted_in(name, False, True)
        groups.setdefault(kind, []).append(name)
    return [(kind[0], names) for kind, names in groups.items()]


@functools.partial(jax.jit, static_argnums=(2, 3))
def tally(
    outcome: Outcome, counts: Int[Array, " devices"], replicates: int, devices: tuple
) -> _Tally:
    def on_a_device(own: tuple[Outcome, Array]) -> _Tally:
        ends, in_use = own[0].ends(), jnp.arange(len(own[0].ok)) < own[1][0]
        doubtful, settled = in_use & own[0].doubtful, in_use & ~own[0].doubtful
        groups = [
            jax.vmap(reducer.tally, (0, None))(
                jnp.stack([ends.outputs[x] for x in names]),
                counted_in(names[0], ends.ok, settled),
            )
            for reducer, names in _groups(ends.outputs, replicates)
        ]
        sums = jnp.stack([settled.sum(), (settled & ~ends.ok).sum(), doubtful.sum()])
        return jax.tree.map(lambda x: x[None], _Tally(groups, sums, doubtful))

    return across(on_a_device, devices)((outcome, counts))


def summary_of(
    engine: Engine, numbers: range, report: Callable, verified: bool
) -> SweepSummary:
    """Summarise these members. Only the members that must be solved again come to the host."""
    replicates = engine.members.replicates

    def read(layout: ChunkLayout, parts: list[range], outcome: Outcome) -> tuple:
        counts = np.array(list(map(len, parts)), np.int32)
        with jax.enable_x64(True), outside_mesh():  # Sums and squares need the range.
            found = tally(
                outcome, counts, replicates, layout.devices if len(parts) > 1 else ()
            )
        groups, sums = jax.tree.map(np.asarray, (found.groups, found.counts))
        firsts, summaries = [numbers.start + part.start for part in parts], []
        for device, first in enumerate(firsts):
            outputs = {}
            for (reducer, names), group in zip(
                _groups(outcome.outputs, replicates), groups
            ):
                for i, name in enumerate(names):
                    own = jax.tree.map(operator.itemgetter((device, i)), group)
                    outputs[name] = reducer.from_tally(own, first)
            summaries.append(SweepSummary(sums[device, 0], sums[device, 1], outputs))
        again = None
        if sums[:, 2].any():
            again = fetched(outcome, np.flatnonzero(found.doubtful), layout, firsts)
        report(int(counts.sum()))
        return summaries, again

    summaries, again = zip(
        *engine.each_chunk(engine.first_pass(numbers, verified), read)
    )
    summaries = [x for chunk in summaries for x in chunk]
    if again := [x for x in again if x]:
        which, ends = improved(engine, again, report)
        summaries.append(summarise(ends, replicates, which))
    return merge(*summaries)
