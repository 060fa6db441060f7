"""A checkpoint is a folder with a header, `sweep.json`, and an archive for each finished block."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._arguments import as_count
from .._files import atomic_write
from ._archive import DamagedError, read_archive, write_archive
from ._codec import Decoder, Encoder
from ._migrations import header_of_old_block, migrated
from ._schema import CHECKPOINT_VERSION

_FORMAT, _HEADER = "jaxsta checkpoint", "sweep.json"


class Identity(NamedTuple):
    """The header tells which sweep the blocks are from: by its data, and by what its code does."""

    version: int
    digest: str
    block_size: int
    # The final states of a few members, a digest of `trapped`, and values of `gaps`.
    probe: np.ndarray
    trapped: str | None
    stops: np.ndarray
    # The versions that traced the user's functions, and a digest of those traces.
    code: tuple[str, str] | None
    # The fraction of the members that get a second solve.
    verified: float
    # The sweep's `times`, and each observable's values for the members of `probe`.
    times: list[float] | None
    observed: dict[str, list]

    @property
    def has_unfinished_blocks(self) -> bool:
        """Tell whether a short block holds its first members. In an old folder it is misplaced."""
        return self.version > 2


class Folder:
    def __init__(self, path: str | os.PathLike, argument: str):
        self.path = Path(path).expanduser()
        self.name = f"The `{argument}` folder {path}"

    def _block(self, number: int) -> Path:
        return self.path / f"block-{number:08d}.npz"

    def blocks(self) -> list[int]:
        return sorted(
            int(x.stem[6:]) for x in self.path.glob(f"block-{'[0-9]' * 8}.npz")
        )

    def begin(self, identity: Identity) -> None:
        """Write the header, unless the folder is in use. Of two that begin at once, one wins."""
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(
                f"{self.name} is a file. Give a folder, new or old."
            )
        self.path.mkdir(parents=True, exist_ok=True)
        # Blocks are listed first: another process writes its own after the header.
        if not self.blocks() and not (self.path / _HEADER).exists():
            header = identity._asdict() | {
                "format": _FORMAT,
                "stops": identity.stops.tolist(),
            }
            header["probe"] = [float.hex(x) for x in identity.probe.ravel().tolist()]
            with atomic_write(self.path / _HEADER, replace=False) as file:
                file.write(json.dumps(header).encode())

    def identity(self) -> Identity:
        try:
            header = json.loads((self.path / _HEADER).read_bytes())
            if (
                header["format"] == _FORMAT
                and 1 <= header["version"] <= CHECKPOINT_VERSION
            ):
                return Identity(
                    header["version"],
                    header["digest"],
                    as_count("block_size", header["block_size"]),
                    np.array([float.fromhex(x) for x in header["probe"]]),
                    header.get("trapped"),
                    np.array(header.get("stops", []), float),
                    header.get("code") and (header["code"][0], header["code"][1]),
                    float(header.get("verified", 1)),
                    header.get("times"),
                    header.get("observed", {}),
                )
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise ValueError(
                f"{self.name} has no readable {_HEADER}. Give another."
            ) from error
        raise ValueError(
            f"{self.name} was written by another program, or a newer jaxsta. Give another, "
            "or upgrade jaxsta."
        )

    def read(self, number: int, identity: Identity, digest: str | None = None) -> Any:
        """Read a block; None if it is missing, damaged, or from another place or sweep.

        A block bears the `digest` in the present version, which a folder of version 1 lacks.
        """
        is_stamped = identity.version > 1
        try:
            header, arrays = read_archive(self._block(number))
            header = header or header_of_old_block(arrays)
            if header["stamp"] or is_stamped:
                own, *place = header["stamp"].split()
                digest = identity.digest if is_stamped else digest or own
                if [own, *place] != [digest, str(number), str(identity.block_size)]:
                    return None
            return Decoder(arrays).decode(
                migrated(header["object"], arrays, header["version"])
            )
        except (DamagedError, OSError, LookupError, AttributeError, ValueError):
            return None

    def write(self, number: int, identity: Identity, block: Any) -> None:
        encoder, stamp = Encoder(), f"{identity.digest} {number} {identity.block_size}"
        header = {
            "version": CHECKPOINT_VERSION,
            "stamp": stamp,
            "object": encoder.encode(block),
        }
        write_archive(self._block(number), header, encoder.arrays)
