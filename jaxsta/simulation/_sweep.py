"""This module simulates many perturbed runs of one protocol."""

import dataclasses
import functools
import math
import os
from collections.abc import Iterator
from typing import Any, Literal, overload

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._arguments import as_count, as_steps, float_type, outside_mesh
from .._memory import check_memory
from .._progress import counting, shows_progress
from ..compiler._backend import count_cores, on_cpu
from ..mechanics._transfer import Transfer
from ..protocols._base import AbstractProtocol
from ..protocols._checks import check_protocol
from ..protocols._settling import settled
from ._checkpoint import Checkpoint, SweepData
from .dispatch import (
    CPU_CHUNK,
    CPU_SUMMARY_CHUNK,
    GPU_CHUNK,
    Engine,
    local_devices,
    summary_of,
)
from .ensembles import Ensemble, bind_ensemble
from .results import (
    REDUCERS,
    Ends,
    SweepResult,
    SweepSummary,
    completed,
    merge,
    summarise,
)

# Members between a CPU's checkpoints: this many, or this many for each core.
_CHECKPOINT, _CHECKPOINT_EACH = 2**16, 2**15
# A block has this many full chunks for each core or GPU, so that none waits for long.
_CHUNKS_IN_A_BLOCK = 8


def _block_size(size: int, is_kept: bool) -> int:
    """Return the members that are finished together, and the most that a summary holds at once."""
    processes, cores = jax.process_count(), count_cores()
    most = CPU_SUMMARY_CHUNK * cores if on_cpu() else GPU_CHUNK * len(local_devices())
    most *= _CHUNKS_IN_A_BLOCK
    if is_kept and on_cpu():
        most = max(_CHECKPOINT, _CHECKPOINT_EACH * cores)
        return min(most, math.ceil(size / processes))
    return math.ceil(size / (processes * math.ceil(size / (processes * most))))


def _own_blocks(
    engine: Engine,
    size: int,
    block_size: int,
    summary_only: bool,
    store: Checkpoint | None,
) -> Iterator[Any]:
    """Return the results of this process's blocks; the processes take them in turn."""
    blocks = range(
        jax.process_index(), math.ceil(size / block_size), jax.process_count()
    )
    span = lambda block: (block * block_size, min((block + 1) * block_size, size))
    total = sum(stop - start for start, stop in map(span, blocks))
    with counting(total, "run") as bar:
        for block in blocks:
            numbers = range(*span(block))
            result = store.load(block, numbers) if store else None
            if result is None:
                if summary_only:
                    result = summary_of(engine, numbers, bar.update)
                else:
                    result = engine.solve(numbers, bar.update).ends()
                if store:
                    store.save(block, result)
            else:
                bar.update(len(numbers))

            yield result


def _from_all_processes(tree: Any) -> Any:
    """Stack each process's arrays on a new first axis, keeping all their bits."""
    with jax.enable_x64(True), outside_mesh():
        return jax.tree.map(np.asarray, multihost_utils.process_allgather(tree))


def _gather_summary(parts: Iterator[SweepSummary], transfer: Transfer) -> SweepSummary:
    blank = summarise(Ends.blank(0, transfer))
    summary = functools.reduce(merge, parts, blank)
    if jax.process_count() == 1:
        return summary
    # The blocks of an old checkpoint may lack some outputs.
    has = _from_all_processes(
        {x: np.array(x in summary._outputs) for x in blank._outputs}
    )
    outputs = {
        name: REDUCERS[name].of_fixed_size(x)
        for name, x in summary._outputs.items()
        if has[name].all()
    }
    stacked = _from_all_processes(dataclasses.replace(summary, _outputs=outputs))
    pick = lambda i: jax.tree.map(lambda x: np.asarray(x[i]), stacked)
    return merge(*map(pick, range(jax.process_count())))


def _gather_members(
    parts: Iterator[Ends], size: int, block_size: int, transfer: Transfer
) -> Ends:
    processes = jax.process_count()
    if processes == 1 and size <= block_size:
        (only,) = parts
        return only
    rounds = math.ceil(size / (block_size * processes))
    length = size if processes == 1 else rounds * block_size
    own = Ends.blank(length, transfer)
    for i, part in enumerate(parts):
        for whole, rows in zip(*map(jax.tree.leaves, (own, part))):
            whole[i * block_size : i * block_size + len(rows)] = rows
    if processes == 1:
        return own

    def interleave(x: np.ndarray) -> np.ndarray:
        blocks = x.reshape(processes, rounds, block_size, *x.shape[2:])
        return blocks.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:size]

    return jax.tree.map(interleave, _from_all_processes(own))


@overload
def sweep(
    protocol: AbstractProtocol,
    ensemble: Ensemble,
    *,
    summary_only: Literal[False] = False,
    **options: Any,
) -> SweepResult: ...
@overload
def sweep(
    protocol: AbstractProtocol,
    ensemble: Ensemble,
    *,
    summary_only: Literal[True],
    **options: Any,
) -> SweepSummary: ...
@shows_progress
def sweep(  # pyright: ignore[reportInconsistentOverload]
    protocol: AbstractProtocol,
    ensemble: Ensemble,
    *,
    tol: float | None = None,
    chunk_size: int | None = None,
    steps: int | None = None,
    summary_only: bool = False,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    settle: Any = 0.0,
) -> SweepResult | SweepSummary:
    """Run a protocol for every member of an ensemble, on all devices and processes.

    Args:
        tol: the estimated absolute error of the final (q, v), in the maximum norm. By
            default 1e-6 of each component's scale (1e-3 in float32), and at most that number.
        chunk_size: the most members for each call on a device. It changes only the rounding.
        steps: the least number of steps across the move. It is found from `tol`, except
            under a JAX transformation, where a default stands in; raise it there if
            members come back not `ok`.
        summary_only: return a `SweepSummary`, in memory that does not grow with size.
        checkpoint: a folder that keeps finished work; the same call resumes from it.
        progress: show what it is doing once the work proves long, in a terminal or a notebook.
        settle: run on for this long after the move, with feedback and noise still acting, and
            take the errors then. Samples that run evenly to the end of the move go on at
            their spacing, and others stop.

    Works under `jit`, `vmap`, and forward and reverse differentiation, where it skips
    `checkpoint` and `progress` and runs on one device.
    """
    check_protocol(protocol)
    steps = as_steps(steps)
    chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
    run = settled(protocol, settle, steps)
    members, holds = bind_ensemble(run, ensemble, steps)
    size, n = ensemble.size, protocol.transfer.num_coordinates
    if not summary_only:
        needed = 2.0 * size * (2 * n + 5) * float_type().itemsize
        check_memory(
            f"The results of {size:.3g} members", needed, "Use summary_only=True."
        )

    # The blocks between checkpoints are too small for a summary's large chunks.
    cpu_chunk = CPU_SUMMARY_CHUNK if summary_only and checkpoint is None else CPU_CHUNK
    options = {"tol": tol, "steps": steps, "chunk_size": chunk_size}
    engine = Engine(run, members, holds, cpu_chunk=cpu_chunk, **options)
    if engine.traced:
        if summary_only:
            raise ValueError("`summary_only` does not work under jit, vmap or grad.")
        ends = engine.solve(range(size)).ends()
        return ends.result(protocol, ensemble, engine.noise_hold)

    block_size, store = _block_size(size, checkpoint is not None), None
    if checkpoint is not None:
        request = SweepData(run, members, holds, size, tol, steps, bool(summary_only))
        store = Checkpoint(checkpoint, request, engine, block_size)
        block_size = store.block_size
    parts = _own_blocks(engine, size, block_size, summary_only, store)
    if summary_only:
        return completed(
            _gather_summary(parts, run.transfer), protocol, engine.noise_hold
        )
    ends = _gather_members(parts, size, block_size, run.transfer)
    return ends.result(protocol, ensemble, engine.noise_hold)
