"""The memory and the cores that this process may use, under a scheduler's or a container's limits too."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in version 2 and version 1."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        lines = []
    for line in lines or ["0::/"]:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            for mount in dict.fromkeys([controllers, controllers and controller]):
                yield from (_GROUPS / mount / folder for folder in (own, *own.parents))


def memory_bytes() -> int:
    limit = psutil.virtual_memory().total
    for group in _groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                limit = min(limit, int((group / name).read_text()))
    return limit


def share_of_memory_maps() -> float:
    """Return the share of Linux's limit on memory maps that this process uses, or 0 on another system."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0.0


def cores() -> int:
    limit = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
                if quota > 0:
                    limit = min(limit, math.ceil(quota / period))
    return limit


def reuse_freed_memory() -> None:
    """Have glibc keep freed arrays of some megabytes, so that the next need not get its pages from the system.

    It keeps twice the largest block freed so far, among those below 32 MiB. This one is never written to.
    """
    np.empty(31 * 2**20, np.uint8)
