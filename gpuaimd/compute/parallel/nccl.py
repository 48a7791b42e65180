"""Whether NCCL can join a group of ranks, and the life of its communicators."""

import atexit
import os
import socket
import sys
from functools import cache
from importlib import import_module
from typing import Any

from gpuaimd.compute.backends.cuda import CudaBackend
from gpuaimd.compute.parallel.launcher import SLURM_GPU_OPTIONS
from gpuaimd.compute.parallel.ranks import Ranks, world

_HIGHEST_PRIORITY = -100  # lower numbers come first, and CUDA clamps this to the device's range


def nccl_obstacle(ranks: Ranks, backend: CudaBackend) -> str | None:
    """Return why NCCL cannot join these ranks, or None if it can. All ranks get the same answer."""
    try:
        available = bool(import_module("cupy.cuda.nccl").available)
    except ImportError:
        available = False
    if not all(ranks.gather_all(available)):
        return "its library is not installed"
    gpus = ranks.gather_all((socket.gethostname(), backend.device.pci_bus_id))
    if len(set(gpus)) < ranks.size:
        return "two ranks share one GPU"
    if _are_confined(ranks, backend):
        return f"the ranks of a node are barred from each other's GPUs (give Slurm {' '.join(SLURM_GPU_OPTIONS)})"
    return None


def _are_confined(ranks: Ranks, backend: CudaBackend) -> bool:
    """Return whether the system hides some of a node's GPUs from some of its ranks, as Slurm's cgroups do.

    NCCL can reach a GPU that only CUDA_VISIBLE_DEVICES hides. Confinement shows in ranks that have the same value of
    that variable, and yet see different GPUs.
    """
    runtime = backend.xp.cuda.runtime
    seen = frozenset(runtime.deviceGetPCIBusId(index) for index in range(runtime.getDeviceCount()))
    request = (socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES"))
    views = set(ranks.gather_all((request, seen)))
    return len(views) > len({asked for asked, _ in views})


class NcclConnections:
    """This process's NCCL communicators, one for each group of ranks, and the side stream that they all use.

    CuPy destroys a communicator when it is collected, but the ranks of a node must do that together or they may hang.
    So the communicators are kept here, where every later mesh finds them, until `close`.
    """

    def __init__(self) -> None:
        self.library = import_module("cupy.cuda.nccl")
        # At the default priority, messages could wait behind a kernel that fills the device.
        self.stream = import_module("cupy.cuda").Stream(non_blocking=True, priority=_HIGHEST_PRIORITY)
        self._communicators: dict[Ranks, Any] = {}

    def communicator(self, ranks: Ranks) -> Any:
        """Return CuPy's communicator for a group. All ranks of the group must call this together."""
        if ranks not in self._communicators:
            identity = ranks.on_root(self.library.get_unique_id)
            self._communicators[ranks] = self.library.NcclCommunicator(ranks.size, identity, ranks.rank)
        return self._communicators[ranks]

    def close(self) -> None:
        """Destroy the communicators from the newest to the oldest, an order on which all ranks agree.

        After a failure they are aborted instead, since a message may be waiting for a rank that never sends it.
        """
        has_failed = world().has_failed or hasattr(sys, "last_value")  # which an uncaught exception sets
        if not has_failed:
            self.stream.synchronize()
        while self._communicators:
            _, communicator = self._communicators.popitem()
            if has_failed:
                communicator.abort()
            else:
                communicator.destroy()


@cache
def nccl_connections() -> NcclConnections:
    """Return the process's connections. They are closed when the program ends, before MPI is finalised."""
    connections = NcclConnections()
    atexit.register(connections.close)
    return connections
