"""What an MDL molfile or SD file (V2000) states beside the elements and positions that ASE reads."""

import logging
import re

import numpy as np
from ase import Atoms

from gpuaimd.arrays import Integers
from gpuaimd.settings.structures.formats.lines import is_whole
from gpuaimd.settings.structures.formats.source import Source

log = logging.getLogger(__name__)

_COUNTS_ROW = 3
_CHARGE_OF_CODE = {1: 3, 2: 2, 3: 1, 5: -1, 6: -2, 7: -3}  # in an atom's line
_DOUBLET_CODE = 4
_UNPAIRED_OF_RADICAL = {0: 0, 1: 0, 2: 1, 3: 2}  # none, singlet, doublet and triplet


def complete_molfile(source: Source, atoms: Atoms) -> None:
    """Give the atoms of the file's first molecule their formal charges and radicals, and say what is left out."""
    record, *rest = re.split(r"^\$\$\$\$.*", source.text, maxsplit=1, flags=re.MULTILINE)
    lines = record.split("\n")
    if "V3000" in lines[_COUNTS_ROW]:
        source.fail(_COUNTS_ROW, "the form V3000 is not read", "Save the molecule as V2000, or as XYZ.")
    if "".join(rest).strip():
        log.warning("%s holds several molecules. The first one is used.", source.path)
    if lines[1][20:22] == "2D":
        source.warn(1, "the coordinates are those of a flat drawing, and no hydrogen is added to it")
    first = _COUNTS_ROW + 1
    end = first + len(atoms)
    fields = [[*line.split()[4:6], "0", "0"] for line in lines[first:end]]  # the isotope's shift, and a charge code
    charges = _property(source, lines, end, "CHG", len(atoms))
    radicals = _property(source, lines, end, "RAD", len(atoms))
    if not re.search(r"^M\s+(CHG|RAD)", record, re.MULTILINE):  # either line overrides all the codes
        codes = [int(own[1]) for own in fields]
        charges[:] = [_CHARGE_OF_CODE.get(code, 0) for code in codes]
        radicals[np.equal(codes, _DOUBLET_CODE)] = 2
    if not set(radicals.tolist()) <= set(_UNPAIRED_OF_RADICAL):
        source.fail(None, "M  RAD has an unknown value", "Give 1 for a singlet, 2 for a doublet or 3 for a triplet.")
    if charges.any():
        atoms.info["charge"] = int(charges.sum())
    if radicals.any():
        atoms.info["unpaired_electrons"] = sum(_UNPAIRED_OF_RADICAL[radical] for radical in radicals.tolist())
    if np.count_nonzero(radicals > 1) > 1:
        log.warning("%s does not say how its radical centres couple. Their spins are taken as parallel.", source.path)
    if _property(source, lines, end, "ISO", len(atoms)).any() or any(own[0] != "0" for own in fields):
        log.warning("%s: the isotopes are left out. Give masses in an extended XYZ file.", source.path)


def _property(source: Source, lines: list[str], start: int, name: str, count: int) -> Integers:
    """Return each atom's value in the lines such as `M  CHG` from the row `start` on, or 0 where it has none."""
    values = np.zeros(count, int)
    for row in range(start, len(lines)):
        words = lines[row].split()
        if words[:2] == ["M", "END"]:
            break
        if words[:2] != ["M", name]:
            continue
        numbers = [int(word) for word in words[2:] if is_whole(word)]
        is_complete = bool(numbers) and len(words) - 2 == len(numbers) == 1 + 2 * numbers[0]
        if not is_complete or not all(0 < atom <= count for atom in numbers[1::2]):
            source.fail(row, f"M  {name} needs a count, and as many pairs of an atom's number and a value", "Mend it.")
        values[np.array(numbers[1::2], int) - 1] = numbers[2::2]
    return values
