"""What the spheres add to the energy. An element's atoms go through it together, and each rank takes some."""

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.basis.densities import Potentials
from gpuaimd.basis.paw.build import Augmented
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.parallel.mesh import shares
from gpuaimd.functionals.functional import Functional
from gpuaimd.hamiltonian.electrons import Electrons
from gpuaimd.hamiltonian.term import DensityFunctional
from gpuaimd.species.spheres import Sphere


class _Element:
    """The one-centre energy of the atoms of one element, as a function of their density matrices."""

    def __init__(self, backend: Backend, sphere: Sphere, functional: Functional) -> None:
        self._backend = backend
        self._functional = functional
        constant, linear, quadratic = sphere.energy_terms
        self._constant = constant
        self._linear = backend.to_device(linear)
        self._quadratic = backend.to_device(quadratic)
        pairs, cores, weights = sphere.radial_tables
        tables = 3 if functional.uses_gradient else 1  # the values, and the derivatives along two tangents
        self._angular = backend.to_device(sphere.angular_tables[:tables])
        self._radial = backend.to_device(pairs)
        self._cores = backend.to_device(cores[:, :, None])
        self._weights = backend.to_device(np.outer(weights, sphere.angular_weights))

    def __call__(self, matrices: Array) -> tuple[Array, Array]:
        """Return the energy of density matrices [spin, atom, ij], and its derivatives by them."""
        total = matrices.sum(axis=0)
        hartree = total @ self._quadratic
        energy, derivatives = self._exchange_correlation(matrices)
        energy += ((self._linear + hartree / 2) * total).sum() + len(total) * self._constant
        return energy, derivatives + (self._linear + hartree)

    def _exchange_correlation(self, matrices: Array) -> tuple[Array, Array]:
        """Return the XC energy and its derivatives. A gradient's components are along the radius and two tangents."""
        spins, atoms, _ = matrices.shape
        value, by_r, over_r = self._radial
        by_pair = [(matrices @ table).reshape(spins, atoms, value.shape[1], -1) for table in self._angular]
        density = value @ by_pair[0] + self._cores[0] / spins
        gradient = None
        if self._functional.uses_gradient:
            gradient = self._backend.scratch("gradient in spheres", (spins, 3, *density.shape[1:]))
            for axis, radial in enumerate((by_r, over_r, over_r)):
                gradient[:, axis] = radial @ by_pair[axis]
            gradient[:, 0] += self._cores[1] / spins
            gradient = gradient.reshape(spins, 3, -1)
        found = self._functional.evaluate(self._backend, density.reshape(spins, -1), gradient)

        # The chain rule goes back through the radial tables, and then through the angular ones.
        back = [value.T @ (self._weights * found.by_density.reshape(density.shape))]
        if found.by_gradient is not None:
            flux = self._weights * found.by_gradient.reshape(spins, 3, *density.shape[1:])
            back = [back[0] + by_r.T @ flux[:, 0], over_r.T @ flux[:, 1], over_r.T @ flux[:, 2]]
        parts = [part.reshape(spins, atoms, -1) @ table.T for part, table in zip(back, self._angular, strict=True)]
        energy = (self._weights * found.energy.reshape(density.shape[1:])).sum()
        return energy, sum(parts[1:], parts[0])


class OneCentre(DensityFunctional):
    """E = the sum over atoms of the all-electron energy less the smooth energy within the sphere.

    In an atom's density matrix D this is a constant, a linear and a quadratic term, and the XC correction.
    """

    name = "one-centre"
    follows_atoms = False

    def __init__(self, augmented: Augmented, functional: Functional) -> None:
        basis = augmented.basis
        self._density_matrices = augmented.density_matrices
        self._backend = basis.backend
        self._world = basis.mesh.world
        self._mine = []
        matrices = augmented.density_matrices.matrices
        for sphere, atoms, part in zip(matrices.spheres, matrices.members, matrices.parts, strict=True):
            own = shares(len(atoms), self._world.size)[self._world.rank]
            entries = sphere.size**2
            if own.stop > own.start:
                places = slice(part.start + entries * own.start, part.start + entries * own.stop)
                self._mine.append((_Element(basis.backend, sphere, functional), places, entries))

    def energy(self, electrons: Electrons) -> float:
        packed = self._density_matrices.read(electrons.densities)
        spins = len(packed)
        energy = self._backend.zeros(())
        derivatives = self._backend.zeros(packed.shape)
        for element, places, entries in self._mine:
            own, by_entry = element(packed[:, places].reshape(spins, -1, entries))
            derivatives[:, places] = by_entry.reshape(spins, -1)
            energy += own
        self._hamiltonians = self._world.allreduce(derivatives)
        return float(self._backend.to_host(energy))

    def add_potential(self, potentials: Potentials) -> None:
        self._density_matrices.add(self._hamiltonians, potentials)
