"""The ground state of a system with a gap, by direct minimisation of the energy over the occupied orbitals.

Section 3.6 of Marx and Hutter, in Modern Methods and Algorithms of Quantum Chemistry (NIC, 2000).
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.densities import Densities
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.scf.ground_state import PRECONDITIONER_ENERGY, GroundState, Iteration
from gpuaimd.electrons.scf.mixer import least_residual_weights
from gpuaimd.electrons.subspace import Rows, Subspaces

log = logging.getLogger(__name__)

_HISTORY = 6  # steps that DIIS combines
_DIIS_BELOW = 1e-3  # Ha per electron; further from the minimum, DIIS may find a saddle point
_ENERGY_NOISE = 1e-13  # relative
_LEAST_FALL = 1e3 * _ENERGY_NOISE  # relative: a trial step that gains less cannot measure the curvature


class ConjugateGradients(GroundState):
    """Polak and Ribiere's directions, preconditioned, with a parabola for the line search."""

    _direction: Rows | None = None
    _trial_length = 1.0
    _has_risen = False  # whether the last iteration raised the energy

    @cached_property
    def _spaces(self) -> Subspaces:
        return Subspaces(self.electrons)

    @cached_property
    def _preconditioners(self) -> list[Callable[[Array], Array]]:
        return self._spaces.preconditioners(PRECONDITIONER_ENERGY)

    def restart(self, positions: Floats, deformation: Densities | None) -> None:
        super().restart(positions, deformation)
        self._direction = None
        self._trial_length = 1.0

    def _occupy(self, eigenvalues: list[Floats]) -> None:
        for channel in self.electrons.channels:
            channel.occupations = np.full(channel.count, self.occupation_rule.capacity)

    def _adapt(self) -> None:
        """Begin a search anew if it has lost its way. One whose energy falls is only leaving a saddle point."""
        trouble = self._safeguard.trouble
        if trouble and self._has_risen:
            self._safeguard.raise_caution()
            self._direction = None
            self._trial_length = 0.5**self._safeguard.caution
            log.info(
                "The SCF error %s and the energy rises. It goes on by steepest descent, with a shorter step.", trouble
            )

    def _step(self) -> float:
        if self.iterations:
            energy = self.energy
            self._descend()
            self._has_risen = self.energy > energy + _ENERGY_NOISE * abs(energy)
        else:
            self._find_gradient()
        return 2 * self._descent_rate  # the preconditioner is about half the inverse Hessian

    def _find_gradient(self) -> None:
        """Compute the residuals H psi - Lambda psi, and the preconditioned steps that they call for."""
        spaces = self._spaces
        self.evaluate(before_h=True)
        self.hamiltonian.set_potential(self.potential)
        self._rows = [rows.copy() for rows in spaces.read()]
        self._residuals = spaces.actions(self.hamiltonian)
        self._multipliers = list(map(spaces.gram, self._residuals, self._rows))
        for residual, multipliers, rows in zip(self._residuals, self._multipliers, self._rows, strict=True):
            residual -= spaces.combine(multipliers, rows)
        self._steps = [
            spaces.without(precondition(residual), rows)
            for precondition, residual, rows in zip(self._preconditioners, self._residuals, self._rows, strict=True)
        ]
        self._add_rotations()
        self._descent_rate = spaces.dot(self._residuals, self._steps)

    def _add_rotations(self) -> None:
        """Add rotations among the orbitals to the residuals and the steps. Among full orbitals they change nothing."""

    def _tangent(self, direction: Array, rows: Array) -> Array:
        """Return the part of a search direction that keeps these rows orthonormal and changes the energy."""
        return self._spaces.without(direction, rows)

    def _levels(self, multipliers: Array) -> Floats:
        """Return the orbital energies, from the Lagrange multipliers Lambda."""
        backend = self._spaces.backend
        return backend.to_host(backend.xp.linalg.eigvalsh(multipliers))

    def _go_to(self, rows: Rows) -> None:
        self._spaces.write(list(map(self._spaces.orthonormalised, rows)))

    def _descend(self) -> None:
        """Go to the minimum along the search direction, and make the next direction."""
        spaces = self._spaces
        direction = self._direction or self._steps
        rate = spaces.dot(self._residuals, direction)
        if rate <= 0:
            direction = self._steps
            rate = self._descent_rate
        last_steps = self._steps
        last_rate = self._descent_rate
        length = self._line_search(direction, rate)
        self._go_along(direction, length)
        self._find_gradient()
        beta = max(0.0, (self._descent_rate - spaces.dot(self._residuals, last_steps)) / last_rate)
        carried = map(self._tangent, direction, self._rows)
        self._direction = [step + beta * old for step, old in zip(self._steps, carried, strict=True)]
        self._trial_length = length

    def _line_search(self, direction: Rows, rate: float) -> float:
        """Return the length t at which E - 2 rate t + curvature t^2 is least. A trial step gives the curvature."""
        energy = self.energy
        length = self._trial_length
        if rate * length > _LEAST_FALL * abs(energy):
            self._go_along(direction, length)
            self.evaluate()
            curvature = (self.energy - energy + 2 * rate * length) / length**2
            length = float(np.clip(rate / curvature, length / 10, 4 * length)) if curvature > 0 else 2 * length
        return length

    def _go_along(self, direction: Rows, length: float) -> None:
        self._go_to([rows - length * own for rows, own in zip(self._rows, direction, strict=True)])

    def iterate(self) -> Iterator[Iteration]:
        yield from super().iterate()
        self.eigenvalues = self._of_all_channels(list(map(self._levels, self._multipliers)))

    def state(self) -> State:
        direction = None if self._direction is None else self._spaces.state(self._direction)
        own = {"direction": direction, "trial_length": self._trial_length, "has_risen": 1 if self._has_risen else None}
        return super().state() | own

    def restore(self, saved: Saved, positions: Floats) -> None:
        super().restore(saved, positions)
        self._direction = self._spaces.load(saved.part("direction")) if "direction" in saved else None
        self._trial_length = float(saved.value("trial_length"))
        self._has_risen = "has_risen" in saved
        self._find_gradient()


class Diis(ConjugateGradients):
    """Direct inversion in the iterative subspace, with conjugate gradients until the minimum is near."""

    _history: tuple[tuple[Rows, Rows], ...] = ()  # where each preconditioned step led, and the step
    _products = np.zeros((0, 0))

    def restart(self, positions: Floats, deformation: Densities | None) -> None:
        super().restart(positions, deformation)
        self._history = ()

    def _adapt(self) -> None:
        """In trouble, go on by line searches: DIIS seeks the least gradient, so it lingers at saddles and shoulders."""
        trouble = self._safeguard.trouble
        if trouble and self._history and not self._is_at_rounding:
            self._safeguard.raise_caution()
            log.info("The SCF error %s under DIIS. It goes on by conjugate gradients.", trouble)
        else:
            super()._adapt()

    def _descend(self) -> None:
        if self._safeguard.caution or self._error > _DIIS_BELOW * self.electrons.number:
            self._history = ()
            super()._descend()
            return
        energy = self.energy
        self._direction = None
        self._extend_history()
        weights = least_residual_weights(self._products).tolist()
        by_channel = zip(*(target for target, _ in self._history), strict=True)
        self._go_to([_weighted_sum(weights, targets) for targets in by_channel])
        self._find_gradient()
        if self.energy > energy + 10 * self._error + _ENERGY_NOISE * abs(energy):
            self._history = ()
            super()._descend()

    def _extend_history(self) -> None:
        """Add the present step to the history, and its products with the steps that are kept."""
        target = [rows - step for rows, step in zip(self._rows, self._steps, strict=True)]
        self._history = (*self._history[1 - _HISTORY :], (target, self._steps))
        dropped = len(self._products) - (len(self._history) - 1)
        products = [self._spaces.dot(steps, self._steps) for _, steps in self._history]
        self._products = np.pad(self._products[dropped:, dropped:], (0, 1))
        self._products[-1] = products
        self._products[:, -1] = products

    def state(self) -> State:
        history = {
            str(index): {"0": self._spaces.state(target), "1": self._spaces.state(steps)}
            for index, (target, steps) in enumerate(self._history)
        }
        return super().state() | {"history": history, "products": self._products}

    def restore(self, saved: Saved, positions: Floats) -> None:
        super().restore(saved, positions)
        self._products = saved.value("products")
        self._history = ()
        while f"history/{len(self._history)}" in saved:
            entry = saved.part(f"history/{len(self._history)}")
            target = self._spaces.load(entry.part("0"))
            steps = self._spaces.load(entry.part("1"))
            self._history += ((target, steps),)


def _weighted_sum(weights: Sequence[float], arrays: Sequence[Array]) -> Array:
    terms = (weight * array for weight, array in zip(weights, arrays, strict=True))
    return sum(terms, start=next(terms))
