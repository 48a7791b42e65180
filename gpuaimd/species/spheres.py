"""The integrals inside an augmentation sphere: Blochl, Phys. Rev. B 50, 17953 (1994).

An index i is a projector and its m. A *pair* is two radial functions, and a density matrix D_ij is kept flat.
Each quantity is the all-electron one less the smooth one.
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.special import eval_legendre

from gpuaimd.arrays import Floats, Integers
from gpuaimd.compute.reference_kernels.atom_functions import solid_harmonics
from gpuaimd.species.pseudopotential import Pseudopotential

COMPENSATED_L = 2
MULTIPOLE_LS = np.repeat(np.arange(COMPENSATED_L + 1), 2 * np.arange(COMPENSATED_L + 1) + 1)
_RULES = {False: 11, True: 17}  # the order of Lebedev's rule, without and with f projectors
_RADIAL_BLOCK = 32  # so that an atom's points fill whole work groups


def _harmonics(indices: Integers, points: Floats) -> Floats:
    """[harmonic, point], of the direction alone. The points may carry a complex step."""
    unit = points / np.sqrt((points**2).sum(axis=0))
    return solid_harmonics(indices, np.broadcast_to(unit[:, None], (3, len(indices), unit.shape[1])))


class Sphere:
    def __init__(self, pseudo: Pseudopotential) -> None:
        assert pseudo.augmentation is not None
        self._pseudo, self._data = pseudo, pseudo.augmentation
        ls = np.array([projector.l for projector in pseudo.projectors])
        self._radials = np.repeat(np.arange(len(ls)), 2 * ls + 1)  # of each i
        self._lms = np.concatenate([l**2 + np.arange(2 * l + 1) for l in ls])
        self.size, self._highest_l = len(self._lms), int(ls.max())
        self._pairs = (self._radials[:, None] * len(ls) + self._radials).ravel()
        self._directions, self.angular_weights = lebedev_rule(_RULES[self._highest_l > 2])
        # Out to twice the radius, where the compensation charges have ended too.
        self._inside = slice(int(pseudo.r[0] == 0), int(np.searchsorted(pseudo.r, 2 * self._data.radius)) + 1)
        self._r, self._dr = pseudo.r[self._inside], pseudo.dr[self._inside]
        self._waves = np.array([self._data.waves, self._data.smooth_waves])[:, :, self._inside]
        self._cores = np.array([self._data.core_density, pseudo.core_density])[:, self._inside]

    @cached_property
    def _pair_charges(self) -> Floats:
        """[side, pair, r]: r^2 times the radial part of a density."""
        return (self._waves[:, :, None] * self._waves[:, None]).reshape(2, -1, len(self._r))

    @cached_property
    def _angular(self) -> Floats:
        """[value or slope along one of two tangents, i, direction]."""
        first = np.cross([0.6, 0.48, 0.64], self._directions.T)
        first /= np.linalg.norm(first, axis=1)[:, None]
        self._tangents = np.array([first.T, np.cross(self._directions.T, first).T])
        slopes = [np.imag(_harmonics(self._lms, self._directions + 1e-20j * t)) / 1e-20 for t in self._tangents]
        return np.array([_harmonics(self._lms, self._directions), *slopes])

    @cached_property
    def _products(self) -> Floats:
        """[ij, direction]."""
        return (self._angular[0][:, None] * self._angular[0]).reshape(self.size**2, -1)

    def _moments(self, l: int) -> Floats:
        return (self._pair_charges[0] - self._pair_charges[1]) @ (self._r**l * self._dr)

    def _compensation(self, l: int) -> Floats:
        """r^2 times the radial part, with a unit moment."""
        shape = self._r ** (l + 2) * np.exp(-((self._r / self._data.compensation_width) ** 2))
        return shape / (shape @ (self._r**l * self._dr))

    @cached_property
    def multipoles(self) -> Floats:
        """[ij, lm]: the moments of r^l Y_lm."""
        gaunt = self._products * self.angular_weights @ _harmonics(np.arange(len(MULTIPOLE_LS)), self._directions).T
        return gaunt * np.array([self._moments(l)[self._pairs] for l in MULTIPOLE_LS.tolist()]).T

    @cached_property
    def core_charge(self) -> float:
        """Of the nucleus and the core, in electrons, beside the smooth core."""
        return float(
            4 * np.pi * (self._cores[0] - self._cores[1]) @ (self._r**2 * self._dr) - self._data.nuclear_charge
        )

    @cached_property
    def overlaps(self) -> Floats:
        return np.sqrt(4 * np.pi) * self.multipoles[:, 0]

    @cached_property
    def dipoles(self) -> Floats:
        """[axis, ij], about the nucleus."""
        return np.sqrt(4 * np.pi / 3) * self.multipoles[:, [3, 1, 2]].T

    @cached_property
    def gradients(self) -> Floats:
        """[axis, ij] = <i|d/dx|j>."""
        r, (values, *slopes) = self._r, self._angular
        radial_slopes = r * np.gradient(self._waves / r, r, axis=-1)
        outward, across = (
            np.einsum("s,sir,sjr->ij", [1, -1], self._waves * self._dr, right)[np.ix_(self._radials, self._radials)]
            for right in (radial_slopes, self._waves / r)
        )
        weighted = values * self.angular_weights
        matrix = outward * np.einsum("ip,jp,ap->aij", weighted, values, self._directions)
        matrix += across * np.einsum("ip,tjp,tap->aij", weighted, np.array(slopes), self._tangents)
        return (matrix - matrix.swapaxes(1, 2)).reshape(3, -1) / 2

    @cached_property
    def atomic_matrix(self) -> Floats:
        """The reference atom's D."""
        return np.diag((self._data.occupations / np.bincount(self._radials))[self._radials]).ravel()

    def _coulomb(self, l: int) -> Floats:
        low, high = np.minimum.outer(self._r, self._r), np.maximum.outer(self._r, self._r)
        return (low / high) ** l / high * np.outer(self._dr, self._dr)

    def _compensated(self, l: int) -> Floats:
        return self._pair_charges[1] + (l <= COMPENSATED_L) * np.outer(self._moments(l), self._compensation(l))

    @cached_property
    def energy_terms(self) -> tuple[float, Floats, Floats]:
        """The kinetic, electrostatic and zero-potential energies are constant + linear D + D quadratic D / 2."""
        weighted, quadratic = self._products * self.angular_weights, np.zeros((self.size**2,) * 2)
        for l in range(2 * self._highest_l + 1):
            true, smooth, kernel = self._pair_charges[0], self._compensated(l), self._coulomb(l)
            radial = (true @ kernel @ true.T - smooth @ kernel @ smooth.T)[np.ix_(self._pairs, self._pairs)]
            quadratic += radial * (weighted @ eval_legendre(l, self._directions.T @ self._directions) @ weighted.T)
        core, smooth_core = 4 * np.pi * self._r**2 * self._cores
        ion, kernel = smooth_core + self.core_charge * self._compensation(0), self._coulomb(0)
        nucleus, zero = -self._data.nuclear_charge * self._dr / self._r, self._pseudo.local[self._inside] * self._dr
        linear = self._pair_charges[0] @ (kernel @ core + nucleus) - self._compensated(0) @ kernel @ ion
        linear += self._data.kinetic_differences.ravel() - self._pair_charges[1] @ zero
        constant = core @ (kernel @ core / 2 + nucleus) - ion @ kernel @ ion / 2 - smooth_core @ zero
        same_lm = (self._lms[:, None] == self._lms).ravel()
        return float(constant + self._data.energy_offset), same_lm * linear[self._pairs], quadratic

    def neutral_coulomb(self, width: float) -> Floats:
        """[ij, kl]: D M D / 2 is the Coulomb energy of the sphere's charge, made neutral by exp(-r^2 / width^2)."""
        weighted = self._products * self.angular_weights
        gaussian = self._r**2 * np.exp(-((self._r / width) ** 2))
        matrix = np.zeros((self.size**2,) * 2)
        for l in range(2 * self._highest_l + 1):
            charges = self._pair_charges[0] - self._pair_charges[1]
            if l == 0:
                charges -= np.outer(self._moments(0), gaussian / (gaussian @ self._dr))
            radial = (charges @ self._coulomb(l) @ charges.T)[np.ix_(self._pairs, self._pairs)]
            matrix += radial * (weighted @ eval_legendre(l, self._directions.T @ self._directions) @ weighted.T)
        return matrix

    @cached_property
    def angular_tables(self) -> Floats:
        """[value or one of two slopes, ij, pair and direction]: from D to each pair's angular function."""
        values, *slopes = self._angular
        products = [
            self._products,
            *((s[:, None] * values + values[:, None] * s).reshape(self.size**2, -1) for s in slopes),
        ]
        belongs = np.eye(self._pair_charges.shape[1])[self._pairs]
        return (belongs[:, :, None] * np.array(products)[:, :, None]).reshape(3, self.size**2, -1)

    @cached_property
    def radial_tables(self) -> tuple[Floats, Floats, Floats]:
        """Over both sides' radii, end to end: pair densities with their slopes and over r [3, r, pair], the core
        density and its slope [2, r], and the weights, which are negative on the smooth side."""
        r, densities = self._r, self._pair_charges / self._r**2

        def slope(values: Floats) -> Floats:
            return np.gradient(values, axis=-1) / self._dr

        def joined(values: Floats) -> Floats:
            padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -len(r) % (_RADIAL_BLOCK // 2))])
            return np.concatenate(padded, axis=-1)

        pairs = np.array([joined(values).T for values in (densities, slope(densities), densities / r)])
        cores = np.array([joined(self._cores), joined(slope(self._cores))])
        return pairs, cores, joined(np.outer([1, -1], r**2 * self._dr))


sphere_of = lru_cache(32)(Sphere)
