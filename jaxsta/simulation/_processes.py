"""This module joins the blocks of a sweep, from all processes."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._arguments import outside_mesh
from .dispatch import Engine
from .results import Ends, SweepSummary, merge, reducer_of, summarise


def from_all_processes(tree: Any) -> Any:
    """Stack each process's arrays on a new first axis, keeping all their bits."""
    with jax.enable_x64(True), outside_mesh():
        return jax.tree.map(np.asarray, multihost_utils.process_allgather(tree))


def gather_summary(parts: Iterator[SweepSummary], engine: Engine) -> SweepSummary:
    nobody = Ends.blank(0, engine.protocol.transfer, engine.wanted)
    blank = summarise(nobody, engine.members.replicates)
    summary = functools.reduce(merge, parts, blank)
    if jax.process_count() == 1:
        return summary
    # The blocks of an old checkpoint may lack some outputs.
    has = from_all_processes(
        {x: np.array(x in summary._outputs) for x in blank._outputs}
    )
    outputs = {
        name: reducer_of(name).of_fixed_size(x)
        for name, x in summary._outputs.items()
        if has[name].all()
    }
    stacked = from_all_processes(dataclasses.replace(summary, _outputs=outputs))
    pick = lambda i: jax.tree.map(lambda x: np.asarray(x[i]), stacked)
    return merge(*map(pick, range(jax.process_count())))


def gather_members(
    parts: Iterator[Ends], size: int, block_size: int, engine: Engine
) -> Ends:
    processes = jax.process_count()
    if processes == 1 and size <= block_size:
        (only,) = parts
        return only
    rounds = math.ceil(size / (block_size * processes))
    length = size if processes == 1 else rounds * block_size
    own = Ends.blank(length, engine.protocol.transfer, engine.wanted)
    for i, part in enumerate(parts):
        for whole, rows in zip(*map(jax.tree.leaves, (own, part))):
            whole[i * block_size : i * block_size + len(rows)] = rows
    if processes == 1:
        return own

    def interleave(x: np.ndarray) -> np.ndarray:
        blocks = x.reshape(processes, rounds, block_size, *x.shape[2:])
        return blocks.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:size]

    return jax.tree.map(interleave, from_all_processes(own))
