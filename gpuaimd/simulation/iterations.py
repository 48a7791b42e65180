"""The stability check before a run with a fixed number of SCF iterations, and the choice of that number."""

import logging
from collections.abc import Generator

from gpuaimd.dynamics.methods.residual import MOST_ITERATIONS
from gpuaimd.dynamics.methods.stability import Dielectric, Verdict, measure_dielectric
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.scf.ground_state import GroundState
from gpuaimd.errors import NumericalError
from gpuaimd.settings.schema import Dynamics
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.methods import EIGENSOLVER_ITERATIONS, keeps_empty_states, new_fixed_scf, omega
from gpuaimd.simulation.timing import round_down, with_timing

log = logging.getLogger(__name__)

_LARGEST_STEP = 1.4  # the mixing times A's highest eigenvalue; at 2 the iterations would diverge
_SAFE_VERLET, _SAFE_ADIABATIC = 3.7, 9.0
_NARROW_GAP = 0.04  # Ha
_EIGENSOLVER_ACROSS_NARROW_GAP = 5
_EIGENSOLVER_WITHOUT_DISSIPATION = 6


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
            "The stability check found a negative dielectric eigenvalue: the ground state is unstable, or jumps. %s.",
            "Raise system.states" if job.occupation_rule.temperature else "Set system.electronic_temperature",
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
            f"No number of SCF iterations up to {MOST_ITERATIONS} is safe: the dielectric operator's eigenvalues run "
            f"from {dielectric.lowest:.2g} to {dielectric.highest:.2g}. {_remedy_for_none(dielectric, dynamics)}"
        )
    if dynamics.method == "time-reversible" and dielectric.lowest > 0:  # or the warning above has said why not
        assert dynamics.timestep is not None
        _report(dielectric.verdict(count, mixing, omega(dynamics), dynamics.timestep), count, mixing, dynamics)
    eigensolver = dynamics.eigensolver_iterations or _eigensolver_iterations(job, dynamics, ground_state)
    return job.with_settings(
        dynamics={"scf_iterations": count, "mixing": mixing, "eigensolver_iterations": eigensolver}
    )


def _eigensolver_iterations(job: Job, dynamics: Dynamics, ground_state: GroundState) -> int:
    """Enough for the auxiliary orbitals to follow, which the stability check takes for granted.

    An iterative eigensolver removes the lowest empty state from the filled ones at a rate that falls with the gap.
    Across a narrow gap that mode of the auxiliary orbitals is so slow that the nuclei excite it.
    """
    if dynamics.method != "time-reversible":
        return EIGENSOLVER_ITERATIONS
    if not dynamics.dissipation:
        return _EIGENSOLVER_WITHOUT_DISSIPATION
    is_slow = ground_state.gap() < _NARROW_GAP and not keeps_empty_states(job, ground_state)
    return _EIGENSOLVER_ACROSS_NARROW_GAP if is_slow else EIGENSOLVER_ITERATIONS


def _fewest(dielectric: Dielectric, dynamics: Dynamics, mixing: float) -> int | None:
    for count in range(1, MOST_ITERATIONS + 1):
        verdict = dielectric.verdict(count, mixing, omega(dynamics), dynamics.timestep or 0.0)
        is_accurate = verdict.worst_error < dynamics.frequency_error
        if verdict.verlet < _SAFE_VERLET and verdict.adiabatic > _SAFE_ADIABATIC and is_accurate:
            return count
    return None


def _remedy_for_none(dielectric: Dielectric, dynamics: Dynamics) -> str:
    given = [f"dynamics.{key}" for key in ("mixing", "omega", "kerker") if getattr(dynamics, key) is not None]
    if dielectric.lowest <= 0:
        return 'Use "born-oppenheimer".'
    first = f"Leave out {' and '.join(given)}" if given else "Shorten dynamics.timestep"
    return f'{first}, or use "born-oppenheimer".'


def _report(verdict: Verdict, count: int, mixing: float, dynamics: Dynamics) -> None:
    log.info(
        "With %d SCF iteration(s) and a mixing of %g, K's eigenvalues run from %.3g to %.3g. The predicted error of a "
        "frequency is %.2e, and omega^2 min(K) is %.3g times the fastest vibration's square.",
        count, mixing, verdict.lowest, verdict.highest, verdict.frequency_error, verdict.adiabatic,
    )  # fmt: skip
    remedy = 'Set dynamics.scf_iterations and dynamics.mixing to "auto"'
    if verdict.lowest <= 0:
        log.warning(
            "The run will be unstable: K has the eigenvalue %.3g, so the iterations amplify an error. %s.",
            verdict.lowest,
            remedy,
        )
    elif not verdict.is_stable:
        log.warning(
            "The run will be unstable: (omega dt)^2 max(K) is %.3g, where Verlet's rule allows 4. %s, or lower "
            "dynamics.omega.", verdict.verlet, remedy,
        )  # fmt: skip
    elif dynamics.fixed_nuclei:
        return
    elif verdict.adiabatic <= 1:
        log.warning(
            "The auxiliary density can resonate with the nuclei: omega^2 min(K) is only %.2g of the fastest "
            "vibration's square. %s, or shorten dynamics.timestep.", verdict.adiabatic, remedy,
        )  # fmt: skip
    elif verdict.worst_error > dynamics.frequency_error:
        log.warning("Frequencies may be off by %.2g%%. %s.", 100 * verdict.worst_error, remedy)
