"""The self-consistent ground state, by diagonalisation and density mixing."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons import guess
from gpuaimd.electrons.eigensolver import Operator, lobpcg, rayleigh_ritz
from gpuaimd.electrons.mixer import PulayMixer
from gpuaimd.electrons.occupations import Filling
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian

log = logging.getLogger(__name__)

_EIGENSOLVER_ITERATIONS = 4  # at most, for one potential


@dataclass(frozen=True)
class Convergence:
    tolerance: float
    max_iterations: int
    mixing: float


@dataclass(frozen=True)
class Iteration:
    number: int
    energy: float
    error: float  # the estimate that is held against the tolerance


def block_sizes(filling: Filling) -> list[int]:
    """Spare states above the wanted ones speed those up, and show a level that crosses or is degenerate."""
    return [count + max(3, count // 10) if count else 0 for count in filling.states()]


class GroundState:
    def __init__(self, hamiltonian: Hamiltonian, filling: Filling, convergence: Convergence) -> None:
        self.hamiltonian, self.filling, self._convergence = hamiltonian, filling, convergence
        self._basis = basis = hamiltonian.basis
        counts = block_sizes(filling)
        channels = [Channel(spin, np.zeros(n), basis.orbitals.zeros(n)) for spin, n in enumerate(counts)]
        self.electrons = Electrons(basis, channels)
        self.eigenvalues = [np.zeros(n) for n in counts]
        self.energies: dict[str, float] = {}
        self._input, self._screening = basis.backend.zeros((2, *self.electrons.density.shape))
        self._restart()

    @property
    def energy(self) -> float:
        return sum(self.energies.values())

    def _restart(self) -> None:
        self._mixer = PulayMixer(self._basis, len(self._input), self._convergence.mixing)
        self.iterations, self._error = 0, 1.0

    def start(self, positions: Floats) -> None:
        """From the atoms' densities and orbitals."""
        basis, ions = self._basis, self.hamiltonian.ions
        with basis.backend.profile.phase("first guess"):
            self.hamiltonian.move(positions)
            self._input[...] = guess.atomic_density(basis, ions, positions, self.filling.electrons)
            self._use_input()
            orbitals, count = guess.atomic_orbitals(basis, ions, positions, max(map(len, self.eigenvalues)))
            vectors = self._spread(orbitals, count)
            del orbitals
            actions = basis.backend.zeros(vectors.shape)
            for channel in self._channels():
                self._on_spread(partial(self._apply, channel.spin))(vectors, actions)
                values, coefficients = rayleigh_ritz(basis.mesh.world, vectors, actions, len(channel.occupations))
                self._accept(channel, coefficients @ vectors, basis.backend.to_host(values))

    def follow(self, old_positions: Floats, positions: Floats) -> None:
        """From the present orbitals, and the present density with the atoms' part of it moved along."""
        atomic = partial(guess.atomic_density, self._basis, self.hamiltonian.ions, electrons=self.filling.electrons)
        self.electrons.update_density()
        self._input[...] = self.electrons.density + atomic(positions) - atomic(old_positions)
        self.hamiltonian.move(positions)
        self._restart()

    def iterate(self) -> Iterator[Iteration]:
        """Yields after each iteration, when `state` is complete, and ends once it has converged."""
        while self._error >= self._convergence.tolerance or not self.iterations:
            if self.iterations >= self._convergence.max_iterations:
                raise NumericalError(
                    f"The ground state did not converge in {self.iterations} iterations: the error is "
                    f"{self._error:.1e} Ha. Raise scf.max_iterations or lower scf.mixing; if the gap is small, "
                    'set system.electronic_temperature, such as "0.01 Ha".'
                )
            with self._basis.backend.profile.phase("ground state"):
                self._step()
            yield Iteration(self.iterations, self.energy, self._error)
        self._remark_on_occupations()

    def _step(self) -> None:
        self._use_input()
        orbital_error = sum(self._diagonalise(channel) for channel in self._channels())
        self._evaluate()
        residual = self.electrons.density - self._input
        self._error = orbital_error + self._density_error(residual)
        if not np.isfinite(self._error + self.energy):
            raise NumericalError("The ground state diverged. Check the pseudopotentials, or lower scf.mixing.")
        self._mixer.mix(self._input, residual)
        self.iterations += 1

    def _use_input(self) -> None:
        self.electrons.density[...] = self._input
        self.hamiltonian.screen(self.electrons, self._screening)
        self.hamiltonian.use_screening(self._screening)

    def _evaluate(self) -> None:
        """The Kohn-Sham energy of the orbitals themselves, whose error is of second order."""
        self.electrons.update_density()
        self.energies = self.hamiltonian.evaluate(self.electrons, self._screening)
        self.energies["entropy"] = self.filling.entropy_energy([c.occupations for c in self.electrons.channels])

    def _density_error(self, residual: Array) -> float:
        """The residual's Coulomb energy, and for the magnetisation that of waves 2 pi bohr long."""
        fields, total = self._basis.fields, residual.sum(axis=0)
        potential = self._basis.backend.scratch("residual potential", total.shape)
        fields.coulomb_potential(total, potential)
        magnetisation = residual[0] - residual[-1]
        return abs(float(fields.integrate(total, potential) / 2 + fields.integrate(magnetisation, magnetisation)))

    def _diagonalise(self, channel: Channel) -> float:
        count = len(channel.occupations)
        wanted = np.arange(count) < self.filling.states()[channel.spin]
        vectors = self._spread(channel.orbitals, count)
        eigenvalues, error = lobpcg(
            self._basis.mesh.world,
            self._on_spread(partial(self._apply, channel.spin)),
            self._on_spread(self._basis.orbitals.precondition),
            vectors,
            weights=np.maximum(channel.occupations, 0.01 * wanted),
            tolerance=min(0.03 * self._error, 1e-2),
            iterations=_EIGENSOLVER_ITERATIONS,
        )
        self._accept(channel, vectors, eigenvalues)
        return error

    def _accept(self, channel: Channel, vectors: Array, eigenvalues: Floats) -> None:
        self._basis.orbitals.from_spread(vectors[:, None], channel.orbitals)
        self.eigenvalues[channel.spin] = eigenvalues
        channel.occupations = self.filling.occupy(channel.spin, eigenvalues)

    def _apply(self, spin: int, source: Array, out: Array) -> None:
        for batch in self._basis.orbitals.batches(source):
            self.hamiltonian.apply(spin, source[batch], out[batch])

    def _channels(self) -> list[Channel]:
        return [channel for channel in self.electrons.channels if len(channel.occupations)]

    def _spread(self, orbitals: Array, count: int) -> Array:
        if self._basis.mesh.states.size == 1:
            return orbitals[:, 0]
        spread = self._basis.backend.zeros((count, 1, self._basis.orbitals.spread_size))
        self._basis.orbitals.to_spread(orbitals, spread)
        return spread[:, 0]

    def _on_spread(self, operator: Callable[[Array, Array], None]) -> Operator:
        """An operator on whole states, for the eigensolver's layout."""
        space = self._basis.orbitals

        def regrouped(source: Array, out: Array) -> None:
            if self._basis.mesh.states.size == 1:
                return operator(source[:, None], out[:, None])
            states, results = space.zeros(len(source)), space.zeros(len(source))
            space.from_spread(source[:, None], states)
            operator(states, results)
            return space.to_spread(results, out[:, None])

        return regrouped

    def _remark_on_occupations(self) -> None:
        for channel in self._channels():
            fractions = channel.occupations / self.filling.capacity
            if self.filling.temperature and fractions[self.filling.states()[channel.spin] - 1] > 1e-4:
                log.warning("The highest state is still occupied at this temperature. Raise system.states.")
            elif not self.filling.temperature and np.count_nonzero(fractions % 1) > 1:
                log.warning(
                    "The highest occupied level is degenerate, so its states share their electrons evenly. "
                    "For an open shell, set system.unpaired_electrons."
                )

    def state(self) -> State:
        state: State = {"iterations": self.iterations, "error": self._error, "mixer": self._mixer.state()}
        state |= {"input_density": self._basis.fields.shard(self._input), "electrons": self.electrons.state()}
        return state | {f"eigenvalues_{spin}": values for spin, values in enumerate(self.eigenvalues)}

    def restore(self, saved: Saved, positions: Floats) -> None:
        self.iterations, self._error = int(saved.value("iterations")), float(saved.value("error"))
        self._mixer.restore(saved.part("mixer"))
        saved.fill("input_density", self._basis.fields.shard(self._input))
        self.electrons = Electrons.restored(self._basis, saved.part("electrons"))
        self.eigenvalues = [saved.value(f"eigenvalues_{spin}") for spin in range(len(self.eigenvalues))]
        self.hamiltonian.move(positions)
        self._evaluate()
