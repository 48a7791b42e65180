"""Fast Ehrenfest dynamics: i mu dphi/dt = H phi and M R'' = -grad E.

Equations (20) of Andrade et al., J. Chem. Theory Comput. 5, 728 (2009). The electrons' clock runs mu
times slower than the nuclei's. The propagation keeps the orbitals orthonormal by itself.
"""

from dataclasses import replace
from functools import partial

from gpuaimd.arrays import Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.fields.absorber import AbsorbingBoundary
from gpuaimd.dynamics.fields.light import Light
from gpuaimd.dynamics.methods.method import Drift, Method
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.occupations import OccupationRule
from gpuaimd.electrons.propagators.propagator import Propagator
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian


class Ehrenfest(Method):
    """Ehrenfest dynamics: real-time TDDFT for the electrons, and their mean-field forces on the nuclei.

    `mu` = 1 is the electrons' true motion. `timestep` is the nuclei's, in atomic units. `impulse` [axis] is a kick that
    `light` gives at the start.
    """

    follows_ground_state = False

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        electrons: Electrons,
        occupation_rule: OccupationRule,
        nuclei: Nuclei,
        *,
        timestep: float,
        mu: float,
        propagator: Propagator,
        light: Light | None,
        absorber: AbsorbingBoundary | None,
        impulse: Floats | None,
    ) -> None:
        self.nuclei = nuclei
        self._hamiltonian = hamiltonian
        self.electrons = electrons
        self._timestep = timestep
        self._mu = mu
        self._light = light
        self._absorber = absorber
        self._steps = 0.0
        self._entropy_energy = occupation_rule.entropy_energy(electrons.channels)
        self._propagator = propagator
        hamiltonian.move(nuclei.positions)
        if light and impulse is not None:
            light.work -= sum(self._propagator.evaluate().values()) + nuclei.kinetic_energy
            light.kick(impulse)
            light.work += sum(self._propagator.evaluate().values()) + nuclei.kinetic_energy
        self._take_energy_and_forces(self._propagator.evaluate(), nuclei.velocities)

    @property
    def extended_energy(self) -> float:
        return (self._absorber.energy if self._absorber else 0.0) - (self._light.work if self._light else 0.0)

    def advance(self, drift: Drift) -> None:
        energies = self._propagator.advance(self._timestep / self._mu, partial(self._move_nuclei, drift))
        ahead = replace(self.nuclei)  # a force may depend on the velocities at the step's end
        ahead.kick(self.forces, self._timestep / 2)
        self._take_energy_and_forces(energies, ahead.velocities)

    def _move_nuclei(self, drift: Drift, fraction: float) -> Floats:
        """Advance the field and the nuclei by a fraction of a step. Return the velocities on the electrons' clock."""
        self._steps += fraction
        if self._light:
            self._light.set_time(self._steps * self._timestep)
        if self.nuclei.free.any():
            drift(fraction)
            self._hamiltonian.move_past(self.electrons, self.nuclei.positions)
        return self._mu * self.nuclei.velocities

    def _take_energy_and_forces(self, energies: dict[str, float], velocities: Floats) -> None:
        self.energy = sum(energies.values()) + self._entropy_energy
        self.forces = self._hamiltonian.forces(self.electrons, self._mu * velocities)
        if self._light:
            self.forces += self._light.forces
            self._light.add_work()
        if self._absorber:
            self._absorber.add_loss()

    def observe(self, *, thorough: bool) -> dict[str, float | None]:
        electrons = self.electrons
        columns = self._light.columns() if self._light else {}
        number, _ = electrons.densities.moments(self.nuclei.positions[0])
        if self._absorber:
            return columns | {"absorbed_ha": self._absorber.energy, "absorbed_electrons": electrons.number - number}
        return columns | {
            "norm_error": number / electrons.number - 1,
            "orthonormality_error": electrons.orthonormality_error() if thorough else None,
        }

    def state(self) -> State:
        return {
            "electrons": self.electrons.state(),
            "propagator": self._propagator.state(),
            "forces": self.forces,
            "light": self._light.state() | {"steps": self._steps} if self._light else None,
            "absorber": self._absorber.state() if self._absorber else None,
        }

    def restore(self, saved: Saved) -> None:
        self._propagator.restore(saved.part("propagator"))
        self.forces = saved.value("forces")
        if self._light:
            self._steps = float(saved.value("light/steps"))
            self._light.set_time(self._steps * self._timestep)
            self._light.restore(saved.part("light"))
            self._propagator.evaluate()
        if self._absorber:
            self._absorber.restore(saved.part("absorber"))
