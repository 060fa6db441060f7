"""Refuse a request that cannot fit in the memory that this process may still take."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For versions 2 and 1: a group's limit, its use, and the part of that which is a cache of files.
_ACCOUNTS = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
# Less than this is not worth reading the caps for.
_LITTLE = 2**24


def _under_cgroups() -> Iterator[int]:
    """Give the room under each cap of a container or a scheduler, which psutil does not read."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    groups = [PurePosixPath(x.split(":", 2)[2].lstrip("/")) for x in lines]
    for group in {y for x in groups for y in (x, *x.parents)}:
        for mount, limit, usage, cache in _ACCOUNTS:
            folder = _CGROUPS / mount / group
            with contextlib.suppress(
                OSError, ValueError
            ):  # No such group, or no limit.
                room = int((folder / limit).read_text())
                with contextlib.suppress(OSError, ValueError):
                    room -= int((folder / usage).read_text())
                    words = (folder / "memory.stat").read_text().split()
                    room += int(words[words.index(cache) + 1])
                yield room


def _under_rlimits() -> Iterator[int]:
    import psutil

    process = psutil.Process()
    for name, field in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name):
            limit = process.rlimit(getattr(psutil, name))[0]
            if limit != psutil.RLIM_INFINITY:
                yield limit - getattr(process.memory_info(), field)


def free_memory() -> int:
    """Return the bytes that this process may still take."""
    import psutil

    rooms = psutil.virtual_memory().available, *_under_cgroups(), *_under_rlimits()
    return max(min(rooms), 0)


def check_memory(what: str, needed: float, fix: str) -> None:
    if needed <= _LITTLE:
        return
    import psutil

    if needed > (limit := min(free_memory(), psutil.virtual_memory().total / 2)):
        raise ValueError(
            f"{what} would take {needed / 1e9:.3g} GB, over the memory limit of {limit / 1e9:.3g} "
            f"GB: what this process has free, and at most half of the machine's. {fix}"
        )
