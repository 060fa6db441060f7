"""Write files so that a crash leaves the old one or the new one, never a part."""

import contextlib
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def _take_over(draft: Path, old: os.stat_result) -> None:
    """Give the draft the mode of the file that it replaces, and its owner if allowed."""
    for owner in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError, AttributeError):  # Windows has no `chown`.
            os.chown(draft, *owner)
    with contextlib.suppress(PermissionError):  # Some file systems have no modes.
        os.chmod(draft, stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """Write to the file that `path` leads to, through any links."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder of `path`, {target.parent}, does not exist."
        )
    if target.is_dir():
        raise IsADirectoryError(f"`path`, {target}, is a folder. Give a file's name.")
    old = target.stat() if os.path.lexists(target) else None
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as file:
            if old is not None:
                _take_over(draft, old)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None and (old.st_nlink > 1 or not stat.S_ISREG(old.st_mode)):
            # Renaming would part a file from its other names, or replace a pipe.
            with open(draft, "rb") as source, open(target, "wb") as sink:
                shutil.copyfileobj(source, sink)
        else:
            os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
