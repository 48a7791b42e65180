"""From a job and its method to the monitor of its trajectory."""

from collections.abc import Callable
from functools import cache, partial
from math import inf

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.dynamics.methods.method import Method
from gpuaimd.dynamics.monitoring.diagnosis import Diagnosis, Probes
from gpuaimd.dynamics.monitoring.health import Cause
from gpuaimd.dynamics.monitoring.monitor import Monitor
from gpuaimd.dynamics.monitoring.placement import at_edge, inside_sphere
from gpuaimd.dynamics.springs import fastest_mode
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.simulation.builders.choice import method_builder
from gpuaimd.simulation.builders.solvers import new_mixing_solver
from gpuaimd.simulation.job import Job

_GAP_ITERATIONS = 40  # of the eigensolver, from the atoms' orbitals


def new_monitor(job: Job, hamiltonian: Hamiltonian, method: Method, bead_peers: Ranks, first_energy: float) -> Monitor:
    """Return the monitor that checks each frame of the job's trajectory.

    `bead_peers` has a rank of each group of beads. `first_energy` is the conserved energy at step 0, in Ha.
    """
    builder = method_builder(job.dynamics)
    rule = job.occupation_rule
    needs_gap = method.follows_ground_state and not (rule.temperature or rule.chosen)
    probes = Probes(
        edge=lambda positions: at_edge(hamiltonian.basis.atoms_near_edge(positions)),
        spheres=_spheres(job, hamiltonian),
        frequency=cache(partial(_fastest_vibration, job)),
        gap=partial(_measured_gap, job, hamiltonian, method, bead_peers) if needs_gap else None,
    )
    diagnosis = Diagnosis(probes, job.timestep, builder.suspect(job), builder.advice)
    excitation = builder.excitation_gauge(job, hamiltonian, method)
    return Monitor(first_energy, probes, diagnosis, excitation=excitation, may_drift=builder.may_drift)


def _fastest_vibration(job: Job) -> float:
    if job.dynamics.fixed_nuclei:
        return 0.0
    return fastest_mode(job.structure.symbols, job.nuclei(), job.basis.cell)[0]


def _spheres(job: Job, hamiltonian: Hamiltonian) -> Callable[[Floats], Cause | None]:
    radii = [pseudo.augmentation.radius for pseudo in job.ions.species if pseudo.augmentation]
    if not radii:
        return lambda _: None
    return partial(inside_sphere, hamiltonian.basis.cell, np.array(radii)[job.ions.kinds])


def _measured_gap(job: Job, hamiltonian: Hamiltonian, method: Method, bead_peers: Ranks) -> float:
    """The gap in the potential of the method's density. Spoils the Hamiltonian."""
    if hamiltonian.depends_on_orbitals:  # exact exchange is compressed to the filled orbitals, and has no empty levels
        return inf
    solver = new_mixing_solver(job, hamiltonian)
    solver.start(method.bead_positions[-1])
    solver.respond(method.bead_electrons[-1].densities, 1e-8, _GAP_ITERATIONS)
    return min(bead_peers.gather_all(solver.gap()))
