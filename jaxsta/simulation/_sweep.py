"""This module simulates many perturbed runs of one protocol."""

import math
import os
from collections.abc import Callable, Iterator
from typing import Any, Literal, overload

import jax

from .._arguments import as_count, as_steps, float_type
from .._memory import check_memory
from .._progress import counting, shows_progress
from ..compiler._backend import count_cores, on_cpu
from ..mechanics._transfer import Transfer
from ..protocols._base import AbstractProtocol, run_end
from ..protocols._checks import check_protocol
from ..protocols._settling import settled
from ._checkpoint import Checkpoint, Solve, SweepData
from ._processes import gather_members, gather_summary
from ._simulate import as_output_times
from ._verification import as_fraction, verified_fraction
from .dispatch import (
    CPU_CHUNK,
    CPU_SUMMARY_CHUNK,
    GPU_CHUNK,
    Engine,
    collected,
    local_devices,
    room_for_results,
    summary_of,
)
from .ensembles import Ensemble, bind_ensemble
from .observables import AbstractObservable, Observables, as_observables, shapes_of
from .results import (
    Ends,
    SweepResult,
    SweepSummary,
    completed,
    warn_if_undefined,
)

# Members in a block of a CPU's checkpoint: this many, or this many for each core.
_CHECKPOINT, _CHECKPOINT_EACH = 2**16, 2**15
# A block has this many full chunks for each core or GPU, so that none waits for long.
_CHUNKS_IN_A_BLOCK = 8


def _block_size(size: int, engine: Engine, is_kept: bool) -> int:
    """Return the members that are finished together, and the most that a summary holds at once."""
    processes, cores = jax.process_count(), count_cores()
    room = _CHUNKS_IN_A_BLOCK * room_for_results(engine.member_bytes())
    if is_kept:
        most = max(_CHECKPOINT, _CHECKPOINT_EACH * cores)
        most = max(most, 0 if on_cpu() else _CHUNKS_IN_A_BLOCK * engine.round_size())
        return min(most, room, math.ceil(size / processes))
    most = CPU_SUMMARY_CHUNK * cores if on_cpu() else GPU_CHUNK * len(local_devices())
    most = min(most * _CHUNKS_IN_A_BLOCK, room)
    return math.ceil(size / (processes * math.ceil(size / (processes * most))))


def _check_results(
    size: int, transfer: Transfer, observables: Observables, times: Any
) -> None:
    shapes = (shapes_of(x, transfer)[1] for x in observables.values())
    states = 1 + (0 if times is None else len(times))
    each = 2 * transfer.num_coordinates * states + 5 + sum(map(math.prod, shapes))
    fix = "Use summary_only=True" + (", or fewer `times`." if states > 1 else ".")
    needed = 2.0 * size * each * float_type().itemsize
    check_memory(f"The results of {size:.3g} members", needed, fix)


def _own_blocks(
    solve: Solve, size: int, block_size: int, store: Checkpoint | None
) -> Iterator[Ends | SweepSummary]:
    """Return the results of this process's blocks; the processes take them in turn."""
    every = range(
        jax.process_index(), math.ceil(size / block_size), jax.process_count()
    )
    members = lambda block: range(size)[block * block_size :][:block_size]
    with counting(sum(len(members(x)) for x in every), "run") as bar:
        for block in every:
            if store is None:
                yield solve(members(block), bar.update)
            else:
                yield store.finished(block, members(block), solve, bar.update)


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
    verify: float = 1.0,
    observe: dict[str, AbstractObservable] | None = None,
    times: Any = None,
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
        verify: the fraction of the members, picked by their numbers, whose error a second solve
            estimates. If one of those misses `tol`, all are verified. The result's `verified`
            says what fraction was.
        observe: observables by name, such as a `Peak`, whose values go to `observed`.
        times: a count, or sorted times, at which to keep each member's `position` and `velocity`,
            or in a summary their means and deviations.

    Works under `jit`, `vmap`, and forward and reverse differentiation, where it skips
    `checkpoint` and `progress`, verifies every member, and runs on one device.
    """
    check_protocol(protocol)
    steps, verify = as_steps(steps), as_fraction(verify)
    chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
    run = settled(protocol, settle, steps)
    members, holds = bind_ensemble(run, ensemble, steps)
    size, observables = ensemble.size, as_observables(observe, protocol.transfer)
    times = None if times is None else as_output_times(times, run_end(run))
    if not summary_only:
        _check_results(size, protocol.transfer, observables, times)

    # The blocks between checkpoints are too small for a summary's large chunks.
    cpu_chunk = CPU_SUMMARY_CHUNK if summary_only and checkpoint is None else CPU_CHUNK
    options = {
        "tol": tol,
        "steps": steps,
        "chunk_size": chunk_size,
        "cpu_chunk": cpu_chunk,
    }
    options |= {"observables": observables, "times": () if times is None else times}
    engine = Engine(run, members, holds, only_states=True, **options)
    if engine.traced:
        if summary_only:
            raise ValueError("`summary_only` does not work under jit, vmap or grad.")
        ends = engine.solve(range(size)).ends()
        return ends.result(protocol, ensemble, engine.noise_hold, times=times)

    verified = verified_fraction(engine, size, verify)

    def solve(numbers: range, report: Callable) -> Ends | SweepSummary:
        reduce = summary_of if summary_only else collected
        return reduce(engine, numbers, report, verified == 1)

    block_size, store = _block_size(size, engine, checkpoint is not None), None
    if checkpoint is not None:
        request = SweepData(run, members, holds, size, tol, steps, bool(summary_only))
        store = Checkpoint(checkpoint, request, engine, block_size, verified, times)
        block_size = store.block_size
    parts: Any = _own_blocks(solve, size, block_size, store)
    if summary_only:
        summary = gather_summary(parts, engine)
        warn_if_undefined(summary._outputs)
        return completed(summary, protocol, engine.noise_hold, verified, times)
    ends = gather_members(parts, size, block_size, engine)
    warn_if_undefined(ends.outputs)
    return ends.result(protocol, ensemble, engine.noise_hold, verified, times)
