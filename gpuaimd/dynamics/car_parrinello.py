"""Car-Parrinello dynamics: mass psi'' = -f H psi + Lambda psi, by velocity Verlet with RATTLE.

Sections 2.4 and 3.7 of Marx and Hutter, in Modern Methods and Algorithms of Quantum Chemistry (NIC, 2000).
The orbitals carry momenta, not velocities, so that only the inverse of their mass is ever needed.
"""

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.fictitious import FreeFlight, HarmonicFlight, Inertia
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
        softeners = spaces.softened(inertia.cutoff) if inertia.cutoff else [None] * len(spaces.channels)
        self._flights = [
            HarmonicFlight(self._backend, channel, inertia, timestep, soften)
            if inertia.harmonic and soften
            else FreeFlight(inertia.mass, timestep, soften)
            for channel, soften in zip(spaces.channels, softeners, strict=True)
        ]
        self._rows = [rows.copy() for rows in spaces.read()]
        self._momenta = [self._backend.zeros(rows.shape, rows.dtype) for rows in self._rows]
        self._kick_factors = [self._backend.to_device(-c.occupations[:, None]) for c in spaces.channels]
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
            for index in range(len(self._rows)):
                self._move_orbitals(index)
            self._spaces.write(self._rows)
        self._evaluate()
        self.nuclei.kick(self.forces, self._timestep / 2)
        with self._backend.profile.phase("rattle"):
            for arguments in zip(self._flights, self._rows, self._momenta, self._impulses, strict=True):
                self._finish_momenta(*arguments)
            velocities = [flight.velocities(p) for flight, p in zip(self._flights, self._momenta, strict=True)]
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
        for impulse, factors, flight, rows in zip(
            self._impulses, self._kick_factors, self._flights, self._rows, strict=True
        ):
            impulse *= factors
            flight.remove_reference(impulse, rows)
            impulse *= self._timestep / 2

    def _move_orbitals(self, index: int) -> None:
        spaces, flight, rows, momenta = self._spaces, self._flights[index], self._rows[index], self._momenta[index]
        momenta += self._impulses[index]
        moved = flight.from_rest(rows) + flight.displacement(momenta)
        if flight.inverse_mass is None:
            pushed = flight.displacement(rows)
            mixed, pushes = spaces.gram(pushed, moved), spaces.gram(pushed, pushed)
            linear = Lyapunov((mixed + mixed.conj().T) / 2)
        else:  # the constraint pushes along the orbitals themselves, whose overlaps are known
            reach = self._timestep * flight.inverse_mass
            mixed, pushes = reach * spaces.gram(rows, moved), reach**2
            linear = Lyapunov(reach)
        constraint = spaces.combine(position_multipliers(spaces.gram(moved, moved), mixed, pushes, linear), rows)
        momenta += constraint
        moved += flight.displacement(constraint)
        self._rows[index], self._momenta[index] = moved, flight.final_momenta(rows, momenta)

    def _finish_momenta(self, flight: FreeFlight, rows: Array, momenta: Array, impulse: Array) -> None:
        """The second kick, and the impulse along the orbitals that stops their overlaps from changing."""
        momenta += impulse
        rate = self._spaces.gram(flight.velocities(momenta), rows)
        response = flight.inverse_mass or self._spaces.gram(flight.velocities(rows), rows)
        momenta -= self._spaces.combine(Lyapunov(response).solve(rate + rate.conj().T), rows)

    def _apply_friction(self) -> None:
        """Half a step's. The energy that it takes stays in the conserved sum."""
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
