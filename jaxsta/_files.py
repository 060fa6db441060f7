"""Write files so that a crash leaves the old one or the new one, never a part."""

import contextlib
import errno
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def _take_over(draft: Path, old: os.stat_result) -> None:
    """Give the draft the mode of the file that it replaces, and its owner if allowed."""
    for owner in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError, AttributeError):  # Windows has no `chown`.
            os.chown(draft, *owner)
    with contextlib.suppress(PermissionError):  # Some file systems have no modes.
        os.chmod(draft, stat.S_IMODE(old.st_mode))


def _existing(path: Path, target: Path) -> os.stat_result | None:
    """Return the status of what is to be replaced, or refuse it."""
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder of `path`, {path}, does not exist. Make {target.parent} first."
        )
    if path.is_dir():
        raise IsADirectoryError(f"`path`, {path}, is a folder. Give a file's name.")
    if not os.path.lexists(target) and not path.exists():
        return None
    # A rename asks only the folder's permission, and root passes any test of access.
    if not ((old := path.stat()).st_mode & _WRITABLE and os.access(path, os.W_OK)):
        raise PermissionError(
            f"`path`, {path}, is write-protected. Give another name, or make it writable."
        )
    return old


def _create(draft: Path, target: Path) -> None:
    """Give the draft this name, unless another writer has taken it."""
    with contextlib.suppress(FileExistsError):
        try:
            os.link(draft, target)
        except OSError:  # Some file systems have no hard links.
            with open(target, "xb") as file:
                file.write(draft.read_bytes())


@contextlib.contextmanager
def _through_a_draft(given: Path, replace: bool) -> Iterator[BinaryIO]:
    old = _existing(given, target := Path(os.path.realpath(given)))
    if old is not None and not stat.S_ISREG(old.st_mode):
        with open(given, "wb") as file:  # A pipe or a device has no contents to lose.
            yield file
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as file:
            if old is not None:
                _take_over(draft, old)
            yield file
            file.flush()
            os.fsync(file.fileno())
        (os.replace if replace else _create)(draft, target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def atomic_write(
    path: str | os.PathLike, *, replace: bool = True
) -> Iterator[BinaryIO]:
    """Write to the file that `path` leads to, through any symbolic links.

    Its other hard links keep the old contents. Without `replace`, the first writer wins.
    """
    try:
        with _through_a_draft(Path(path).expanduser(), replace) as file:
            yield file
    except OSError as error:
        if error.errno is None:
            raise
        cause = f"`path` was not written, and is as it was. {error.strerror}"
        if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
            cause += " (its folder must be writable)"
        raise OSError(error.errno, cause, os.fspath(path)) from None
