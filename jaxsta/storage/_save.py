"""Save and load: one ZIP of NumPy arrays and a JSON header, with no pickle."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import check_type, has_tracer
from .._files import atomic_write
from ..mechanics._limits import Limits
from ..mechanics._system import System
from ..protocols._base import AbstractProtocol
from ._codec import CLASSES, DamagedError, Decoder, Encoder

FORMAT, VERSION = "jaxsta", 2
_HEADER = "header.json"


def save(path: str | os.PathLike, obj: Any) -> None:
    """Write a protocol or a result to exactly `path`, atomically."""
    if not isinstance(obj, (AbstractProtocol, *CLASSES)):
        raise TypeError(
            f"`obj` must be a protocol or a result, but got {type(obj).__name__}. The "
            "order is sta.save(path, obj)."
        )
    if has_tracer(obj):
        raise ValueError("`obj` is being traced. Save it outside jit, vmap and grad.")
    encoder = Encoder()
    tree = encoder.encode(obj)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "arrays": len(encoder.arrays),
        "object": tree,
    }
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, json.dumps(header), zipfile.ZIP_DEFLATED)
        for i, array in enumerate(encoder.arrays):
            with archive.open(
                f"{i}.npy", "w", force_zip64=array.nbytes > 2**30
            ) as entry:
                np.save(entry, array, allow_pickle=False)


def _read(path: Path) -> tuple[Any, list[np.ndarray]]:
    damaged = ValueError(
        f"{path} is damaged, or is not a jaxsta file: it cannot be read whole."
    )
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                if header["format"] != FORMAT or header["version"] < 1:
                    raise DamagedError
                if header["version"] <= VERSION:
                    # `read` checks each entry's CRC.
                    entries = (
                        archive.read(f"{i}.npy") for i in range(header["arrays"])
                    )
                    arrays = [
                        np.load(io.BytesIO(x), allow_pickle=False) for x in entries
                    ]
                    return header["object"], arrays
        except (
            *(zipfile.BadZipFile, zlib.error, DamagedError, OSError, EOFError),
            *(KeyError, TypeError, ValueError, RuntimeError),
        ) as error:
            raise damaged from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than the {VERSION} that "
        "this jaxsta reads. Upgrade jaxsta."
    )


def load(
    path: str | os.PathLike,
    *,
    system: System | None = None,
    limits: Limits | None = None,
    classes: Iterable[type] = (),
) -> Any:
    """Read what `save` wrote.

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
    path = Path(path).expanduser()
    tree, arrays = _read(path)
    try:
        return Decoder(arrays, system, limits, classes).decode(tree)
    except (DamagedError, KeyError, IndexError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: its header has {error!r}.") from error
