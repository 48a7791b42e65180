"""Fast Ehrenfest dynamics: i mu dphi/dt = H phi and M R'' = -grad E.

Equations (20) of Andrade et al., J. Chem. Theory Comput. 5, 728 (2009). The electrons' clock runs mu
times slower than the nuclei's. The propagation keeps the orbitals orthonormal by itself.
"""

from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.occupations import Filling
from gpuaimd.electrons.propagator import Propagator
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian


class Ehrenfest:
    hidden_energy = 0.0

    def __init__(
        self, hamiltonian: Hamiltonian, electrons: Electrons, filling: Filling, nuclei: Nuclei, *,
        timestep: float, mu: float, self_consistent: bool,
    ) -> None:  # fmt: skip
        self.nuclei, self._hamiltonian, self.electrons = nuclei, hamiltonian, electrons
        self._timestep, self._mu = timestep, mu
        self._entropy_energy = filling.entropy_energy(electrons.channels)
        self._propagator = Propagator(hamiltonian, electrons, self_consistent=self_consistent)
        hamiltonian.move(nuclei.positions)
        self._take(self._propagator.evaluate())

    def step(self) -> None:
        """Velocity Verlet, around the electrons' step."""
        self.nuclei.kick(self.forces, self._timestep / 2)
        self._take(self._propagator.advance(self._timestep / self._mu, self._move_atoms))
        self.nuclei.kick(self.forces, self._timestep / 2)

    def _move_atoms(self) -> None:
        if self.nuclei.free.any():
            self.nuclei.drift(self._timestep)
            self._hamiltonian.move(self.nuclei.positions)

    def _take(self, energies: dict[str, float]) -> None:
        self.energy = sum(energies.values()) + self._entropy_energy
        self.forces = self._hamiltonian.forces(self.electrons)

    def observe(self, *, thorough: bool) -> dict[str, float | None]:
        number, _ = self._hamiltonian.dipole(self.electrons, self.nuclei.positions)
        return {
            "norm_error": number / self.electrons.number - 1,
            "orthonormality_error": self.electrons.orthonormality_error() if thorough else None,
        }

    def state(self) -> State:
        return {
            "electrons": self.electrons.state(),
            "propagator": self._propagator.state(),
            "forces": self.forces,
        }

    def restore(self, saved: Saved) -> None:
        self._propagator.restore(saved.part("propagator"))
        self.forces = saved.value("forces")
