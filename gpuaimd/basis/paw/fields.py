"""Fields with a tail of atomic matrices. The tail is divided by the root of the volume element, so that the
integral of a potential times a density includes the sum of H_ij D_ij."""

from dataclasses import replace

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.grid.fields import GridFields
from gpuaimd.basis.interface import AtomField, Selection
from gpuaimd.basis.lattice import Lattice
from gpuaimd.basis.paw.matrices import AtomMatrices
from gpuaimd.basis.paw.metric import SphereCharges
from gpuaimd.basis.paw.overlap import Overlap
from gpuaimd.compute.mesh import Mesh, length, shares
from gpuaimd.compute.shard import Shard
from gpuaimd.compute.sources import BRICK
from gpuaimd.species.ions import Ions


class PawFields(GridFields):
    """`smooth` is the same space without the tail."""

    def __init__(self, smooth: GridFields, mesh: Mesh, ions: Ions, matrices: AtomMatrices, overlap: Overlap) -> None:
        self._charges = SphereCharges(smooth.region, ions, matrices, overlap)
        self.smooth, self.matrices, self._overlap, world = smooth, matrices, overlap, mesh.world
        self._mesh, self._backend, self.region, self.volume_element = (
            mesh,
            world.backend,
            smooth.region,
            smooth.volume_element,
        )
        self._blocks = shares(matrices.size // BRICK, world.size)[world.rank]
        self._mine, self._scale = slice(BRICK * self._blocks.start, BRICK * self._blocks.stop), self.volume_element**0.5
        self.size, self.domain_size = smooth.size + length(self._mine), smooth.domain_size + matrices.size
        self._moments = np.vstack([matrices.tail(lambda s: s.overlaps), matrices.tail(lambda s: s.dipoles)])

    def read_tails(self, fields: Array) -> Array:
        """[field, entry], whole on every rank."""
        tails = self._backend.zeros((len(fields), self.matrices.size))
        tails[:, self._mine] = self._scale * fields[:, self.smooth.size :]
        return self._mesh.world.allreduce(tails)

    def write_tails(self, tails: Array, fields: Array) -> None:
        fields[..., self.smooth.size :] = tails[..., self._mine] / self._scale

    def moments(self, density: Array, centre: Floats) -> tuple[float, Floats]:
        number, moment = self.smooth.moments(density[: self.smooth.size], centre)
        inside = self.matrices.by_atom(self._moments * self._backend.to_host(self.read_tails(density[None])))
        return number + inside[:, 0].sum(), moment + inside[:, 0] @ self._overlap.positions + inside[:, 1:].sum(axis=0)

    def lattice(self, centre: Floats) -> Lattice:
        lattice, more = self.smooth.lattice(centre), (0, length(self._mine))
        return replace(lattice, indices=np.pad(lattice.indices, ((0, 0), more)), used=np.pad(lattice.used, more))

    def coulomb_potential(self, density: Array, out: Array) -> None:
        """Only a measure of size: the matrices count as they stand."""
        self.smooth.coulomb_potential(density[: self.smooth.size], out[: self.smooth.size])
        out[self.smooth.size :] = density[self.smooth.size :]

    def coulomb_energy(self, residual: Array) -> float:
        """That of the compensated smooth residual, plus that of the neutral rest in each sphere, in Ha."""
        tail = self.read_tails(residual[None])[0]
        compensated = self._charges.compensated(residual[: self.smooth.size], tail)
        inside = self._backend.to_host((tail * self._charges.neutral_potential(tail)).sum())
        return self.smooth.coulomb_energy(compensated) + self._mesh.world.ranks.broadcast(float(inside)) / 2

    def weighted(self, residuals: Array) -> Array:
        """M r, where r M r is the squared compensated residual plus twice the Coulomb energy of the neutral rest."""
        out = self._backend.zeros(residuals.shape)
        for residual, tail, field in zip(residuals, self.read_tails(residuals), out, strict=True):
            compensated = self._charges.compensated(residual[: self.smooth.size], tail)
            field[: self.smooth.size] = compensated
            self.write_tails(self._charges.derivatives(compensated) + self._charges.neutral_potential(tail), field)
        return out

    def long_waves(self, field: Array, q: float, out: Array) -> None:
        """Less their mean: charge passes between the points and the spheres."""
        out.fill(0)
        self.smooth.long_waves(field[: self.smooth.size], q, points := out[: self.smooth.size])
        points -= self.smooth.moments(points, np.zeros(3))[0] / self.region.grid.cell.volume

    def atom_density(self, ions: Ions, select: Selection) -> AtomField:
        """With the reference atoms' matrices."""
        field = self._backend.zeros((self.size,))
        self.write_tails(self._backend.to_device(self.matrices.tail(lambda sphere: sphere.atomic_matrix)), field)
        return _WithTail(self.smooth.atom_density(ions, select), field)

    def localise(self, field: Array, out: Array) -> None:
        self.smooth.localise(field[: self.smooth.size], out[: self.smooth.domain_size])

    def localise_potential(self, potential: Array, out: Array) -> None:
        self.smooth.localise_potential(potential[: self.smooth.size], out[: self.smooth.domain_size])
        out[self.smooth.domain_size :] = self.read_tails(potential[None])[0] / self._scale

    def collect(self, partial: Array, out: Array) -> None:
        self.smooth.collect(partial[: self.smooth.domain_size], out[: self.smooth.size])
        out[self.smooth.size :] = self._mesh.world.allreduce(partial[self.smooth.domain_size :])[self._mine]

    def shard(self, fields: Array) -> Shard:
        points = self.smooth.shard(fields)
        rows, parts, bricks, _ = points.shape
        blocks = np.append(points.blocks, bricks + np.arange(self._blocks.start, self._blocks.stop))
        return replace(points, shape=(rows, parts, bricks + self.matrices.size // BRICK, BRICK), blocks=blocks)


class _WithTail:
    def __init__(self, smooth: AtomField, field: Array) -> None:
        self._smooth, self.field = smooth, field

    def move(self, positions: Floats) -> None:
        self._smooth.move(positions)
        self.field[: len(self._smooth.field)] = self._smooth.field

    def forces(self, partner: Array) -> Floats:
        return self._smooth.forces(partner[: len(self._smooth.field)])
