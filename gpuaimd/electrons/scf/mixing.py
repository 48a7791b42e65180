"""The ground state by diagonalisation and density mixing, for any occupations."""

import logging
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.densities import Densities
from gpuaimd.basis.interface import Operator, OrbitalSpace
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.bounds import SpectralBounds
from gpuaimd.electrons.occupations import OccupationRule
from gpuaimd.electrons.scf.annealing import JUMP, SETTLED, SMALL_GAP, TEMPERATURES, Annealing, followed
from gpuaimd.electrons.scf.eigensolver import lobpcg, lowest_in_frame
from gpuaimd.electrons.scf.filtering import can_part, damp_high_states, turn_to_ritz_vectors
from gpuaimd.electrons.scf.ground_state import PRECONDITIONER_ENERGY, GroundState
from gpuaimd.electrons.scf.mixer import PulayMixer
from gpuaimd.electrons.subspace import Subspaces
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.electrons import Channel

log = logging.getLogger(__name__)

_EIGENSOLVER_ITERATIONS = 4  # at most, for one potential
_CAREFUL_EIGENSOLVER_ITERATIONS = 10  # the same, once the SCF has been in trouble or the levels are crowded
_CROWDED_GAP = 0.01  # Ha: below it a loose eigensolver misplaces levels, or overlooks one
_VERDICT_ERROR = 1e-7  # Ha: at this error the order of the levels is known
_HOPEFUL_ITERATIONS = 12  # without smearing, these many get half as much: it is enough if there is a gap
_FILTERED_ITERATIONS = 24  # then LOBPCG takes over, which needs no gap
_INNER_ITERATIONS, _INNER_GAIN = 8, 0.02  # for one exchange operator
_SMEARING_ADVICE = f'Set system.electronic_temperature = "{TEMPERATURES[0]:g} Ha", so that they share their electrons.'


def block_sizes(occupation_rule: OccupationRule, most: int | None = None) -> list[int]:
    """Spare states above the wanted ones speed those up, and show a level that crosses or is degenerate."""
    return [min(count + max(3, count // 10), most or 2**62) if count else 0 for count in occupation_rule.states()]


class MixingSolver(GroundState):
    """Finds the lowest states in the potential of an input density, and mixes their density into the next input.

    When the error grows or stalls, it anneals the occupations if levels have come close at the Fermi level. Otherwise
    it goes back to its best input, with half the mixing, no history and a tighter eigensolver.
    """

    _best_input: Densities | None = None  # the one with the least error, at this geometry and stage of the annealing
    _best_energy = np.inf  # of that iteration
    _least_gap = np.inf  # over the iterations since the last progress

    @cached_property
    def _mixer(self) -> PulayMixer:
        return PulayMixer(
            self._basis, self.occupation_rule.electrons, self._convergence.mixing, self._convergence.kerker
        )

    @cached_property
    def _annealing(self) -> Annealing:
        return Annealing(self.occupation_rule)

    def restart(self, positions: Floats, deformation: Densities | None) -> None:
        super().restart(positions, deformation)
        self._input = self.atoms.at(positions)
        if deformation is not None:
            self._input += deformation
        self._best_input = None
        self._least_gap = np.inf
        self._annealing.reset()
        self._mixer.forget()
        self._spectrum = SpectralBounds(self.hamiltonian, self.electrons)

    def deformation(self, positions: Floats) -> Densities:
        return self.electrons.densities - self.atoms.at(positions)

    def respond(self, density: Densities, tolerance: float, iterations: int) -> float:
        """Improve and occupy the orbitals, in the potential of this density. Returns this rank's squared residuals."""
        self._use_density(density)
        return self._take([self._diagonalise(channel, tolerance, iterations) for channel in self.electrons.mine])

    def _take(self, results: list[tuple[Floats, float]]) -> float:
        self._occupy([eigenvalues for eigenvalues, _ in results])
        return sum(error for _, error in results) / self._basis.mesh.team.size

    def _occupy(self, eigenvalues: list[Floats]) -> None:
        self.eigenvalues = self._of_all_channels(eigenvalues)
        self._set_occupations(self._occupations_by(self._annealing.occupation_rule))

    def _step(self) -> float:
        tried = self._input.copy()
        error = self._improve()
        if error < self._safeguard.least_error:
            self._best_input = tried
            self._best_energy = self.energy
        if error < self._safeguard.target:
            self._least_gap = np.inf
        self._least_gap = min(self._least_gap, self.gap())
        return error

    def _improve(self) -> float:
        """One iteration, which leaves the next input and returns the estimated error."""
        if self.hamiltonian.depends_on_orbitals:
            error = self._settle_under_exchange()
            self.evaluate()
            return error + self.hamiltonian.operator_change()
        return self._mix(self._error, self.evaluate)

    def _mix(self, error: float, find_density: Callable[[], None]) -> float:
        tolerance = min(0.003 * error, 1e-2)
        if self._should_filter():
            self._use_density(self._input)
            unsolved = self._take([self._filter(channel) for channel in self.electrons.mine])
        elif self._annealing.is_holding:
            unsolved = self._respond_holding(tolerance)
        else:
            unsolved = self.respond(self._input, tolerance, self._eigensolver_iterations())
        find_density()
        residual = self.electrons.densities - self._input
        self._mixer.mix(self._input, residual, self._damping)
        return self._basis.mesh.world.host_total(unsolved) + self._density_error(residual)

    def _respond_holding(self, tolerance: float) -> float:
        """As `respond` to the input, but the occupations follow the orbitals."""
        spaces = Subspaces(self.electrons)
        held = [channel.occupations for channel in self.electrons.mine]
        before = [rows.copy() for rows in spaces.read()]
        unsolved = self.respond(self._input, tolerance, self._eigensolver_iterations())
        overlaps = map(spaces.gram, before, spaces.read())
        self._set_occupations(self._of_all_channels(list(map(followed, held, overlaps))))
        return unsolved

    @property
    def _is_careful(self) -> bool:
        return bool(self._safeguard.caution or self._annealing.has_smeared or self._annealing.is_holding)

    @property
    def _damping(self) -> float:
        return 0.5**self._safeguard.caution

    def _eigensolver_iterations(self) -> int:
        if self._is_careful:
            return _CAREFUL_EIGENSOLVER_ITERATIONS
        if self.iterations and not self.occupation_rule.temperature and self.gap() < _CROWDED_GAP:
            return _CAREFUL_EIGENSOLVER_ITERATIONS
        is_easy = self.iterations < _HOPEFUL_ITERATIONS and not self.occupation_rule.temperature
        return _EIGENSOLVER_ITERATIONS // (1 + is_easy)

    def _has_converged(self) -> bool:
        return super()._has_converged() and not (self._annealing.temperature or self._holds_wrong_levels())

    def _holds_wrong_levels(self) -> bool:
        """Whether the occupations are held, and are not those that the order of the levels asks for."""
        if not self._annealing.is_holding or self.gap() > 0:
            return False
        pairs = zip(self.electrons.channels, self._occupations_by(self.occupation_rule), strict=True)
        return not all(np.allclose(channel.occupations, wanted) for channel, wanted in pairs)

    def _adapt(self) -> None:
        annealing = self._annealing
        trouble = self._safeguard.trouble
        tolerance = self._convergence.tolerance
        is_settled = self.iterations and self._error < max(_VERDICT_ERROR, tolerance)
        is_final = is_settled or (trouble and self._safeguard.caution)  # more iterations would not reorder the levels
        # The lower temperatures only shorten the way, so one that gives trouble is left behind.
        is_detour = trouble and annealing.temperature < TEMPERATURES[0]
        if annealing.temperature and (is_detour or self._error < max(SETTLED, tolerance)):
            self._cool()
        elif is_final and self._holds_wrong_levels():
            if not annealing.can_begin:
                raise NumericalError(self._why_smearing_is_needed())
            self._smear("The held occupations no longer suit the levels")
        elif trouble and self._is_leaving_a_saddle():
            self._safeguard.reset()
        elif trouble and self._least_gap < SMALL_GAP and self._safeguard.worst_error > JUMP and annealing.can_begin:
            self._return_to_best()
            self._smear(f"The SCF error {trouble}, and levels are close at the Fermi level")
        elif trouble:
            self._return_to_best()
            self._safeguard.raise_caution()
            log.info("The SCF error %s. It goes on from its best iteration, with %s.", trouble, self._precautions())

    def _is_leaving_a_saddle(self) -> bool:
        """Whether a gap has opened and the energy has fallen well below that of the iteration with the least error.

        The error is small at a saddle point too, such as a radical's symmetric state. To go back would undo the escape.
        """
        return self.gap() > SMALL_GAP and self.energy < self._best_energy - self._safeguard.least_error

    def _precautions(self) -> str:
        """What the present caution means, for the log."""
        mixing = self._damping * self._convergence.mixing
        return f"a mixing of {mixing:.2g}, a new history and a tighter eigensolver"

    def _return_to_best(self) -> None:
        assert self._best_input is not None
        self._input.assign(self._best_input)
        self._error = self._safeguard.least_error
        self._mixer.forget()

    def _smear(self, reason: str) -> None:
        self._annealing.begin()
        self._begin_stage()
        log.info("%s. They are smeared by %g Ha for a while.", reason, self._annealing.temperature)

    def _cool(self) -> None:
        self._annealing.cool()
        self._begin_stage()
        self._set_occupations(self._occupations_by(self._annealing.occupation_rule))
        if self._annealing.is_holding:
            log.info("The SCF ends its smearing. The occupations now follow the orbitals.")
        else:
            log.info("The SCF lowers its smearing to %g Ha.", self._annealing.occupation_rule.temperature)

    def _begin_stage(self) -> None:
        """Other occupations make other residuals, so the earlier ones mislead."""
        self._mixer.forget()
        self._safeguard.reset()

    def _why_smearing_is_needed(self) -> str:
        return (
            "The ground state does not converge with whole occupations, because levels meet at the Fermi level: "
            f"whichever is filled rises to one that is not, or above it. {_SMEARING_ADVICE} Another value of "
            "system.unpaired_electrons may have a gap."
        )

    def _advice(self) -> str:
        is_crowded = self._annealing.has_smeared or (self._safeguard.caution and self._least_gap < SMALL_GAP)
        if is_crowded and self._annealing.can_smear and not self._is_at_rounding:
            return f"Levels are close at the Fermi level. {_SMEARING_ADVICE} Or raise scf.max_iterations."
        return super()._advice()

    def _settle_under_exchange(self) -> float:
        """Mixing needs the potential to be a function of the density, so exact exchange stays as it is meanwhile."""
        if not self.iterations:
            self.hamiltonian.update_operators(self.electrons)
        self._mixer.forget()
        error = self._error
        for _ in range(_INNER_ITERATIONS):
            error = self._mix(error, self.electrons.update_densities)
            if error < _INNER_GAIN * self._error:
                break
        return error

    def _density_error(self, residual: Densities) -> float:
        """The residual's Coulomb energy, and for the magnetisation that of waves 2 pi bohr long."""
        metric = self._basis.densities.metric
        error = metric.coulomb_energy(residual)
        if residual.spins == 2:
            magnetisation = residual.like(residual.values[:1] - residual.values[1:])
            error += metric.weighted(magnetisation).dot(magnetisation)
        return abs(error)

    @cached_property
    def _frame(self) -> Array:
        space, dimension = self._basis.spaces[0], self._basis.whole_dimension or 0
        spaces = Subspaces(self.electrons)
        return spaces.orthonormalised(spaces.orthonormalised(space.spread(space.smooth_noise(dimension), dimension)))

    @cached_property
    def _preconditioners(self) -> dict[OrbitalSpace, Operator]:
        spaces = [channel.space for channel in self.electrons.mine]
        overlap = self._basis.overlap
        return {space: space.regrouped(overlap.preconditioner(space, PRECONDITIONER_ENERGY)) for space in spaces}

    def _should_filter(self) -> bool:
        """It is the quicker way if H is little more than a stencil, and there is a gap."""
        is_suited = self._basis.has_cheap_h and not (
            self.hamiltonian.depends_on_orbitals or self.occupation_rule.temperature
        )
        has_gap = not self.iterations or all(map(can_part, self.electrons.channels, self.eigenvalues))
        return is_suited and has_gap and not self._is_careful and self.iterations < _FILTERED_ITERATIONS

    def _residual_weights(self, channel: Channel) -> Floats:
        return np.maximum(
            channel.occupations, 0.01 * (np.arange(channel.count) < self.occupation_rule.states()[channel.spin])
        )

    def _filter(self, channel: Channel) -> tuple[Floats, float]:
        (_, top), hamiltonian = self._spectrum.bounds(self.potential), self.hamiltonian
        if self.iterations:
            values = next(v for v, c in zip(self.eigenvalues, self.electrons.channels, strict=True) if c is channel)
        else:
            values, _ = turn_to_ritz_vectors(hamiltonian, channel)
        damp_high_states(hamiltonian, channel, self.potential, values, top)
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

    def lessons(self) -> State:
        """With the stage of the annealing, since occupations that had to be held stay held."""
        return super().lessons() | {"annealing": self._annealing.state()}

    def recall(self, saved: Saved) -> None:
        """Take up `lessons`. A checkpoint from 0.1.0 has none."""
        super().recall(saved)
        if "annealing" in saved:
            self._annealing.restore(saved.part("annealing"))

    def state(self) -> State:
        own = {
            "mixer": self._mixer.state(),
            "input_density": self._input.shard(),
            "best_input": None if self._best_input is None else self._best_input.shard(),
            "best_energy": self._best_energy,
            "least_gap": self._least_gap,
        }
        return super().state() | own | self._spectrum.state()

    def restore(self, saved: Saved, positions: Floats) -> None:
        super().restore(saved, positions)
        self._mixer.restore(saved.part("mixer"))
        self._spectrum = SpectralBounds(self.hamiltonian, self.electrons)
        self._spectrum.restore(saved)
        self._input = self._basis.densities.zero_densities(self.hamiltonian.spins)
        saved.fill("input_density", self._input.shard())
        if "best_input" in saved:
            self._best_input = self._input.copy()
            saved.fill("best_input", self._best_input.shard())
            self._best_energy = float(saved.value("best_energy"))
            self._least_gap = float(saved.value("least_gap"))
        else:
            self._mixer.forget()  # a history from 0.1.0 may have its products in another metric
