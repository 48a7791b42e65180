"""From the state of a run to its frames."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.frame import Frame, vector_columns
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.hamiltonian.dipole import dipole
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.settings.units import FEMTOSECOND, KELVIN
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.observing.molecules import with_wannier_functions

_BERRY_INTERVAL = 2 * FEMTOSECOND  # resolves vibrations up to 8000 per cm


class Observer:
    def __init__(self, nuclei: Nuclei, hamiltonian: Hamiltonian, across: Ranks) -> None:
        """`across` has a rank of each group of beads."""
        self._nuclei, self._hamiltonian, self._across = nuclei, hamiltonian, across
        self._dipole: Floats | None = None  # the last one sets the branch of a periodic cell's next
        self._start: Floats | None = None  # of a collision
        self.degrees_of_freedom = nuclei.degrees_of_freedom()

    def frame(
        self, job: Job, step: int, copies: list[Electrons], energy: float, forces: Floats, hidden: float = 0.0,
        extras: Mapping[str, float | None] | None = None, places: list[Floats] | None = None,
    ) -> Frame:  # fmt: skip
        """`places` has the atoms of each of the `copies`, if those are beads."""
        dynamics, nuclei, kinetic = job.settings.dynamics, self._nuclei, self._nuclei.kinetic_energy
        timestep = dynamics.timestep or 0.0 if dynamics else 0.0
        observables = {
            "step": step,
            "time_fs": step * timestep / FEMTOSECOND,
            "conserved_ha": energy + kinetic + hidden,
            "potential_ha": energy,
            "kinetic_ha": kinetic,
            "temperature_k": 2 * kinetic / max(self.degrees_of_freedom, 1) / KELVIN,
            **self._dipole_columns(job, step, timestep, zip(copies, places or [nuclei.positions], strict=True)),
            **self._electron_columns(job, copies),
            **({} if job.projectile is None else self._collision_columns(job.projectile, energy)),
            **(extras or {}),
        }
        arrays = (nuclei.positions.copy(), nuclei.velocities.copy(), forces.copy())
        frame = Frame(step, step * timestep / FEMTOSECOND, energy, *arrays, observables)
        if (stride := job.settings.output.wannier_every) and step % stride == 0:
            frame = with_wannier_functions(frame, job, copies[0])
        cell = self._hamiltonian.basis.cell
        return replace(frame, cell_bohr=cell.as_written(cell.vectors)) if job.settings.barostat else frame

    def _of_all_beads(self, mine: list[Any]) -> list[Any]:
        return [value for values in self._across.gather_all(mine) for value in values]

    def _electron_columns(self, job: Job, copies: list[Electrons]) -> dict[str, float]:
        columns = self._hamiltonian.observables()
        if columns:  # of the last bead, in a path integral
            columns = self._across.gather_all(columns)[-1]
        occupation_rule = job.occupation_rule
        if not occupation_rule.temperature or job.settings.is_real_time:  # whose occupations do not change
            return columns
        mine = [
            (occupation_rule.entropy_energy(own.channels), occupation_rule.highest_share(own.channels))
            for own in copies
        ]
        entropies, shares = np.transpose(self._of_all_beads(mine))
        return columns | {"entropy_term_ha": float(entropies.mean()), "highest_occupation": float(shares.max())}

    def _dipole_columns(
        self, job: Job, step: int, timestep: float, copies: Iterable[tuple[Electrons, Floats]]
    ) -> dict[str, float | None]:
        is_periodic, stride = bool(job.structure.periodic.any()), job.settings.output.dipole_every
        if is_periodic and job.occupation_rule.temperature:
            return {}
        if stride is None:
            stride = max(1, int(_BERRY_INTERVAL / timestep + 1e-6)) if is_periodic and timestep else 1
        if not stride or step % stride:
            return vector_columns("dipole", None)
        with self._hamiltonian.basis.backend.profile.phase("dipole"):
            each = [self._dipole_of(job, *copy) for copy in copies]
        each = self._of_all_beads(each)
        found = None if any(own is None for own in each) else np.array(each).mean(axis=0)
        self._dipole = self._dipole if found is None else found
        return vector_columns("dipole", found)

    def _dipole_of(self, job: Job, electrons: Electrons, positions: Floats) -> Floats | None:
        if job.beads > 1 and self._hamiltonian.has_moving_basis:
            self._hamiltonian.move(positions)  # the density is that of functions on this bead's atoms
        return dipole(electrons, job.ions.charges, positions, self._dipole)

    def _collision_columns(self, atom: int, energy: float) -> dict[str, float]:
        nuclei = self._nuclei
        own = nuclei.masses[atom] * nuclei.velocities[atom] @ nuclei.velocities[atom] / 2
        now = np.array([-own, nuclei.kinetic_energy - own, energy, *nuclei.positions[atom]])
        self._start = now if self._start is None else self._start
        loss, recoil, excitation, *flight = (now - self._start).tolist()
        distance = float(np.linalg.norm(flight))
        columns = {"energy_loss_ha": loss, "recoil_ha": recoil, "excitation_ha": excitation, "distance_bohr": distance}
        return columns | {"stopping_ha_bohr": loss / distance if distance else 0.0}

    def state(self) -> State:
        return {"dipole": self._dipole, "start": self._start, "degrees_of_freedom": self.degrees_of_freedom}

    def restore(self, saved: Saved) -> None:
        self._dipole, self._start = (saved.value(name) if name in saved else None for name in ("dipole", "start"))
        self.degrees_of_freedom = int(saved.value("degrees_of_freedom"))
