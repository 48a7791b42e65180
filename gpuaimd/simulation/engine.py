"""A job's objects in memory: first its ground state, then its dynamics. Writes nothing."""

import json
from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.compute.mesh import build_mesh
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.frame import Frame, dipole_columns
from gpuaimd.dynamics.method import Method
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.watch import Watch
from gpuaimd.electrons.ground_state import GroundState, Iteration
from gpuaimd.functionals.functional import find_functional
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.settings.units import FEMTOSECOND, KELVIN
from gpuaimd.simulation.bases import build_basis
from gpuaimd.simulation.methods import new_method, new_solver, starting_electrons
from gpuaimd.simulation.plan import Plan

Event = Iteration | Frame

DIAGNOSTIC_STRIDE = 20  # steps between samples of the costly observables


class Engine:
    """Call one of `start`, `inherit` and `restore`, and then go through `events`."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.job, self.backend = plan, plan.job, plan.backend
        job, settings, structure = self.job, self.job.settings, self.job.structure
        self.mesh = build_mesh(plan.ranks, self.backend, plan.domains, settings.parallel.transport, plan.kpoint_groups)
        self.basis = build_basis(job.basis, self.mesh)
        functional = find_functional(settings.system.xc)
        self.hamiltonian = Hamiltonian(self.basis, job.ions, functional, len(job.filling.electrons))
        self.nuclei = Nuclei(
            structure.masses, structure.positions, structure.velocities, structure.free, not structure.periodic.any()
        )
        self.random = np.random.default_rng(settings.dynamics.seed if settings.dynamics else 0)
        if settings.dynamics and settings.dynamics.temperature is not None:
            self.nuclei.thermalise(settings.dynamics.temperature, self.random)
        self._degrees_of_freedom = self.nuclei.degrees_of_freedom()
        self.ground_state: GroundState | None = None
        self.method: Method | None = None
        self.step = 0
        self._first_energy: float | None = None

    def start(self) -> None:
        self.ground_state = new_solver(self.job, self.hamiltonian)
        self.ground_state.start(self.nuclei.positions)

    def inherit(self, saved: Saved) -> None:
        """Start with the electrons of another run that had the same Hamiltonian and basis."""
        self._load_electrons(saved)
        if self.ground_state is not None:
            self.ground_state.restart(self.nuclei.positions, self.ground_state.deformation(self.nuclei.positions))

    def _load_electrons(self, saved: Saved) -> None:
        if "ground_state" in saved:
            electrons = Electrons.restored(self.basis, saved.part("ground_state/electrons"))
            self.ground_state = new_solver(self.job, self.hamiltonian, electrons)
            self.ground_state.restore(saved.part("ground_state"), self.nuclei.positions)
        else:
            electrons = Electrons.restored(self.basis, saved.part("method/electrons"))
            self.method = new_method(self.job, self.hamiltonian, electrons, self.nuclei)

    def restore(self, saved: Saved) -> None:
        self.step = int(saved.value("step"))
        self.nuclei.positions, self.nuclei.velocities = saved.value("positions"), saved.value("velocities")
        self.random.bit_generator.state = json.loads(saved.value("random"))
        self._first_energy = float(saved.value("first_energy")) if "first_energy" in saved else None
        self._load_electrons(saved)
        if self.method is not None:
            self.method.restore(saved.part("method"))

    def state(self) -> State:
        return {
            "step": self.step,
            "positions": self.nuclei.positions,
            "velocities": self.nuclei.velocities,
            "random": json.dumps(self.random.bit_generator.state),
            "first_energy": self._first_energy,
            "ground_state": self.ground_state and self.ground_state.state(),
            "method": self.method and self.method.state(),
        }

    def events(self) -> Generator[Event, None, None]:
        """The ground state's iterations, then a frame for the present step and for each one after it.

        `state` is complete at every event.
        """
        if self.ground_state is not None:
            yield from self.ground_state.iterate()
            self.ground_state.remark_on_occupations()
            self.backend.release_scratch()
            if self.job.settings.dynamics is None:
                yield self._ground_state_frame(self.ground_state)
                return
            electrons, self.ground_state = starting_electrons(self.job, self.ground_state), None
            self.method = new_method(self.job, self.hamiltonian, electrons, self.nuclei)
        assert self.method is not None
        yield from self._frames(self.method)

    def _frames(self, method: Method) -> Iterator[Frame]:
        if self._first_energy is None:
            self._first_energy = method.energy + self.nuclei.kinetic_energy + method.hidden_energy
        watch = Watch(self._first_energy, self.basis.atoms_near_edge)
        yield watch.checked(self._observe(method))
        while self.step < self.job.steps:
            with self.backend.profile.phase("step"), np.errstate(all="ignore"):  # the watch reports overflow
                method.step()
                self.step += 1
                frame = watch.checked(self._observe(method))
            yield frame

    def _observe(self, method: Method) -> Frame:
        with self.backend.profile.phase("observe"):
            extras = method.observe(thorough=self.step % DIAGNOSTIC_STRIDE == 0 or self.step == self.job.steps)
            return self._frame(method.electrons, method.energy, method.hidden_energy, method.forces, extras)

    def _ground_state_frame(self, ground_state: GroundState) -> Frame:
        electrons = ground_state.electrons
        frame = self._frame(electrons, ground_state.energy, 0.0, self.hamiltonian.forces(electrons), {})
        return replace(frame, stress_ha_bohr3=self.hamiltonian.stress(electrons)) if self.basis.has_stress else frame

    def _frame(
        self, electrons: Electrons, energy: float, hidden: float, forces: Floats, extras: Mapping[str, float | None]
    ) -> Frame:
        dipole = (
            {}
            if self.basis.cell.dimensions
            else dipole_columns(self.hamiltonian.dipole(electrons, self.nuclei.positions)[1])
        )
        dynamics, nuclei, kinetic = self.job.settings.dynamics, self.nuclei, self.nuclei.kinetic_energy
        time_fs = self.step * (dynamics.timestep or 0.0 if dynamics else 0.0) / FEMTOSECOND
        observables = {
            "step": self.step,
            "time_fs": time_fs,
            "conserved_ha": energy + kinetic + hidden,
            "potential_ha": energy,
            "kinetic_ha": kinetic,
            "temperature_k": 2 * kinetic / max(self._degrees_of_freedom, 1) / KELVIN,
            **dipole,
            **extras,
        }
        arrays = (nuclei.positions.copy(), nuclei.velocities.copy(), forces.copy())
        return Frame(self.step, time_fs, energy, *arrays, observables)
