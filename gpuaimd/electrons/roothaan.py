"""The ground state in a Gaussian basis, with one Fock matrix for each iteration.

The Fock matrices are mixed to make their commutator with the density least: Pulay, J. Comput. Chem. 3, 556 (1982).
"""

from dataclasses import replace
from functools import cached_property

from gpuaimd.arrays import Array, Floats
from gpuaimd.electrons.ground_state import Convergence
from gpuaimd.electrons.mixer import PulayMixer
from gpuaimd.electrons.mixing import MixingSolver
from gpuaimd.electrons.occupations import Filling
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.gaussian.hamiltonian import GaussianHamiltonian

_SHIFT_AFTER, _LEVEL_SHIFT = 25, 0.1  # iterations, and Ha: keeps levels that cross from swapping for ever


class Roothaan(MixingSolver):
    """Its input is a screening potential, not a density."""

    hamiltonian: GaussianHamiltonian

    @cached_property
    def _mixer(self) -> PulayMixer:
        return PulayMixer(self._basis, self.filling.electrons, 0.0, 0.0)

    def start(self, positions: Floats) -> None:
        self.restart(positions, 0.0)
        self._occupy([self.hamiltonian.diagonalise(channel) for channel in self.electrons.mine])

    def restart(self, positions: Floats, deformation: Array | None) -> None:
        super().restart(positions, deformation)
        self._use_density(self._input)
        self._input[...] = self.screening

    def _diagonalise(self, channel: Channel, tolerance: float, iterations: int) -> tuple[Floats, float]:
        return self.hamiltonian.diagonalise(channel), 0.0

    def _step(self) -> float:
        electrons, filling = self.electrons, self.filling
        is_stuck = self.iterations >= _SHIFT_AFTER and not (filling.temperature or filling.chosen)
        shift = is_stuck * _LEVEL_SHIFT / filling.capacity
        self.hamiltonian.use_screening(self._input - shift * electrons.density)
        self._occupy([self.hamiltonian.diagonalise(c) + shift * c.occupations for c in electrons.mine])
        self.use_own_density()
        residual = self.hamiltonian.commutators(electrons.density)
        if filling.temperature:  # wrong occupations commute too
            residual += self.screening - self._input
        self._input[...] = self.screening
        self._mixer.mix(self._input, residual)
        return float(self._basis.fields.integrate(residual, residual).sum()) / filling.capacity


def move_along(
    hamiltonian: GaussianHamiltonian, electrons: Electrons, filling: Filling, convergence: Convergence, *,
    positions: Floats, velocities: Floats,
) -> None:  # fmt: skip
    """Makes complex orbitals those whose density commutes with F + iD."""
    chosen = tuple(tuple(channel.occupations) for channel in electrons.channels)
    solver = Roothaan(hamiltonian, electrons, replace(filling, temperature=0.0, chosen=chosen), convergence)
    electrons.update_density()
    solver.restart(positions, solver.deformation(positions))
    hamiltonian.set_velocities(velocities)
    for _ in solver.iterate():
        pass
    hamiltonian.set_velocities(None)
