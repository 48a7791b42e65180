"""What libxc knows of the parts of a functional: whether they can be used here, and what they lack."""

import ctypes
import re
from dataclasses import dataclass
from math import isfinite

DISPERSION = "a dispersion correction"

# Constants of libxc's xc.h.
_HAS_ENERGY = 1 << 0
_THREE_DIMENSIONS = 1 << 7
_YUKAWA = 1 << 9 | 1 << 12
_UNPOLARISED = 1
# These were fitted together with a dispersion term, which libxc leaves to its caller.
_FITTED_WITH_DISPERSION = re.compile(r".*(_D[234]?|_3C|_S12[GH]|XC_BEEFVDW)")
# These exchange functionals were made for the nonlocal correlation of a van der Waals density functional.
_MADE_FOR_NONLOCAL = re.compile(r"GGA_X_(.*VDW|C09X|LV_RPW86|B86_R)")


@dataclass(frozen=True)
class Component:
    """One of libxc's functionals, with its weight in a sum."""

    name: str
    weight: float
    flags: int

    @property
    def is_usable(self) -> bool:
        """Whether this component gives an exchange or correlation energy in three dimensions, with a finite weight."""
        is_kinetic = "_K_" in self.name
        has_energy = bool(self.flags & _HAS_ENERGY)
        return has_energy and bool(self.flags & _THREE_DIMENSIONS) and not is_kinetic and isfinite(self.weight)

    @property
    def expects_nonlocal_correlation(self) -> bool:
        """Whether this is the exchange part of a van der Waals density functional, such as optB88-vdW."""
        return _MADE_FOR_NONLOCAL.fullmatch(self.name) is not None

    @property
    def missing_part(self) -> str:
        """What this component was designed to have that gpuaimd does not evaluate, or an empty string."""
        if self.flags & _YUKAWA:
            return "Yukawa-screened exact exchange"
        return DISPERSION if _FITTED_WITH_DISPERSION.fullmatch(self.name) else ""


def libxc_components(name: str) -> list[Component]:
    """Return the parts of a functional that is written in PySCF's syntax. Raises KeyError for an unknown name."""
    from pyscf.dft import libxc  # slow to import, and most runs do without it

    names = {number: own for own, number in libxc.available_libxc_functionals().items()}
    _, parts = libxc.parse_xc(name)
    return [Component(names[number], weight, _flags(int(number))) for number, weight in parts]


def _flags(number: int) -> int:
    """Return the flags of a libxc functional. PySCF does not pass them on, so they come from libxc's C interface."""
    from pyscf.lib import load_library

    library = load_library("libxc_itrf")
    library.xc_func_alloc.restype = ctypes.c_void_p
    library.xc_func_get_info.restype = ctypes.c_void_p
    functional = ctypes.c_void_p(library.xc_func_alloc())
    library.xc_func_init(functional, number, _UNPOLARISED)
    info = ctypes.c_void_p(library.xc_func_get_info(functional))
    flags = library.xc_func_info_get_flags(info)
    library.xc_func_end(functional)
    library.xc_func_free(functional)
    return int(flags)
