"""The cores and the memory that the host lets this process use."""

import os
import resource
import sys
from contextlib import suppress
from pathlib import Path

import psutil

CACHE_LINE = 64  # bytes


def usable_cores() -> set[int]:
    """Return the numbers of the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def free_host_memory(sharers: int = 1) -> int:
    """Return the bytes that this process can still take, if `sharers` processes share the node's memory evenly."""
    free = _free_on_node() // sharers
    held = psutil.Process().memory_info()
    # `ulimit -v` and `ulimit -d` hold for each process, and count what it has mapped already.
    for kind, used in ((resource.RLIMIT_AS, held.vms), (resource.RLIMIT_DATA, getattr(held, "data", 0))):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            free = min(free, max(limit - used, 0))
    return int(free)


def _free_on_node() -> int:
    """Return the node's free bytes, within the limit of the job's control group (a scheduler's or a container's)."""
    free = psutil.virtual_memory().available
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            folder = Path("/sys/fs/cgroup", controllers, group.lstrip("/"))
            for parent in (folder, *folder.parents):
                with suppress(OSError, ValueError):  # no such limit, or "max"
                    free = min(free, int((parent / name).read_text()))
    return int(free)


def peak_host_memory() -> int:
    """Return the most bytes of host memory that this process has held."""
    with suppress(OSError):  # getrusage would report the parent's peak, if that was higher
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    unit = 1 if sys.platform == "darwin" else 1024  # macOS counts bytes, and other systems kilobytes
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def describe_bytes(size: float) -> str:
    """Format a number of bytes with three digits and a decimal unit, such as "1.5 GB"."""
    for name, unit in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= unit:
            return f"{size / unit:.3g} {name}"
    return f"{size / 1e3:.3g} kB"
