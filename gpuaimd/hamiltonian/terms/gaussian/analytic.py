"""The terms in Gaussians whose integrals have a closed form. P is the density matrix over the atoms' functions."""

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.basis.densities import Potentials
from gpuaimd.basis.gaussian.matrices import MatrixFields
from gpuaimd.compute.backend import Backend
from gpuaimd.functionals.functional import Functional
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import DensityFunctional, EnergyTerm, ExternalPotential

_NEARLY_REAL = 1e-12  # an imaginary part of P below this is left out of the forces


class OneElectron(EnergyTerm, ExternalPotential):
    """E = tr P (T + V): the kinetic energy and the nuclei's attraction."""

    name = "one-electron"

    def __init__(self, backend: Backend, fields: MatrixFields) -> None:
        self._backend = backend
        self._fields = fields

    def move(self, positions: Floats) -> None:
        integrals = self._fields.frame.integrals
        self._core = self._fields.operator(integrals.kinetic + integrals.attraction)

    def add_external_potential(self, potentials: Potentials) -> None:
        potentials.add_local(self._core)

    def energy(self, electrons: Electrons) -> float:
        return float(self._fields.integrate_share(self._core, electrons.densities.total_local()))

    def forces(self, electrons: Electrons) -> Floats:
        integrals = self._fields.frame.integrals
        matrix = self._fields.over_atoms(electrons.densities.local).sum(axis=0)
        doubled = self._backend.to_host(matrix + matrix.T)
        forces = integrals.by_atom((integrals.core_gradients() * doubled).sum(axis=2))
        return forces - [np.tensordot(integrals.attraction_gradients(atom), doubled) for atom in range(len(forces))]


class Repulsion(DensityFunctional):
    """E = tr P (J - a K) / 2: the Hartree energy and a share a of exact exchange. Only K sees P's imaginary part."""

    name = "hartree and exact exchange"

    def __init__(self, backend: Backend, fields: MatrixFields, functional: Functional, spins: int) -> None:
        self._backend = backend
        self._fields = fields
        exact = functional.exact_exchange
        # The share of exchange with the interaction erf(omega r) / r, by omega. Zero stands for the whole 1 / r.
        ranges = {0.0: exact.short_range}
        if exact.omega:
            ranges[exact.omega] = exact.long_range - exact.short_range
        self._ranges = {omega: share * spins / 2 for omega, share in ranges.items()}
        self._potential = backend.zeros((spins, fields.size))

    def add_potential(self, potentials: Potentials) -> None:
        potentials.add_local(self._potential)

    def energy(self, electrons: Electrons) -> float:
        # K is linear and keeps a matrix's symmetry, so it takes the stored sum of P's two parts as it is.
        fields = self._fields
        densities = self._backend.to_host(fields.over_atoms(electrons.densities.local))
        total = np.zeros(densities.shape)
        for omega, share in self._ranges.items():
            coulomb, exchange = fields.frame.integrals.repulsion(densities, exchange=bool(share), omega=omega)
            hartree = 0 if omega else coulomb.sum(axis=0)
            scaled_exchange = share * exchange if share else 0
            total += hartree - scaled_exchange
        for potential, matrix in zip(self._potential, total, strict=True):
            potential[...] = fields.operator(matrix)
        return float(np.vdot(total, densities)) / 2

    def forces(self, electrons: Electrons) -> Floats:
        integrals = self._fields.frame.integrals
        both = self._backend.to_host(self._fields.over_atoms(electrons.densities.local))
        real = (both + both.swapaxes(1, 2)) / 2
        by_function = np.zeros((3, both.shape[1]))
        for omega, share in self._ranges.items():
            parts = real
            if share and np.abs(both - real).max() > _NEARLY_REAL:
                parts = np.concatenate([real, both - real])
            coulomb, exchange = integrals.repulsion_gradients(parts, omega=omega)
            if not omega:
                by_function += np.einsum("saij,ij->ai", coulomb[: len(real)], real.sum(axis=0))
            by_function -= share * np.einsum("saij,sij->ai", exchange, parts)
        return 2 * integrals.by_atom(by_function)
