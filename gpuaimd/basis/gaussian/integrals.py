"""All that comes from PySCF: basis sets, integrals and the quadrature, as host arrays over the atoms' own functions."""

import json
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from gpuaimd.arrays import Array, Floats, Integers
from gpuaimd.errors import InputError

STORED_BYTES = 1e9  # for the repulsion integrals, and as much for the functions' values; beyond it they are redone
_SECOND_DERIVATIVES = ((4, 5, 6), (5, 7, 8), (6, 8, 9))  # their places among the values, by the two axes


def count_points(symbols: Sequence[str], level: int) -> Integers:
    """Return the number of points in each atom's quadrature grid at PySCF's `level`."""
    from pyscf import gto
    from pyscf.dft.gen_grid import gen_atomic_grids

    atoms = [(element, (index, 0, 0)) for index, element in enumerate(set(symbols))]
    any_shell = [[0, [1.0, 1.0]]]  # the grids do not depend on the basis
    grids = gen_atomic_grids(gto.M(atom=atoms, basis=any_shell, spin=None, verbose=0), level=level)
    return np.array([len(grids[symbol][1]) for symbol in symbols])


def find_shells(name: str, symbols: Sequence[str]) -> str:
    """Return the exponents and coefficients of a named all-electron basis set, by element, as JSON.

    A checkpoint stores this text, so that it does not depend on PySCF's library.
    """
    from pyscf import gto  # slow to import, and most runs do without it

    shells: dict[str, Any] = {}
    for element in sorted(set(symbols)):
        try:
            with warnings.catch_warnings(action="ignore"):
                shells |= gto.format_basis({element: name})
        except (RuntimeError, KeyError, ValueError, OSError, AssertionError, IndexError):
            raise InputError(
                f'basis.name: PySCF has no basis set "{name}" for {element}. Use one such as "6-31g*" or "def2-svp".'
            ) from None
        if _lacks_core(gto, name, element):
            raise InputError(
                f'basis.name: "{name}" leaves out the core of {element}, but all electrons are kept here. Use an '
                'all-electron set, or basis.kind = "grid".'
            )
    return json.dumps(shells)


def _lacks_core(gto: ModuleType, name: str, element: str) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            return "gth" in name.lower() or bool(gto.basis.load_ecp(name, element))
    except (RuntimeError, KeyError, OSError, TypeError):
        return False


class Integrals:
    """The integrals of one geometry, in atomic units. Those that are properties are kept from their first use.

    Derivatives are [axis, ...], by the electron's position. `molecule` is a PySCF `Mole`, `atomic_grids` caches the
    elements' quadrature grids by level, and `atoms` has the atom of each function.
    """

    def __init__(self, molecule: Any, atomic_grids: dict[int, Any]) -> None:
        self._molecule = molecule
        self._atomic_grids = atomic_grids
        self.positions: Floats = molecule.atom_coords()
        function_counts = np.diff(molecule.aoslice_by_atom()[:, 2:])[:, 0]
        self.atoms = np.repeat(np.arange(molecule.natm), function_counts)
        self._repulsions: dict[float, Any] = {}

    @classmethod
    def of(cls, symbols: Sequence[str], positions: Floats, shells: str) -> "Integrals":
        """Return the integrals for atoms at positions [atom, axis] in bohr, with the shells from `find_shells`."""
        from pyscf import gto

        atoms = list(zip(symbols, positions, strict=True))
        return cls(gto.M(atom=atoms, basis=json.loads(shells), unit="bohr", spin=None, verbose=0), {})

    def moved(self, positions: Floats) -> "Integrals":
        """Return the integrals of the same functions at other positions [atom, axis], in bohr."""
        return Integrals(self._molecule.set_geom_(positions, unit="bohr", inplace=False), self._atomic_grids)

    def by_atom(self, by_function: Floats) -> Floats:
        """Sum values [axis, function] over each atom's functions, to [atom, axis]."""
        return np.array([np.bincount(self.atoms, row) for row in by_function], float).T

    def atomic_density(self) -> Floats:
        """Return the density matrix [i, j] of a superposition of free atoms, which is PySCF's MINAO guess."""
        from pyscf.scf.hf import init_guess_by_minao

        return np.array(init_guess_by_minao(self._molecule))

    @cached_property
    def overlap(self) -> Floats:
        """The overlap matrix <i|j>."""
        return self._molecule.intor_symmetric("int1e_ovlp")

    @cached_property
    def kinetic(self) -> Floats:
        """The matrix <i|T|j> of the kinetic energy."""
        return self._molecule.intor_symmetric("int1e_kin")

    @cached_property
    def attraction(self) -> Floats:
        """The matrix <i|V|j> of the attraction by all nuclei."""
        return self._molecule.intor_symmetric("int1e_nuc")

    @cached_property
    def coordinates(self) -> Floats:
        """The position matrices <i|r|j>, as [axis, i, j]."""
        return self._molecule.intor_symmetric("int1e_r")

    @cached_property
    def overlap_gradients(self) -> Floats:
        """The matrices <i|grad j>, as [axis, i, j]."""
        return self._molecule.intor("int1e_ipovlp").swapaxes(1, 2)

    def gradient_products(self) -> Floats:
        """Return <d_a i|d_b j>, as [a, b, i, j]."""
        return self._molecule.intor("int1e_ipovlpip").reshape(3, 3, *self.overlap.shape)

    def coordinate_gradients(self) -> Floats:
        """Return <i|r_a d_b j>, as [a, b, i, j]."""
        return self._molecule.intor("int1e_irp").reshape(3, 3, *self.overlap.shape)

    def core_gradients(self) -> Floats:
        """Return <grad i|T + V|j> of the core Hamiltonian, as [axis, i, j]."""
        return self._molecule.intor("int1e_ipkin") + self._molecule.intor("int1e_ipnuc")

    def attraction_gradients(self, atom: int) -> Floats:
        """Return <grad i|V|j> for the potential V of one nucleus, as [axis, i, j]."""
        with self._molecule.with_rinv_at_nucleus(atom):
            return -self._molecule.atom_charge(atom) * self._molecule.intor("int1e_iprinv")

    def repulsion(self, densities: Floats, *, exchange: bool, omega: float = 0.0) -> tuple[Floats, Floats]:
        """Return the Coulomb matrices J and, if `exchange` is set, the exchange matrices K of real density matrices.

        The densities may have any symmetry. A nonzero `omega` keeps only the long range erf(omega r) / r.
        """
        from pyscf.scf import hf

        molecule = self._molecule
        is_stored = len(self.atoms) ** 4 < STORED_BYTES
        with molecule.with_range_coulomb(omega):
            if omega not in self._repulsions:
                found = molecule.intor("int2e", aosym="s8") if is_stored else hf.SCF(molecule).init_direct_scf()
                self._repulsions[omega] = found
            if is_stored:
                return hf.dot_eri_dm(self._repulsions[omega], densities, hermi=0, with_k=exchange)
            return hf.get_jk(molecule, densities, hermi=0, vhfopt=self._repulsions[omega], with_k=exchange)

    def repulsion_gradients(self, densities: Floats, *, omega: float = 0.0) -> tuple[Floats, Floats]:
        """Return the Coulomb and the exchange matrices with grad i in the place of i, each as [density, axis, i, j].

        A nonzero `omega` keeps only the long range erf(omega r) / r.
        """
        from pyscf.grad import rhf

        with self._molecule.with_range_coulomb(omega):
            coulomb, exact = rhf.get_jk(self._molecule, densities)
        shape = (len(densities), 3, *self.overlap.shape)
        return -coulomb.reshape(shape), -exact.reshape(shape)

    def _grids(self, level: int) -> Any:
        """Return PySCF's quadrature grids, made to reuse the elements' grids of earlier geometries."""
        from pyscf.dft.gen_grid import Grids

        grids = Grids(self._molecule).set(level=level)
        if level not in self._atomic_grids:
            self._atomic_grids[level] = grids.gen_atomic_grids(self._molecule, level=level, prune=grids.prune)
        grids.gen_atomic_grids = lambda *_, **__: self._atomic_grids[level]
        return grids

    def quadrature(self, level: int) -> tuple[Floats, Floats]:
        """Return the points [point, axis] and the weights [point] of the molecular quadrature at PySCF's `level`."""
        grids = self._grids(level)
        return grids.get_partition(self._molecule, self._atomic_grids[level], grids.radii_adjust, grids.atomic_radii)

    def moving_quadrature(self, level: int) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield for each atom the points that move with it, their weights, and the weights' derivatives.

        The derivatives are by the positions of all atoms, as [atom, axis, point].
        """
        from pyscf.grad.rks import grids_response_cc

        return grids_response_cc(self._grids(level))

    def values(self, points: Floats, derivatives: int) -> Floats:
        """Return the functions and their derivatives up to an order at points [point, axis].

        The result is [component, function, point], where the components are the value, x, y, z, xx, xy and so on.
        """
        found = self._molecule.eval_gto(f"GTOval_sph_deriv{derivatives}", np.asfortranarray(points))
        return found.reshape(-1, *found.shape[-2:]).swapaxes(1, 2)


def second_derivative(values: Array, first: int, second: int) -> Array:
    """Return the second derivatives [function, point] along two axes, from the components of `Integrals.values`."""
    return values[_SECOND_DERIVATIVES[first][second]]


def use_threads(count: int) -> None:
    """Set the number of threads with which PySCF computes integrals."""
    from pyscf import lib

    lib.num_threads(count)
