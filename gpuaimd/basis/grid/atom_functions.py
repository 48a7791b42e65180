"""Functions centred on atoms, as the sparse matrix of tiles that `kernels/atom_functions.h` works on."""

from collections.abc import Callable
from functools import partial
from math import prod

import numpy as np

from gpuaimd.arrays import Array, Floats, Integers
from gpuaimd.basis.grid.band_limit import Table
from gpuaimd.basis.grid.region import Region
from gpuaimd.basis.interface import MovingAtomFunctions, Selection
from gpuaimd.compute.parallel.communicators import Communicator
from gpuaimd.compute.parallel.mesh import length, shares
from gpuaimd.compute.profile import Profile
from gpuaimd.compute.sources import BRICK, EDGE, PACK
from gpuaimd.species.ions import Ions
from gpuaimd.species.pseudopotential import Pseudopotential, Radial

Tabulate = Callable[[Pseudopotential, Radial, float], Table]  # (element, function, grid spacing)
_ROUNDING = 0.02  # bohr: the tiles are laid for rounded positions, which seldom change


class GridAtomFunctions(MovingAtomFunctions):
    """Radial functions times spherical harmonics on a region of the grid. A *tile* is one function on one brick.

    `replicas` are the ranks that have the same region, and share the work of tabulating. `scale` multiplies all values.
    """

    def __init__(
        self,
        region: Region,
        replicas: Communicator,
        ions: Ions,
        select: Selection,
        tabulate: Tabulate,
        scale: float = 1.0,
    ) -> None:
        self._region = region
        self._replicas = replicas
        self._backend = region.backend
        self._atom_count = len(ions)
        spacing = float(region.grid.spacing.max())
        radials = [(kind, radial) for kind, pseudo in enumerate(ions.species) for radial in select(pseudo)]
        tables = [tabulate(ions.species[kind], radial, spacing) for kind, radial in radials]
        functions = []  # (atom, table, spherical harmonic)
        for atom, own_kind in enumerate(ions.kinds):
            for table, (kind, radial) in enumerate(radials):
                if kind == own_kind:
                    functions += [(atom, table, radial.l**2 + m) for m in range(2 * radial.l + 1)]
        self.count = len(functions)
        self.atoms, own_tables, harmonics = np.array(functions, int).reshape(-1, 3).T
        reaches = np.array([table.reach for table in tables])
        self._reaches = np.zeros(len(ions))  # one for each atom, so that its functions share their bricks
        # Rounding moves an atom by at most half of the diagonal of a cube.
        np.maximum.at(self._reaches, self.atoms, reaches[own_tables] + _ROUNDING * np.sqrt(0.75))
        self._kinds = self._backend.to_device(np.stack([own_tables, harmonics], axis=1), np.int32)
        self._tables = self._backend.to_device([scale * table.rows for table in tables])
        self._reaches2 = self._backend.to_device(reaches**2)
        self._weights = self._backend.to_device([radials[table][1].weight for table in own_tables])
        self._slots = np.full(region.grid.masks.shape, -1, np.int32)  # where this rank stores each brick of the box
        self._slots[tuple(region.places.T)] = np.arange(len(region.places))
        self._touched: Integers = np.zeros(0, int)
        self._rounded: Floats = np.zeros(0)
        self._storage = self._backend.zeros((0, BRICK))

    def move(self, positions: Floats) -> None:
        grid = self._region.grid
        if grid.periodic:
            positions = positions % grid.cell.lengths
        rounded = _ROUNDING * np.rint(positions / _ROUNDING)
        if not np.array_equal(rounded, self._rounded):
            self._rounded = rounded
            touched = self._touched_bricks(rounded)
            if not np.array_equal(touched, self._touched):
                self._lay_tiles(touched)
        self._centres = self._backend.to_device(positions[self.atoms])
        parts = shares(len(self._values), self._replicas.size)
        mine = parts[self._replicas.rank]
        self._backend.launch("tabulate_tiles", length(mine), *self._geometry(mine), self._values[mine])
        others = [peer for peer in range(self._replicas.size) if peer != self._replicas.rank]
        receives = {peer: self._values[parts[peer]] for peer in others}
        self._replicas.exchange(dict.fromkeys(others, self._values[mine]), receives)()

    def _touched_bricks(self, positions: Floats) -> Integers:
        """Return [5, pair]: atoms, the bricks of this region within their reach, and those bricks' unwrapped places."""
        grid = self._region.grid
        side = EDGE * grid.spacing
        span = np.arange(int(2 * self._reaches.max() / side.min()) + 2)
        offsets = positions - grid.origin
        # For each atom and axis, the bricks that may be in reach, and the squared gaps to their nearest points.
        places = np.floor((offsets - self._reaches[:, None]) / side).astype(int)[:, :, None] + span
        half_width = (side - grid.spacing) / 2
        to_centre = np.abs(places * side[:, None] + (half_width - offsets)[:, :, None])
        gaps = np.maximum(to_centre - half_width[:, None], 0) ** 2
        if not grid.periodic:
            gaps[(places < 0) | (places >= np.array(grid.masks.shape)[:, None])] = np.inf
        distances2 = gaps[:, 0, :, None, None] + gaps[:, 1, None, :, None] + gaps[:, 2, None, None, :]
        atoms, i, j, k = np.nonzero(distances2 < self._reaches[:, None, None, None] ** 2)
        near = np.array([places[atoms, 0, i], places[atoms, 1, j], places[atoms, 2, k]])
        bricks = self._slots[tuple(near % np.array(grid.masks.shape)[:, None])]
        return np.vstack([atoms, bricks, near])[:, bricks >= 0]

    def _lay_tiles(self, touched: Integers) -> None:
        """Build the kernels' index tables, by function and by brick, from the result of `_touched_bricks`."""
        self._touched = touched
        grid = self._region.grid
        atoms, bricks = touched[:2]
        # Tiles are stored by function. A function has one for each brick that its atom touches.
        first_bricks = np.searchsorted(atoms, np.arange(self._atom_count + 1))
        counts = np.diff(first_bricks)[self.atoms]
        first_tiles = np.append(0, np.cumsum(counts))
        tile_functions = np.repeat(np.arange(self.count), counts)
        tiles = np.arange(len(tile_functions))
        pairs = tiles + (first_bricks[self.atoms] - first_tiles[:-1])[tile_functions]
        tile_bricks = bricks[pairs]
        self._corners = self._backend.to_device(grid.origin + EDGE * grid.spacing * touched[2:, pairs].T)
        # The same tiles sorted by brick, and where each brick's tiles begin, for `add`.
        brick_tiles = np.argsort(tile_bricks, kind="stable")
        first_entries = np.flatnonzero(np.diff(tile_bricks[brick_tiles], prepend=-1, append=-1))
        self._first_tiles = self._backend.to_device(first_tiles, np.int32)
        self._tile_functions = self._backend.to_device(tile_functions, np.int32)
        self._tile_bricks = self._backend.to_device(tile_bricks, np.int32)
        self._brick_tiles = self._backend.to_device(brick_tiles, np.int32)
        self._first_entries = self._backend.to_device(first_entries, np.int32)
        if len(self._storage) < len(tiles):
            self._storage = self._backend.zeros((len(tiles) * 9 // 8, BRICK))  # with room to grow
        self._values = self._storage[: len(tiles)]

    def _geometry(self, tiles: slice) -> tuple[Array, ...]:
        """Return the leading arguments of the kernels that evaluate the functions on these tiles."""
        region = self._region
        return (
            self._tile_functions[tiles],
            self._tile_bricks[tiles],
            self._kinds,
            self._centres,
            self._tables,
            self._reaches2,
            self._corners[tiles],
            region.spacing,
            region.masks,
        )

    def _phase(self, name: str, fields: int, passes: int) -> Profile:
        points = fields * self._values.size
        return self._backend.profile.phase(name, 8 * passes * points, 2 * points)

    def derivative_along(self, directions: Floats) -> Callable[[Array], Array]:
        values = self._backend.xp.empty(self._values.shape)
        along = self._backend.to_device(directions[self.atoms])
        self._backend.launch("tabulate_tile_derivatives", len(values), *self._geometry(slice(None)), along, values)
        return partial(self._project, values)

    def project(self, source: Array) -> Array:
        return self._project(self._values, source)

    def _project(self, values: Array, source: Array) -> Array:
        fields = prod(source.shape[:-1])
        overlaps = self._backend.xp.empty((*source.shape[:-1], self.count))
        with self._phase("project", fields, 2):
            self._backend.launch(
                "project_tiles",
                -(-fields // PACK) * self.count,
                fields,
                self.count,
                self._region.size,
                self._first_tiles,
                self._tile_bricks,
                values,
                source,
                overlaps,
            )
        return self._region.communicator.allreduce(overlaps)

    def add(self, coefficients: Array, out: Array, scale: complex = 1.0) -> None:
        fields = prod(out.shape[:-1])
        bricks = max(len(self._first_entries) - 1, 0)
        with self._phase("add atom functions", fields, 3):
            self._backend.launch(
                "add_tiles",
                -(-fields // PACK) * bricks,
                fields,
                bricks,
                self.count,
                self._region.size,
                self._first_entries,
                self._brick_tiles,
                self._tile_functions,
                self._tile_bricks,
                self._values,
                self._weights,
                coefficients,
                scale.imag or scale.real,
                int(scale.imag != 0),
                out,
            )

    def weighted(self, coefficients: Array) -> Array:
        return self._weights * coefficients

    def gradients(self, coefficients: Array, source: Array) -> Floats:
        backend = self._backend
        fields = prod(source.shape[:-1])
        tiles = len(self._values)
        by_tile = backend.scratch("tile gradients", (tiles, 3))
        sums = backend.zeros((self.count, 3))
        if fields:
            backend.launch(
                "tile_gradients",
                tiles,
                *self._geometry(slice(None)),
                fields,
                self.count,
                self._region.size,
                self.weighted(coefficients),
                source,
                by_tile,
            )
            backend.launch("sum_tiles", 3 * self.count, self._first_tiles, by_tile, sums)
        by_atom = np.zeros((self._atom_count, 3))
        np.add.at(by_atom, self.atoms, backend.to_host(sums))
        return by_atom
