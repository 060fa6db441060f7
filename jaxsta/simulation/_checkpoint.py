"""A folder that keeps a sweep's finished blocks, and knows which sweep they are from."""

import dataclasses
import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._files import atomic_write

_FORMAT, _VERSION = "jaxsta checkpoint", 1


def _digest(problem: PyTree) -> str:
    """A hash of all the data of a problem. Functions show in its `probe` instead."""
    digest = hashlib.sha256()

    def add(x: Any) -> None:
        if isinstance(x, eqx.Module):
            digest.update(type(x).__name__.encode())
            names = (field.name for field in dataclasses.fields(x))
            add([getattr(x, name) for name in names if name != "_captured"])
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

    add(problem)
    return digest.hexdigest()


class Checkpoint:
    """`probe` is the final states of a few members, which stand for the problem's code."""

    def __init__(
        self,
        folder: str | os.PathLike,
        problem: PyTree,
        probe: Any,
        block_size: int,
    ):
        self.folder = Path(folder).expanduser()
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / "sweep.json"
        ours = {
            "format": _FORMAT,
            "version": _VERSION,
            "digest": _digest(problem),
            "probe": [float.hex(x) for x in probe.ravel().tolist()],
            "block_size": block_size,
        }
        # Blocks are listed first: another process writes its own after this file.
        has_blocks = any(self.folder.glob("block-*.npz"))
        if not path.exists() and not has_blocks:
            with atomic_write(path) as file:
                file.write(json.dumps(ours).encode())
        try:
            theirs = json.loads(path.read_text())
            known = (theirs["format"], theirs["version"]) == (_FORMAT, _VERSION)
            stored = np.array([float.fromhex(x) for x in theirs["probe"]])
            same = theirs["digest"] == ours["digest"] and stored.size == probe.size
            self.block_size = int(theirs["block_size"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self._refusal("has no readable sweep.json") from error
        if not known:
            raise self._refusal("was written by another program, or a newer jaxsta")
        size = np.abs(np.nan_to_num(probe, posinf=0, neginf=0)).max()
        rounding = np.finfo(probe.dtype).eps ** 0.7 * size
        if not (
            same and np.allclose(stored, probe.ravel(), 0, rounding, equal_nan=True)
        ):
            raise self._refusal(
                "is from a different problem: the system, protocol, ensemble, `tol` or "
                "`summary_only` has changed"
            )

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The `checkpoint` folder {self.folder} {reason}. Use a new one."
        )

    def _path(self, block: int) -> Path:
        return self.folder / f"block-{block:08d}.npz"

    def load(self, block: int, like: PyTree) -> PyTree | None:
        """The stored block, or None if it is missing or damaged and must be redone."""
        structure = jax.tree.structure(like)
        try:
            with open(self._path(block), "rb") as file, np.load(file) as arrays:
                leaves = [arrays[f"arr_{i}"] for i in range(structure.num_leaves)]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        return jax.tree.unflatten(structure, leaves)

    def save(self, block: int, result: PyTree) -> None:
        with atomic_write(self._path(block)) as file:
            np.savez(file, *jax.tree.leaves(result))
