"""The one estimate of the memory and the disk space that are left, made before any large use."""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .errors import InputError

CONTROL_GROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}
"""By the controller: that of version 2 of control groups, which has no name, and of version 1."""


def _group_limits() -> Iterator[int]:
    """Those of a container or a batch job: of this process's control group and all above it."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text("utf-8").splitlines():
            _, controller, name = line.split(":", 2)
            if controller in _LIMIT_FILES:
                group = Path(name.lstrip("/"))
                for folder in (group, *group.parents):
                    file = CONTROL_GROUPS / controller / folder / _LIMIT_FILES[controller]
                    with suppress(OSError, ValueError):
                        yield int(file.read_bytes())


def usable_memory(sharers: int = 1) -> float:
    """The bytes that this process may hold in all, if so many like it share the machine."""
    import psutil

    used = psutil.Process().memory_info()
    of_machine = psutil.virtual_memory().available + sharers * used.rss
    usable = min([of_machine, *_group_limits()]) / sharers
    if os.name == "posix":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            usable = min(usable, limit - used.vms + used.rss)
    return usable


def require_memory(needed: float, task: str, remedy: str, usable: float | None = None) -> None:
    """Refuse a ``task`` that needs more bytes than are ``usable``, by default `usable_memory`."""
    usable = usable_memory() if usable is None else usable
    if needed > usable:
        raise InputError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, and {usable / 1e9:,.1f} GB are "
            f"free. {remedy}"
        )


def require_space(needed: float, path: Path) -> None:
    """Refuse to begin a file of so many bytes, if its disk lacks them."""
    if needed > (free := shutil.disk_usage(path.parent).free):
        raise InputError(
            f"No space left: {path} would take {needed / 1e9:,.3g} GB, and {free / 1e9:,.3g} GB "
            "are free"
        )
