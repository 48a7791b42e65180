"""The ranks as a mesh of k-point groups, state groups and domains, and the transport between them."""

import logging
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from importlib import import_module
from itertools import pairwise
from typing import Any

from gpuaimd.compute.backend import Backend
from gpuaimd.compute.communicators import Communicator, MpiCommunicator, NcclCommunicator, StagedCommunicator
from gpuaimd.compute.cuda import CudaBackend
from gpuaimd.compute.ranks import Ranks
from gpuaimd.errors import InputError

log = logging.getLogger(__name__)


@lru_cache(256)
def shares(count: int, parts: int) -> Sequence[slice]:
    """Consecutive slices of range(count) whose lengths differ by one at most."""
    return [slice(*ends) for ends in pairwise(-(-count * part // parts) for part in range(parts + 1))]


def length(share: slice) -> int:
    return share.stop - share.start


@dataclass(frozen=True)
class Mesh:
    """Rank = (k-point group * state groups + state group) * domains + domain.

    That keeps the domains, which talk most often, within a node.
    """

    world: Communicator
    domains: Communicator  # the ranks that hold these states on other domains
    groups: Communicator  # all ranks on this domain
    states: Communicator  # those of them that hold other states of these k-points
    team: Communicator  # all ranks that hold these k-points
    transport: str

    def has_kpoint(self, index: int) -> bool:
        return index % (self.world.size // self.team.size) == self.world.rank // self.team.size


def build_mesh(
    ranks: Ranks, backend: Backend, domains: int = 1, transport: str = "auto", kpoint_groups: int = 1
) -> Mesh:
    name, make = _choose_transport(ranks, backend, transport) if ranks.size > 1 else ("none", Communicator)

    def link(colour: int) -> Communicator:
        group = ranks.split(colour)
        return (make if group.size > 1 else Communicator)(group, backend)

    world, domain_link, groups = link(0), link(ranks.rank // domains), link(ranks.rank % domains)
    if kpoint_groups == 1:
        return Mesh(world, domain_link, groups, groups, world, name)
    team = ranks.rank // (ranks.size // kpoint_groups)
    return Mesh(world, domain_link, groups, link(team * domains + ranks.rank % domains), link(team), name)


def _choose_transport(
    ranks: Ranks, backend: Backend, wanted: str
) -> tuple[str, Callable[[Any, Backend], Communicator]]:
    if not isinstance(backend, CudaBackend):
        return "mpi", MpiCommunicator
    if wanted == "cuda-aware-mpi":
        return wanted, MpiCommunicator
    if wanted != "mpi":
        obstacle = _nccl_obstacle(ranks, backend)
        if obstacle is None:
            return "nccl", partial(NcclCommunicator, stream=backend.xp.cuda.Stream(non_blocking=True))
        if wanted == "nccl":
            raise InputError(f'NCCL cannot serve: {obstacle}. Mend that, or set parallel.transport = "mpi".')
        log.warning("NCCL cannot serve: %s. Arrays go through the host by MPI, which is slower.", obstacle)
    return "mpi", StagedCommunicator


def _nccl_obstacle(ranks: Ranks, backend: CudaBackend) -> str | None:
    try:
        available = bool(import_module("cupy.cuda.nccl").available)
    except ImportError:
        available = False
    if not all(ranks.gather_all(available)):
        return "its library is not installed"
    if len(set(ranks.gather_all((socket.gethostname(), backend.device.pci_bus_id)))) < ranks.size:
        return "two ranks share one GPU"
    return None
