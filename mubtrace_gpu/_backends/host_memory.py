"""How much memory this process can use before it is swapped out or killed."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

_UNKNOWN, _UNLIMITED = 2**32, 2**62  # where the system does not say; and no limit
# A control group's folder, limit, use and reclaimable cache, in versions 2 and 1.
_GROUPS = (
    ("/sys/fs/cgroup", "", "memory.max", "memory.current", "inactive_file"),
    (
        "/sys/fs/cgroup/memory",
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
)
_UNREADABLE = OSError, ValueError, LookupError, AttributeError, ImportError


def free_bytes() -> int:
    """Return the least of what the machine, the container or batch job, and `ulimit -v` leave."""
    return max(min(_of_machine(), *_of_groups(), *_of_process(), _UNLIMITED), 0)


def memory_limit() -> int:
    """Return the least of the machine's memory, the container's or batch job's, and `ulimit -v`."""
    if sys.platform == "win32":
        return 2**40  # no portable query; an allocation that fails is still reported cleanly
    import resource

    limits = [
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        resource.getrlimit(resource.RLIMIT_AS)[0],
        *(most for most, *_ in _limited_groups()),
    ]
    return min(limit for limit in limits if limit > 0)


def _field(path: Path | str, name: str) -> int:
    """Return the number after the name at the start of a line."""
    with open(path, "rb", buffering=0) as file:
        text = b"\n" + file.read()
    return int(re.findall(rb"\n%b:?\s+(\d+)" % name.encode(), text)[0])


def _of_machine() -> int:
    with contextlib.suppress(*_UNREADABLE):
        return 1024 * _field("/proc/meminfo", "MemAvailable")
    with contextlib.suppress(*_UNREADABLE):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    return _UNKNOWN


@functools.cache
def _limited_groups() -> list[tuple[int, Path, Path, str]]:
    """Return each control group that limits this process: its limit, and where to read its use."""
    found = []
    for root, controller, limit, used, cache in _GROUPS:
        own = Path()
        with contextlib.suppress(*_UNREADABLE):
            groups = Path("/proc/self/cgroup").read_text()
            own = Path(re.findall(rf"^\d+:{controller}:/(.*)", groups, re.M)[0])
        for folder in (root / level for level in (own, *own.parents)):
            with contextlib.suppress(*_UNREADABLE):  # also where the limit is "max"
                if (most := int((folder / limit).read_text())) < _UNLIMITED:
                    found.append((most, folder / used, folder / "memory.stat", cache))
    return found


def _of_groups() -> Iterator[int]:
    for most, used, statistics, cache in _limited_groups():
        with contextlib.suppress(*_UNREADABLE):
            yield most - int(used.read_text()) + _field(statistics, cache)


def _of_process() -> Iterator[int]:
    with contextlib.suppress(*_UNREADABLE):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            yield limit - 1024 * _field("/proc/self/status", "VmSize")
