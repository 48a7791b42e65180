"""Car-Parrinello dynamics: mass psi'' = -f H psi + Lambda psi, by velocity Verlet with RATTLE.

Sections 2.4 and 3.7 of Marx and Hutter, in Modern Methods and Algorithms of Quantum Chemistry (NIC, 2000).
The orbitals carry momenta, not velocities, so that only the inverse of their mass is ever needed.
"""

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.fictitious import Inertia
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.rattle import Lyapunov, position_multipliers
from gpuaimd.electrons.subspace import Subspaces
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian


class CarParrinello:
    """`damping` and `annealing` are the factors by which a step scales the orbitals' and the nuclei's velocities."""

    def __init__(
        self, hamiltonian: Hamiltonian, electrons: Electrons, nuclei: Nuclei, *, timestep: float, inertia: Inertia,
        damping: float, annealing: float,
    ) -> None:  # fmt: skip
        self.nuclei, self.electrons, self._hamiltonian, self._timestep = nuclei, electrons, hamiltonian, timestep
        self._damping, self._annealing, self._backend = damping, annealing, hamiltonian.basis.backend
        self._spaces = spaces = Subspaces(electrons)
        self._mass, self._softeners = inertia.mass, inertia.softeners(spaces, timestep)
        self._rows = [rows.copy() for rows in spaces.read()]
        self._momenta = [self._backend.zeros(rows.shape, rows.dtype) for rows in self._rows]
        self._kick_factors = [self._backend.to_device(-timestep / 2 * c.occupations[:, None]) for c in spaces.channels]
        self._screening = self._backend.zeros(electrons.density.shape)
        self._fictitious_energy = self._removed_energy = 0.0
        self._evaluate()

    @property
    def hidden_energy(self) -> float:
        return self._fictitious_energy + self._removed_energy

    def step(self) -> None:
        self._apply_friction()
        self.nuclei.kick(self.forces, self._timestep / 2)
        self.nuclei.drift(self._timestep)
        with self._backend.profile.phase("shake"):
            ranks = self.electrons.basis.mesh.world.ranks  # one k-point's failure must stop the others
            self._rows = ranks.on_all(lambda: [self._moved_orbitals(index) for index in range(len(self._rows))])
            self._spaces.write(self._rows)
        self._evaluate()
        self.nuclei.kick(self.forces, self._timestep / 2)
        with self._backend.profile.phase("rattle"):
            velocities = [self._finish_momenta(index) for index in range(len(self._rows))]
            self._fictitious_energy = self._spaces.dot(self._momenta, velocities, occupied=False)
        self._apply_friction()

    def _evaluate(self) -> None:
        """The energy, the forces on the nuclei, and half a step's impulse on the orbitals."""
        hamiltonian = self._hamiltonian
        hamiltonian.move(self.nuclei.positions)
        self.electrons.update_density(before_h=True)
        self.energy = sum(hamiltonian.evaluate(self.electrons, self._screening).values())
        self.forces = hamiltonian.forces(self.electrons)
        hamiltonian.use_screening(self._screening)
        with self._backend.profile.phase("apply hamiltonian"):
            self._impulses = self._spaces.actions(hamiltonian)
        for impulse, factors in zip(self._impulses, self._kick_factors, strict=True):
            impulse *= factors

    def _velocities(self, index: int, momenta: Array, time: float = 1.0) -> Array:
        soften = self._softeners[index]
        return (momenta if soften is None else soften(momenta)) * (time / self._mass)

    def _moved_orbitals(self, index: int) -> Array:
        """The first kick and the drift, with the impulse along the orbitals that keeps them orthonormal."""
        spaces, rows, momenta = self._spaces, self._rows[index], self._momenta[index]
        momenta += self._impulses[index]
        moved = self._velocities(index, momenta, self._timestep)
        moved += rows
        if self._softeners[index] is None:  # the push is along the orbitals themselves, whose overlaps are known
            reach = self._timestep / self._mass
            mixed, pushes, linear = reach * spaces.gram(rows, moved), reach**2, Lyapunov(reach)
        else:
            pushed = self._velocities(index, rows, self._timestep)
            mixed, pushes = spaces.gram(pushed, moved), spaces.gram(pushed, pushed)
            linear = Lyapunov((mixed + mixed.conj().T) / 2)
        constraint = spaces.combine(position_multipliers(spaces.gram(moved, moved), mixed, pushes, linear), rows)
        momenta += constraint
        moved += self._velocities(index, constraint, self._timestep)
        return moved

    def _finish_momenta(self, index: int) -> Array:
        """The second kick, and the impulse that stops the overlaps from changing. Returns the velocities."""
        spaces, rows, momenta = self._spaces, self._rows[index], self._momenta[index]
        momenta += self._impulses[index]
        rate = spaces.gram(self._velocities(index, momenta), rows)
        response = spaces.gram(self._velocities(index, rows), rows) if self._softeners[index] else 1 / self._mass
        momenta -= spaces.combine(Lyapunov(response).solve(rate + rate.conj().T), rows)
        return self._velocities(index, momenta)

    def _apply_friction(self) -> None:
        """Half a step's. The energy that it takes stays in the conserved sum."""
        if self._damping == self._annealing == 1:
            return
        self._removed_energy += (1 - self._damping) * self._fictitious_energy
        self._removed_energy += (1 - self._annealing) * self.nuclei.kinetic_energy
        self._fictitious_energy *= self._damping
        self.nuclei.velocities = self.nuclei.velocities * np.sqrt(self._annealing)
        if self._damping != 1:
            for momenta in self._momenta:
                momenta *= float(np.sqrt(self._damping))

    def observe(self, *, thorough: bool) -> dict[str, float | None]:
        return {
            "fictitious_kinetic_ha": self._fictitious_energy,
            "removed_ha": self._removed_energy,
            "orthonormality_error": self.electrons.orthonormality_error() if thorough else None,
        }

    def state(self) -> State:
        state = {
            "electrons": self.electrons.state(),
            "momenta": self._spaces.state(self._momenta),
            "forces": self.forces,
        }
        return state | {"fictitious_energy": self._fictitious_energy, "removed_energy": self._removed_energy}

    def restore(self, saved: Saved) -> None:
        self._momenta, self.forces = self._spaces.load(saved.part("momenta")), saved.value("forces")
        self._fictitious_energy = float(saved.value("fictitious_energy"))
        self._removed_energy = float(saved.value("removed_energy"))
