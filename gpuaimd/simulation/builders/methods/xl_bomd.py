"""The builder for dynamics.method = "time-reversible": extended-Lagrangian Born-Oppenheimer dynamics (XL-BOMD)."""

import logging

from gpuaimd.dynamics.methods.residual import MOST_ITERATIONS
from gpuaimd.dynamics.methods.stability import Dielectric, Verdict
from gpuaimd.dynamics.methods.xl_bomd import FRICTION, STIFFNESS
from gpuaimd.dynamics.monitoring.health import Cause
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.scf.ground_state import GroundState
from gpuaimd.errors import NumericalError
from gpuaimd.settings.schema import Dynamics
from gpuaimd.simulation.builders.methods.fixed_iterations import EIGENSOLVER_ITERATIONS, FixedIterationsBuilder
from gpuaimd.simulation.builders.solvers import keeps_empty_states
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.setup.features import Capability, Option

log = logging.getLogger(__name__)

_SAFE_VERLET = 3.7  # (omega dt)^2 max(K), where 4 is unstable
_SAFE_ADIABATIC = 9.0  # omega^2 min(K) over the fastest vibration's square
_NARROW_GAP = 0.04  # Ha
_EIGENSOLVER_ACROSS_NARROW_GAP = 5
_EIGENSOLVER_WITHOUT_DISSIPATION = 6


class XlBomdBuilder(FixedIterationsBuilder):
    """XL-BOMD, with the fewest SCF iterations that the stability check of Lin, Lu and Shao finds safe."""

    option = Option(
        "time-reversible dynamics",
        "time-reversible",
        provides=(
            Capability.TIME_STEPS,
            Capability.ADIABATIC_STATE,
            Capability.FRACTIONAL_OCCUPATIONS,
            Capability.OVERLAP_OPERATOR,
        ),
    )
    advice = "Shorten dynamics.timestep, or raise dynamics.scf_iterations."
    may_drift = False

    def omega(self, dynamics: Dynamics) -> float:
        return dynamics.omega or STIFFNESS**0.5 / (dynamics.timestep or 1.0)

    def remembered_steps(self, job: Job) -> int:
        return len(FRICTION) if job.dynamics.dissipation else 2

    def with_iterations(
        self, job: Job, ground_state: GroundState, nuclei: Nuclei, dielectric: Dielectric, mixing: float
    ) -> Job:
        timed = self.with_timing(job, nuclei) if job.open_keys else job
        count = job.dynamics.scf_iterations or self._fewest(timed, dielectric, mixing)
        if count is None:  # an automatic step knows only the bonds' vibrations, and the probe has found a faster one
            timed = self.with_timing(job, nuclei, frequency=dielectric.frequency)
            count = self._fewest(timed, dielectric, mixing)
        if count is None:
            raise NumericalError(
                f"No number of SCF iterations up to {MOST_ITERATIONS} is safe: the dielectric operator's eigenvalues "
                f"run from {dielectric.lowest:.2g} to {dielectric.highest:.2g}. {_remedy(dielectric, job.dynamics)}"
            )
        if dielectric.lowest > 0:  # or else a warning has said why there is no verdict
            _report(self._verdict(timed, dielectric, count, mixing), count, mixing, job.dynamics)
        eigensolver = job.dynamics.eigensolver_iterations or _eigensolver_iterations(job, ground_state)
        return timed.with_settings(dynamics={"scf_iterations": count, "eigensolver_iterations": eigensolver})

    def _verdict(self, job: Job, dielectric: Dielectric, count: int, mixing: float) -> Verdict:
        return dielectric.verdict(count, mixing, self.omega(job.dynamics), job.timestep)

    def _fewest(self, job: Job, dielectric: Dielectric, mixing: float) -> int | None:
        for count in range(1, MOST_ITERATIONS + 1):
            verdict = self._verdict(job, dielectric, count, mixing)
            is_accurate = verdict.worst_error < job.dynamics.frequency_error
            if verdict.verlet < _SAFE_VERLET and verdict.adiabatic > _SAFE_ADIABATIC and is_accurate:
                return count
        return None

    def suspect(self, job: Job) -> Cause | None:
        """Return None, since the method itself reports a residual that has grown."""
        return None


def _eigensolver_iterations(job: Job, ground_state: GroundState) -> int:
    """Enough for the auxiliary orbitals to follow, which the stability check takes for granted.

    An iterative eigensolver removes the lowest empty state from the filled ones at a rate that falls with the gap.
    Across a narrow gap that mode of the auxiliary orbitals is so slow that the nuclei excite it.
    """
    if not job.dynamics.dissipation:
        return _EIGENSOLVER_WITHOUT_DISSIPATION
    is_slow = ground_state.gap() < _NARROW_GAP and not keeps_empty_states(job, ground_state)
    return _EIGENSOLVER_ACROSS_NARROW_GAP if is_slow else EIGENSOLVER_ITERATIONS


def _remedy(dielectric: Dielectric, dynamics: Dynamics) -> str:
    """What to do when no number of iterations is safe."""
    if dielectric.lowest <= 0:
        return 'Use "born-oppenheimer".'
    given = [f"dynamics.{key}" for key in ("mixing", "omega", "kerker") if getattr(dynamics, key) is not None]
    first = f"Leave out {' and '.join(given)}" if given else "Shorten dynamics.timestep"
    return f'{first}, or use "born-oppenheimer".'


def _report(verdict: Verdict, count: int, mixing: float, dynamics: Dynamics) -> None:
    log.info(
        "With %d SCF iteration(s) and a mixing of %g, K's eigenvalues run from %.3g to %.3g. The predicted error of a "
        "frequency is %.2e, and omega^2 min(K) is %.3g times the fastest vibration's square.",
        count,
        mixing,
        verdict.lowest,
        verdict.highest,
        verdict.frequency_error,
        verdict.adiabatic,
    )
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
            "dynamics.omega.",
            verdict.verlet,
            remedy,
        )
    elif dynamics.fixed_nuclei:
        return
    elif verdict.adiabatic <= 1:
        log.warning(
            "The auxiliary density can resonate with the nuclei: omega^2 min(K) is only %.2g of the fastest "
            "vibration's square. %s, or shorten dynamics.timestep.",
            verdict.adiabatic,
            remedy,
        )
    elif verdict.worst_error > dynamics.frequency_error:
        log.warning("Frequencies may be off by %.2g%%. %s.", 100 * verdict.worst_error, remedy)
