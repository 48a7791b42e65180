"""The charge, the spin and the units in formats that ASE reads without them."""

import io
import logging
import re
from collections.abc import Callable
from pathlib import Path

from ase import Atoms, units

from gpuaimd.settings.structures.formats.molfile import complete_molfile
from gpuaimd.settings.structures.formats.source import Source

log = logging.getLogger(__name__)

# Gaussian repeats the line for each fragment or layer, with other words after it.
_WHOLE_SYSTEM = r"(?: *$| in supermolecule| for low +level calculation on real)"
# By ASE's name of a format: keys of `Atoms.info`, and the text that gives each. The last match counts.
_STATEMENTS = {
    "gaussian-out": {
        "charge": rf"^ *Charge *= *(-?\d+) +Multiplicity *= *\d+{_WHOLE_SYSTEM}",
        "multiplicity": rf"^ *Charge *= *-?\d+ +Multiplicity *= *(\d+){_WHOLE_SYSTEM}",
    },
    "orca-output": {
        "charge": r"^ *Total Charge +Charge +\.+ +(-?\d+)",
        "multiplicity": r"^ *Multiplicity +Mult +\.+ +(\d+)",
    },
    "gamess-us-out": {
        "charge": r"^ *CHARGE OF MOLECULE *= *(-?\d+)",
        "multiplicity": r"^ *(?:SPIN|STATE) MULTIPLICITY *= *(\d+)",
    },
    "cjson": {
        "charge": r'"totalCharge"\s*:\s*(-?\d+)',
        "multiplicity": r'"totalSpinMultiplicity"\s*:\s*(\d+)',
    },
}
# The starts of the names of formats that can hold a total charge or spin, which neither ASE nor this module reads.
_UNREAD = (
    *("abinit", "acemolecule", "aims-output", "castep", "dacapo", "dmol", "espresso-out", "gamess-us-punch", "gpaw"),
    *("gpw", "nwchem", "octopus", "onetep", "qbox", "sys", "vasp-out", "vasp-xml", "xsd", "xtd"),
)
_ELECTRON_PARAMETERS = re.compile(r"charge|mult|uhf|nupdown|nelect|tot_magnetization", re.IGNORECASE)


def complete_other_format(source: Source, kind: str, atoms: Atoms) -> None:
    """Add what a file of the format `kind` states to the atoms that ASE read from it, or say that it is not read."""
    if kind in _COMPLETIONS:
        _COMPLETIONS[kind](source, atoms)
    elif kind in _STATEMENTS:
        for key, pattern in _STATEMENTS[kind].items():
            values = re.findall(pattern, source.text, re.MULTILINE)
            if values:
                atoms.info[key] = int(values[-1])
        if not _STATEMENTS[kind].keys() <= atoms.info.keys():
            _warn_of_unread(source.path)
    elif kind.startswith(_UNREAD) or _has_electron_parameters(atoms):
        _warn_of_unread(source.path)


def _warn_of_unread(path: Path) -> None:
    log.warning(
        "%s: a total charge or spin among its program's settings is not read. If the system has one, give "
        "system.charge or system.unpaired_electrons.",
        path,
    )


def _has_electron_parameters(atoms: Atoms) -> bool:
    """Tell whether the calculator that ASE stored with the atoms was given a charge or a spin."""
    return any(_ELECTRON_PARAMETERS.search(key) for key in getattr(atoms.calc, "parameters", {}))


def _complete_gaussian_input(source: Source, atoms: Atoms) -> None:
    """Apply the charge, the multiplicity and the keyword Units of an input of Gaussian."""
    from ase.io.gaussian import GaussianConfiguration

    parameters = GaussianConfiguration.parse_gaussian_input(io.StringIO(source.text)).get_parameters()
    atoms.info["charge"] = parameters["charge"]
    atoms.info["multiplicity"] = parameters["mult"]
    stated_units = str(parameters.get("units") or parameters.get("unit")).lower()
    if "rad" in stated_units:
        source.fail(None, "angles in radians are not read", "Give them in degrees, or give Cartesian coordinates.")
    if re.search(r"\b(au|bohrs?)\b", stated_units):
        atoms.positions *= units.Bohr
        atoms.cell = atoms.cell.array * units.Bohr
    if any(parameters.get("isolist") or ()):
        log.warning("%s: the isotopes are left out. Give masses in an extended XYZ file.", source.path)


def _complete_turbomole(source: Source, atoms: Atoms) -> None:
    """Apply the unit of `$coord`, and the charge and the unpaired electrons of `$eht`."""
    for row, line in enumerate(source.text.lower().split("\n")):
        group, *options = line.split() or [""]
        if group == "$coord" and "frac" in line:
            source.fail(row, "fractional coordinates are not read", "Give them in bohr, or save the file as CIF.")
        if group == "$coord" and "angs" in options:
            atoms.positions /= units.Bohr  # ASE took them for bohr
        if group == "$periodic" and options != ["0"]:
            source.warn(row, "the periodic cell is left out. Give it as system.cell")
        if group in ("$charge", "$chrg", "$spin", "$uhf", "$alpha", "$closed"):
            source.warn(row, f"{group} is left out. Give system.charge and system.unpaired_electrons, or $eht")
        if group == "$eht":
            for name, value in re.findall(r"\b(charge|unpaired)\s*=\s*(\S*)", line):
                atoms.info["charge" if name == "charge" else "unpaired_electrons"] = value


_COMPLETIONS: dict[str, Callable[[Source, Atoms], None]] = {
    "gaussian-in": _complete_gaussian_input,
    "turbomole": _complete_turbomole,
    "mol": complete_molfile,
    "sdf": complete_molfile,
}
