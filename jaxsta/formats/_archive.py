"""An archive is a ZIP file of NumPy arrays and a JSON header, with no pickle."""

import io
import json
import os
import zipfile
from typing import Any

import numpy as np

from .._files import atomic_write

_HEADER = "header.json"


class DamagedError(Exception):
    """An archive cannot be read whole, or is not one that jaxsta writes."""


def write_archive(
    path: str | os.PathLike, header: dict, arrays: list[np.ndarray]
) -> None:
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        text = json.dumps(header | {"arrays": len(arrays)})
        archive.writestr(_HEADER, text, zipfile.ZIP_DEFLATED)
        for i, array in enumerate(arrays):
            with archive.open(
                f"{i}.npy", "w", force_zip64=array.nbytes > 2**30
            ) as entry:
                np.save(entry, array, allow_pickle=False)


def read_archive(path: str | os.PathLike) -> tuple[Any, dict[str, np.ndarray]]:
    """Read the header, which may be None, and the arrays by name."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                # `read` checks an entry's CRC, which streaming it into NumPy might not.
                names, read = archive.namelist(), archive.read
                return json.loads(read(_HEADER)) if _HEADER in names else None, {
                    x.removesuffix(".npy"): np.load(
                        io.BytesIO(read(x)), allow_pickle=False
                    )
                    for x in names
                    if x != _HEADER
                }
        except MemoryError:
            raise
        except Exception as error:
            # A flipped bit can make `zipfile` raise almost anything.
            raise DamagedError(repr(error)) from error
