"""A checkpoint keeps a sweep's finished blocks, and resumes only the sweep that they are from."""

import importlib.metadata
import math
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arguments import as_positive, float_type, outside_mesh
from .._sources import SOURCE_DIGEST
from ..compiler._cache import quick_jit
from ..compiler._fingerprint import fingerprint
from ..formats import (
    CHECKPOINT_VERSION,
    Decoder,
    Folder,
    Identity,
    digest_in,
    digest_of,
    implied_tolerance,
)
from ..mechanics._equations import applied_force, energy, inverse_dynamics, is_trapped
from ..mechanics._stops import stop_responses
from ..mechanics._transfer import Transfer, end_states
from ..mechanics.model._drive import DRIVE_TIMES
from ..protocols._base import AbstractProtocol
from .dispatch import Engine, Outcome
from .ensembles import Holds, Members
from .integration import Tolerance, default_rtol
from .observables import Observables, exercised
from .results import (
    OBSERVED,
    Ends,
    SweepResult,
    SweepSummary,
    blank_outputs,
    completed,
    final_errors,
    merge,
    with_prefix,
)

# Their final states stand for the problem's code, whose trace differs between JAX's versions.
_PROBE_MEMBERS = 16
# Two solves that each meet a tolerance differ by no more than this many times it.
_BOTH_ERRORS = 2
# A block's most extreme members are its least accurate too, and get more room.
_WITNESS_ERRORS = 10
# An observable's two values differ by no more than this many relative tolerances.
_OF_OBSERVABLES = 20
# In scales of the move, for probing `trapped`.
_DISTANCES = np.geomspace(1e-9, 1e3, 4096)
# Every so many of them probe `gaps`.
_STOP_STRIDE = 128
# A block that would take longer than this is solved in parts, and written after each.
_SECONDS_BETWEEN_WRITES = 5.0

Block: TypeAlias = Ends | SweepSummary
# Of the members' numbers, and a function that is told how many more are done.
Solve: TypeAlias = Callable[[range, Callable], Block]


class SweepData(NamedTuple):
    """These numbers, with the user's code, decide a sweep's result. Their order is in
    the format.
    """

    protocol: AbstractProtocol
    members: Members
    holds: Holds
    size: int
    tol: Any
    steps: int | None
    summary_only: bool

    def digest(self, version: int) -> str:
        tol = implied_tolerance(version, float_type())
        if (tol := tol if self.tol is None else self.tol) is not None:
            tol = float(as_positive("tol", tol))
        x = self.members
        members = x.number, x.rows, x.distributions, x.key, x.sobol or ()
        return digest_in(version, self._replace(tol=tol, members=members))


def _ever_further(transfer: Transfer, tolerance: Tolerance) -> Array:
    """Return states about the target."""
    target = end_states(transfer)[1]
    scale = tolerance.own_scale(0 * target)
    offsets = np.random.default_rng(0).normal(size=(*target.shape, len(_DISTANCES)))
    offsets = np.moveaxis(offsets * _DISTANCES[None, None], -1, 0).astype(scale.dtype)
    return target[None] + jnp.where(scale > 0, scale, 1.0)[None] * offsets


@quick_jit
def _trapped_probes(transfer: Transfer, tolerance: Tolerance) -> Array:
    """Probe `trapped` directly, as no run depends on `trapped`."""
    return jax.vmap(
        lambda x: is_trapped(transfer.system, x[0], x[1], tolerance.holding)
    )(_ever_further(transfer, tolerance))


@quick_jit
def _stop_probes(transfer: Transfer, tolerance: Tolerance) -> Array:
    """Probe `gaps` directly, as none of the probe members need hit a stop."""
    positions = _ever_further(transfer, tolerance)[::_STOP_STRIDE, 0]
    return jnp.nan_to_num(stop_responses(transfer.system, positions)).ravel()


def _behaviour(protocol: AbstractProtocol, observables: Observables) -> tuple:
    """Call each of the user's functions that a sweep's result depends on."""
    transfer, t = protocol.transfer, jnp.zeros(())
    system, q, state = transfer.system, transfer.start, protocol.initial_state()
    u = jnp.reshape(protocol.command(state, t, t), transfer.num_inputs)
    is_bound = system._has("trapped") and is_trapped(system, q, q, u)
    law = protocol.update(state, t, q, q), protocol.switches(state), state
    times = protocol.sample_times(), protocol.segment_edges()
    forces = inverse_dynamics(system, q, q, q), applied_force(system, q, u)
    return (
        forces,
        energy(system, q, q),
        stop_responses(system, q[None]),
        is_bound,
        law,
        times,
        [exercised(x, transfer) for x in observables.values()],
        [system._call(x) for x in DRIVE_TIMES if x in system._functions],
    )


def _code_of(protocol: AbstractProtocol, observables: Observables) -> tuple[str, str]:
    versions = (
        *map(importlib.metadata.version, ("jax", "equinox")),
        SOURCE_DIGEST.hex()[:16],
    )
    with outside_mesh():
        trace = jax.make_jaxpr(_behaviour)(protocol, observables)
    return " ".join([*versions, jax.default_backend()]), fingerprint(trace).digest.hex()


def _witnesses(block: Block, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a block's most extreme members, which changed code is likeliest to reach.

    Each has a row: its state error, and its final state if the block keeps that.
    """
    if isinstance(block, SweepSummary):
        found = block.state_error
        count = min(int(found.count), 1)
        return np.ravel(found.worst_member)[:count], np.reshape(found.worst, (1, 1))[
            :count
        ]
    rows, ok = _rows_of(block), np.flatnonzero(block.ok)
    chosen = ok[np.union1d(rows[ok].argmin(0), rows[ok].argmax(0))] if len(ok) else ok
    return first + chosen, rows[chosen]


def _rows_of(ends: Ends) -> np.ndarray:
    return np.column_stack([ends.outputs["state_error"], *ends[:2]])


def _ends_alike(stored: np.ndarray, probe: Outcome, least: float) -> bool:
    """Tell whether the probe members end where they did, though by other steps perhaps."""
    if stored.size != probe.final.size:
        return False
    excess = np.where(probe.ok, np.maximum(probe.excess, 1), 1)
    allowed = _BOTH_ERRORS * np.maximum(probe.aim * excess[:, None, None], least)
    with np.errstate(invalid="ignore"):
        close = np.abs(stored.reshape(allowed.shape) - probe.final) <= allowed
    # Where every member fails, there is only their being finite to go by.
    finite = np.isfinite(stored).all() == np.isfinite(probe.final).all()
    return bool(close[probe.ok].all() if probe.ok.any() else finite)


def _observed_alike(stored: dict, probed: dict, ok: np.ndarray) -> bool:
    def is_alike(name: str) -> bool:
        a, b = np.array(stored[name])[ok], np.array(probed[name])[ok]
        allowed = _OF_OBSERVABLES * default_rtol() * np.abs(b).max(axis=0, initial=0)
        return a.shape == b.shape and bool(np.all(np.abs(a - b) <= allowed))

    return stored.keys() == probed.keys() and all(map(is_alike, probed))


class Checkpoint:
    def __init__(
        self,
        path: str | os.PathLike,
        data: SweepData,
        engine: Engine,
        block_size: int,
        verified: float,
        times: Any,
    ):
        self._folder, self._engine = Folder(path, "checkpoint"), engine
        probe = engine.solve(np.linspace(0, data.size - 1, _PROBE_MEMBERS).astype(int))
        system = data.protocol.transfer.system
        problem = data.protocol.transfer, engine.scheme.tolerance
        ours = Identity(
            CHECKPOINT_VERSION,
            data.digest(CHECKPOINT_VERSION),
            block_size,
            np.asarray(probe.final),
            digest_of(_trapped_probes(*problem)) if system._has("trapped") else None,
            np.asarray(_stop_probes(*problem) if system._has("gaps") else []),
            _code_of(engine.protocol, engine.wanted.observables),
            verified,
            None if times is None else np.asarray(times).tolist(),
            {k: x.tolist() for k, x in with_prefix(OBSERVED, probe.outputs).items()},
        )
        self._seconds_each: float | None = None
        self._folder.begin(ours)
        self._theirs = theirs = self._folder.identity()
        self._ours = ours._replace(block_size=theirs.block_size)
        self.block_size = theirs.block_size
        implied = data.tol is None and implied_tolerance(theirs.version, float_type())
        # Blocks that were solved less finely than is asked now.
        self._rough: set[int] = set()
        if not (
            theirs.verified == verified
            and theirs.times == ours.times
            and _observed_alike(theirs.observed, ours.observed, probe.ends().ok)
            and theirs.digest == data.digest(theirs.version)
            and theirs.trapped == ours.trapped
            and _ends_alike(theirs.probe, probe, implied or 0.0)
            and theirs.stops.shape == ours.stops.shape
            and np.allclose(
                ours.stops, theirs.stops, np.finfo(float_type()).eps ** 0.4, 0
            )
            and self._has_our_code(data.size, implied or 0.0)
        ):
            raise ValueError(
                f"{self._folder.name} is from a different problem: the system, protocol, "
                "ensemble, `tol`, `verify`, `observe`, `times` or `summary_only` has changed. "
                "Even a function's form "
                "and a design's last digits count, and another version or machine may change "
                "those: to resume, sweep the protocol that sta.save kept, or else use a new "
                "folder. This one is untouched, "
                f"and sta.load({os.fspath(path)!r}) reads what it holds."
            )

    def _has_our_code(self, size: int, least: float) -> bool:
        """Compare the traces if the same versions made them, and else each block's witnesses."""
        ours, theirs = self._ours.code, self._theirs.code
        if ours and theirs and ours[0] == theirs[0]:
            return ours[1] == theirs[1]
        for block in self._folder.blocks():
            first = block * self.block_size
            found = self._load(block, range(first, min(first + self.block_size, size)))
            if found is None or not len((witnesses := _witnesses(found, first))[0]):
                continue
            again = self._engine.solve(witnesses[0])
            rows = _rows_of(again.ends())[:, : witnesses[1].shape[1]]
            apart = np.where(again.ok, np.abs(rows - witnesses[1]).max(axis=1), 0)
            allowed = _WITNESS_ERRORS * np.linalg.norm(again.aim, axis=(1, 2))
            if np.any(apart > np.maximum(allowed, _WITNESS_ERRORS * least)):
                return False
            if np.any(apart > allowed):
                self._rough.add(block)
        return True

    def _load(self, block: int, numbers: range) -> Block | None:
        """Read the block of these members, or of the first so many; None if it is missing or
        damaged, and must be redone.
        """
        found = self._folder.read(block, self._theirs, self._ours.digest)
        if found is None or block in self._rough:
            return None
        least = 1 if self._theirs.has_unfinished_blocks else len(numbers)
        if not least <= _size(found) <= len(numbers):
            return None
        numbers = numbers[: _size(found)]
        return self._completed(found, numbers) if isinstance(found, Ends) else found

    def _completed(self, ends: Ends, numbers: range) -> Ends:
        """Work out the outputs that an older block lacks, from its final states."""
        engine, transfer = self._engine, self._engine.protocol.transfer
        if ends.outputs.keys() >= blank_outputs(0, transfer, np).keys():
            return ends
        members = engine.members.take(numbers)
        finals = jnp.stack([ends.final_position, ends.final_velocity], axis=1)
        found = final_errors(transfer, members, engine.scheme.tolerance, finals)
        return ends._replace(outputs=found | ends.outputs)

    def _part_size(self, numbers: range) -> int:
        """Count the members to solve before the next write, by the pace so far."""
        least = self._engine.round_size()
        if len(numbers) <= least or not self._theirs.has_unfinished_blocks:
            return len(numbers)
        if self._seconds_each is None:  # A core takes as long for one as for its share.
            began = time.perf_counter()
            self._engine.solve(numbers[:1])
            self._seconds_each = (time.perf_counter() - began) / least
        rounds = _SECONDS_BETWEEN_WRITES / max(self._seconds_each * least, 1e-9)
        return min(least * max(math.floor(rounds), 1), len(numbers))

    def finished(
        self, block: int, numbers: range, solve: Solve, report: Callable
    ) -> Block:
        """Read what is kept of the block of these members, and solve and keep the rest."""
        found = self._load(block, numbers)
        report(done := 0 if found is None else _size(found))
        while found is None or done < len(numbers):
            count, began = self._part_size(numbers[done:]), time.perf_counter()
            part = solve(numbers[done:][:count], report)
            self._seconds_each = (time.perf_counter() - began) / count
            found, done = part if found is None else _joined(found, part), done + count
            self._folder.write(block, self._ours, found)
        return found


def _size(block: Block) -> int:
    return len(block.ok) if isinstance(block, Ends) else int(block.size)


def _joined(first: Any, second: Any) -> Block:
    if isinstance(first, SweepSummary):
        return merge(first, second)
    return jax.tree.map(lambda *x: np.concatenate(x), first, second)


def read_checkpoint(path: str | os.PathLike) -> SweepResult | SweepSummary:
    """Read the finished blocks of any sweep. Each member keeps its number."""
    folder = Folder(path, "path")
    identity = folder.identity()
    blocks = {number: folder.read(number, identity) for number in folder.blocks()}
    if damaged := [x for x in blocks if blocks[x] is None]:
        raise ValueError(
            f"{folder.name} has a damaged block, number {damaged[0]}. Move that file out of it to "
            "read the others, or resume the sweep to redo it."
        )
    if not blocks:
        raise ValueError(f"{folder.name} has no finished block. Resume the sweep.")
    parts, last = list(blocks.values()), max(blocks)
    if isinstance(parts[0], SweepSummary):
        return completed(merge(*parts), None, None, identity.verified, identity.times)
    names = set.intersection(*(set(x.outputs) for x in parts))

    def gather(*rows: np.ndarray) -> Array:
        size = last * identity.block_size + len(rows[-1])
        fill = np.nan if rows[0].dtype.kind == "f" else 0
        whole = np.full((size, *rows[0].shape[1:]), fill, rows[0].dtype)
        for number, own in zip(blocks, rows):
            whole[number * identity.block_size :][: len(own)] = own
        return Decoder.on_device(whole)

    parts = [
        x._replace(outputs={name: x.outputs[name] for name in names}) for x in parts
    ]
    times = identity.times and np.array(identity.times, parts[0].final_position.dtype)
    return jax.tree.map(gather, *parts).result(
        None, None, None, identity.verified, times
    )
