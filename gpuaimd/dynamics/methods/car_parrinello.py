"""Car-Parrinello dynamics: mass psi'' = -f H psi + Lambda psi, by velocity Verlet with RATTLE.

Sections 2.4 and 3.7 of Marx and Hutter, in Modern Methods and Algorithms of Quantum Chemistry (NIC, 2000).
The orbitals carry momenta, not velocities, so that only the inverse of their mass is ever needed.
"""

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.ensembles.thermostats import Chains
from gpuaimd.dynamics.methods.fictitious import Inertia
from gpuaimd.dynamics.methods.method import Drift, Method
from gpuaimd.dynamics.methods.orthonormality import Lyapunov, position_multipliers
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.subspace import Subspaces
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian


class CarParrinello(Method):
    """Car-Parrinello molecular dynamics (CPMD), in which the orbitals move as classical fields of a fictitious mass.

    `damping` and `annealing` are the factors by which a step scales the orbitals' and the nuclei's velocities.
    `target` is the fictitious kinetic energy that a thermostat holds, and that thermostat's frequency.
    """

    follows_ground_state = False

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        electrons: Electrons,
        nuclei: Nuclei,
        *,
        timestep: float,
        inertia: Inertia,
        damping: float,
        annealing: float,
        target: tuple[float, float] | None,
    ) -> None:
        self.nuclei = nuclei
        self.electrons = electrons
        self._hamiltonian = hamiltonian
        self._timestep = timestep
        self._damping = damping
        self._annealing = annealing
        self._backend = hamiltonian.basis.backend
        spaces = Subspaces(electrons)
        self._spaces = spaces
        self._mass = inertia.mass
        self._inverse_masses = inertia.inverse_masses(spaces, timestep)
        self._rows = [rows.copy() for rows in spaces.read()]
        self._momenta = [self._backend.zeros(rows.shape, rows.dtype) for rows in self._rows]
        self._kick_factors = [self._backend.to_device(-timestep / 2 * c.occupations[:, None]) for c in spaces.channels]
        self._potential = hamiltonian.new_potential()
        self._fictitious_energy = 0.0
        self._removed_energy = 0.0
        self._chain: Chains | None = None
        self._thermal_energy = 0.0
        if target is not None:  # equation (271), with the number of orbitals for that of their coordinates
            count = sum(channel.count for channel in electrons.channels)
            kinetic_energy, frequency = target
            self._thermal_energy = 2 * kinetic_energy / count
            self._chain = Chains(np.array([count]), self._thermal_energy, frequency)
        self._evaluate()

    @property
    def extended_energy(self) -> float:
        return self._fictitious_energy + self._removed_energy + (self._chain.energy if self._chain else 0.0)

    def advance(self, drift: Drift) -> None:
        drift(1.0)
        with self._backend.profile.phase("shake"):
            ranks = self.electrons.basis.mesh.world.ranks  # one k-point's failure must stop the others
            self._rows = ranks.on_all(lambda: [self._moved_orbitals(index) for index in range(len(self._rows))])
            self._spaces.write(self._rows)
        self._evaluate()
        with self._backend.profile.phase("rattle"):
            velocities = [self._finish_momenta(index) for index in range(len(self._rows))]
            self._fictitious_energy = self._spaces.dot(self._momenta, velocities, occupied=False)

    def _evaluate(self) -> None:
        """Compute the energy, the forces on the nuclei, and half a step's impulse on the orbitals."""
        hamiltonian = self._hamiltonian
        hamiltonian.move(self.nuclei.positions)
        self.electrons.update_densities(before_h=True)
        self.energy = sum(hamiltonian.evaluate(self.electrons, self._potential).values())
        self.forces = hamiltonian.forces(self.electrons)
        hamiltonian.set_potential(self._potential)
        with self._backend.profile.phase("apply hamiltonian"):
            self._impulses = self._spaces.actions(hamiltonian)
        for impulse, factors in zip(self._impulses, self._kick_factors, strict=True):
            impulse *= factors

    def _velocities(self, index: int, momenta: Array, time: float = 1.0) -> Array:
        """Return the velocities that these momenta give the orbitals of one channel, times `time`."""
        inverse_mass = self._inverse_masses[index]
        return (momenta if inverse_mass is None else inverse_mass(momenta)) * (time / self._mass)

    def _moved_orbitals(self, index: int) -> Array:
        """Return a channel's orbitals after the first kick, the drift, and the impulse that keeps them orthonormal."""
        spaces = self._spaces
        rows = self._rows[index]
        momenta = self._momenta[index]
        momenta += self._impulses[index]
        self._hold_open_shells(index)
        moved = self._velocities(index, momenta, self._timestep)
        moved += rows
        pushes: Array | float
        if self._inverse_masses[index] is None:  # the push is along the orbitals themselves, whose overlaps are known
            reach = self._timestep / self._mass
            mixed = reach * spaces.gram(rows, moved)
            pushes = reach**2
            linear = Lyapunov(reach)
        else:
            pushed = self._velocities(index, rows, self._timestep)
            mixed = spaces.gram(pushed, moved)
            pushes = spaces.gram(pushed, pushed)
            linear = Lyapunov((mixed + mixed.conj().T) / 2, self._backend.xp)
        multipliers = position_multipliers(self._backend, spaces.gram(moved, moved), mixed, pushes, linear)
        constraint = spaces.combine(multipliers, rows)
        momenta += constraint
        moved += self._velocities(index, constraint, self._timestep)
        return moved

    def _finish_momenta(self, index: int) -> Array:
        """Apply the second kick and the impulse that keeps the overlaps constant. Return the velocities."""
        spaces = self._spaces
        rows = self._rows[index]
        momenta = self._momenta[index]
        momenta += self._impulses[index]
        self._hold_open_shells(index)
        rate = spaces.gram(self._velocities(index, momenta), rows)
        response = spaces.gram(self._velocities(index, rows), rows) if self._inverse_masses[index] else 1 / self._mass
        momenta -= spaces.combine(Lyapunov(response, self._backend.xp).solve(rate + rate.conj().T), rows)
        return self._velocities(index, momenta)

    def _hold_open_shells(self, index: int) -> None:
        """Apply the impulse that stops a singlet's two open shells from rotating into each other, if they must not."""
        if not self._spaces.channels[index].is_held:
            return
        spaces = self._spaces
        rows = self._rows[index]
        momenta = self._momenta[index]
        turn = self._backend.zeros((len(rows), len(rows)))
        turn[-2, -1] = 1
        turn[-1, -2] = -1
        turned = spaces.combine(turn, rows)
        rate = spaces.gram(self._velocities(index, momenta), turned).diagonal().sum()
        response = spaces.gram(self._velocities(index, turned), turned).diagonal().sum()
        momenta -= rate / response * turned

    def damp(self) -> None:
        """Apply annealing, damping and the electrons' thermostat. What they take stays in the conserved energy."""
        if self._annealing != 1:
            self._removed_energy += (1 - self._annealing) * self.nuclei.kinetic_energy
            self.nuclei.velocities = self.nuclei.velocities * np.sqrt(self._annealing)
        self._removed_energy += (1 - self._damping) * self._fictitious_energy
        scale = self._damping
        if self._chain:
            squares = np.array([2 * scale * self._fictitious_energy])
            scale *= float(self._chain.factors(squares, self._thermal_energy, self._timestep / 2)[0] ** 2)
        self._fictitious_energy *= scale
        if scale != 1:
            for momenta in self._momenta:
                momenta *= float(np.sqrt(scale))

    def observe(self, *, thorough: bool) -> dict[str, float | None]:
        columns: dict[str, float | None] = {
            "fictitious_kinetic_ha": self._fictitious_energy,
            "removed_ha": self._removed_energy,
        }
        if self._chain:
            columns["electron_thermostat_ha"] = self._chain.energy
        columns["orthonormality_error"] = self.electrons.orthonormality_error() if thorough else None
        return columns

    def state(self) -> State:
        return {
            "electrons": self.electrons.state(),
            "momenta": self._spaces.state(self._momenta),
            "forces": self.forces,
            "chain": self._chain.state() if self._chain else None,
            "fictitious_energy": self._fictitious_energy,
            "removed_energy": self._removed_energy,
        }

    def restore(self, saved: Saved) -> None:
        self._momenta = self._spaces.load(saved.part("momenta"))
        self.forces = saved.value("forces")
        self._fictitious_energy = float(saved.value("fictitious_energy"))
        self._removed_energy = float(saved.value("removed_energy"))
        if self._chain:
            self._chain.restore(saved.part("chain"))
