"""A folder that keeps a sweep's finished blocks, and knows which sweep they are from."""

import dataclasses
import hashlib
import io
import json
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments import as_count, as_positive
from .._files import atomic_write
from ..compiler._cache import quick_jit
from ..compiler._function import Function
from ..mechanics._equations import is_trapped
from ..mechanics._stops import stop_responses
from ..mechanics._system import System
from ..mechanics._transfer import Transfer, end_states
from ..protocols._base import AbstractProtocol
from .dispatch import Engine, Outcome
from .ensembles import Holds, Members
from .integration import Tolerance, default_share
from .results import KINDS, Ends, Statistics, SweepSummary

_FORMAT, _VERSION = "jaxsta checkpoint", 2
# Their final states stand for the problem's code, whose trace differs between JAX's versions.
_PROBE_MEMBERS = 16
# Two solves that each meet a tolerance differ by no more than this many times it.
_BOTH_ERRORS = 2
# In scales of the move, for probing `trapped`.
_DISTANCES = np.geomspace(1e-9, 1e3, 4096)
# Every so many of them probe `gaps`.
_STOP_STRIDE = 128
_SYSTEM_FIELDS = (
    *("lagrangian", "rayleigh", "params", "actuation", "num_inputs"),
    *("coordinate_labels", "input_labels", "drawing"),
)


class SweepIdentity(NamedTuple):
    """All that decides a sweep's result."""

    protocol: AbstractProtocol
    members: Members
    holds: Holds
    size: int
    tol: Any
    steps: int | None
    summary_only: bool

    def digest(self, version: int) -> str:
        # Version 1 wrote out its default, which was absolute.
        default = default_share() if version == 1 else None
        tol = default if self.tol is None else as_positive("tol", self.tol)
        tol = (
            tol
            if tol is None
            else float(np.asarray(tol, self.protocol.transfer.start.dtype))
        )
        return _digest(self._replace(tol=tol, members=self.members[:4]), version)


def _contents(x: eqx.Module) -> list:
    if isinstance(x, System):
        stops = [("gaps", x._restitution)] if x._has("gaps") else []
        return [getattr(x, name) for name in _SYSTEM_FIELDS] + stops
    contents = []
    for field in dataclasses.fields(x):
        value = getattr(x, field.name)
        if not field.metadata.get("added"):
            contents.append(value)
        elif value is not None:
            contents.append((field.name, value))
    return contents


def _digest(problem: PyTree, version: int) -> str:
    """A hash of all the data of a problem. What goes into it is part of the format."""
    digest = hashlib.sha256()

    def add(x: Any) -> None:
        if isinstance(x, Function):
            digest.update(b"PlainFunction")
        elif isinstance(x, eqx.Module):
            digest.update(type(x).__name__.encode())
            add(_contents(x))
        elif isinstance(x, dict):
            add(sorted(x.items()))
        elif isinstance(x, list | tuple):
            for item in x:
                add(item)
        elif eqx.is_array(x):
            digest.update(f"{x.dtype}{x.shape}".encode())
            digest.update(np.ascontiguousarray(x).data)
        elif isinstance(x, str | int | float | None):
            digest.update(repr(x).encode())
        elif dataclasses.is_dataclass(x) and version > 1:
            add([getattr(x, field.name) for field in dataclasses.fields(x)])

    add(problem)
    return digest.hexdigest()


def _has_computed_data(protocol: AbstractProtocol) -> bool:
    """Whether a protocol holds numbers that a designer worked out, and nobody typed."""
    is_transfer = lambda x: isinstance(x, Transfer)
    arrays = [
        np.ravel(x)
        for x in jax.tree.leaves(protocol, is_leaf=is_transfer)
        if eqx.is_inexact_array(x)
    ]
    typed = lambda x: x == x.dtype.type(f"{x:.{np.finfo(x.dtype).precision - 2}g}")
    return not all(typed(x) for array in arrays for x in array)


def _read_block(path: Path) -> tuple[list[np.ndarray], str | None]:
    """A block's arrays, and its stamp if it has one. Each entry is read whole, for its CRC."""
    with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
        entries = {
            name: np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()
        }
    stamp = entries.pop("stamp.npy", None)
    arrays = [entries[f"arr_{i}.npy"] for i in range(len(entries))]
    return arrays, None if stamp is None else str(stamp)


def _as_summary(
    arrays: list[np.ndarray], stamped: bool, has_trapped: bool
) -> SweepSummary:
    # Blocks of version 1 have no `bins`, and older blocks have fewer kinds of error.
    fields, shapes = 7, [(3, 0), (len(KINDS), has_trapped)]
    if not stamped:
        fields, shapes = 6, [(2, 0)]
    kinds, rest = divmod(len(arrays) - 2, fields)
    if (kinds, rest) not in shapes:
        raise ValueError("The block has lost entries.")
    parts: list = [Statistics(*arrays[2 + i * fields :][:fields]) for i in range(kinds)]
    parts += arrays[2 + kinds * fields :]
    return SweepSummary(arrays[0], arrays[1], *parts)


def _ever_further(transfer: Transfer, tolerance: Tolerance) -> Array:
    """States about the target."""
    target = end_states(transfer)[1]
    scale = tolerance.own_scale(0 * target)
    offsets = np.random.default_rng(0).normal(size=(*target.shape, len(_DISTANCES)))
    offsets = np.moveaxis(offsets * _DISTANCES[None, None], -1, 0).astype(scale.dtype)
    return target[None] + jnp.where(scale > 0, scale, 1.0)[None] * offsets


@quick_jit
def _trapped_probes(transfer: Transfer, tolerance: Tolerance) -> Array:
    """No run depends on `trapped`."""
    return jax.vmap(
        lambda x: is_trapped(transfer.system, x[0], x[1], tolerance.holding)
    )(_ever_further(transfer, tolerance))


@quick_jit
def _stop_probes(transfer: Transfer, tolerance: Tolerance) -> Array:
    """None of the probe members need hit a stop."""
    positions = _ever_further(transfer, tolerance)[::_STOP_STRIDE, 0]
    return jnp.nan_to_num(stop_responses(transfer.system, positions)).ravel()


class Checkpoint:
    def __init__(
        self,
        folder: str | os.PathLike,
        request: SweepIdentity,
        engine: Engine,
        block_size: int,
    ):
        self.folder, self.request = Path(folder).expanduser(), request
        self.folder.mkdir(parents=True, exist_ok=True)
        numbers = np.linspace(0, request.size - 1, _PROBE_MEMBERS).astype(int)
        probe, transfer = engine.solve(numbers), request.protocol.transfer
        self._has_trapped, trapped = transfer.system._has("trapped"), None
        if self._has_trapped:
            flags = _trapped_probes(transfer, engine.scheme.tolerance)
            trapped = _digest(flags, _VERSION)
        stops = []
        if transfer.system._has("gaps"):
            stops = _stop_probes(transfer, engine.scheme.tolerance).tolist()
        path, self._digest = self.folder / "sweep.json", request.digest(_VERSION)
        # Blocks are listed first: another process writes its own after this file.
        if not any(self.folder.glob("block-*.npz")) and not path.exists():
            header = {
                "format": _FORMAT,
                "version": _VERSION,
                "digest": self._digest,
                "probe": [float.hex(x) for x in probe.final.ravel().tolist()],
                "block_size": block_size,
                "trapped": trapped,
                "stops": stops,
            }
            with atomic_write(path) as file:
                file.write(json.dumps(header).encode())
        try:
            header = json.loads(path.read_text())
            known = header["format"] == _FORMAT and 1 <= header["version"] <= _VERSION
            stored = np.array(
                [float.fromhex(x) for x in header["probe"]] if known else []
            )
            old_stops = np.array(header.get("stops", []), float)
            self.version, digest = header["version"], header["digest"]
            self.block_size = as_count("block_size", header["block_size"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self._refusal("has no readable sweep.json") from error
        if not known:
            raise self._refusal("was written by another program, or a newer jaxsta")
        same_data = digest == request.digest(self.version)
        same_code = header.get("trapped") == trapped and self._ends_alike(stored, probe)
        close = np.finfo(probe.final.dtype).eps ** 0.4
        same_code &= len(stops) == len(old_stops) and np.allclose(
            stops, old_stops, close, 0
        )
        if not (same_code and (same_data or self._was_redesigned())):
            raise self._refusal(
                "is from a different problem: the system, protocol, ensemble, `tol` or "
                "`summary_only` has changed"
            )

    def _was_redesigned(self) -> bool:
        """Whether the data may differ only as the designers' last digits do from version 1's."""
        if self.version > 1 or not _has_computed_data(self.request.protocol):
            return False
        size = min(self.block_size, self.request.size)
        if self._path(0).exists() and self.load(0, size) is None:
            return False
        warnings.warn(
            f"The `checkpoint` folder {self.folder} is from an earlier jaxsta, whose designs "
            f"differ in their last digits. It is resumed as {_PROBE_MEMBERS} of its members "
            "end where they did. If the ensemble or `tol` has changed, use a new folder.",
            stacklevel=4,
        )
        return True

    def _ends_alike(self, stored: np.ndarray, probe: Outcome) -> bool:
        """Whether the probe members end where they did, though by other steps perhaps."""
        if stored.size != probe.final.size:
            return False
        excess = np.where(probe.ok, np.maximum(probe.excess, 1), 1)
        allowed = probe.aim * excess[:, None, None]
        if self.version == 1 and self.request.tol is None:
            allowed = np.maximum(allowed, default_share())
        with np.errstate(invalid="ignore"):
            close = (
                np.abs(stored.reshape(allowed.shape) - probe.final)
                <= _BOTH_ERRORS * allowed
            )
        # Where every member fails, there is only their being finite to go by.
        finite = np.isfinite(stored).all() == np.isfinite(probe.final).all()
        return bool(close[probe.ok].all() if probe.ok.any() else finite)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The `checkpoint` folder {self.folder} {reason}. Use a new one."
        )

    def _path(self, block: int) -> Path:
        return self.folder / f"block-{block:08d}.npz"

    def _stamp(self, block: int) -> str:
        return f"{self._digest} {block} {self.block_size}"

    def load(self, block: int, size: int) -> Ends | SweepSummary | None:
        """The stored block, or None if it is missing or damaged and must be redone."""
        try:
            arrays, stamp = _read_block(self._path(block))
            if stamp != self._stamp(block) and (stamp or self.version > 1):
                return None
            if self.request.summary_only:
                summary = _as_summary(arrays, bool(stamp), self._has_trapped)
                return summary if summary.size == size else None
            # Older blocks have no excitation, and those of version 1 no scaled error.
            counts = (6, 7 + self._has_trapped) if stamp else (5,)
            whole = len(arrays) in counts and all(len(x) == size for x in arrays)
            return Ends(*arrays) if whole else None
        except Exception:  # A flipped bit can make `zipfile` raise almost anything.
            return None

    def save(self, block: int, result: Ends | SweepSummary) -> None:
        with atomic_write(self._path(block)) as file:
            np.savez(file, *jax.tree.leaves(result), stamp=self._stamp(block))
