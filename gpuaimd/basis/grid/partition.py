"""Divides the grid among the MPI ranks, in columns of bricks along z, by recursive bisection."""

import numpy as np

from gpuaimd.arrays import Integers
from gpuaimd.basis.grid.grid import Grid
from gpuaimd.errors import InputError


class Partition:
    """Which rank has each brick. The grid is cut into domains, and each domain into one share for each state group.

    Orbitals live on domains. Fields live on shares, so that no rank repeats another's work on them.
    """

    def __init__(self, grid: Grid, state_groups: int, domains: int) -> None:
        self.state_groups = state_groups
        self.domains = domains
        heights = np.count_nonzero(grid.masks, axis=2)
        columns = np.argwhere(heights)
        if len(columns) < state_groups * domains:
            raise InputError(
                f"The grid has {len(columns)} columns of 4 x 4 points, too few for {state_groups * domains} "
                "ranks. Use fewer ranks."
            )
        owners = np.zeros(heights.shape, int)
        for domain, part in enumerate(_bisect(columns, heights, domains, state_groups)):
            for group, share in enumerate(_bisect(part, heights, state_groups, 1)):
                owners[tuple(share.T)] = group * domains + domain
        self.rank_of: Integers = owners[grid.bricks[:, 0], grid.bricks[:, 1]]  # for each brick
        self.domain_of: Integers = self.rank_of % domains  # for each brick

    def share(self, rank: int) -> Integers:
        """Return the numbers of the bricks on which a rank holds the fields."""
        return np.flatnonzero(self.rank_of == rank)

    def domain_shares(self, domain: int) -> list[Integers]:
        """Return the numbers of a domain's bricks, as one array for each state group's share."""
        return [self.share(group * self.domains + domain) for group in range(self.state_groups)]


def _bisect(columns: Integers, heights: Integers, parts: int, least: int) -> list[Integers]:
    """Cut columns into parts of like weight, with at least `least` columns each, across the longer side."""
    if parts == 1:
        return [columns]
    axis = int(np.ptp(columns, axis=0).argmax())
    columns = columns[np.lexsort((columns[:, 1 - axis], columns[:, axis]))]
    lower_parts = parts // 2
    upper_parts = parts - lower_parts
    weights = np.cumsum(heights[tuple(columns.T)])
    cut = np.abs(weights - weights[-1] * lower_parts / parts).argmin() + 1
    cut = np.clip(cut, lower_parts * least, len(columns) - upper_parts * least)
    return _bisect(columns[:cut], heights, lower_parts, least) + _bisect(columns[cut:], heights, upper_parts, least)


def face_neighbours(grid: Grid) -> Integers:
    """Return each brick's neighbours [brick, face] at -x, +x, -y, +y, -z and +z, with -1 where there is none."""
    numbers = np.full(np.add(grid.masks.shape, 2), -1)
    numbers[tuple(grid.bricks.T + 1)] = np.arange(len(grid.bricks))
    if grid.periodic:
        numbers = np.pad(numbers[1:-1, 1:-1, 1:-1], 1, "wrap")
    steps = np.kron(np.eye(3, dtype=int), [[-1], [1]])
    return numbers[tuple(np.moveaxis(grid.bricks[:, None] + 1 + steps, -1, 0))]
