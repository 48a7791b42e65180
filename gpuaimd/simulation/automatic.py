"""The choice of mu and of the orbitals' mass, and the warning for a mu that was chosen badly."""

import logging
from collections.abc import Generator

from gpuaimd.dynamics.methods.adiabaticity import Adiabaticity, Obstacle, probe
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.springs import fastest_mode
from gpuaimd.electrons.scf.ground_state import GroundState
from gpuaimd.errors import NumericalError
from gpuaimd.settings.reading import Table
from gpuaimd.settings.schema import Dynamics
from gpuaimd.settings.units import ELECTRONVOLT, FEMTOSECOND, WAVE_NUMBER
from gpuaimd.simulation.iterations import with_iterations
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.methods import new_mixing_solver
from gpuaimd.simulation.timing import round_down, with_timing

log = logging.getLogger(__name__)


def settled(job: Job, ground_state: GroundState, nuclei: Nuclei) -> Generator[None, None, Job]:
    """Returns the job with its open keys chosen. Yields wherever the run may stop."""
    dynamics = job.settings.dynamics
    assert dynamics is not None
    if dynamics.has_fixed_iterations:
        return (yield from with_iterations(job, ground_state, nuclei))
    if not job.open_keys:
        _check_mu(job, dynamics, ground_state, nuclei)
        return job
    displaced = new_mixing_solver(job, ground_state.hamiltonian)
    found = yield from probe(ground_state, displaced, nuclei, dynamics.mass_cutoff)
    job = with_timing(job.with_settings(dynamics=_choice(dynamics, found)), nuclei, may_shorten=True)
    assert job.settings.dynamics is not None and job.settings.dynamics.timestep is not None
    log.info("The run takes %d steps of %.4g fs.", job.steps, job.settings.dynamics.timestep / FEMTOSECOND)
    return job


def _default_choice(dynamics: Dynamics, obstacle: Obstacle) -> Table:
    if dynamics.method == "car-parrinello":
        if obstacle is Obstacle.NO_GAP:
            raise NumericalError(f'No electron_mass can be chosen: {obstacle.value}. Use method = "born-oppenheimer".')
        mass = Dynamics().electron_mass
        log.info("electron_mass = %g au is chosen: %s.", mass, obstacle.value)
        return {"electron_mass": f"{mass:g} au"}
    log.log(logging.WARNING if obstacle is Obstacle.NO_GAP else logging.INFO, "mu = 1 is chosen: %s.", obstacle.value)
    return {"mu": 1}


def _choice(dynamics: Dynamics, found: Adiabaticity | Obstacle) -> Table:
    if isinstance(found, Obstacle):
        return _default_choice(dynamics, found)
    why = (
        f"for a frequency error under {100 * dynamics.frequency_error:g}%. The gap is {found.gap / ELECTRONVOLT:.2f} "
        f"eV and the fastest vibration about {found.frequency / WAVE_NUMBER:.0f} per cm"
    )
    if dynamics.method == "car-parrinello":
        mass = round_down(found.electron_mass(dynamics.frequency_error), 2)
        added = 100 * mass * found.car_parrinello_inertia
        log.info(
            "electron_mass = %g au is chosen, %s. The orbitals add up to %.2g%% to a mode's mass.", mass, why, added
        )
        return {"electron_mass": f"{mass:g} au"}
    mu = max(1.0, round_down(found.mu(dynamics.frequency_error), 2))
    log.info(
        "mu = %g is chosen, %s, so the adiabatic limit is mu = %.0f. The electrons add up to %.2g%% to a mode's mass.",
        mu, why, found.gap / found.frequency, 100 * mu**2 * found.ehrenfest_inertia,
    )  # fmt: skip
    return {"mu": mu}


def _check_mu(job: Job, dynamics: Dynamics, ground_state: GroundState, nuclei: Nuclei) -> None:
    if dynamics.method != "ehrenfest" or dynamics.mu is None or dynamics.mu <= 1 or dynamics.fixed_nuclei:
        return
    frequency, _ = fastest_mode(job.structure.symbols, nuclei, job.basis.cell)
    if dynamics.mu * frequency > (gap := max(ground_state.gap(), 0.0)):
        log.warning(
            "dynamics.mu = %g is beyond the adiabatic limit of about %.0f, which is the gap of %.2f eV over the "
            'fastest vibration, near %.0f per cm. The nuclei can excite the electrons. Lower mu, or set it to "auto".',
            dynamics.mu, gap / frequency, gap / ELECTRONVOLT, frequency / WAVE_NUMBER,
        )  # fmt: skip
