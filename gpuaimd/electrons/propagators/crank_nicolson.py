"""A step by the Crank-Nicolson rule, which is stable for any length."""

from functools import cache

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.basis import in_real_space
from gpuaimd.basis.densities import Potentials
from gpuaimd.compute.operations import row_products
from gpuaimd.compute.shard import Saved, State
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian

_DIRECTIONS = 8  # that the solver keeps before it restarts
_MOST_ITERATIONS = 200


class CrankNicolson:
    """Solves (1 + i H dt / 2) psi(t + dt) = (1 - i H dt / 2) psi(t), to a `tolerance` on each state's residual norm."""

    def __init__(self, hamiltonian: Hamiltonian, electrons: Electrons, tolerance: float) -> None:
        self._hamiltonian = hamiltonian
        self._electrons = electrons
        self._tolerance = tolerance
        self._backend = hamiltonian.basis.backend
        self._mesh = hamiltonian.basis.mesh
        spaces = in_real_space(hamiltonian.basis).spaces
        self._resolvent = cache(lambda kpoint, time: spaces[kpoint].resolvent(time))

    def __call__(self, potential: Potentials, time: float, starts: list[Array] | None, *, roughly: bool) -> None:
        """Take one time step, as `Evolution` describes."""
        mine = self._electrons.mine
        tolerance = self._tolerance**0.5 if roughly else self._tolerance

        def solve_mine() -> None:
            for channel, start in zip(mine, starts or [c.orbitals.copy() for c in mine], strict=True):
                for batch in channel.space.batches(start):
                    self._solve_batch(channel, start[batch], channel.orbitals[batch], time / 2, tolerance)

        self._hamiltonian.set_potential(potential)
        with self._backend.profile.phase("crank-nicolson"):
            self._mesh.world.ranks.on_all(solve_mine)

    def _solve_batch(self, channel: Channel, start: Array, psi: Array, half: float, tolerance: float) -> None:
        """Solve (1 + i half H) psi = (1 - i half H) start, from the present psi, by generalised conjugate residuals.

        Real coefficients will do, since the preconditioned matrix is near 1.
        """
        apply = self._hamiltonian.apply
        precondition = self._resolvent(channel.kpoint, half)
        residual, term = self._backend.scratch("residual", (2, *psi.shape))
        steps, images = self._backend.scratch("conjugate residuals", (2, _DIRECTIONS, *psi.shape))
        apply(channel, start + psi, residual, -1j * half, start - psi)
        size = self._dots(residual, residual[None])[0]
        wanted = len(psi) * tolerance**2
        for iteration in range(_MOST_ITERATIONS):
            if size <= wanted:
                return
            n = iteration % _DIRECTIONS
            precondition(residual, steps[n])
            apply(channel, steps[n], images[n], 1j * half, steps[n])
            if n:
                overlaps = self._backend.to_device(self._dots(images[n], images[:n]))
                for vectors in (steps, images):
                    self._backend.xp.matmul(overlaps, vectors[:n].reshape(n, -1), out=term.reshape(-1))
                    vectors[n] -= term
            scale = float(self._dots(images[n], images[n][None])[0] ** -0.5)
            steps[n] *= scale
            images[n] *= scale
            length = float(self._dots(residual, images[n][None])[0])
            psi += self._backend.xp.multiply(steps[n], length, out=term)
            residual -= self._backend.xp.multiply(images[n], length, out=term)
            size = self._dots(residual, residual[None])[0]
        raise NumericalError(
            f"The Crank-Nicolson solver did not converge in {_MOST_ITERATIONS} iterations: its residual is "
            f"{(size / len(psi)) ** 0.5:.1e}. Shorten dynamics.timestep, or raise dynamics.solver_tolerance."
        )

    def _dots(self, vector: Array, others: Array) -> Floats:
        """Return the real products of a batch with each of some other batches."""
        mine = row_products(self._backend, vector.reshape(-1), others.reshape(len(others), -1))
        return self._mesh.domains.allreduce_to_host(mine)

    def state(self) -> State:
        """Return the tolerance, for the checkpoint."""
        return {"tolerance": self._tolerance}

    def restore(self, saved: Saved) -> None:
        """Take back what `state` gave."""
        self._tolerance = float(saved.value("tolerance"))
