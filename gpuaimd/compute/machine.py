"""What the host lets this process use."""

import os
import resource
import sys
from contextlib import suppress
from pathlib import Path

import psutil


def usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def free_host_memory(sharers: int = 1) -> int:
    """Bytes that this process can still take, if so many processes share the node's memory evenly."""
    free = _free_on_node() // sharers
    held = psutil.Process().memory_info()
    # `ulimit -v` and `ulimit -d` hold for each process, and count what it has mapped already.
    for kind, used in ((resource.RLIMIT_AS, held.vms), (resource.RLIMIT_DATA, getattr(held, "data", 0))):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            free = min(free, max(limit - used, 0))
    return int(free)


def _free_on_node() -> int:
    """Bytes, within the limit of the control group by which a scheduler or container confines a job."""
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
    """The most bytes that this process has held."""
    with suppress(OSError):  # getrusage would report the parent's peak, if that was higher
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def describe_bytes(size: float) -> str:
    name, unit = next(pair for pair in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 0)) if size >= pair[1])
    return f"{size / (unit or 1e3):.3g} {name}"
