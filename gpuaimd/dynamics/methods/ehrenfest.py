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
    follows_ground_state = False

    def __init__(
        self, hamiltonian: Hamiltonian, electrons: Electrons, occupation_rule: OccupationRule, nuclei: Nuclei, *,
        timestep: float, mu: float, propagator: Propagator, light: Light | None, absorber: AbsorbingBoundary | None,
        impulse: Floats | None,
    ) -> None:  # fmt: skip
        """`impulse` is a kick to begin with."""
        self.nuclei, self._hamiltonian, self.electrons = nuclei, hamiltonian, electrons
        self._timestep, self._mu, self._light, self._absorber, self._steps = timestep, mu, light, absorber, 0.0
        self._entropy_energy = occupation_rule.entropy_energy(electrons.channels)
        self._propagator = propagator
        hamiltonian.move(nuclei.positions)
        if light and impulse is not None:
            light.work -= sum(self._propagator.evaluate().values()) + nuclei.kinetic_energy
            light.kick(impulse)
            light.work += sum(self._propagator.evaluate().values()) + nuclei.kinetic_energy
        self._take(self._propagator.evaluate(), nuclei.velocities)

    @property
    def extended_energy(self) -> float:
        return (self._absorber.energy if self._absorber else 0.0) - (self._light.work if self._light else 0.0)

    def advance(self, drift: Drift) -> None:
        energies = self._propagator.advance(self._timestep / self._mu, partial(self._move_on, drift))
        ahead = replace(self.nuclei)  # a force may depend on the velocities at the step's end
        ahead.kick(self.forces, self._timestep / 2)
        self._take(energies, ahead.velocities)

    def _move_on(self, drift: Drift, fraction: float) -> Floats:
        self._steps += fraction
        if self._light:
            self._light.set_time(self._steps * self._timestep)
        if self.nuclei.free.any():
            drift(fraction)
            self._hamiltonian.move_past(self.electrons, self.nuclei.positions)
        return self._mu * self.nuclei.velocities

    def _take(self, energies: dict[str, float], velocities: Floats) -> None:
        self.energy = sum(energies.values()) + self._entropy_energy
        self.forces = self._hamiltonian.forces(self.electrons, self._mu * velocities)
        if self._light:
            self.forces += self._light.forces
            self._light.add_work()
        if self._absorber:
            self._absorber.add_loss()

    def observe(self, *, thorough: bool) -> dict[str, float | None]:
        electrons, columns = self.electrons, self._light.columns() if self._light else {}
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
            "light": self._light and self._light.state() | {"steps": self._steps},
            "absorber": self._absorber and self._absorber.state(),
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
