"""Born-Oppenheimer dynamics with a fixed number of SCF iterations.

Time-reversible if their first guess follows rho'' = omega^2 (rho_SCF - rho), equation (26) of Lin, Lu and Shao,
Entropy 16, 110 (2014). Without omega each step starts where the last one ended, and the energy drifts.
"""

from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.method import Drift, Method
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.fixed_scf import FixedScf, Guess

# Niklasson et al., J. Chem. Phys. 130, 214109 (2009): friction that leaves a quartic in time alone.
_FRICTION = [0.018 * weight for weight in (-6, 14, -8, -3, 4, -1)]
STIFFNESS = 1.82  # the (omega dt)^2 that goes with it


class FixedIterations(Method):
    def __init__(
        self, scf: FixedScf, nuclei: Nuclei, *, timestep: float, omega: float | None, dissipation: bool, is_start: bool
    ) -> None:
        self.nuclei, self.electrons, self._scf = nuclei, scf.solver.electrons, scf
        self._stiffness = None if omega is None else (omega * timestep) ** 2
        self._memory = 1 if omega is None else len(_FRICTION) if dissipation else 2
        self._guesses: list[Guess] = []  # of this step and those before it
        scf.solver.hamiltonian.move(nuclei.positions)
        scf.solver.evaluate()
        if is_start:
            self._solve(scf.present(nuclei.positions))

    def advance(self, drift: Drift) -> None:
        drift(1.0)
        with self.electrons.basis.backend.profile.phase("first guess"):
            guess = self._next_guess()
        self._solve(guess)

    def _next_guess(self) -> Guess:
        if self._stiffness is None:
            return self._found
        if len(self._guesses) == 1:  # a converged step gives the guess its velocity
            self._scf.solver.restart(self.nuclei.positions, self._found[0])
            for _ in self._scf.solver.iterate():
                pass
            return self._scf.present(self.nuclei.positions, self._guesses[0])
        weights = [*_FRICTION] if len(self._guesses) == len(_FRICTION) else [0.0, 0.0]
        weights[0], weights[1] = weights[0] + 2 - self._stiffness, weights[1] - 1
        guess = [self._stiffness * array for array in self._found]
        for weight, earlier in zip(weights, self._guesses, strict=False):
            for total, array in zip(guess, earlier, strict=True):
                total += weight * array
        return guess

    def _solve(self, guess: Guess) -> None:
        self._guesses = [guess, *self._guesses][: self._memory]
        with self.electrons.basis.backend.profile.phase("scf"):
            self._found, (self.energy, self.forces, self._residual) = self._scf.solve(self.nuclei.positions, guess)

    def observe(self, *, thorough: bool) -> dict[str, float | None]:
        return {"scf_residual": self._residual}

    def state(self) -> State:
        return {
            "electrons": self.electrons.state(),
            "forces": self.forces,
            "energy": self.energy,
            "residual": self._residual,
            "found": self._scf.state(self._found),
            "guesses": dict(enumerate(map(self._scf.state, self._guesses))),
        }

    def restore(self, saved: Saved) -> None:
        self.energy, self._residual = float(saved.value("energy")), float(saved.value("residual"))
        self.forces, self._found = saved.value("forces"), self._scf.load(saved.part("found"))
        while (name := f"guesses/{len(self._guesses)}") in saved:
            self._guesses.append(self._scf.load(saved.part(name)))
