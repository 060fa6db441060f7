"""These functions keep protocols and results in files, and read checkpoints."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._arguments import check_type, has_tracer, is_whole
from ..formats import (
    FILE_VERSION,
    SAVED,
    STORED_NAMES,
    DamagedError,
    migrated,
    read_archive,
    write_archive,
)
from ..mechanics._limits import Limits
from ..mechanics._system import System
from ..protocols._base import AbstractProtocol
from ..simulation._checkpoint import read_checkpoint
from ..systems._robot import without_dry_friction
from ._user_code import FileDecoder, FileEncoder

_FORMAT = "jaxsta"


def save(path: str | os.PathLike, obj: Any) -> None:
    """Write a protocol or a result to exactly `path`, atomically."""
    saved = [cls for cls, name in STORED_NAMES.items() if name in SAVED]
    if not isinstance(obj, (AbstractProtocol, *saved)):
        raise TypeError(
            f"`obj` must be a protocol or a result, but got {type(obj).__name__}. The "
            "order is sta.save(path, obj)."
        )
    if has_tracer(obj):
        raise ValueError("`obj` is being traced. Save it outside jit, vmap and grad.")
    encoder = FileEncoder()
    header = {"format": _FORMAT, "version": FILE_VERSION, "object": encoder.encode(obj)}
    write_archive(path, header, encoder.arrays)


def load(
    path: str | os.PathLike,
    *,
    system: System | None = None,
    limits: Limits | None = None,
    classes: Iterable[type] = (),
) -> Any:
    """Read what `save` wrote, or what a sweep's `checkpoint` folder holds.

    A folder gives a `SweepSummary` of its finished blocks, or a `SweepResult` with no `protocol`
    and no `ensemble`. In that, a member whose block is missing is NaN and not `ok`.

    Args:
        system: your own system, if the file was saved with one. It is checked against
            forces and energies in the file. A built-in system restores itself.
        limits: the move's limits, if they have a `path`. That is checked against its
            values in the file.
        classes: your own protocol classes, if the file holds any.
    """
    if system is not None:
        check_type(
            "system", system, System, "Pass the system that the file was saved with."
        )
    if limits is not None:
        check_type("limits", limits, Limits, "Pass those that the file was saved with.")
    if Path(path).expanduser().is_dir():
        return read_checkpoint(path)
    try:
        header, arrays = read_archive(Path(path).expanduser())
        is_ours = isinstance(header, dict) and header["format"] == _FORMAT
        if not (is_ours and is_whole(header["version"]) and header["version"] >= 1):
            raise DamagedError
        if (version := header["version"]) > FILE_VERSION:
            raise ValueError(
                f"{path} has format version {version}, newer than the {FILE_VERSION} that "
                "this jaxsta reads. Upgrade jaxsta."
            )
        if len(arrays) != header["arrays"]:
            raise DamagedError
        tree = migrated(header["object"], arrays, version)
        classes = tuple(classes)
        # Releases left a robot's dry friction out by default, so its file may have none.
        if (
            system is not None
            and (smooth := without_dry_friction(system)) is not system
        ):
            with contextlib.suppress(ValueError):
                return FileDecoder(arrays, smooth, limits, classes).decode(tree)
        return FileDecoder(arrays, system, limits, classes).decode(tree)
    except (DamagedError, LookupError, AttributeError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a jaxsta file: it cannot be read whole."
        ) from error
