"""The cores and the memory that this process may use: those of its job or container, and not of the node.

Slurm's variables count beside the system's limits, since not every cluster enforces what a job asked for.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_SLURM_MEGABYTE = 2**20


@cache
def usable_cores() -> int:
    """The smallest of the limits that the CPU affinity, the cgroups and Slurm set."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allocated = _slurm_count("CPUS_PER_TASK") or _slurm_count("CPUS_ON_NODE")
    return min(filter(None, [visible, allocated, *_cgroup_cores()]), default=1)


@cache
def usable_bytes() -> int:
    """The smallest of the installed memory and the limits that the cgroups and Slurm set."""
    by_core = _slurm_count("MEM_PER_CPU") * _slurm_count("CPUS_ON_NODE")
    allocated = _SLURM_MEGABYTE * (_slurm_count("MEM_PER_NODE") or by_core)
    return min(filter(None, [psutil.virtual_memory().total, allocated, *_cgroup_bytes()]))


def _slurm_count(name: str) -> int:
    """The value of a variable of Slurm's, or 0, which to Slurm too means no limit."""
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0


def _cgroup_cores() -> Iterator[int]:
    """A quota is so much CPU time in each period."""
    for folder in _cgroup_folders("cpu"):
        numbers = _numbers_in(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(numbers) == 2:  # else the quota is "max" or -1
            quota, period = numbers
            yield math.ceil(quota / period)


def _cgroup_bytes() -> Iterator[int]:
    for folder in _cgroup_folders("memory"):
        yield from _numbers_in(folder, "memory.max", "memory.limit_in_bytes")


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's groups, in version 1 or 2 of cgroups, and those above them, whose limits hold too."""
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = PurePosixPath(name.lstrip("/"))
                yield from (_CGROUP_ROOT / controllers / level for level in (group, *group.parents))


def _numbers_in(folder: Path, *files: str) -> list[int]:
    """The counts in those of the files that exist."""
    words = []
    for file in files:
        with suppress(OSError):
            words += (folder / file).read_text().split()
    return [int(word) for word in words if word.isdecimal()]
