"""A job's objects in memory: first its ground state, then its dynamics. Writes nothing."""

import json
import logging
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.compute.mesh import build_mesh
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.frame import Frame
from gpuaimd.dynamics.method import Method
from gpuaimd.dynamics.relaxation import Relaxation
from gpuaimd.dynamics.springs import spring_hessian
from gpuaimd.dynamics.watch import Watch, edge_warning, overlap_warning
from gpuaimd.electrons.ground_state import GroundState, Iteration
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.settings.units import ANGSTROM, ELECTRONVOLT
from gpuaimd.simulation.automatic import settled
from gpuaimd.simulation.collision import first_electrons
from gpuaimd.simulation.hamiltonians import new_hamiltonian
from gpuaimd.simulation.methods import excitation_gauge, new_method, new_solver, starting_electrons
from gpuaimd.simulation.observer import Observer
from gpuaimd.simulation.plan import Plan

log = logging.getLogger(__name__)

Event = Iteration | Frame | None  # None has nothing to report, but lets the run stop

DIAGNOSTIC_STRIDE = 20  # steps between samples of the costly observables


class Engine:
    """Call one of `start`, `inherit` and `restore`, and then go through `events`.

    `job` changes once, before the first frame, if it has keys that wait for the ground state.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.job, self.backend = plan, plan.job, plan.backend
        job, settings = self.job, self.job.settings
        self.mesh = build_mesh(plan.ranks, self.backend, plan.domains, settings.parallel.transport, plan.kpoint_groups)
        self.hamiltonian = new_hamiltonian(job, self.mesh, len(job.filling.electrons))
        self.basis = self.hamiltonian.basis
        self.nuclei = job.nuclei()
        self.random = np.random.default_rng(settings.dynamics.seed if settings.dynamics else 0)
        self._observer, self._relaxation = Observer(self.nuclei), Relaxation(self.nuclei.free)
        self.ground_state: GroundState | None = None
        self.method: Method | None = None
        self.step = self._earlier_iterations = 0
        self._first_energy: float | None = None

    @property
    def electrons(self) -> Electrons:
        stage = self.ground_state or self.method
        assert stage is not None
        return stage.electrons

    @property
    def iterations(self) -> int | None:
        """Of the ground state, over all geometries of a relaxation. None once the dynamics has begun."""
        return self._earlier_iterations + self.ground_state.iterations if self.ground_state else None

    def start(self) -> None:
        if not self.job.settings.projectile:  # whose two ground states are found in `events`
            self.ground_state = new_solver(self.job, self.hamiltonian)
            self.ground_state.start(self.nuclei.positions)

    def inherit(self, saved: Saved) -> None:
        """Start with the electrons of another run that had the same Hamiltonian and basis."""
        if "ground_state" in saved:
            solver = self._load_ground_state(saved)
            solver.restart(self.nuclei.positions, solver.deformation(self.nuclei.positions))
        else:
            self._begin_dynamics(Electrons.restored(self.basis, saved.part("method/electrons")))

    def _load_ground_state(self, saved: Saved) -> GroundState:
        electrons = Electrons.restored(self.basis, saved.part("ground_state/electrons"))
        self.ground_state = new_solver(self.job, self.hamiltonian, electrons)
        self.ground_state.restore(saved.part("ground_state"), self.nuclei.positions)
        return self.ground_state

    def restore(self, saved: Saved) -> None:
        self.step, self._earlier_iterations = int(saved.value("step")), int(saved.value("earlier_iterations"))
        self.nuclei.positions, self.nuclei.velocities = saved.value("positions"), saved.value("velocities")
        self.random.bit_generator.state = json.loads(saved.value("random"))
        self._first_energy = float(saved.value("first_energy")) if "first_energy" in saved else None
        self._observer.restore(saved.part("observer"))
        self._relaxation.restore(saved.part("relaxation"))
        if "ground_state" in saved:
            self._load_ground_state(saved)
        if "method" not in saved:
            return
        self._hold_fixed_nuclei()
        electrons = Electrons.restored(self.basis, saved.part("method/electrons"))
        self.method = new_method(self.job, self.hamiltonian, electrons, self.nuclei, is_start=False)
        self.method.restore(saved.part("method"))

    def state(self) -> State:
        return {
            "step": self.step,
            "earlier_iterations": self._earlier_iterations,
            "positions": self.nuclei.positions,
            "velocities": self.nuclei.velocities,
            "random": json.dumps(self.random.bit_generator.state),
            "first_energy": self._first_energy,
            "observer": self._observer.state(),
            "relaxation": self._relaxation.state(),
            "ground_state": self.ground_state and self.ground_state.state(),
            "method": self.method and self.method.state(),
        }

    def events(self) -> Generator[Event, None, None]:
        """The ground state's iterations, then a frame for the present step and for each one after it.

        `state` is complete at every event.
        """
        if self.ground_state is not None:
            yield from self._converge(self.ground_state)
            self.ground_state.remark_on_occupations()
            if self.job.settings.dynamics is None:
                self.backend.release_scratch()
                yield self._ground_state_frame(self.ground_state)
                return
            self.job = yield from settled(self.job, self.ground_state, self.nuclei)
            self.backend.release_scratch()
            electrons, self.ground_state = starting_electrons(self.job, self.ground_state), None
            self._begin_dynamics(electrons)
        elif self.method is None:
            self._begin_dynamics((yield from first_electrons(self.job, self.basis)))
        assert self.method is not None
        yield from self._frames(self.method)

    def _converge(self, solver: GroundState) -> Iterator[Iteration]:
        """The electrons, and with [relax] the nuclei too."""
        while True:
            for iteration in solver.iterate():
                yield replace(iteration, number=self._earlier_iterations + iteration.number)
            if not self._relax_further(solver):
                return

    def _relax_further(self, solver: GroundState) -> bool:
        relax, nuclei, steps = self.job.settings.relax, self.nuclei, self._relaxation.steps
        if relax is None:
            return False
        forces = nuclei.free * self.hamiltonian.forces(solver.electrons)
        largest = np.linalg.norm(forces, axis=1).max()
        in_ev = largest * ANGSTROM / ELECTRONVOLT
        log.info("relax %3d  energy %.10f Ha  largest force %.4f eV/A", steps, solver.energy, in_ev)
        if largest < relax.force:
            if message := edge_warning(self.basis.atoms_near_edge(nuclei.positions)):
                log.warning("After the relaxation %s", message)
            return False
        if steps >= relax.max_steps:
            raise NumericalError(
                f"The geometry did not relax in {steps} steps: the largest force is {in_ev:.2g} eV/A. Resume with a "
                "higher relax.max_steps. If the forces only wander, tighten scf.tolerance or refine the basis."
            )
        hessian = spring_hessian(self.job.structure.symbols, nuclei.positions, self.basis.cell)
        deformation = solver.deformation(nuclei.positions)
        nuclei.positions = self.plan.ranks.broadcast(self._relaxation.next_positions(nuclei.positions, forces, hessian))
        self._earlier_iterations += solver.iterations
        solver.restart(nuclei.positions, deformation)
        return True

    def _hold_fixed_nuclei(self) -> None:
        if self.job.settings.dynamics and self.job.settings.dynamics.fixed_nuclei:
            self.nuclei.free, self.nuclei.velocities = np.zeros_like(self.nuclei.free), 0 * self.nuclei.velocities

    def _begin_dynamics(self, electrons: Electrons) -> None:
        assert self.job.settings.dynamics is not None
        self._hold_fixed_nuclei()
        if (temperature := self.job.settings.dynamics.temperature) is not None:
            self.nuclei.thermalise(temperature, self.random, self.job.projectile)
        self._observer = Observer(self.nuclei)
        self.method = new_method(self.job, self.hamiltonian, electrons, self.nuclei, is_start=True)

    def _frames(self, method: Method) -> Iterator[Frame]:
        if self._first_energy is None:
            self._first_energy = method.energy + self.nuclei.kinetic_energy + method.hidden_energy
        gauge = excitation_gauge(self.job, self.hamiltonian, method)
        watch = Watch(self._first_energy, self.basis.atoms_near_edge, gauge, self._spheres())
        yield watch.checked(self._observe(method))
        while self.step < self.job.steps:
            with self.backend.profile.phase("step"), np.errstate(all="ignore"):  # the watch reports overflow
                method.step()
                self.step += 1
                frame = watch.checked(self._observe(method))
            yield frame

    def _spheres(self) -> Callable[[Floats], str | None] | None:
        radii = [pseudo.augmentation.radius for pseudo in self.job.ions.species if pseudo.augmentation]
        return partial(overlap_warning, self.basis.cell, np.array(radii)[self.job.ions.kinds]) if radii else None

    def _observe(self, method: Method) -> Frame:
        with self.backend.profile.phase("observe"):
            extras = method.observe(thorough=self.step % DIAGNOSTIC_STRIDE == 0 or self.step == self.job.steps)
            return self._observer.frame(
                self.job, self.step, method.electrons, method.energy, method.forces, method.hidden_energy, extras
            )

    def _ground_state_frame(self, ground_state: GroundState) -> Frame:
        electrons = ground_state.electrons
        frame = self._observer.frame(self.job, 0, electrons, ground_state.energy, self.hamiltonian.forces(electrons))
        return replace(frame, stress_ha_bohr3=self.hamiltonian.stress(electrons)) if self.basis.has_stress else frame
