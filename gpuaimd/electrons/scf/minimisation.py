"""The ground state of a system with a gap, by direct minimisation of the energy over the occupied orbitals.

Section 3.6 of Marx and Hutter, in Modern Methods and Algorithms of Quantum Chemistry (NIC, 2000).
"""

import logging
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.densities import Densities
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.scf.ground_state import PRECONDITIONER_ENERGY, GroundState, Iteration
from gpuaimd.electrons.scf.mixer import least_residual_weights
from gpuaimd.electrons.subspace import Rows, Subspaces

log = logging.getLogger(__name__)

_HISTORY = 6
_DIIS_BELOW = 1e-3  # Ha per electron; further from the minimum, DIIS may find a saddle point
_ENERGY_NOISE = 1e-13  # relative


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
        self._direction, self._trial_length = None, 1.0

    def _occupy(self, eigenvalues: list[Floats]) -> None:
        for channel in self.electrons.channels:
            channel.occupations = np.full(channel.count, self.occupation_rule.capacity)

    def _adapt(self) -> None:
        """A search that has lost its way begins anew. One whose energy falls is only leaving a saddle point."""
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
        return 2 * self._slope  # the preconditioner is about half the inverse Hessian

    def _find_gradient(self) -> None:
        """The residuals H psi - Lambda psi, and the preconditioned steps that they call for."""
        spaces = self._spaces
        self.evaluate(before_h=True)
        self.hamiltonian.set_potential(self.potential)
        self._rows = [rows.copy() for rows in spaces.read()]
        self._residuals = spaces.actions(self.hamiltonian)
        self._multipliers = list(map(spaces.gram, self._residuals, self._rows))
        for residual, multipliers, rows in zip(self._residuals, self._multipliers, self._rows, strict=True):
            residual -= spaces.combine(multipliers, rows)
        softened = (soften(residual) for soften, residual in zip(self._preconditioners, self._residuals, strict=True))
        self._steps = list(map(spaces.without, softened, self._rows))
        self._add_rotations()
        self._slope = spaces.dot(self._residuals, self._steps)

    def _add_rotations(self) -> None:
        """To the residuals and the steps. Among filled orbitals they change nothing."""

    def _tangent(self, direction: Array, rows: Array) -> Array:
        return self._spaces.without(direction, rows)

    def _levels(self, multipliers: Array) -> Floats:
        return np.linalg.eigvalsh(multipliers)

    def _go_to(self, rows: Rows) -> None:
        self._spaces.write(list(map(self._spaces.orthonormalised, rows)))

    def _descend(self) -> None:
        spaces, energy, direction = self._spaces, self.energy, self._direction or self._steps
        if (slope := spaces.dot(self._residuals, direction)) <= 0:
            direction, slope = self._steps, self._slope
        length, last_steps, last_slope = self._trial_length, self._steps, self._slope
        if slope * length > 1e3 * _ENERGY_NOISE * abs(energy):
            self._go_to([rows - length * d for rows, d in zip(self._rows, direction, strict=True)])
            self.evaluate()
            curvature = (self.energy - energy + 2 * slope * length) / length**2
            length = float(np.clip(slope / curvature, length / 10, 4 * length)) if curvature > 0 else 2 * length
        self._go_to([rows - length * d for rows, d in zip(self._rows, direction, strict=True)])
        self._find_gradient()
        beta = max(0.0, (self._slope - spaces.dot(self._residuals, last_steps)) / last_slope)
        carried = map(self._tangent, direction, self._rows)
        self._direction = [step + beta * old for step, old in zip(self._steps, carried, strict=True)]
        self._trial_length = length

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
        """DIIS seeks the least gradient, and so lingers at saddle points and shoulders. A line search gets past."""
        trouble = self._safeguard.trouble
        if trouble and self._history and not self._is_at_rounding:
            self._safeguard.raise_caution()
            log.info("The SCF error %s under DIIS. It goes on by conjugate gradients.", trouble)
        else:
            super()._adapt()

    def _descend(self) -> None:
        if self._safeguard.caution or self._error > _DIIS_BELOW * self.electrons.number:
            self._history = ()
            return super()._descend()
        energy, error = self.energy, self._error
        target = [rows - step for rows, step in zip(self._rows, self._steps, strict=True)]
        self._history, self._direction = (*self._history[1 - _HISTORY :], (target, self._steps)), None
        kept = len(self._history) - 1
        old = self._products[len(self._products) - kept :, len(self._products) - kept :]
        self._products = np.pad(old, (0, 1))
        self._products[-1] = self._products[:, -1] = [
            self._spaces.dot(steps, self._steps) for _, steps in self._history
        ]
        weights = least_residual_weights(self._products).tolist()
        by_channel = zip(*(target for target, _ in self._history), strict=True)
        self._go_to([sum(weight * rows for weight, rows in zip(weights, own, strict=True)) for own in by_channel])
        self._find_gradient()
        if self.energy > energy + 10 * error + _ENERGY_NOISE * abs(energy):
            self._history = ()
            super()._descend()
        return None

    def state(self) -> State:
        history = {str(n): dict(enumerate(map(self._spaces.state, pair))) for n, pair in enumerate(self._history)}
        return super().state() | {"history": history, "products": self._products}

    def restore(self, saved: Saved, positions: Floats) -> None:
        super().restore(saved, positions)
        self._history, self._products, load = (), saved.value("products"), self._spaces.load
        while (name := f"history/{len(self._history)}") in saved:
            self._history += ((load(saved.part(f"{name}/0")), load(saved.part(f"{name}/1"))),)
