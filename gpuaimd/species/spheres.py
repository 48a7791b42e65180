"""The integrals inside an augmentation sphere: Blochl, Phys. Rev. B 50, 17953 (1994).

An index i is a projector and its m. A *pair* is two radial functions, and a density matrix D_ij is kept flat.
Each quantity is the all-electron one less the smooth one. An axis *side* holds those two, in that order.
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.special import eval_legendre

from gpuaimd.arrays import Floats, Integers
from gpuaimd.compute.reference_kernels.atom_functions import solid_harmonics
from gpuaimd.species.pseudopotential import Pseudopotential

COMPENSATED_L = 2  # the highest multipole that compensation charges restore
# The l of each compensation charge lm.
MULTIPOLE_LS = np.repeat(np.arange(COMPENSATED_L + 1), 2 * np.arange(COMPENSATED_L + 1) + 1)
_LEBEDEV_ORDER = 11
_LEBEDEV_ORDER_WITH_F = 17  # for data sets that have f projectors
_COMPLEX_STEP = 1e-20  # f(x + i h) = f(x) + i h f'(x) gives a derivative that is exact to rounding
_GENERIC_AXIS = (0.6, 0.48, 0.64)  # parallel to no direction of Lebedev's rules
_RADIAL_BLOCK = 32  # so that an atom's points fill whole work groups


def _harmonics(indices: Integers, points: Floats) -> Floats:
    """Return the real spherical harmonics [lm, point] at points [axis, point], which may have a complex step."""
    unit = points / np.sqrt((points**2).sum(axis=0))
    return solid_harmonics(indices, np.broadcast_to(unit[:, None], (3, len(indices), unit.shape[1])))


class Sphere:
    """The one-centre integrals of a PAW data set, in Hartree atomic units.

    `size` is the number of indices i, and `angular_weights` are those of Lebedev's rule, which sum to 4 pi.
    """

    def __init__(self, pseudo: Pseudopotential) -> None:
        assert pseudo.augmentation is not None
        self._pseudo = pseudo
        self._data = pseudo.augmentation
        ls = np.array([projector.l for projector in pseudo.projectors])
        self._radials = np.repeat(np.arange(len(ls)), 2 * ls + 1)  # the radial function of each i
        self._lms = np.concatenate([l**2 + np.arange(2 * l + 1) for l in ls])
        self.size = len(self._lms)
        self._highest_l = int(ls.max())
        self._pairs = (self._radials[:, None] * len(ls) + self._radials).ravel()  # the pair of each ij
        order = _LEBEDEV_ORDER_WITH_F if self._highest_l > 2 else _LEBEDEV_ORDER
        self._directions, self.angular_weights = lebedev_rule(order)
        # Out to twice the radius, where the compensation charges have ended too.
        last = int(np.searchsorted(pseudo.r, 2 * self._data.radius))
        first = 1 if pseudo.r[0] == 0 else 0  # the integrands divide by r
        self._inside = slice(first, last + 1)
        self._r = pseudo.r[self._inside]
        self._dr = pseudo.dr[self._inside]
        self._waves = np.array([self._data.waves, self._data.smooth_waves])[:, :, self._inside]
        self._cores = np.array([self._data.core_density, pseudo.core_density])[:, self._inside]

    @cached_property
    def _pair_charges(self) -> Floats:
        """r^2 times the radial part of each pair's density, as [side, pair, r]."""
        return (self._waves[:, :, None] * self._waves[:, None]).reshape(2, -1, len(self._r))

    @cached_property
    def _tangents(self) -> Floats:
        """Two orthonormal tangents to the unit sphere at each direction, as [tangent, axis, direction]."""
        first = np.cross(_GENERIC_AXIS, self._directions.T)
        first /= np.linalg.norm(first, axis=1)[:, None]
        return np.array([first.T, np.cross(self._directions.T, first).T])

    @cached_property
    def _angular(self) -> Floats:
        """Each i's spherical harmonic and its derivatives along the two tangents, as [3, i, direction]."""
        tables = [_harmonics(self._lms, self._directions)]
        for tangent in self._tangents:
            stepped = _harmonics(self._lms, self._directions + 1j * _COMPLEX_STEP * tangent)
            tables.append(np.imag(stepped) / _COMPLEX_STEP)
        return np.array(tables)

    @cached_property
    def _products(self) -> Floats:
        """The products Y_i Y_j of spherical harmonics, as [ij, direction]."""
        return (self._angular[0][:, None] * self._angular[0]).reshape(self.size**2, -1)

    def _moments(self, l: int) -> Floats:
        """Return the integral of r^l times each pair's charge."""
        return (self._pair_charges[0] - self._pair_charges[1]) @ (self._r**l * self._dr)

    def _compensation(self, l: int) -> Floats:
        """Return r^2 times the radial part of the compensation charge that has a unit moment."""
        shape = self._r ** (l + 2) * np.exp(-((self._r / self._data.compensation_width) ** 2))
        return shape / (shape @ (self._r**l * self._dr))

    @cached_property
    def multipoles(self) -> Floats:
        """The moments of r^l Y_lm of each product of partial waves, as [ij, lm], to `COMPENSATED_L`."""
        gaunt = self._products * self.angular_weights @ _harmonics(np.arange(len(MULTIPOLE_LS)), self._directions).T
        return gaunt * np.array([self._moments(l)[self._pairs] for l in MULTIPOLE_LS.tolist()]).T

    @cached_property
    def core_charge(self) -> float:
        """The charge of the nucleus and the core less that of the smooth core. An electron counts +1."""
        return float(
            4 * np.pi * (self._cores[0] - self._cores[1]) @ (self._r**2 * self._dr) - self._data.nuclear_charge
        )

    @cached_property
    def overlaps(self) -> Floats:
        """The coefficients dS [ij] of the overlap operator S = 1 + sum_ij |p_i> dS_ij <p_j|."""
        return np.sqrt(4 * np.pi) * self.multipoles[:, 0]

    @cached_property
    def dipoles(self) -> Floats:
        """The matrix elements <i|r|j> about the nucleus, as [axis, ij]."""
        return np.sqrt(4 * np.pi / 3) * self.multipoles[:, [3, 1, 2]].T

    @cached_property
    def gradients(self) -> Floats:
        """The matrix elements <i|nabla|j>, made antisymmetric, as [axis, ij]."""

        def radial_integrals(right: Floats) -> Floats:
            by_pair = np.einsum("s,sir,sjr->ij", [1, -1], self._waves * self._dr, right)
            return by_pair[np.ix_(self._radials, self._radials)]

        r = self._r
        harmonics = self._angular[0]
        outward = radial_integrals(r * np.gradient(self._waves / r, r, axis=-1))
        across = radial_integrals(self._waves / r)
        weighted = harmonics * self.angular_weights
        matrix = outward * np.einsum("ip,jp,ap->aij", weighted, harmonics, self._directions)
        matrix += across * np.einsum("ip,tjp,tap->aij", weighted, self._angular[1:], self._tangents)
        return (matrix - matrix.swapaxes(1, 2)).reshape(3, -1) / 2

    @cached_property
    def atomic_matrix(self) -> Floats:
        """The density matrix D [ij] of the spherical reference atom."""
        return np.diag((self._data.occupations / np.bincount(self._radials))[self._radials]).ravel()

    def _coulomb(self, l: int) -> Floats:
        """Return the radial Coulomb kernel r_<^l / r_>^(l+1) with the weights of both integrals, as [r, r']."""
        low = np.minimum.outer(self._r, self._r)
        high = np.maximum.outer(self._r, self._r)
        return (low / high) ** l / high * np.outer(self._dr, self._dr)

    def _with_angular_integrals(self, l: int, radial: Floats) -> Floats:
        """Return one l's share [ij, kl] of a Coulomb matrix, from its radial integrals [pair, pair]."""
        weighted = self._products * self.angular_weights
        angular = weighted @ eval_legendre(l, self._directions.T @ self._directions) @ weighted.T
        return radial[np.ix_(self._pairs, self._pairs)] * angular

    def _compensated(self, l: int) -> Floats:
        """Return the smooth pair charges [pair, r], with their compensation charges if this l has any."""
        if l > COMPENSATED_L:
            return self._pair_charges[1]
        return self._pair_charges[1] + np.outer(self._moments(l), self._compensation(l))

    @cached_property
    def energy_terms(self) -> tuple[float, Floats, Floats]:
        """The constant, the vector [ij] and the matrix [ij, kl] of E = constant + linear D + D quadratic D / 2.

        E is the sum of the kinetic, electrostatic and zero-potential energies.
        """
        charges, smooth_charges = self._pair_charges
        quadratic = np.zeros((self.size**2, self.size**2))
        for l in range(2 * self._highest_l + 1):
            compensated = self._compensated(l)
            kernel = self._coulomb(l)
            radial = charges @ kernel @ charges.T - compensated @ kernel @ compensated.T
            quadratic += self._with_angular_integrals(l, radial)
        core, smooth_core = 4 * np.pi * self._r**2 * self._cores
        smooth_ion = smooth_core + self.core_charge * self._compensation(0)
        kernel = self._coulomb(0)
        # These two potentials carry the weights of the integral.
        nuclear = -self._data.nuclear_charge * self._dr / self._r
        zero = self._pseudo.local[self._inside] * self._dr
        linear = charges @ (kernel @ core + nuclear) - self._compensated(0) @ kernel @ smooth_ion
        linear += self._data.kinetic_differences.ravel() - smooth_charges @ zero
        constant = core @ (kernel @ core / 2 + nuclear) - smooth_ion @ kernel @ smooth_ion / 2 - smooth_core @ zero
        same_lm = (self._lms[:, None] == self._lms).ravel()
        return float(constant + self._data.energy_offset), same_lm * linear[self._pairs], quadratic

    def neutral_coulomb(self, width: float) -> Floats:
        """Return the M [ij, kl] for which D M D / 2 is the Coulomb energy of the sphere's charge.

        A Gaussian exp(-r^2 / width^2) makes that charge neutral.
        """
        gaussian = self._r**2 * np.exp(-((self._r / width) ** 2))
        matrix = np.zeros((self.size**2, self.size**2))
        for l in range(2 * self._highest_l + 1):
            charges = self._pair_charges[0] - self._pair_charges[1]
            if l == 0:
                charges -= np.outer(self._moments(0), gaussian / (gaussian @ self._dr))
            matrix += self._with_angular_integrals(l, charges @ self._coulomb(l) @ charges.T)
        return matrix

    @cached_property
    def angular_tables(self) -> Floats:
        """The matrices that take D to each pair's angular function, and to its derivatives along the two tangents.

        The shape is [3, ij, pair and direction].
        """
        harmonics, *derivatives = self._angular
        products = [self._products]
        for derivative in derivatives:
            of_product = derivative[:, None] * harmonics + harmonics[:, None] * derivative
            products.append(of_product.reshape(self.size**2, -1))
        belongs = np.eye(self._pair_charges.shape[1])[self._pairs]  # [ij, pair]
        return (belongs[:, :, None] * np.array(products)[:, :, None]).reshape(3, self.size**2, -1)

    @cached_property
    def radial_tables(self) -> tuple[Floats, Floats, Floats]:
        """The three radial tables for exchange and correlation. Their axis r has both sides, end to end.

        The first is [3, r, pair]: the pair densities, their radial derivatives, and the densities divided by r.
        The second is [2, r]: the core density and its radial derivative.
        The third is [r]: the weights r^2 dr, which are negative on the smooth side.
        """
        r = self._r
        densities = self._pair_charges / r**2
        padding = -len(r) % (_RADIAL_BLOCK // 2)

        def derivative(values: Floats) -> Floats:
            return np.gradient(values, axis=-1) / self._dr

        def joined(values: Floats) -> Floats:
            padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, padding)])
            return np.concatenate(padded, axis=-1)

        pairs = np.array([joined(values).T for values in (densities, derivative(densities), densities / r)])
        cores = np.array([joined(self._cores), joined(derivative(self._cores))])
        return pairs, cores, joined(np.outer([1, -1], r**2 * self._dr))


sphere_of = lru_cache(32)(Sphere)  # so that all users of a data set share its integrals
