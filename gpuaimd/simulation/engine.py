"""A job's objects in memory: first its ground state, then its dynamics. Writes nothing."""

import json
import logging
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from gpuaimd.compute.parallel.mesh import build_mesh
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.frame import Frame
from gpuaimd.dynamics.integrator import Integrator
from gpuaimd.dynamics.methods.method import Method
from gpuaimd.dynamics.monitoring.monitor import Monitor
from gpuaimd.dynamics.monitoring.placement import at_edge
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.path_integrals.beads import Beads
from gpuaimd.dynamics.relaxation import Relaxation
from gpuaimd.dynamics.springs import spring_hessian
from gpuaimd.electrons.scf.ground_state import GroundState, Iteration
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.settings.schema import Dynamics
from gpuaimd.settings.units import ANGSTROM, ELECTRONVOLT
from gpuaimd.simulation.builders.choice import method_builder
from gpuaimd.simulation.builders.methods.builder import MethodParts
from gpuaimd.simulation.builders.monitor import new_monitor
from gpuaimd.simulation.builders.moves import StrainedCrystal, draw_velocities, new_integrator, new_paths
from gpuaimd.simulation.builders.solvers import new_solver
from gpuaimd.simulation.builders.terms import new_hamiltonian
from gpuaimd.simulation.observing.observer import Observer
from gpuaimd.simulation.plan import Plan
from gpuaimd.simulation.starts.collision import first_electrons
from gpuaimd.simulation.starts.singlet import first_singlet

log = logging.getLogger(__name__)

Event = Iteration | Frame | None  # None has nothing to report, but lets the run stop

DIAGNOSTIC_STRIDE = 20  # steps between samples of the costly observables


class Engine:
    """Call one of `start`, `inherit` and `restore`, and then go through `events`.

    `job` changes once, before the first frame, if it has keys that wait for the ground state.
    """

    def __init__(self, plan: Plan) -> None:
        job = plan.job
        layout = plan.layout
        self.plan = plan
        self.job = job
        self.backend = plan.backend
        bead_group, place = divmod(plan.ranks.rank, layout.ranks_per_bead)
        group = plan.ranks.split(bead_group)
        self._across = plan.ranks.split(place)  # a rank of each group of beads
        transport = job.settings.parallel.transport
        self.mesh = build_mesh(group, self.backend, layout.domains, transport, layout.kpoint_groups)
        self.hamiltonian = new_hamiltonian(job, self.mesh, job.spins)
        self.basis = self.hamiltonian.basis
        self.nuclei = job.nuclei()
        self.random = np.random.default_rng(job.settings.dynamics.seed if job.settings.dynamics else 0)
        self._beads: Beads | None = None
        self._observer = Observer(self.nuclei, self.hamiltonian, self._across)
        self._relaxation = Relaxation(self.nuclei.free)
        self.ground_state: GroundState | None = None
        self.integrator: Integrator | None = None
        self._monitor: Monitor | None = None
        self.step = 0
        self._earlier_iterations = 0  # of the geometries that a relaxation has left
        self._first_energy: float | None = None

    @property
    def bead_electrons(self) -> list[Electrons]:
        """The electrons, of each bead that this rank has."""
        if self.ground_state:
            return [self.ground_state.electrons]
        assert self.integrator is not None
        return self.integrator.method.bead_electrons

    @property
    def iterations(self) -> int | None:
        """Of the ground state, over all geometries of a relaxation. None once the dynamics has begun."""
        if self.integrator:
            return None
        return self._earlier_iterations + (self.ground_state.iterations if self.ground_state else 0)

    def start(self) -> None:
        if not (self.job.settings.projectile or self.job.is_singlet):  # which start from ground states, in `events`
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
        if "terms" in saved:
            self.hamiltonian.restore(saved.part("terms"))
        self._observer.restore(saved.part("observer"))
        self._relaxation.restore(saved.part("relaxation"))
        if "ground_state" in saved:
            self._load_ground_state(saved)
        if "method" not in saved:
            return
        self._hold_fixed_nuclei()
        if "cell" in saved:
            self.hamiltonian.set_cell(replace(self.basis.cell, vectors=saved.value("cell")))
        self.integrator = self._new_integrator(self._restored_method(saved.part("method")), is_start=False)
        self.integrator.restore(saved)
        if "monitor" in saved:
            self._monitor = self._new_monitor(self.integrator)
            self._monitor.restore(saved.part("monitor"))

    def _restored_method(self, saved: Saved) -> Method:
        def make(own: Saved, nuclei: Nuclei) -> Method:
            electrons = Electrons.restored(self.basis, own.part("electrons"))
            return self._new_method(electrons, nuclei, None)

        if not self.job.settings.path_integral:
            return make(saved, self.nuclei)
        paths = new_paths(self.job.settings, self.nuclei, None)
        paths.amplitudes, paths.velocities = saved.value("amplitudes"), saved.value("velocities")
        self._beads = Beads(paths, self._across, lambda bead, nuclei: make(saved.part(f"beads/{bead}"), nuclei))
        return self._beads

    def _new_method(self, electrons: Electrons, nuclei: Nuclei, asked: Dynamics | None) -> Method:
        parts = MethodParts(self.job, self.hamiltonian, electrons, nuclei, asked)
        return method_builder(self.job.dynamics).build(parts)

    def state(self) -> State:
        return {
            "step": self.step,
            "earlier_iterations": self._earlier_iterations,
            "positions": self.nuclei.positions,
            "velocities": self.nuclei.velocities,
            "random": json.dumps(self.random.bit_generator.state),
            "first_energy": self._first_energy,
            "monitor": self._monitor.state() if self._monitor else None,
            "observer": self._observer.state(),
            "terms": self.hamiltonian.state(),
            "relaxation": self._relaxation.state(),
            "cell": self.basis.cell.vectors if self.job.settings.barostat else None,
            "ground_state": self.ground_state.state() if self.ground_state and self._across.is_root else None,
            **(self.integrator.state() if self.integrator else {}),
        }

    def events(self) -> Generator[Event, None, None]:
        """The ground state's iterations, then a frame for the present step and for each one after it.

        `state` is complete at every event.
        """
        if self.integrator is None and not self.job.settings.projectile:
            yield from self._in_step(self._settle())
            assert self.ground_state is not None
            self.backend.release_scratch()
            if self.job.settings.dynamics is None:
                yield self._ground_state_frame(self.ground_state)
                return
            self.job, self.nuclei.positions = self._across.broadcast((self.job, self.nuclei.positions))
            electrons = method_builder(self.job.dynamics).starting_electrons(self.job, self.ground_state)
            self.ground_state = None
            self._begin_dynamics(electrons)
            del electrons
        elif self.integrator is None:
            self._begin_dynamics((yield from first_electrons(self.job, self.basis)))
        assert self.integrator is not None
        yield from self._frames(self.integrator)

    def _settle(self) -> Iterator[Event]:
        """The ground state, and the keys that wait for it."""
        if self.ground_state is None:
            self.ground_state = yield from first_singlet(self.job, self.hamiltonian, self.nuclei.positions)
        yield from self._converge(self.ground_state)
        self.ground_state.remark_on_occupations()
        if self.job.settings.dynamics is not None:
            self.job = yield from method_builder(self.job.dynamics).settle(self.job, self.ground_state, self.nuclei)

    def _in_step(self, events: Iterator[Event]) -> Iterator[Event]:
        """Each group of beads finds the same ground state. On unlike processors one may need more iterations."""
        while True:
            upcoming = self._across.on_all(lambda: list(islice(events, 1)))
            if not self._across.sum(len(upcoming)):
                return
            yield upcoming[0] if upcoming else None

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
            if message := at_edge(self.basis.atoms_near_edge(nuclei.positions)):
                log.warning("After the relaxation %s", message)
            return False
        if steps >= relax.max_steps:
            raise NumericalError(
                f"The geometry did not relax in {steps} steps: the largest force is {in_ev:.2g} eV/A. Resume with a "
                "higher relax.max_steps. If the forces only wander, tighten scf.tolerance or refine the basis."
            )
        hessian = spring_hessian(self.job.structure.symbols, nuclei.positions, self.basis.cell)
        deformation = solver.deformation(nuclei.positions)
        nuclei.positions = self.mesh.world.ranks.broadcast(
            self._relaxation.next_positions(nuclei.positions, forces, hessian)
        )
        self._earlier_iterations += solver.iterations
        solver.restart(nuclei.positions, deformation)
        return True

    def _hold_fixed_nuclei(self) -> None:
        if self.job.settings.dynamics and self.job.settings.dynamics.fixed_nuclei:
            self.nuclei.free, self.nuclei.velocities = np.zeros_like(self.nuclei.free), 0 * self.nuclei.velocities

    def _begin_dynamics(self, electrons: Electrons) -> None:
        settings = self.job.settings
        self._hold_fixed_nuclei()
        draw_velocities(settings, self.job.structure, self.nuclei, self.random)
        self._observer = Observer(self.nuclei, self.hamiltonian, self._across)
        asked = self.plan.job.dynamics
        if settings.path_integral:
            paths = new_paths(settings, self.nuclei, self.random)
            self._beads = Beads(paths, self._across, lambda _, own: self._new_method(electrons.copy(), own, asked))
            self._beads.gather()
        method = self._beads or self._new_method(electrons, self.nuclei, asked)
        self.integrator = self._new_integrator(method, is_start=True)

    def _new_integrator(self, method: Method, *, is_start: bool) -> Integrator:
        return new_integrator(
            self.job.settings,
            self.job.structure,
            self.nuclei,
            method,
            self.random,
            beads=self._beads,
            crystal=partial(StrainedCrystal, self.job, self.hamiltonian, method),
            is_start=is_start,
        )

    def _new_monitor(self, integrator: Integrator) -> Monitor:
        if self._first_energy is None:
            self._first_energy = integrator.method.energy + self.nuclei.kinetic_energy + integrator.extended_energy
        return new_monitor(self.job, self.hamiltonian, integrator.method, self._across, self._first_energy)

    def _frames(self, integrator: Integrator) -> Iterator[Frame]:
        monitor = self._monitor or self._new_monitor(integrator)
        self._monitor = monitor
        frame = monitor.checked(self._observe(integrator))
        yield frame
        while self.step < self.job.steps:
            with self.backend.profile.phase("step"), np.errstate(all="ignore"):  # the monitor reports overflow
                try:
                    integrator.step(self.step)
                except np.linalg.LinAlgError as error:  # LAPACK refuses numbers that are not finite
                    raise monitor.overflow(self.step + 1, frame) from error
                self.step += 1
                monitor.note(self.step, integrator.method.health())
                frame = monitor.checked(self._observe(integrator))
            yield frame

    def _observe(self, integrator: Integrator) -> Frame:
        method = integrator.method
        with self.backend.profile.phase("observe"):
            extras = integrator.observe(thorough=self.step % DIAGNOSTIC_STRIDE == 0 or self.step == self.job.steps)
            frame = self._observer.frame(
                self.job,
                self.step,
                method.bead_electrons,
                method.energy,
                method.forces,
                integrator.extended_energy,
                extras,
                method.bead_positions,
            )
        return replace(frame, beads_bohr=self._beads.paths.positions()) if self._beads else frame

    def _ground_state_frame(self, ground_state: GroundState) -> Frame:
        electrons, hamiltonian = ground_state.electrons, self.hamiltonian
        frame = self._observer.frame(self.job, 0, [electrons], ground_state.energy, hamiltonian.forces(electrons))
        return replace(frame, stress_ha_bohr3=hamiltonian.stress(electrons)) if hamiltonian.has_stress else frame
