"""This module identifies the package's code as it was imported, whatever is on disk by now."""

import hashlib
from pathlib import Path


def _stamps() -> list[tuple[int, int]]:
    return [(x.st_mtime_ns, x.st_size) for x in map(Path.stat, _FILES)]


_FILES = sorted(Path(__file__).parent.rglob("*.py"))
_STAMPS = _stamps()
SOURCE_DIGEST = hashlib.sha256(b"".join(map(Path.read_bytes, _FILES))).digest()


def is_as_imported() -> bool:
    """Tell whether the digest is sure to describe the running code. An edit may be reloaded."""
    try:
        return bool(_FILES) and _stamps() == _STAMPS
    except OSError:
        return False
