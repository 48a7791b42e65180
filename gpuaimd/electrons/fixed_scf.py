"""A fixed number of SCF iterations with simple mixing: a function of its first guess and of nothing else."""

from dataclasses import dataclass
from typing import NamedTuple

from gpuaimd.arrays import Array, Floats
from gpuaimd.compute.shard import Saved, State
from gpuaimd.electrons.mixer import kerker
from gpuaimd.electrons.mixing import MixingSolver
from gpuaimd.electrons.subspace import Subspaces

# All that the iterations start from: the density less the atoms', then the orbitals of each channel if an
# iterative eigensolver needs them. The dynamics only adds and scales these arrays, so others can join them.
Guess = list[Array]


@dataclass(frozen=True)
class Iterations:
    count: int
    mixing: float
    kerker: float
    eigensolver: int  # its iterations, for each potential


class Outcome(NamedTuple):
    energy: float
    forces: Floats
    residual: float  # the share of the electrons that the last iteration moved


class FixedScf:
    def __init__(self, solver: MixingSolver, iterations: Iterations) -> None:
        self.solver, self.iterations, self._basis = solver, iterations, solver.electrons.basis
        self._spaces = Subspaces(solver.electrons)
        self.has_orbitals = not self._basis.whole_dimension  # or else H is diagonalised whole

    def precondition(self, residual: Array) -> Array:
        return kerker(self._basis, residual, self.iterations.kerker, self.solver.filling.electrons)

    def present(self, positions: Floats, like: Guess | None = None) -> Guess:
        """The solver's electrons as they stand."""
        return [self.solver.deformation(positions), *self._orbitals(like)]

    def _orbitals(self, like: Guess | None) -> list[Array]:
        """Mixed among themselves to be nearest those of `like`: an eigensolver's choice of them is not smooth."""
        spaces, found = self._spaces, self._spaces.read() if self.has_orbitals else []
        if like is None:
            return [rows.copy() for rows in found]
        return [spaces.nearest(rows, wanted) for rows, wanted in zip(found, like[1:], strict=True)]

    def solve(self, positions: Floats, guess: Guess) -> tuple[Guess, Outcome]:
        """Returns the improved guess too."""
        solver, iterations = self.solver, self.iterations
        solver.hamiltonian.move(positions)
        if self.has_orbitals:
            self._spaces.write(guess[1:])
        atoms, deformation = solver.atoms.at(positions), guess[0]
        for iteration in range(1, iterations.count + 1):
            solver.hamiltonian.use_exchange(solver.electrons)
            solver.respond(density := atoms + deformation, 0.0, iterations.eigensolver)
            if iteration < iterations.count:
                solver.electrons.update_density()
            else:
                outcome = self.outcome(density)
            deformation = deformation + iterations.mixing * self.precondition(solver.electrons.density - density)
        return [deformation, *self._orbitals(guess)], outcome

    def distance(self, left: Guess, right: Guess) -> float:
        """The squared norm of the difference between two guesses' densities."""
        difference = left[0] - right[0]
        return float(self._basis.fields.integrate(difference, difference).sum())

    def outcome(self, density: Array) -> Outcome:
        """Follows `respond` to this density.

        The energy is that of Harris, Phys. Rev. B 31, 1770 (1985), to third order in the residual. The forces are
        its derivative at a fixed deformation: Hellmann and Feynman's, and the residual's pull on the atoms' densities.
        """
        solver, fields, change = self.solver, self._basis.fields, -self.solver.screening
        solver.evaluate()
        change += solver.screening
        residual = solver.electrons.density - density
        second_order, moved = (
            fields.integrate(a, residual).sum() for a in (change, self._basis.backend.xp.sign(residual))
        )
        forces = solver.hamiltonian.forces(solver.electrons) + solver.atoms.forces(change)
        return Outcome(float(solver.energy - second_order / 2), forces, float(moved / 2 / solver.electrons.number))

    def state(self, guess: Guess) -> State:
        orbitals = self._spaces.state(guess[1:]) if self.has_orbitals else None
        return {"deformation": self._basis.fields.shard(guess[0]), "orbitals": orbitals}

    def load(self, saved: Saved) -> Guess:
        deformation = self._basis.backend.zeros(self.solver.electrons.density.shape)
        saved.fill("deformation", self._basis.fields.shard(deformation))
        return [deformation, *(self._spaces.load(saved.part("orbitals")) if self.has_orbitals else ())]
