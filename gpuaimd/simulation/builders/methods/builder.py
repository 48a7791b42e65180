"""What the rest of a run asks of a method of dynamics. Each method answers in one file."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import ClassVar

from gpuaimd.dynamics.methods.method import Method
from gpuaimd.dynamics.monitoring.health import Cause
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.scf.ground_state import GroundState
from gpuaimd.errors import InputError
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.settings.schema import Dynamics
from gpuaimd.settings.units import FEMTOSECOND
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.setup.ensembles import with_ramps
from gpuaimd.simulation.setup.features import Option
from gpuaimd.simulation.setup.memory import Holding
from gpuaimd.simulation.setup.timing import StepLimits, count_steps, round_down, step_for_nuclei

log = logging.getLogger(__name__)

Settling = Generator[None, None, Job]  # yields wherever the run may stop, and returns the job with its keys chosen


@dataclass(frozen=True)
class MethodParts:
    """What a method is built from.

    `asked` is the section [dynamics] of a run that starts now, before anything was chosen for it. It is None for a
    method that is about to be restored from a checkpoint.
    """

    job: Job
    hamiltonian: Hamiltonian
    electrons: Electrons
    nuclei: Nuclei
    asked: Dynamics | None

    @property
    def is_start(self) -> bool:
        """Whether the trajectory begins with this method."""
        return self.asked is not None


class MethodBuilder(ABC):
    """A way for the electrons to follow the nuclei: its defaults, its time step, and the object that takes a step."""

    option: ClassVar[Option]
    advice: ClassVar[str] = "Shorten dynamics.timestep."  # for a lost run whose evidence points to no cause
    may_drift: ClassVar[bool] = False  # whether its energy is meant to drift

    def with_defaults(self, job: Job) -> Job:
        """Return the job with the method's defaults that need no ground state."""
        return job

    def step_limits(self, job: Job) -> StepLimits:
        """Return how long the electrons let the time step be."""
        return StepLimits()

    def settle(self, job: Job, ground_state: GroundState, nuclei: Nuclei) -> Settling:
        """Choose the keys that are "auto" and wait for the ground state, and check those that were given."""
        yield from ()
        return job

    @abstractmethod
    def starting_electrons(self, job: Job, ground_state: GroundState) -> Electrons:
        """Return the ground state's electrons in the form that the method works with."""

    @abstractmethod
    def build(self, parts: MethodParts) -> Method:
        """Return the method, with its energy and forces at the present positions."""

    @abstractmethod
    def holdings(self, job: Job) -> list[Holding]:
        """Return the arrays that each stage after the first ground state holds, for the estimate of the memory."""

    def suspect(self, job: Job) -> Cause | None:
        """Return a setting that would explain a loss of energy, if there is one."""
        return None

    def excitation_gauge(self, job: Job, hamiltonian: Hamiltonian, method: Method) -> Callable[[], float] | None:
        """Return an estimate of the energy above the ground state, for electrons that could leave it unnoticed."""
        return None

    def with_timing(self, job: Job, nuclei: Nuclei, *, may_shorten: bool = False, frequency: float = 0.0) -> Job:
        """Return the job with its time step and its number of steps. A step beyond the stability limit is refused.

        With `may_shorten` such a step is chosen anew. `frequency` is that of a vibration that has been measured.
        """
        limits = self.step_limits(job)
        timestep = job.dynamics.timestep
        timing: dict[str, str | int] = {}
        if may_shorten and timestep is not None and timestep > limits.longest:
            log.warning("dynamics.timestep would be unstable with what was chosen, so it is chosen too.")
            timestep = None
        if timestep is None:
            in_fs = round_down(min(limits.safe, step_for_nuclei(job, nuclei, frequency)) / FEMTOSECOND, 2)
            timestep = in_fs * FEMTOSECOND
            timing["timestep"] = f"{in_fs:g} fs"
        elif timestep > limits.longest:
            raise InputError(
                f"dynamics.timestep = {timestep / FEMTOSECOND:.4g} fs is beyond the stability limit, which is "
                f"{round_down(limits.longest / FEMTOSECOND, 3):g} fs ({round_down(limits.longest, 3):g} au) in this "
                f'basis. Shorten it, set it to "auto", or {limits.remedy}.'
            )
        timing["steps"] = count_steps(job.dynamics, timestep)
        return with_ramps(job.with_settings(dynamics=timing))
