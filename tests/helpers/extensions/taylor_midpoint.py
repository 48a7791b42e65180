"""A new propagator in one file: the exponential midpoint rule, with a long Taylor series."""

from gpuaimd.arrays import Array
from gpuaimd.basis.densities import Potentials
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.propagators.exponential import exponentiate
from gpuaimd.electrons.propagators.midpoint import Midpoint
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.simulation.builders.propagators import PROPAGATORS, PropagatorBuilder, PropagatorParts
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.setup.table import PAW
from gpuaimd.simulation.setup.timing import StepLimits

ORDER = 12
LARGEST_PHASE = 3.0  # the series is contractive up to 3.38


class TaylorSeries:
    """An `Evolution` that sums the series of exp(-i H t)."""

    def __init__(self, hamiltonian: Hamiltonian, electrons: Electrons) -> None:
        self._hamiltonian = hamiltonian
        self._electrons = electrons

    def __call__(self, potential: Potentials, time: float, starts: list[Array] | None, *, roughly: bool) -> None:
        if starts is not None:
            for channel, start in zip(self._electrons.mine, starts, strict=True):
                channel.orbitals[...] = start
        self._hamiltonian.set_potential(potential)
        exponentiate(self._electrons, self._hamiltonian.apply, -1j * time, ORDER)

    def state(self) -> State:
        return {}

    def restore(self, saved: Saved) -> None:
        """The series remembers nothing."""


def build(parts: PropagatorParts) -> Midpoint:
    series = TaylorSeries(parts.hamiltonian, parts.electrons)
    extrapolates = not parts.hamiltonian.depends_on_orbitals
    return Midpoint(parts.hamiltonian, parts.electrons, series, extrapolates=extrapolates, damp=parts.damp)


def step_limits(job: Job) -> StepLimits:
    longest = LARGEST_PHASE / job.basis.kinetic_ceiling
    return StepLimits(longest / 2, longest)


PROPAGATORS["taylor-midpoint"] = PropagatorBuilder(build, step_limits, {PAW: "it knows no bound on the spectrum of H"})
