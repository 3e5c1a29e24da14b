"""The memory that this process may use: in a container or a job, less than the machine has."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

UNKNOWN = 1 << 40  # This many bytes are assumed where no limit can be read.


def host_memory(root: Path = Path("/")) -> int:
    return max(min(_limits(root), default=UNKNOWN), 0)


def _limits(root: Path) -> Iterator[int]:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            yield limit
            pages = int((root / "proc/self/statm").read_text().split()[0])
            yield limit - pages * resource.getpagesize()
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            yield from _of_group(root / "sys/fs/cgroup", *line.split(":", 2)[1:])


def _of_group(mount: Path, controllers: str, group: str) -> Iterator[int]:
    """A parent's limit binds too. Version 2 names no controllers."""
    if controllers and "memory" not in controllers.split(","):
        return
    top, name = (
        (mount / "memory", "memory.limit_in_bytes") if controllers else (mount, "memory.max")
    )
    own = Path(group.lstrip("/"))
    for folder in (own, *own.parents):
        with contextlib.suppress(OSError, ValueError):  # The file may be absent, or say "max".
            yield int((top / folder / name).read_text())
