"""H in a Gaussian basis as a whole matrix, which is small enough to diagonalise."""

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.densities import Densities
from gpuaimd.hamiltonian.electrons import Channel
from gpuaimd.hamiltonian.hamiltonian import Hamiltonian
from gpuaimd.hamiltonian.terms.gaussian.frame import MovingFrame


class FockMatrix:
    """Dense algebra with the present H of a Hamiltonian of Gaussians, in the orthonormal frame."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        basis = hamiltonian.find(MovingFrame).basis
        self._hamiltonian = hamiltonian
        self._backend = basis.backend
        self._fields = basis.fields
        self._space = basis.spaces[0]

    def _matrix(self, channel: Channel) -> Array:
        potential = self._hamiltonian.local_potential(channel.spin)
        is_complex = channel.orbitals.shape[1] == 2
        return self._fields.hermitian(potential) if is_complex else self._fields.matrix(potential)

    def diagonalise(self, channel: Channel) -> Floats:
        """Fill the channel with the lowest eigenstates of H, and return their energies [state] in Ha."""
        with self._backend.profile.phase("diagonalise"):
            values, vectors = self._backend.xp.linalg.eigh(self._matrix(channel))
            self._space.set_coefficients(vectors.T[: channel.count], channel.orbitals)
            return self._backend.to_host(values)[: channel.count]

    def evolve(self, channel: Channel, start: Array, time: float) -> None:
        """Make the channel's orbitals exp(-i H time) times the orbitals `start`."""
        xp = self._backend.xp
        with self._backend.profile.phase("exponential"):
            values, vectors = xp.linalg.eigh(self._matrix(channel))
            amplitudes = self._space.coefficients(start) @ vectors.conj() * xp.exp(-1j * time * values)
            self._space.set_coefficients(amplitudes @ vectors.T, channel.orbitals)

    def commutators(self, densities: Densities) -> Array:
        """Return i [H, P] for the density matrix P of each spin, as fields [spin, entry]."""
        fields = self._fields
        found = []
        for spin, density in enumerate(densities.local):
            half = 1j * fields.hermitian(self._hamiltonian.local_potential(spin)) @ fields.hermitian(density)
            found.append(fields.field(half.real + half.real.T + half.imag - half.imag.T))
        return self._backend.xp.stack(found)
