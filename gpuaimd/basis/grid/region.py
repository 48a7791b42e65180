"""One rank's bricks, and the halo exchange that stencils on them need."""

from math import prod
from typing import Any

import numpy as np

from gpuaimd.arrays import Array, Integers
from gpuaimd.basis.grid.grid import Grid
from gpuaimd.basis.grid.partition import face_neighbours
from gpuaimd.basis.lattice import Lattice
from gpuaimd.compute.parallel.communicators import Communicator, Wait
from gpuaimd.compute.reference_kernels.common import inside
from gpuaimd.compute.shard import Shard
from gpuaimd.compute.sources import BRICK, EDGE


class Region:
    """`bricks` are this rank's, in the order in which it stores them; `owners` has every brick's rank."""

    def __init__(self, grid: Grid, link: Communicator, bricks: Integers, owners: Integers) -> None:
        self.grid, self.link, self.bricks = grid, link, bricks
        self.backend = backend = link.backend
        self.size = len(bricks) * BRICK
        self.places = grid.bricks[bricks]
        self.corners = backend.to_device(grid.origin + EDGE * grid.spacing * self.places)
        self.masks = backend.to_device(grid.masks[tuple(self.places.T)], np.uint64)
        self.spacing = backend.to_device(grid.spacing)
        self._plan_halo(face_neighbours(grid), owners)

    def _plan_halo(self, faces: Integers, owners: Integers) -> None:
        mine = faces[self.bricks]
        foreign = (mine >= 0) & (owners[mine] != self.link.rank)
        slots = np.full(len(faces) + 1, -1)  # the extra last entry sends "no brick" to ghost 0, the zeros
        slots[self.bricks] = np.arange(len(self.bricks))
        self._incoming: dict[int, slice] = {}
        self._outgoing: dict[int, slice] = {}
        self._ghost_count, sent = 1, np.zeros(0, int)
        for peer in np.unique(owners[mine[foreign]]).tolist():
            facing = foreign & (owners[mine] == peer)
            ghosts, borders = np.unique(mine[facing]), np.sort(self.bricks[facing.any(axis=1)])
            self._incoming[peer] = slice(self._ghost_count, self._ghost_count + len(ghosts))
            self._outgoing[peer] = slice(len(sent), len(sent) + len(borders))
            slots[ghosts] = -1 - self._ghost_count - np.arange(len(ghosts))
            self._ghost_count, sent = self._ghost_count + len(ghosts), np.append(sent, slots[borders])
        on_border = foreign.any(axis=1)
        self._neighbours, self._sent, self._interior, self._border = (
            self.backend.to_device(indices, np.int32)
            for indices in (slots[mine], sent, np.flatnonzero(~on_border), np.flatnonzero(on_border))
        )

    def sweep(self, kernel: str, source: Array, *arguments: Any, fields_per_group: int = 1) -> None:
        """Run a stencil kernel: on the interior while the halo travels, and then on the border."""
        fields = prod(source.shape[:-1])
        if not fields:
            return
        ghosts, wait = self._start_exchange(source, fields)

        def launch(bricks: Array) -> None:
            shared = (bricks, len(bricks), fields, self.size, self._neighbours, ghosts, source)
            self.backend.launch(kernel, len(bricks) * fields // fields_per_group, *shared, *arguments)

        launch(self._interior)
        if wait is not None:
            wait()
            launch(self._border)

    def _start_exchange(self, source: Array, fields: int) -> tuple[Array, Wait | None]:
        if not self._incoming:
            return self.backend.scratch("zeros", (fields, BRICK)), None
        ghosts = self.backend.scratch("ghosts", (self._ghost_count, fields, BRICK))
        ghosts[0].fill(0)
        packed = self.backend.scratch("halo", (len(self._sent), fields, BRICK))
        self.backend.launch("pack_bricks", len(self._sent) * fields, self._sent, fields, self.size, source, packed)
        sends = {peer: packed[part] for peer, part in self._outgoing.items()}
        return ghosts, self.link.exchange(sends, {peer: ghosts[part] for peer, part in self._incoming.items()})

    def lattice(self) -> Lattice:
        grid, within = self.grid, np.indices((EDGE,) * 3).reshape(3, 1, BRICK)
        indices = (EDGE * self.places.T[:, :, None] + within).reshape(3, -1)
        used = inside(grid.masks[tuple(self.places.T)]).ravel().astype(bool)
        return Lattice(grid.origin, np.diag(grid.spacing), grid.shape, indices, used, grid.cell)

    def shard(self, array: Array, count: int, rows: slice) -> Shard:
        return Shard(array, (count, prod(array.shape[1:-1]), len(self.grid.bricks), BRICK), rows, self.bricks)
