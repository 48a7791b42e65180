"""The MPI ranks as a mesh of k-point groups, state groups and domains, and the transport between them."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal, TypeAlias, assert_never

from gpuaimd.compute.backend import Backend
from gpuaimd.compute.backends.cuda import CudaBackend
from gpuaimd.compute.parallel.communicators import Communicator, MpiCommunicator, NcclCommunicator, StagedCommunicator
from gpuaimd.compute.parallel.nccl import nccl_obstacle
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.errors import InputError

log = logging.getLogger(__name__)

Transport: TypeAlias = Literal["auto", "nccl", "mpi", "cuda-aware-mpi"]
# Makes the communicator of a group of several ranks, which are `MpiRanks`.
_Factory: TypeAlias = Callable[[Any, Backend], Communicator]


@lru_cache(256)
def shares(count: int, parts: int) -> Sequence[slice]:
    """Divide range(count) into `parts` consecutive slices whose lengths differ by one at most."""
    bounds = [-(-count * part // parts) for part in range(parts + 1)]  # rounded up
    return [slice(start, stop) for start, stop in pairwise(bounds)]


def length(share: slice) -> int:
    """Return the number of items in a slice with a start, a stop and no step."""
    return share.stop - share.start


@dataclass(frozen=True)
class Mesh:
    """The communicators that this rank belongs to, in a mesh of k-point groups x state groups x domains.

    rank = (k-point group * state groups + state group) * domains + domain

    This order keeps the domains, which talk most often, within a node.
    """

    world: Communicator
    domains: Communicator  # the ranks that hold these states on other domains
    groups: Communicator  # all ranks on this domain
    states: Communicator  # the ranks on this domain that hold other states of these k-points
    team: Communicator  # all ranks that hold these k-points
    transport: str  # how arrays travel: "none" for one rank, "mpi", "cuda-aware-mpi" or "nccl"

    def has_kpoint(self, index: int) -> bool:
        """Return whether this rank holds the k-point `index`. The k-points are dealt to the groups in turn."""
        kpoint_groups = self.world.size // self.team.size
        own_group = self.world.rank // self.team.size
        return index % kpoint_groups == own_group


def build_mesh(
    ranks: Ranks, backend: Backend, domains: int = 1, transport: Transport = "auto", kpoint_groups: int = 1
) -> Mesh:
    """Split the ranks into `kpoint_groups` x state groups x `domains`, and make the communicators between them.

    All ranks must call this together. `transport` chooses how arrays travel between GPUs; host arrays go by MPI.
    """
    name, factory = _choose_transport(ranks, backend, transport)

    def split(colour: int) -> Communicator:
        group = ranks.split(colour)
        if group.size == 1:
            return Communicator(group, backend)
        return factory(group, backend)

    domain = ranks.rank % domains
    world = split(0)
    same_states = split(ranks.rank // domains)
    same_domain = split(domain)
    if kpoint_groups == 1:
        return Mesh(world, same_states, same_domain, same_domain, world, name)
    kpoint_group = ranks.rank // (ranks.size // kpoint_groups)
    same_kpoints_and_domain = split(kpoint_group * domains + domain)
    same_kpoints = split(kpoint_group)
    return Mesh(world, same_states, same_domain, same_kpoints_and_domain, same_kpoints, name)


def _choose_transport(ranks: Ranks, backend: Backend, wanted: Transport) -> tuple[str, _Factory]:
    """Return the name of the transport that will serve, and what makes its communicators."""
    if ranks.size == 1:
        return "none", Communicator
    if not isinstance(backend, CudaBackend):
        return "mpi", MpiCommunicator
    match wanted:
        case "cuda-aware-mpi":
            return wanted, MpiCommunicator
        case "mpi":
            return wanted, StagedCommunicator
        case "nccl" | "auto":
            obstacle = nccl_obstacle(ranks, backend)
            if obstacle is None:
                return "nccl", NcclCommunicator
            if wanted == "nccl":
                raise InputError(f'NCCL cannot serve: {obstacle}. Mend that, or set parallel.transport = "mpi".')
            log.warning("NCCL cannot serve: %s. Arrays go through the host by MPI, which is slower.", obstacle)
            return "mpi", StagedCommunicator
        case _:
            assert_never(wanted)
