"""The ground state by diagonalisation and density mixing, for any occupations."""

from functools import cached_property, partial

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.eigensolver import lobpcg
from gpuaimd.electrons.ground_state import PRECONDITIONER_ENERGY, GroundState
from gpuaimd.electrons.mixer import PulayMixer
from gpuaimd.electrons.occupations import Filling
from gpuaimd.electrons.subspace import apply_in_batches
from gpuaimd.hamiltonian.electrons import Channel

_EIGENSOLVER_ITERATIONS = 4  # at most, for one potential


def block_sizes(filling: Filling) -> list[int]:
    """Spare states above the wanted ones speed those up, and show a level that crosses or is degenerate."""
    return [count + max(3, count // 10) if count else 0 for count in filling.states()]


class MixingSolver(GroundState):
    @cached_property
    def _mixer(self) -> PulayMixer:
        is_metal = bool(self.filling.temperature and self._basis.cell.dimensions)
        return PulayMixer(self._basis, len(self.electrons.density), self._convergence.mixing, kerker=is_metal)

    def restart(self, positions: Floats, deformation: Array | None) -> None:
        super().restart(positions, deformation)
        self._input = self._atoms.at(positions) + deformation
        self._mixer.forget()

    def deformation(self, positions: Floats) -> Array:
        return self.electrons.density - self._atoms.at(positions)

    def _step(self) -> float:
        self._use_density(self._input)
        results = [self._diagonalise(channel) for channel in self.electrons.mine]
        self._occupy([eigenvalues for eigenvalues, _ in results])
        self.evaluate()
        residual = self.electrons.density - self._input
        self._mixer.mix(self._input, residual)
        mesh = self._basis.mesh
        return mesh.world.host_total(sum(error for _, error in results)) / mesh.team.size + self._density_error(
            residual
        )

    def _density_error(self, residual: Array) -> float:
        """The residual's Coulomb energy, and for the magnetisation that of waves 2 pi bohr long."""
        fields, total = self._basis.fields, residual.sum(axis=0)
        potential = self._basis.backend.scratch("residual potential", total.shape)
        fields.coulomb_potential(total, potential)
        magnetisation = residual[0] - residual[-1]
        return abs(float(fields.integrate(total, potential) / 2 + fields.integrate(magnetisation, magnetisation)))

    def _diagonalise(self, channel: Channel) -> tuple[Floats, float]:
        space, wanted = channel.space, np.arange(channel.count) < self.filling.states()[channel.spin]
        rows = space.spread(channel.orbitals, channel.count)
        eigenvalues, error = lobpcg(
            self._basis.mesh.team,
            space.regrouped(partial(apply_in_batches, self.hamiltonian, channel)),
            space.regrouped(space.softened(PRECONDITIONER_ENERGY)),
            rows,
            weights=np.maximum(channel.occupations, 0.01 * wanted),
            tolerance=min(0.003 * self._error, 1e-2),
            iterations=_EIGENSOLVER_ITERATIONS,
        )
        space.unspread(rows, channel.orbitals)
        return eigenvalues, space.weight * error

    def state(self) -> State:
        return super().state() | {"mixer": self._mixer.state(), "input_density": self._basis.fields.shard(self._input)}

    def restore(self, saved: Saved, positions: Floats) -> None:
        super().restore(saved, positions)
        self._mixer.restore(saved.part("mixer"))
        self._input = self._basis.backend.zeros(self.electrons.density.shape)
        saved.fill("input_density", self._basis.fields.shard(self._input))
