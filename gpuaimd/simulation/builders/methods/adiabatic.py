"""What Ehrenfest and Car-Parrinello dynamics share: the choice of how heavy their electrons may be made."""

import logging
from abc import abstractmethod

from gpuaimd.dynamics.methods.adiabaticity import Adiabaticity, Obstacle, probe
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.scf.ground_state import GroundState
from gpuaimd.settings.reading import Table
from gpuaimd.settings.units import ELECTRONVOLT, FEMTOSECOND, WAVE_NUMBER
from gpuaimd.simulation.builders.methods.builder import MethodBuilder, Settling
from gpuaimd.simulation.builders.solvers import new_mixing_solver
from gpuaimd.simulation.job import Job

log = logging.getLogger(__name__)


class InertialBuilder(MethodBuilder):
    """A method whose electrons have an inertia, which "auto" chooses from their response to a vibration."""

    @abstractmethod
    def chosen_inertia(self, found: Adiabaticity, error: float, why: str) -> Table:
        """Return the key that keeps frequencies within a relative `error`, and tell the user, with `why`."""

    @abstractmethod
    def default_inertia(self, obstacle: Obstacle) -> Table:
        """Return the key for a system whose response cannot be probed, and tell the user."""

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
