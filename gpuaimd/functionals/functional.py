"""Functionals by name. Their semilocal part is one of our kernels for the common ones, and libxc for the rest."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.reference_kernels import xc
from gpuaimd.compute.sources import BRICK
from gpuaimd.errors import InputError
from gpuaimd.functionals.components import DISPERSION, libxc_components

_KERNEL_MODELS = {"PZ": xc.PZ, "LDA": xc.PW92, "PBE": xc.PBE, "BLYP": xc.BLYP, "PBE0": xc.PBE}
_CHOICES = 'Use LDA, PZ, PBE, BLYP, HF, PBE0, B3LYP, HSE06, or libxc names such as "GGA_X_RPBE,GGA_C_PBE".'
_SYNONYMS = {"PW92": "LDA", "PZ81": "PZ"}


@dataclass(frozen=True)
class XcValues:
    """The energy per volume, and its derivatives by density[spin] and by gradient[spin][axis]."""

    energy: Array
    by_density: Array
    by_gradient: Array | None


@dataclass(frozen=True)
class ExactExchange:
    """Its shares at short and at long range, between which erf(omega r) switches."""

    short_range: float = 0.0
    long_range: float = 0.0
    omega: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.short_range or self.long_range)


COULOMB = ExactExchange(1.0, 1.0)


@dataclass(frozen=True)
class Functional:
    name: str
    uses_gradient: bool
    exact_exchange: ExactExchange = ExactExchange()
    has_local_part: bool = True
    missing_part: str = ""  # what it was designed to have, beside what is evaluated here

    def check_whole(self) -> None:
        """Raise InputError if a part of the functional would be left out."""
        if self.missing_part:
            raise InputError(
                f"system.xc: {self.name} has {self.missing_part}, which is not on offer, and is not accurate "
                f"without it. {_CHOICES}"
            )

    @property
    def parent(self) -> "Functional":
        """The one whose pseudopotentials it takes: for a hybrid, the nearest GGA."""
        return find_functional("BLYP" if "LYP" in self.name else "PBE") if self.exact_exchange else self

    def evaluate(self, backend: Backend, density: Array, gradient: Array | None) -> XcValues:
        """The number of points is a multiple of 64. The next call may reuse the result's arrays."""
        evaluate = self._by_kernel if self.name in _KERNEL_MODELS else self._by_libxc
        energy, by_density, by_sigma = evaluate(backend, density, gradient)
        if gradient is None:
            return XcValues(energy, by_density, None)
        by_gradient = 2 * by_sigma[::2, None] * gradient
        if len(density) == 2:
            by_gradient += by_sigma[1] * gradient[::-1]
        return XcValues(energy, by_density, by_gradient)

    def _by_kernel(self, backend: Backend, density: Array, gradient: Array | None) -> tuple[Array, ...]:
        spins, size = density.shape
        pairs = [] if gradient is None else [(0, 0), (0, 1), (1, 1)][: 2 * spins - 1]
        sigma, by_sigma = backend.scratch("xc sigma", (2, len(pairs), size))
        if gradient is not None:
            for row, (left, right) in enumerate(pairs):
                sigma[row] = (gradient[left] * gradient[right]).sum(axis=0)
        energy, by_density = (
            backend.scratch("xc energy", (size,)),
            backend.scratch("xc potential", (spins, size)),
        )
        kernel = "xc_unpolarised" if spins == 1 else "xc_polarised"
        model, share = _KERNEL_MODELS[self.name], 1 - self.exact_exchange.short_range
        backend.launch(kernel, size // BRICK, model, share, size, density, sigma, energy, by_density, by_sigma)
        return energy, by_density, by_sigma

    def _by_libxc(self, backend: Backend, density: Array, gradient: Array | None) -> tuple[Array, ...]:
        """libxc runs on the host."""
        spins, size = density.shape
        variables = np.zeros((spins, 1 if gradient is None else 4, size))
        variables[:, 0] = np.maximum(backend.to_host(density), 0)
        if gradient is not None:
            variables[:, 1 : 1 + gradient.shape[1]] = backend.to_host(gradient)
        total = variables[:, 0].sum(axis=0)
        is_gentle = np.linalg.norm(variables[:, 1:], axis=1) <= xc.STEEPEST * variables[:, 0] ** (4 / 3)
        variables[:, 1:] *= is_gentle[:, None]
        per_electron, slopes = _libxc().eval_xc(self.name, variables if spins == 2 else variables[0], spins - 1)[:2]
        counts = [is_gentle[0], is_gentle.all(axis=0), is_gentle[-1]][: 2 * spins - 1]
        by_sigma = np.zeros((0, size)) if gradient is None else slopes[1].T.reshape(-1, size) * counts
        rows = (per_electron * total, slopes[0].T.reshape(-1, size) * (variables[:, 0] > 0), by_sigma)
        return tuple(backend.to_device(np.where(total < xc.VACUUM_DENSITY, 0, row)) for row in rows)


@cache
def find_functional(name: str) -> Functional:
    name = name.upper().replace(" ", "")
    name = _SYNONYMS.get(name, name)
    if name in _KERNEL_MODELS:
        share = 0.25 if name == "PBE0" else 0.0
        return Functional(name, _KERNEL_MODELS[name] >= xc.PBE, ExactExchange(share, share))
    libxc = _libxc()
    try:
        family = libxc.xc_type(name)
        is_nonlocal = libxc.is_nlc(name)
        omega, long_range, difference = libxc.rsh_coeff(name)
        share = libxc.hybrid_coeff(name)
        components = libxc_components(name)
    except (KeyError, ValueError, IndexError, AssertionError, NotImplementedError, RuntimeError):
        raise InputError(f"system.xc: libxc has no functional {name!r}. {_CHOICES}") from None
    exact = ExactExchange(long_range + difference, long_range, omega) if omega else ExactExchange(share, share)
    is_sound = all(own.is_usable for own in components) and np.isfinite([omega, long_range, difference, share]).all()
    if family not in ("LDA", "GGA", "HF") or is_nonlocal or not is_sound or (family == "HF" and not exact):
        raise InputError(f"system.xc: {name} is not an LDA, a GGA or a hybrid of one, the kinds on offer. {_CHOICES}")
    missing = [own.missing_part for own in components if own.missing_part]
    if re.search(r"-(D[234]?|3C)", name):  # PySCF would drop such a suffix
        missing.append(DISPERSION)
    return Functional(
        name, family == "GGA", exact, has_local_part=family != "HF", missing_part=min(missing, default="")
    )


def _libxc() -> Any:
    from pyscf.dft import libxc  # slow to import, and most runs do without it

    return libxc
