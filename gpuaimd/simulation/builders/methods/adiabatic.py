"""What Ehrenfest and Car-Parrinello dynamics share: the choice of how heavy their electrons may be made."""

import logging
from abc import abstractmethod
from dataclasses import replace

from gpuaimd.dynamics.methods.adiabaticity import Adiabaticity, Obstacle, probe
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.scf.ground_state import GroundState
from gpuaimd.settings.reading import Table
from gpuaimd.settings.units import ELECTRONVOLT, FEMTOSECOND, WAVE_NUMBER
from gpuaimd.simulation.builders.methods.builder import MethodBuilder, Settling
from gpuaimd.simulation.builders.solvers import MIXING, ground_state_holdings, new_mixing_solver
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.setup.memory import Holding

log = logging.getLogger(__name__)


class InertialBuilder(MethodBuilder):
    """A method whose electrons have an inertia, which "auto" chooses from their response to a vibration."""

    @abstractmethod
    def chosen_inertia(self, found: Adiabaticity, error: float, why: str) -> Table:
        """Return the key that keeps frequencies within a relative `error`, and tell the user, with `why`."""

    @abstractmethod
    def default_inertia(self, obstacle: Obstacle) -> Table:
        """Return the key for a system whose response cannot be probed, and tell the user."""

    def holdings(self, job: Job) -> list[Holding]:
        """Return what the probe of the response holds, and the ground state while its occupied states are copied."""
        first = ground_state_holdings(job)[-1]
        copy = 1 + job.settings.is_real_time / job.basis.kpoint_count  # the real orbitals of Gamma become complex
        stages = [replace(first, passing=copy, regrouped=2)]
        if job.open_keys and not (job.occupation_rule.temperature or job.occupation_rule.chosen):
            # A displaced ground state, the occupied states, and their change in the first of two directions.
            fields = first.fields + MIXING.fields
            both = replace(MIXING, kept=first.kept + 3, at_guess=first.kept + 2, fields=fields, solvers=2)
            # The second change, and then the conjugate gradients: residual, direction, action, and two steps.
            drag = replace(both, kept=both.kept + 1, passing=5, channel=3, regrouped=4, at_guess=0)
            stages += [both, replace(drag, diagonalises=False)]
        return stages

    def settle(self, job: Job, ground_state: GroundState, nuclei: Nuclei) -> Settling:
        if not job.open_keys:
            return job
        displaced = new_mixing_solver(job, ground_state.hamiltonian)
        found = yield from probe(ground_state, displaced, nuclei, job.dynamics.mass_cutoff)
        if isinstance(found, Obstacle):
            choice = self.default_inertia(found)
        else:
            error = job.dynamics.frequency_error
            why = (
                f"for a frequency error under {100 * error:g}%. The gap is {found.gap / ELECTRONVOLT:.2f} eV and the "
                f"fastest vibration about {found.frequency / WAVE_NUMBER:.0f} per cm"
            )
            choice = self.chosen_inertia(found, error, why)
        job = self.with_timing(job.with_settings(dynamics=choice), nuclei, may_shorten=True)
        log.info("The run takes %d steps of %.4g fs.", job.steps, job.timestep / FEMTOSECOND)
        return job
