"""What the ground-state solvers share: the first guess, the loop, and its end."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.densities import Densities
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.occupations import NEARLY_EMPTY, OccupationRule
from gpuaimd.electrons.scf import guess
from gpuaimd.electrons.scf.safeguard import Safeguard
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian

log = logging.getLogger(__name__)

PRECONDITIONER_ENERGY = 1.0  # Ha: about the kinetic energy of a valence orbital
_ROUNDING_ERROR = 1e-15  # Ha: an error that stalls below this is at the limit of double precision


@dataclass(frozen=True)
class Convergence:
    tolerance: float
    max_iterations: int
    mixing: float
    kerker: float  # a wave number, or 0 for none


@dataclass(frozen=True)
class Iteration:
    number: int
    energy: float
    error: float  # the estimate that is held against the tolerance


def empty_electrons(hamiltonian: Hamiltonian, counts: list[int]) -> Electrons:
    basis = hamiltonian.basis
    channels = [
        Channel(space, spin, np.zeros(n), space.zeros(n)) for spin, n in enumerate(counts) for space in basis.spaces
    ]
    return Electrons(basis, channels)


class GroundState(ABC):
    """Begin with `start`, `restart` or `restore`, and then go through `iterate`."""

    def __init__(
        self, hamiltonian: Hamiltonian, electrons: Electrons, occupation_rule: OccupationRule, convergence: Convergence
    ) -> None:
        self.hamiltonian, self.electrons, self.occupation_rule, self._convergence = (
            hamiltonian,
            electrons,
            occupation_rule,
            convergence,
        )
        self._basis = hamiltonian.basis
        self.eigenvalues = [np.zeros(channel.count) for channel in electrons.channels]
        self.energies: dict[str, float] = {}
        self.potential = hamiltonian.new_potential()
        self.iterations, self._error = 0, 1.0
        self._safeguard = Safeguard()

    @property
    def energy(self) -> float:
        return sum(self.energies.values())

    @cached_property
    def atoms(self) -> guess.AtomicDensity:
        return guess.AtomicDensity(self._basis, self.hamiltonian.ions, self.occupation_rule.electrons)

    def start(self, positions: Floats) -> None:
        """From the atoms' densities and orbitals."""
        with self._basis.backend.profile.phase("first guess"):
            self.restart(positions, None)
            self._use_density(self.atoms.at(positions))
            self._occupy([guess.lowest_combinations(self.hamiltonian, c, positions) for c in self.electrons.mine])

    def restart(self, positions: Floats, deformation: Densities | None) -> None:
        """From the present orbitals, and a guess at what `deformation` will be."""
        self.hamiltonian.move(positions)
        self.iterations, self._error = 0, 1.0
        self._safeguard.reset()

    def deformation(self, positions: Floats) -> Densities | None:
        """The density less that of the atoms, for a solver that wants a guess at it."""
        return None

    def shells(self) -> Floats | float:
        """[i, j]: 1 where the energy does not mind if the two orbitals mix, and else 0."""
        return 1.0

    def iterate(self) -> Iterator[Iteration]:
        """Yields after each iteration, when `state` is complete, and ends once it has converged."""
        while not self._has_converged():
            if self.iterations >= self._convergence.max_iterations:
                raise NumericalError(
                    f"The ground state did not converge in {self.iterations} iterations: the error is "
                    f"{self._error:.1e} Ha. {self._advice()}"
                )
            self._adapt()
            with self._basis.backend.profile.phase("ground state"):
                try:
                    self._error = float(self._step())
                except np.linalg.LinAlgError:
                    self._error = np.nan
            if not np.isfinite(self._error + self.energy):
                raise NumericalError("The ground state diverged. Check the pseudopotentials, or lower scf.mixing.")
            self.iterations += 1
            self._safeguard.record(self._error)
            yield Iteration(self.iterations, self.energy, self._error)

    def _has_converged(self) -> bool:
        return bool(self.iterations) and self._error < self._convergence.tolerance

    @property
    def _is_at_rounding(self) -> bool:
        return self._error < _ROUNDING_ERROR

    def _advice(self) -> str:
        """What to do when the iterations have run out."""
        if self._safeguard.caution and self._is_at_rounding:
            return f'Rounding keeps it from falling. Set scf.tolerance = "{100 * self._error:.0e} Ha".'
        if not (self.occupation_rule.temperature or self.occupation_rule.chosen):
            return 'Raise scf.max_iterations. If the gap is small, set system.electronic_temperature = "0.01 Ha".'
        return "Raise scf.max_iterations."

    @abstractmethod
    def _adapt(self) -> None:
        """Before each iteration: change the method, and say so, if the safeguard has seen trouble."""

    @abstractmethod
    def _step(self) -> float:
        """Improve the orbitals, end with `evaluate`, and return the estimated error."""

    def _use_density(self, densities: Densities) -> None:
        self.electrons.densities.assign(densities)
        self.hamiltonian.compute_potential(self.electrons, self.potential)
        self.hamiltonian.set_potential(self.potential)

    def use_own_density(self) -> None:
        """Make H that of the orbitals as they stand."""
        self.evaluate()
        self.hamiltonian.set_potential(self.potential)

    def evaluate(self, *, before_h: bool = False) -> None:
        """The Kohn-Sham energy of the orbitals themselves, whose error is of second order."""
        self.electrons.update_densities(before_h=before_h)
        self.energies = self.hamiltonian.evaluate(self.electrons, self.potential)
        self.energies["entropy"] = self.occupation_rule.entropy_energy(self.electrons.channels)

    def _of_all_channels(self, mine: list[Floats]) -> list[Floats]:
        """From a value for each state of this rank's channels, to those of all channels, alike on every rank."""
        channels, mesh = self.electrons.channels, self._basis.mesh
        own = dict(zip(map(id, self.electrons.mine), mine, strict=True)) if mesh.team.rank == 0 else {}
        joined = mesh.world.host_total(np.concatenate([own.get(id(c), np.zeros(c.count)) for c in channels]))
        return np.split(joined, np.cumsum([channel.count for channel in channels])[:-1])

    def _occupy(self, eigenvalues: list[Floats]) -> None:
        self.eigenvalues = self._of_all_channels(eigenvalues)
        self._set_occupations(self._occupations_by(self.occupation_rule))

    def _occupations_by(self, occupation_rule: OccupationRule) -> list[Floats]:
        """Each channel's occupations by this rule, for the present eigenvalues."""
        weights = np.array([space.weight for space in self._basis.spaces])
        occupations: list[Floats] = []
        for spin in range(len(occupation_rule.electrons)):
            own = self.eigenvalues[spin * len(weights) : (spin + 1) * len(weights)]
            occupations.extend(occupation_rule.occupy(spin, np.array(own), weights))
        return occupations

    def _set_occupations(self, occupations: list[Floats]) -> None:
        for channel, own in zip(self.electrons.channels, occupations, strict=True):
            channel.occupations = own

    def gap(self) -> float:
        """Between the occupied states and the empty ones; infinite if no empty one was computed."""
        gaps = [np.inf]
        for spin in range(len(self.occupation_rule.electrons)):
            pairs = [
                (c.occupations, e)
                for c, e in zip(self.electrons.channels, self.eigenvalues, strict=True)
                if c.spin == spin
            ]
            occupations, energies = np.concatenate(pairs, axis=1)
            lowest = energies[occupations < self.occupation_rule.capacity].min(initial=np.inf)
            gaps.append(lowest - energies[occupations > 0].max(initial=-np.inf))
        return float(min(gaps))

    def remark_on_occupations(self) -> None:
        occupation_rule = self.occupation_rule
        if occupation_rule.temperature and occupation_rule.highest_share(self.electrons.channels) > NEARLY_EMPTY:
            log.warning("The highest state is still occupied at this temperature. Raise system.states.")
        elif not (occupation_rule.temperature or occupation_rule.chosen) and self.gap() <= 0:
            log.warning(
                "There is no gap: the highest occupied level is degenerate, and its states share their electrons "
                "evenly, or bands overlap. For an open shell set system.unpaired_electrons; for a metal, "
                "system.electronic_temperature."
            )

    def lessons(self) -> State:
        """What the solver has learned about this system, which lasts from one geometry to the next."""
        return {"safeguard": self._safeguard.state()}

    def recall(self, saved: Saved) -> None:
        """Take up `lessons`. A checkpoint from 0.1.0 has none."""
        if "safeguard" in saved:
            self._safeguard.restore(saved.part("safeguard"))

    def state(self) -> State:
        state: State = {"iterations": self.iterations, "error": self._error, "electrons": self.electrons.state()}
        return state | {"eigenvalues": dict(enumerate(self.eigenvalues))} | self.lessons()

    def restore(self, saved: Saved, positions: Floats) -> None:
        """All but the "electrons", with which it was constructed."""
        self.iterations, self._error = int(saved.value("iterations")), float(saved.value("error"))
        self.eigenvalues = [saved.value(f"eigenvalues/{index}") for index in range(len(self.eigenvalues))]
        self.recall(saved)
        self.hamiltonian.move(positions)
        self.evaluate()
