"""The stability check before a run with a fixed number of SCF iterations, and the choice of that number."""

import logging
from collections.abc import Generator

from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.dynamics.stability import Dielectric, Verdict, measure_dielectric
from gpuaimd.electrons.ground_state import GroundState
from gpuaimd.errors import NumericalError
from gpuaimd.settings.schema import Dynamics
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.methods import new_fixed_scf, omega
from gpuaimd.simulation.timing import round_down, with_timing

log = logging.getLogger(__name__)

_LARGEST_STEP = 1.4  # the mixing times A's highest eigenvalue; at 2 the iterations would diverge
_MOST_ITERATIONS = 30
_SAFE_VERLET, _SAFE_ADIABATIC = 3.7, 9.0


def with_iterations(job: Job, ground_state: GroundState, nuclei: Nuclei) -> Generator[None, None, Job]:
    given = job
    job = with_timing(job, nuclei) if job.open_keys else job
    dynamics = job.settings.dynamics
    assert dynamics is not None
    scf = new_fixed_scf(job, ground_state.hamiltonian, ground_state.electrons.copy())
    scf.solver.evaluate()
    dielectric = yield from measure_dielectric(scf, nuclei)
    if dielectric.lowest <= 0:
        log.warning(
            "The stability check found a negative dielectric eigenvalue: the ground state is unstable, or jumps. At an "
            "electronic temperature, raise system.states; otherwise set one."
        )
    mixing = dynamics.mixing or round_down(min(1.0, _LARGEST_STEP / abs(dielectric.highest)), 2)
    count = dynamics.scf_iterations or _fewest(dielectric, dynamics, mixing)
    if count is None:  # an automatic step knows only the bonds' vibrations, and the probe has found a faster one
        job = with_timing(given, nuclei, frequency=dielectric.frequency)
        dynamics = job.settings.dynamics
        assert dynamics is not None
        count = _fewest(dielectric, dynamics, mixing)
    if count is None:
        raise NumericalError(
            f"No number of SCF iterations up to {_MOST_ITERATIONS} is safe: the dielectric operator's eigenvalues run "
            f"from {dielectric.lowest:.2g} to {dielectric.highest:.2g}. Shorten dynamics.timestep, leave "
            'dynamics.mixing and omega out, change dynamics.kerker, or use "born-oppenheimer".'
        )
    if dynamics.method == "time-reversible":
        assert dynamics.timestep is not None
        _report(dielectric.verdict(count, mixing, omega(dynamics), dynamics.timestep), count, mixing, dynamics)
    return job.with_settings(dynamics={"scf_iterations": count, "mixing": mixing})


def _fewest(dielectric: Dielectric, dynamics: Dynamics, mixing: float) -> int | None:
    for count in range(1, _MOST_ITERATIONS + 1):
        verdict = dielectric.verdict(count, mixing, omega(dynamics), dynamics.timestep or 0.0)
        is_accurate = verdict.worst_error < dynamics.frequency_error
        if verdict.verlet < _SAFE_VERLET and verdict.adiabatic > _SAFE_ADIABATIC and is_accurate:
            return count
    return None


def _report(verdict: Verdict, count: int, mixing: float, dynamics: Dynamics) -> None:
    log.info(
        "With %d SCF iteration(s) and a mixing of %g, K's eigenvalues run from %.3g to %.3g. The predicted error of a "
        "frequency is %.2e, and omega^2 min(K) is %.3g times the fastest vibration's square.",
        count, mixing, verdict.lowest, verdict.highest, verdict.frequency_error, verdict.adiabatic,
    )  # fmt: skip
    remedy = 'Set dynamics.scf_iterations and dynamics.mixing to "auto"'
    if verdict.lowest <= 0:
        log.warning(
            "The run will be unstable: K has the eigenvalue %.3g, so the iterations amplify an error. %s, or give a "
            "dynamics.kerker.", verdict.lowest, remedy,
        )  # fmt: skip
    elif not verdict.is_stable:
        log.warning(
            "The run will be unstable: (omega dt)^2 max(K) is %.3g, where Verlet's rule allows 4. %s, or lower "
            "dynamics.omega.", verdict.verlet, remedy,
        )  # fmt: skip
    elif verdict.adiabatic <= 1:
        log.warning(
            "The auxiliary density can resonate with the nuclei: omega^2 min(K) is only %.2g of the fastest "
            "vibration's square. %s, or shorten dynamics.timestep.", verdict.adiabatic, remedy,
        )  # fmt: skip
    elif verdict.worst_error > dynamics.frequency_error:
        log.warning("Frequencies may be off by %.2g%%. %s.", 100 * verdict.worst_error, remedy)
