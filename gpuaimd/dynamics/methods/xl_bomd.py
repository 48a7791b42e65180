"""Extended-Lagrangian Born-Oppenheimer dynamics (XL-BOMD), with a fixed number of SCF iterations in each step.

The dynamics is time-reversible because the SCF's first guess follows rho'' = omega^2 (rho_SCF - rho): equation (26) of
Lin, Lu and Shao, Entropy 16, 110 (2014). Without omega each step starts where the last one ended, and the energy
drifts.
"""

from collections.abc import Callable
from dataclasses import asdict, replace
from math import inf, isclose

from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.methods.method import Drift, Method
from gpuaimd.dynamics.methods.residual import INTOLERABLE, ResidualControl
from gpuaimd.dynamics.monitoring.health import CLOSED_GAP, WILD_RESIDUAL, Cause, Health, closed_gap, needed_gap
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.scf.fixed_scf import FixedScf, Guess, Iterations
from gpuaimd.electrons.scf.ground_state import GroundState
from gpuaimd.errors import NumericalError

# Niklasson et al., J. Chem. Phys. 130, 214109 (2009): friction that leaves a quartic in time alone.
FRICTION = [0.018 * weight for weight in (-6, 14, -8, -3, 4, -1)]
STIFFNESS = 1.82  # the (omega dt)^2 that goes with it
_GENTLER = 0.6  # of the mixing
# Near a crossing the last digits converge very slowly, and the fixed iterations that follow do not need them.
_PATIENCE = 30  # iterations
_GOOD_ENOUGH = 1e-7  # Ha for each electron


class XlBomd(Method):
    """The XL-BOMD method. `timestep` and the angular frequency `omega` are in atomic units.

    When the residual grows, iterations are added. If it has become large, the step is also converged, and the auxiliary
    variables start again from it. Only the keys of [dynamics] in `automatic` are revised, and only with dissipation,
    since a revision cannot be reversed. `new_solver` gives the solver that Born-Oppenheimer dynamics would use on the
    same electrons.
    """

    def __init__(
        self,
        scf: FixedScf,
        nuclei: Nuclei,
        *,
        timestep: float,
        omega: float | None,
        dissipation: bool,
        automatic: frozenset[str],
        new_solver: Callable[[], GroundState],
        is_start: bool,
    ) -> None:
        self.nuclei = nuclei
        self.electrons = scf.solver.electrons
        self._scf = scf
        self._stiffness = None if omega is None else (omega * timestep) ** 2
        if omega is None:
            self._memory = 1
        elif dissipation:
            self._memory = len(FRICTION)
        else:
            self._memory = 2
        self._guesses: list[Guess] = []  # of this step and those before it
        self._control = ResidualControl(automatic)
        self._dissipation = dissipation
        self._new_solver = new_solver
        self._ranks = self.electrons.basis.mesh.world.ranks
        self._health = Health()
        scf.solver.hamiltonian.move(nuclei.positions)
        scf.solver.evaluate()
        if is_start:
            self._solve(scf.present(nuclei.positions))

    def advance(self, drift: Drift) -> None:
        drift(1.0)
        with self.electrons.basis.backend.profile.phase("first guess"):
            guess = self._next_guess()
        self._solve(guess)
        self._health = Health(needed_gap(self._scf.solver) if self._residual < WILD_RESIDUAL else inf)
        if self._stiffness is not None and self._ranks.broadcast(self._control.has_grown(self._residual)):
            self._meet_growth()

    def health(self) -> Health:
        return self._health

    def _meet_growth(self) -> None:
        """Add iterations after the residual has grown, or report the trouble if none may be added."""
        scf = self._scf
        finding = f"the SCF residual has grown to {self._residual:.1e}"
        raised = self._control.raised(scf.iterations, has_eigensolver=scf.has_orbitals)
        if raised is None or not self._dissipation:
            self._health = replace(self._health, trouble=Cause(finding, self._remedy()))
            return
        self._control.begin_again()
        if self._ranks.broadcast(self._residual > INTOLERABLE):
            self._start_again(raised)
            finding += ", so the step is converged, and"
        else:
            scf.iterations = raised
            finding += ", so"
        revision = f"{finding} later steps take {raised.count} SCF iteration(s)"
        if scf.has_orbitals:
            revision += f" of {raised.eigensolver} eigensolver iterations"
        self._health = Health(needed_gap(scf.solver), revision=revision)

    def _start_again(self, iterations: Iterations) -> None:
        """Converge this step, and forget the auxiliary variables' past."""
        scf = self._scf
        with self.electrons.basis.backend.profile.phase("scf"):
            self._converge()
            converged = scf.present(self.nuclei.positions)
            if iterations.count > scf.iterations.count and "mixing" in self._control.automatic:
                iterations = self._with_better_mixing(iterations, converged)
        scf.iterations = iterations
        self._guesses = []
        self._solve(converged)

    def _remedy(self) -> str:
        given = [key for key in ("scf_iterations", "mixing") if key not in self._control.automatic]
        if self._scf.has_orbitals and "eigensolver_iterations" not in self._control.automatic:
            given.append("eigensolver_iterations")
        if not isclose(self._stiffness or 0.0, STIFFNESS):
            given.append("omega")
        if not self._dissipation:
            given.append("dissipation")
        if not given:
            return 'Shorten dynamics.timestep, or use "born-oppenheimer"'
        return f"Leave {', '.join(given)} out of [dynamics], so that the run can add iterations as it needs them"

    def _with_better_mixing(self, iterations: Iterations, converged: Guess) -> Iterations:
        """Return the iterations with a gentler mixing, if that comes nearer to the converged step.

        A narrower gap screens more strongly, and a mixing that is then too large diverges with more iterations.
        """

        def error(trial: Iterations) -> float:
            self._scf.iterations = trial
            found, _ = self._scf.solve(self.nuclei.positions, Guess(self._guesses[0].deformation, converged.orbitals))
            return self._scf.distance(found, converged)

        gentler = replace(iterations, mixing=_GENTLER * iterations.mixing)
        return gentler if self._ranks.broadcast(error(gentler) < error(iterations)) else iterations

    def _converge(self) -> None:
        """Converge the SCF at the present positions.

        After a revision a new solver does it: mixing with no empty states can fail once the gap has narrowed, where
        direct minimisation does not.
        """
        solver = self._new_solver() if self._control.revisions else self._scf.solver
        solver.restart(self.nuclei.positions, self._found.deformation)
        try:
            for iteration in solver.iterate():
                is_slow = self._control.revisions and iteration.number >= _PATIENCE
                if is_slow and iteration.error < _GOOD_ENOUGH * self.electrons.number:
                    break
        except NumericalError as error:
            gap = needed_gap(solver)
            if gap < CLOSED_GAP:
                cause = closed_gap(gap, "now")
                raise NumericalError(f"A step could not be converged. The likely cause is that {cause}") from error
            raise

    def _next_guess(self) -> Guess:
        """Advance the auxiliary variables by Verlet's recurrence, with friction once enough steps are known."""
        if self._stiffness is None:
            return self._found
        if len(self._guesses) == 1:  # a converged step gives the guess its velocity
            self._converge()
            return self._scf.present(self.nuclei.positions, self._guesses[0])
        weights = [*FRICTION] if len(self._guesses) == len(FRICTION) else [0.0, 0.0]
        weights[0] = weights[0] + 2 - self._stiffness
        weights[1] = weights[1] - 1
        guess = self._found.scaled(self._stiffness)
        for weight, earlier in zip(weights, self._guesses, strict=False):
            guess.add(weight, earlier)
        return guess

    def _solve(self, guess: Guess) -> None:
        self._guesses = [guess, *self._guesses][: self._memory]
        with self.electrons.basis.backend.profile.phase("scf"):
            self._found, outcome = self._scf.solve(self.nuclei.positions, guess)
        self.energy, self.forces, self._residual = outcome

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
            "iterations": asdict(self._scf.iterations),
            "control": self._control.state(),
            **self._scf.solver.adapted_settings(),
        }

    def restore(self, saved: Saved) -> None:
        self.energy = float(saved.value("energy"))
        self._residual = float(saved.value("residual"))
        self.forces = saved.value("forces")
        self._found = self._scf.load(saved.part("found"))
        self._scf.solver.restore_adapted_settings(saved)
        if "control" in saved:
            self._control.restore(saved.part("control"))
            self._scf.iterations = replace(
                self._scf.iterations,
                count=int(saved.value("iterations/count")),
                mixing=float(saved.value("iterations/mixing")),
                eigensolver=int(saved.value("iterations/eigensolver")),
            )
        while (name := f"guesses/{len(self._guesses)}") in saved:
            self._guesses.append(self._scf.load(saved.part(name)))
