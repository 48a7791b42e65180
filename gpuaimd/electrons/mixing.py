"""The ground state by diagonalisation and density mixing, for any occupations."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Operator, OrbitalSpace
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.bounds import SpectralBounds
from gpuaimd.electrons.eigensolver import lobpcg, lowest_in_frame
from gpuaimd.electrons.filtering import can_part, damp_high_states, turn_to_ritz_vectors
from gpuaimd.electrons.ground_state import PRECONDITIONER_ENERGY, GroundState
from gpuaimd.electrons.mixer import PulayMixer
from gpuaimd.electrons.occupations import Filling
from gpuaimd.electrons.subspace import Subspaces
from gpuaimd.hamiltonian.electrons import Channel

_EIGENSOLVER_ITERATIONS = 4  # at most, for one potential
_HOPEFUL_ITERATIONS = 12  # without smearing, these many get half as much: it is enough if there is a gap
_FILTERED_ITERATIONS = 24  # then LOBPCG takes over, which needs no gap
_INNER_ITERATIONS, _INNER_GAIN = 8, 0.02  # for one exchange operator


def block_sizes(filling: Filling, most: int | None = None) -> list[int]:
    """Spare states above the wanted ones speed those up, and show a level that crosses or is degenerate."""
    return [min(count + max(3, count // 10), most or 2**62) if count else 0 for count in filling.states()]


class MixingSolver(GroundState):
    @cached_property
    def _mixer(self) -> PulayMixer:
        return PulayMixer(self._basis, self.filling.electrons, self._convergence.mixing, self._convergence.kerker)

    def restart(self, positions: Floats, deformation: Array | None) -> None:
        super().restart(positions, deformation)
        self._input = self.atoms.at(positions) + deformation
        self._mixer.forget()
        self._spectrum = SpectralBounds(self.hamiltonian, self.electrons)

    def deformation(self, positions: Floats) -> Array:
        return self.electrons.density - self.atoms.at(positions)

    def respond(self, density: Array, tolerance: float, iterations: int) -> float:
        """Improve and occupy the orbitals, in the potential of this density. Returns this rank's squared residuals."""
        self._use_density(density)
        return self._take([self._diagonalise(channel, tolerance, iterations) for channel in self.electrons.mine])

    def _take(self, results: list[tuple[Floats, float]]) -> float:
        self._occupy([eigenvalues for eigenvalues, _ in results])
        return sum(error for _, error in results) / self._basis.mesh.team.size

    def _step(self) -> float:
        if exchange := self.hamiltonian.exchange:
            error = self._settle_under_exchange()
            self.evaluate()
            return error + self._basis.mesh.world.host_total(exchange.change)
        return self._mix(self._error, self.evaluate)

    def _mix(self, error: float, find_density: Callable[[], None]) -> float:
        is_easy = self.iterations < _HOPEFUL_ITERATIONS and not self.filling.temperature
        if self._should_filter():
            self._use_density(self._input)
            unsolved = self._take([self._filter(channel) for channel in self.electrons.mine])
        else:
            unsolved = self.respond(self._input, min(0.003 * error, 1e-2), _EIGENSOLVER_ITERATIONS // (1 + is_easy))
        find_density()
        residual = self.electrons.density - self._input
        self._mixer.mix(self._input, residual)
        return self._basis.mesh.world.host_total(unsolved) + self._density_error(residual)

    def _settle_under_exchange(self) -> float:
        """Mixing needs the potential to be a function of the density, so exact exchange stays as it is meanwhile."""
        if not self.iterations:
            self.hamiltonian.use_exchange(self.electrons)
        self._mixer.forget()
        error = self._error
        for _ in range(_INNER_ITERATIONS):
            error = self._mix(error, self.electrons.update_density)
            if error < _INNER_GAIN * self._error:
                break
        return error

    def _density_error(self, residual: Array) -> float:
        """The residual's Coulomb energy, and for the magnetisation that of waves 2 pi bohr long."""
        fields, total = self._basis.fields, residual.sum(axis=0)
        potential = self._basis.backend.scratch("residual potential", total.shape)
        fields.coulomb_potential(total, potential)
        magnetisation = residual[0] - residual[-1]
        return abs(float(fields.integrate(total, potential) / 2 + fields.integrate(magnetisation, magnetisation)))

    @cached_property
    def _frame(self) -> Array:
        space, dimension = self._basis.spaces[0], self._basis.whole_dimension or 0
        spaces = Subspaces(self.electrons)
        return spaces.orthonormalised(spaces.orthonormalised(space.spread(space.smooth_noise(dimension), dimension)))

    @cached_property
    def _preconditioners(self) -> dict[OrbitalSpace, Operator]:
        return {c.space: c.space.regrouped(c.space.softened(PRECONDITIONER_ENERGY)) for c in self.electrons.mine}

    def _should_filter(self) -> bool:
        """It is the quicker way if H is little more than a stencil, and there is a gap."""
        is_suited = self._basis.has_cheap_h and not (self.hamiltonian.exchange or self.filling.temperature)
        has_gap = not self.iterations or all(map(can_part, self.electrons.channels, self.eigenvalues))
        return is_suited and has_gap and self.iterations < _FILTERED_ITERATIONS

    def _residual_weights(self, channel: Channel) -> Floats:
        return np.maximum(channel.occupations, 0.01 * (np.arange(channel.count) < self.filling.states()[channel.spin]))

    def _filter(self, channel: Channel) -> tuple[Floats, float]:
        (_, top), hamiltonian = self._spectrum.bounds(self.screening), self.hamiltonian
        if self.iterations:
            values = next(v for v, c in zip(self.eigenvalues, self.electrons.channels, strict=True) if c is channel)
        else:
            values, _ = turn_to_ritz_vectors(hamiltonian, channel)
        damp_high_states(hamiltonian, channel, self.screening, values, top)
        values, residuals = turn_to_ritz_vectors(hamiltonian, channel)
        return values, float(self._residual_weights(channel) @ residuals)

    def _diagonalise(self, channel: Channel, tolerance: float, iterations: int) -> tuple[Floats, float]:
        space = channel.space
        rows, team = space.spread(channel.orbitals, channel.count), self._basis.mesh.team
        apply = space.regrouped(partial(self.hamiltonian.apply_to_all, channel))
        if self._basis.whole_dimension:
            eigenvalues, error = lowest_in_frame(team, apply, self._frame, rows), 0.0
        else:
            weights = self._residual_weights(channel)
            eigenvalues, error = lobpcg(team, apply, self._preconditioners[space], rows, weights, tolerance, iterations)
        space.unspread(rows, channel.orbitals)
        return eigenvalues, space.weight * error

    def state(self) -> State:
        own = {"mixer": self._mixer.state(), "input_density": self._basis.fields.shard(self._input)}
        return super().state() | own | self._spectrum.state()

    def restore(self, saved: Saved, positions: Floats) -> None:
        super().restore(saved, positions)
        self._mixer.restore(saved.part("mixer"))
        self._spectrum = SpectralBounds(self.hamiltonian, self.electrons)
        self._spectrum.restore(saved)
        self._input = self._basis.backend.zeros(self.electrons.density.shape)
        saved.fill("input_density", self._basis.fields.shard(self._input))
