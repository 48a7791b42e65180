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
    """`damping` and `annealing` are the factors by which a step scales the orbitals' and the nuclei's velocities.

    `target` is the fictitious kinetic energy that a thermostat holds, and that thermostat's frequency.
    """

    follows_ground_state = False

    def __init__(
        self, hamiltonian: Hamiltonian, electrons: Electrons, nuclei: Nuclei, *, timestep: float, inertia: Inertia,
        damping: float, annealing: float, target: tuple[float, float] | None,
    ) -> None:  # fmt: skip
        self.nuclei, self.electrons, self._hamiltonian, self._timestep = nuclei, electrons, hamiltonian, timestep
        self._damping, self._annealing, self._backend = damping, annealing, hamiltonian.basis.backend
        self._spaces = spaces = Subspaces(electrons)
        self._mass, self._softeners = inertia.mass, inertia.softeners(spaces, timestep)
        self._rows = [rows.copy() for rows in spaces.read()]
        self._momenta = [self._backend.zeros(rows.shape, rows.dtype) for rows in self._rows]
        self._kick_factors = [self._backend.to_device(-timestep / 2 * c.occupations[:, None]) for c in spaces.channels]
        self._potential = hamiltonian.new_potential()
        self._fictitious_energy = self._removed_energy = 0.0
        self._chain, self._thermal_energy = None, 0.0
        if target is not None:  # equation (271), with the number of orbitals for that of their coordinates
            count = sum(channel.count for channel in electrons.channels)
            self._thermal_energy = 2 * target[0] / count
            self._chain = Chains(np.array([count]), self._thermal_energy, target[1])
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
        """The energy, the forces on the nuclei, and half a step's impulse on the orbitals."""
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
        soften = self._softeners[index]
        return (momenta if soften is None else soften(momenta)) * (time / self._mass)

    def _moved_orbitals(self, index: int) -> Array:
        """The first kick and the drift, with the impulse along the orbitals that keeps them orthonormal."""
        spaces, rows, momenta = self._spaces, self._rows[index], self._momenta[index]
        momenta += self._impulses[index]
        self._hold_open_shells(index)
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
        self._hold_open_shells(index)
        rate = spaces.gram(self._velocities(index, momenta), rows)
        response = spaces.gram(self._velocities(index, rows), rows) if self._softeners[index] else 1 / self._mass
        momenta -= spaces.combine(Lyapunov(response).solve(rate + rate.conj().T), rows)
        return self._velocities(index, momenta)

    def _hold_open_shells(self, index: int) -> None:
        """The impulse that stops a singlet's two open shells from turning into each other, if they must not."""
        if not self._spaces.channels[index].is_held:
            return
        spaces, rows, momenta = self._spaces, self._rows[index], self._momenta[index]
        turn = np.zeros((len(rows), len(rows)))
        turn[-2, -1], turn[-1, -2] = 1, -1
        turned = spaces.combine(turn, rows)
        rate, response = (np.trace(spaces.gram(self._velocities(index, push), turned)) for push in (momenta, turned))
        momenta -= float(rate / response) * turned

    def damp(self) -> None:
        """The energy that friction takes stays in the conserved sum."""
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
        return {
            "fictitious_kinetic_ha": self._fictitious_energy,
            "removed_ha": self._removed_energy,
            **({"electron_thermostat_ha": self._chain.energy} if self._chain else {}),
            "orthonormality_error": self.electrons.orthonormality_error() if thorough else None,
        }

    def state(self) -> State:
        state = {
            "electrons": self.electrons.state(),
            "momenta": self._spaces.state(self._momenta),
            "forces": self.forces,
            "chain": self._chain and self._chain.state(),
        }
        return state | {"fictitious_energy": self._fictitious_energy, "removed_energy": self._removed_energy}

    def restore(self, saved: Saved) -> None:
        self._momenta, self.forces = self._spaces.load(saved.part("momenta")), saved.value("forces")
        self._fictitious_energy = float(saved.value("fictitious_energy"))
        self._removed_energy = float(saved.value("removed_energy"))
        if self._chain:
            self._chain.restore(saved.part("chain"))
