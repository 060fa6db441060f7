"""This module keeps bytes in the user's cache folder: privately, whole, and within a size.

The bytes are code that will be run, so a file counts only if no one else can have written it.
"""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import jax

# In bytes. The entries that were used least recently make room.
MOST_BYTES = 2**29
_SUFFIX, _DIGEST = ".program", 32


def cache_folder() -> Path | None:
    """Return the folder, which may not exist yet; None if nothing is to be kept."""
    config = jax.config.values
    if not config["jax_enable_compilation_cache"]:
        return None
    if (chosen := os.environ.get("JAXSTA_CACHE_DIR")) is not None:
        return Path(chosen).expanduser() if chosen else None
    shared = str(config["jax_compilation_cache_dir"] or "")
    # JAX would not count these files towards its cache's size.
    if shared and "://" not in shared and config["jax_compilation_cache_max_size"] < 0:
        return Path(shared, "jaxsta")
    import platformdirs

    return platformdirs.user_cache_path("jaxsta", appauthor=False)


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such modes, and keeps others out of a user's folders."""
    return os.name != "posix" or (
        status.st_uid == os.geteuid() and not status.st_mode & 0o022
    )


def _seal(name: str, data: bytes) -> bytes:
    """Give the checksum, which has the name in it so that no entry can pass for another."""
    return hashlib.sha256(name.encode() + data).digest()


def read(folder: Path, name: str) -> bytes | None:
    with (
        contextlib.suppress(OSError),
        open(path := folder / (name + _SUFFIX), "rb") as file,
    ):
        if _is_private(os.fstat(file.fileno())) and file.read(_DIGEST) == _seal(
            name, data := file.read()
        ):
            with contextlib.suppress(OSError):
                os.utime(path)
            return data


def _make_room(folder: Path, needed: int) -> None:
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):  # Another process may be at it too.
            entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda x: -x[0].st_mtime_ns):
        if (needed := needed + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)


def write(folder: Path, name: str, data: bytes) -> None:
    """Put an entry in place in one step, so that a reader sees all of it or none."""
    if len(data) > MOST_BYTES:
        return
    folder.mkdir(0o700, parents=True, exist_ok=True)
    _make_room(folder, len(data))
    # Readable by its owner alone. One that a crash leaves behind is cleared as an old entry is.
    descriptor, draft = tempfile.mkstemp(_SUFFIX, dir=folder)
    try:
        with open(descriptor, "wb") as file:
            file.write(_seal(name, data) + data)
        os.replace(draft, folder / (name + _SUFFIX))
    finally:
        Path(draft).unlink(missing_ok=True)
