"""Puts the grid's parts together, and chooses how the ranks divide it."""

import numpy as np

from gpuaimd.basis.grid.fields import GridFields
from gpuaimd.basis.grid.grid import Grid
from gpuaimd.basis.grid.orbitals import GridOrbitals
from gpuaimd.basis.grid.partition import Partition
from gpuaimd.basis.grid.region import Region
from gpuaimd.basis.interface import Basis
from gpuaimd.compute.mesh import Mesh
from gpuaimd.compute.sources import BRICK


def divide_grid(grid: Grid, mesh: Mesh) -> tuple[GridFields, Region, list[int]]:
    """The fields, this rank's domain, and the sizes of that domain's shares."""
    partition = Partition(grid, mesh.states.size, mesh.domains.size)
    shares = partition.domain_shares(mesh.domains.rank)
    domain = Region(grid, mesh.domains, np.concatenate(shares), partition.domain_of)
    share = Region(grid, mesh.world, shares[mesh.states.rank], partition.rank_of)
    sizes = [BRICK * len(bricks) for bricks in shares]
    return GridFields(share, partition.rank_of, mesh, sizes), domain, sizes


def build_grid_basis(grid: Grid, mesh: Mesh) -> Basis:
    fields, domain, sizes = divide_grid(grid, mesh)
    orbitals = GridOrbitals(domain, mesh, sizes)
    backend, near_edge = mesh.world.backend, grid.atoms_near_edge
    return Basis(backend, mesh, grid.cell, fields, [orbitals], near_edge, orbitals.berry_phases, has_cheap_h=True)


def best_domain_count(grid: Grid, state_counts: list[int], ranks: int, *, regroups: bool = False) -> int:
    """The divisor of `ranks` that gives the slowest rank the least work in a step.

    In units of one complex orbital's propagation on the whole grid: a brick on a domain's border costs
    about two inner ones, and a state group's part in the sums over states about half an orbital. A method
    that `regroups` its orbitals for their overlaps sends each of them back and forth as well.
    """
    columns = np.count_nonzero(grid.masks.any(axis=2))

    def cost(domains: int) -> float:
        groups = ranks // domains
        border_fraction = 4 * (np.sqrt(domains) - 1) / np.sqrt(columns)
        states = sum(-(-count // groups) for count in state_counts)
        return float(states * (1 + border_fraction) + (0.5 + regroups * states) * (groups - 1) / groups) / domains

    return min((domains for domains in range(1, ranks + 1) if ranks % domains == 0), key=cost)
