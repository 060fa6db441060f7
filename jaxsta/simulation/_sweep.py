"""Many perturbed runs of one protocol."""

import functools
import math
import os
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jaxtyping import Array, Bool, Float

from .._arguments import as_count, check_memory, float_type
from .._report import AbstractReport, Rows, progress_bar
from ..compiler._backend import Backend, is_traced, on_cpu
from ..protocols._base import AbstractProtocol, check_protocol
from ._accuracy import Outcome, as_tolerance, solve_traced
from ._checkpoint import Checkpoint
from ._engine import Engine, default_chunk, local_devices
from ._ensemble import Ensemble
from ._members import Members, fit
from ._mesh import Mesh, segments
from ._statistics import SweepSummary, merge, summarise

# Members between checkpoints, and the most that a summary-only sweep holds at once.
_BLOCK = 2**16


class SweepResult(AbstractReport):
    """The end of each member's run.

    `energy_error` is |E - E_target| / |E_target|, both with the member's true
    parameters; NaN where E_target is 0. `state_error` is the norm of (q - target, v).
    `ok` is False for a member that diverged or missed the tolerance.
    """

    final_position: Float[Array, "members coordinates"]
    final_velocity: Float[Array, "members coordinates"]
    energy_error: Float[Array, " members"]
    state_error: Float[Array, " members"]
    ok: Bool[Array, " members"]
    protocol: AbstractProtocol
    ensemble: Ensemble | None

    @property
    def mean_energy_error(self) -> Float[Array, ""]:
        """The mean over all members; NaN, as is its gradient, if one failed."""
        return _strict_mean(self.energy_error, self.ok)

    def summary(self) -> SweepSummary:
        return summarise(self.energy_error, self.state_error, self.ok)

    def _rows(self) -> Rows | None:
        return self.summary()._rows() if self.ok.ndim == 1 else None


@jax.jit
def _strict_mean(values: Array, ok: Array) -> Array:
    return jnp.mean(
        values * jnp.where(ok & jnp.isfinite(values), 1.0, jnp.nan), axis=-1
    )


class Ends(NamedTuple):
    """The arrays of a `SweepResult`."""

    final_position: Any
    final_velocity: Any
    energy_error: Any
    state_error: Any
    ok: Any


def ends_of(outcome: Outcome, tol: Any) -> Ends:
    errors = outcome.energy_error, outcome.state_error
    return Ends(
        outcome.final[:, 0], outcome.final[:, 1], *errors, outcome.estimate <= tol
    )


def sweep_traced(
    protocol: AbstractProtocol,
    members: Members,
    mesh: Mesh,
    tol: Any,
    steps: int | None,
    numbers: np.ndarray,
    chunk_size: int | None = None,
) -> Ends:
    backend, size = Backend(on_cpu()), len(numbers)

    def solve(own: tuple) -> Outcome:
        member = members._replace(number=own[0], rows=own[1])
        return solve_traced(protocol, member, mesh, tol, steps, backend)

    # Equal chunks, padded, so that the stepping code is compiled once.
    chunks = math.ceil(size / (chunk_size or (2048 if backend.cpu else size)))
    numbers = np.pad(numbers, (0, -size % chunks), "edge")
    own = members.take(numbers.reshape(chunks, -1))[:2]
    if chunks == 1:
        return ends_of(jax.vmap(solve)(jax.tree.map(lambda x: x[0], own)), tol)
    outcome = lax.map(jax.vmap(solve), own)
    return ends_of(
        jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], outcome), tol
    )


def _own_blocks(
    engine: Engine,
    size: int,
    block_size: int,
    summary_only: bool,
    store: Checkpoint | None,
    progress: bool,
) -> Iterator[Any]:
    """The results of this process's blocks; the processes take them in turn."""
    blocks = range(
        jax.process_index(), math.ceil(size / block_size), jax.process_count()
    )
    span = lambda block: (block * block_size, min((block + 1) * block_size, size))
    total = sum(stop - start for start, stop in map(span, blocks))
    like = _no_summary() if summary_only else Ends(*range(5))
    with progress_bar(total, "sweep", "run", progress) as bar:
        for block in blocks:
            start, stop = span(block)
            result = store.load(block, like) if store else None
            if result is not None:
                bar.update(stop - start)
            else:
                result = ends_of(
                    engine.solve(np.arange(start, stop), bar.update), engine.tol
                )
                if summary_only:
                    result = summarise(*result[2:], start)
                if store:
                    store.save(block, result)
            yield result


def _no_summary() -> SweepSummary:
    return summarise(np.zeros(0), np.zeros(0), np.zeros(0, bool))


def _from_all_processes(tree: Any) -> Any:
    """Stack each process's arrays on a new first axis, keeping all their bits."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, multihost_utils.process_allgather(tree))


def _gather_summary(parts: Iterator[SweepSummary]) -> SweepSummary:
    summary = functools.reduce(merge, parts, _no_summary())
    if jax.process_count() == 1:
        return summary
    stacked = _from_all_processes(summary)
    pick = lambda i: jax.tree.map(lambda x: np.asarray(x[i]), stacked)
    return functools.reduce(merge, map(pick, range(jax.process_count())))


def _gather_members(parts: Iterator[Ends], size: int, block_size: int, n: int) -> Ends:
    processes = jax.process_count()
    rounds = math.ceil(size / (block_size * processes))
    length = size if processes == 1 else rounds * block_size
    floats = (
        np.zeros((length, *shape), float_type()) for shape in [(n,), (n,), (), ()]
    )
    own = Ends(*floats, ok=np.zeros(length, bool))
    for i, part in enumerate(parts):
        for whole, rows in zip(own, part):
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
) -> SweepResult | SweepSummary:
    """Run a protocol for every member of an ensemble, on all devices and processes.

    Args:
        tol: the estimated absolute error of the final (q, v), in the maximum norm. By
            default 1e-6 in float64 and 1e-3 in float32.
        chunk_size: members for each call on a device. It changes only the rounding.
        steps: the least number of steps across the move. It is found from `tol`, except
            under a JAX transformation, where a default stands in; raise it there if
            members come back not `ok`.
        summary_only: return a `SweepSummary`, in memory that does not grow with size.
        checkpoint: a folder that keeps finished work; the same call resumes from it.
        progress: show a bar once the work proves long.

    Works under `jit`, `vmap`, and forward and reverse differentiation, where it skips
    `checkpoint` and `progress` and runs on one device.
    """
    check_protocol(protocol)
    steps = None if steps is None else as_count("steps", steps)
    chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
    members, holds = fit(protocol, ensemble, steps)
    tolerance, mesh = as_tolerance(tol, protocol), segments(protocol, holds)
    size, n = ensemble.size, protocol.transfer.num_coordinates
    if not summary_only:
        needed = 2.0 * size * (2 * n + 3) * float_type().itemsize
        check_memory(
            f"The results of {size:.3g} members", needed, "Use summary_only=True."
        )

    if is_traced(protocol, ensemble, tolerance):
        if summary_only:
            raise ValueError("`summary_only` does not work under jit, vmap or grad.")
        ends = sweep_traced(
            protocol, members, mesh, tolerance, steps, np.arange(size), chunk_size
        )
        return SweepResult(*ends, protocol, ensemble)

    devices = local_devices()
    if chunk_size is None:
        chunk_size = default_chunk(protocol, members, size, devices[0])
    else:
        chunk_size = min(chunk_size, size)
    engine = Engine(
        protocol,
        members,
        mesh,
        tolerance,
        chunk_size=chunk_size,
        devices=devices,
        steps=steps,
    )
    block_size = max(_BLOCK, 16 * chunk_size * len(devices))
    block_size = min(block_size, math.ceil(size / jax.process_count()))
    store = None
    if checkpoint is not None:
        problem = (protocol, members, holds, size, tolerance, steps, bool(summary_only))
        probe = engine.solve(np.linspace(0, size - 1, 16).astype(int)).final
        store = Checkpoint(checkpoint, problem, probe, block_size)
        block_size = store.block_size
    parts = _own_blocks(engine, size, block_size, summary_only, store, progress)
    if summary_only:
        return _gather_summary(parts)
    ends = _gather_members(parts, size, block_size, n)
    return SweepResult(*jax.device_put(ends), protocol=protocol, ensemble=ensemble)
