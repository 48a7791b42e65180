"""The unit styles of LAMMPS."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import units

from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class UnitStyle:
    """A style's units in ASE's: angstrom, daltons, elementary charges. `time` is None if the style is not known."""

    length: float = 1.0
    time: float | None = None
    mass: float = 1.0
    charge: float = 1.0

    def velocities(self, values: Floats, path: Path, remedy: str) -> Floats:
        """Convert velocities to ASE's unit. An unknown style's are dropped, with a warning that ends in `remedy`."""
        if self.time is not None:
            return values * self.length / self.time
        if values.any():
            log.warning("%s does not state its unit style, so its velocities are dropped. %s", path, remedy)
        return np.zeros_like(values)


_STYLES = {
    "real": UnitStyle(time=units.fs),
    "metal": UnitStyle(time=1e3 * units.fs),
    "electron": UnitStyle(units.Bohr, units.fs),  # LAMMPS moves its atoms by bohr/fs, whatever its manual says
    "si": UnitStyle(units.m, units.second, units.kg, units.C),
    "cgs": UnitStyle(1e-2 * units.m, units.second, 1e-3 * units.kg, units.C / (10 * units._c)),
    "micro": UnitStyle(1e-6 * units.m, 1e-6 * units.second, 1e-15 * units.kg, 1e-12 * units.C),
    "nano": UnitStyle(units.nm, 1e-9 * units.second, 1e-21 * units.kg),
}


def unit_style(name: str | None, path: Path) -> UnitStyle:
    """Return the style of that name. Without a name, lengths and masses are those that `real` and `metal` share."""
    if name is None:
        log.info("%s does not state its unit style. Its lengths are read as angstrom.", path)
        return UnitStyle()
    if name.lower() not in _STYLES:
        raise InputError(
            f"{path} is in the unit style {name[:40]!r}, which has no known physical scale. Convert it to one of "
            f"{', '.join(_STYLES)}."
        )
    return _STYLES[name.lower()]
