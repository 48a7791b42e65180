"""All that comes from PySCF: basis sets, integrals and the quadrature, as host arrays over the atoms' own functions."""

import json
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpuaimd.arrays import Array, Floats
from gpuaimd.errors import InputError

STORED_BYTES = 1e9  # for the repulsion integrals, and as much for the functions' values; beyond it they are redone
_SECOND_DERIVATIVES = ((4, 5, 6), (5, 7, 8), (6, 8, 9))  # their places among the values, by the two axes


def find_shells(name: str, symbols: Sequence[str]) -> str:
    """Exponents and coefficients by element, as JSON: a checkpoint must not depend on PySCF's library."""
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


def _lacks_core(gto: Any, name: str, element: str) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            return "gth" in name.lower() or bool(gto.basis.load_ecp(name, element))
    except (RuntimeError, KeyError, OSError, TypeError):
        return False


class Integrals:
    """Those of one geometry, each kept from its first use. Derivatives are [axis, ...], by the electron's place."""

    def __init__(self, molecule: Any, atomic_grids: dict[int, Any]) -> None:
        self._molecule, self._atomic_grids = molecule, atomic_grids
        self.positions: Floats = molecule.atom_coords()
        self.atoms = np.repeat(np.arange(molecule.natm), np.diff(molecule.aoslice_by_atom()[:, 2:])[:, 0])
        self._repulsions: dict[float, Any] = {}

    @classmethod
    def of(cls, symbols: Sequence[str], positions: Floats, shells: str) -> "Integrals":
        from pyscf import gto

        atoms = list(zip(symbols, positions, strict=True))
        return cls(gto.M(atom=atoms, basis=json.loads(shells), unit="bohr", spin=None, verbose=0), {})

    def moved(self, positions: Floats) -> "Integrals":
        return Integrals(self._molecule.set_geom_(positions, unit="bohr", inplace=False), self._atomic_grids)

    def by_atom(self, by_function: Floats) -> Floats:
        """Sums [axis, function] to [atom, axis]."""
        return np.array([np.bincount(self.atoms, row) for row in by_function], float).T

    def atomic_density(self) -> Floats:
        from pyscf.scf.hf import init_guess_by_minao

        return np.array(init_guess_by_minao(self._molecule))

    @cached_property
    def overlap(self) -> Floats:
        return self._molecule.intor_symmetric("int1e_ovlp")

    @cached_property
    def kinetic(self) -> Floats:
        return self._molecule.intor_symmetric("int1e_kin")

    @cached_property
    def attraction(self) -> Floats:
        return self._molecule.intor_symmetric("int1e_nuc")

    @cached_property
    def coordinates(self) -> Floats:
        return self._molecule.intor_symmetric("int1e_r")

    @cached_property
    def overlap_gradients(self) -> Floats:
        """<i|grad j>."""
        return self._molecule.intor("int1e_ipovlp").swapaxes(1, 2)

    def gradient_products(self) -> Floats:
        """<d_a i|d_b j>."""
        return self._molecule.intor("int1e_ipovlpip").reshape(3, 3, *self.overlap.shape)

    def coordinate_gradients(self) -> Floats:
        """<i|r_a d_b j>."""
        return self._molecule.intor("int1e_irp").reshape(3, 3, *self.overlap.shape)

    def core_gradients(self) -> Floats:
        """<grad i|T + V|j>."""
        return self._molecule.intor("int1e_ipkin") + self._molecule.intor("int1e_ipnuc")

    def attraction_gradients(self, atom: int) -> Floats:
        """<grad i|V|j>, for the potential of one nucleus."""
        with self._molecule.with_rinv_at_nucleus(atom):
            return -self._molecule.atom_charge(atom) * self._molecule.intor("int1e_iprinv")

    def repulsion(self, densities: Floats, *, exchange: bool, omega: float = 0.0) -> tuple[Floats, Floats]:
        """J and, if asked for, K of real matrices of any symmetry. `omega` keeps only erf(omega r) / r."""
        from pyscf.scf import hf

        molecule, is_stored = self._molecule, len(self.atoms) ** 4 < STORED_BYTES
        with molecule.with_range_coulomb(omega):
            if omega not in self._repulsions:
                found = molecule.intor("int2e", aosym="s8") if is_stored else hf.SCF(molecule).init_direct_scf()
                self._repulsions[omega] = found
            if is_stored:
                return hf.dot_eri_dm(self._repulsions[omega], densities, hermi=0, with_k=exchange)
            return hf.get_jk(molecule, densities, hermi=0, vhfopt=self._repulsions[omega], with_k=exchange)

    def repulsion_gradients(self, densities: Floats, *, omega: float = 0.0) -> tuple[Floats, Floats]:
        """[density, axis, i, j]: as `repulsion`, with grad i in the place of i."""
        from pyscf.grad import rhf

        with self._molecule.with_range_coulomb(omega):
            coulomb, exact = rhf.get_jk(self._molecule, densities)
        shape = (len(densities), 3, *self.overlap.shape)
        return -coulomb.reshape(shape), -exact.reshape(shape)

    def _grids(self, level: int) -> Any:
        from pyscf.dft.gen_grid import Grids

        grids = Grids(self._molecule).set(level=level)
        if level not in self._atomic_grids:
            self._atomic_grids[level] = grids.gen_atomic_grids(self._molecule, level=level, prune=grids.prune)
        grids.gen_atomic_grids = lambda *_, **__: self._atomic_grids[level]
        return grids

    def quadrature(self, level: int) -> tuple[Floats, Floats]:
        """Points and weights."""
        grids = self._grids(level)
        return grids.get_partition(self._molecule, self._atomic_grids[level], grids.radii_adjust, grids.atomic_radii)

    def moving_quadrature(self, level: int) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each atom, the points that move with it, their weights, and those weights' [atom, axis] derivatives."""
        from pyscf.grad.rks import grids_response_cc

        return grids_response_cc(self._grids(level))

    def values(self, points: Floats, derivatives: int) -> Floats:
        """[value and derivatives, function, point]."""
        found = self._molecule.eval_gto(f"GTOval_sph_deriv{derivatives}", np.asfortranarray(points))
        return found.reshape(-1, *found.shape[-2:]).swapaxes(1, 2)


def second_derivative(values: Array, first: int, second: int) -> Array:
    return values[_SECOND_DERIVATIVES[first][second]]


def use_threads(count: int) -> None:
    from pyscf import lib

    lib.num_threads(count)
