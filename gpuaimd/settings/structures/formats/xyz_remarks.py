"""What people write freely in an XYZ comment. It is used where it has one meaning, and otherwise gets a warning."""

import re

from ase import Atoms, units

from gpuaimd.settings.numbers import read_number
from gpuaimd.settings.structures.electrons import CHARGE_KEYS, STATED_KEYS
from gpuaimd.settings.structures.formats.source import Source

# The words of a comment, and the key of `Atoms.info` that each stands for.
_KEYS = {key: key for key in STATED_KEYS} | {"chrg": "charge", "chg": "charge", "unpaired": "unpaired_electrons"}
_LENGTHS = {"bohr": units.Bohr, "bohrs": units.Bohr, "nm": units.nm}
_PAIR = r"([+-]?\d)[\s,]+([1-9])"
_OF_CHARGE = re.compile(r"(?<![a-z])(charged?|chrg|chg|(di)?(an|cat)ion(ic)?|q(?=\s*[=:]))(?![a-z])", re.IGNORECASE)
_OF_SPIN = re.compile(
    r"(?<![a-z])(spin|mult|multiplicity|unpaired|nopen|doublet|triplet|quartet|quintet|sextet|(2S\+1|S)(?=\s*=))(?![a-z])",
    re.IGNORECASE,
)
_OF_CELL = re.compile(
    r"(cell|box|celldm|\babc)(?![a-z])\D{0,20}\d|\blattice(?!\s*=)\D{0,20}\d|\ba\s*=\s*\d|\bpbc\W+T", re.IGNORECASE
)
_OF_UNITS = re.compile(
    r"\bbohrs?\b|\batomic.units?\b|\b(in|units?)\W+(a\.u|nm|nanomet\w+|pm)\b|\bunits?\W+au\b|^\W*a\.u\b", re.IGNORECASE
)


def apply_remarks(source: Source, row: int, comment: str, atoms: Atoms, *, is_only_frame: bool) -> None:
    """Give the atoms the charge, the spin and the unit that the comment in the file's `row`, from 0, states.

    The atoms have their cell already, if the file gives one in a form that is read.
    """
    text = re.sub(r"\bProperties\s*=\s*\S+|\w+\{\w*\}", "", comment, flags=re.IGNORECASE)  # columns, and i-PI's units
    unread = _apply_keys(source, row, text, atoms)
    _apply_pair(source, row, text, atoms, is_only_frame=is_only_frame)
    has_pair = "charge_and_multiplicity" in atoms.info
    stated = atoms.info.keys() & set(STATED_KEYS)
    of_charge = _OF_CHARGE.search(unread)
    if of_charge and not (has_pair or stated & set(CHARGE_KEYS)):
        source.warn(row, f"no charge is read from {of_charge[0]!r}. Write it like charge=-1, or give system.charge")
    of_spin = _OF_SPIN.search(unread)
    if of_spin and not (has_pair or stated - set(CHARGE_KEYS)):
        remedy = "Write it like multiplicity=3, or give system.unpaired_electrons"
        source.warn(row, f"no spin is read from {of_spin[0]!r}. {remedy}")
    if not re.search(r"\b(positions|x_centroid|cell)\{\w*\}", comment, re.IGNORECASE):  # i-PI's units are applied
        _apply_unit(source, row, text, atoms)
    if not atoms.cell.any() and (_OF_CELL.search(text) or _has_bare_cell(text)):
        remedy = 'For a periodic system give system.cell, or write Lattice="..." with three vectors'
        source.warn(row, f"the comment may give a cell, which is left out. {remedy}")


def _apply_keys(source: Source, row: int, text: str, atoms: Atoms) -> str:
    """Apply statements such as `charge=-1` and `multiplicity 3`, and return the text without them."""
    for word, key in _KEYS.items():
        assigned = re.search(rf"""(?<![\w-]){word}\s*[=:]\s*["']?([^\s"';,]*(?:,\d+)?)""", text, re.IGNORECASE)
        spaced = re.search(rf"(?<![\w-]){word}\s+([+-]?\d{{1,2}}|\d[+-])(?=[,;.)]?(\s|$))", text, re.IGNORECASE)
        # In a sentence "spin 1" is mostly the quantum number S, which the key spin is not.
        match = assigned or (None if word == "spin" else spaced)
        if not match:
            continue
        text = text.replace(match[0], " ", 1)
        value = read_number(re.sub(r"^(\d+)([+-])$", r"\2\1", match[1].rstrip(")")))
        if value is None:
            source.warn(row, f"{word} is {match[1]!r}, which is no number, and is left out")
            continue
        if not assigned:
            source.warn(row, f"{match[0]!r} is read as {key}={value:g}")
        if atoms.info.setdefault(key, value) != value:
            source.warn(row, f"{word} contradicts {key}={atoms.info[key]:g}, and is left out")
    return text


def _apply_pair(source: Source, row: int, text: str, atoms: Atoms, *, is_only_frame: bool) -> None:
    """Take two small numbers at the start or the end of a comment for a charge and a multiplicity.

    Beside words they may as well count something, as in "step 1 2", unless the charge has a sign or is a leading 0.
    """
    alone = re.fullmatch(rf"\s*{_PAIR}\s*", text)
    leading = re.match(rf"\s*{_PAIR}[,;]?\s+[^\d\s.+-]", text)
    trailing = re.search(rf"[^\d\s.=]\s+{_PAIR}\s*$", text)
    match = alone or leading or trailing
    if not match:
        return
    pair = (int(match[1]), int(match[2]))
    is_plain = alone or match[1][0] in "+-" or (leading and pair[0] == 0)
    if is_plain and is_only_frame and not atoms.info.keys() & set(STATED_KEYS):
        atoms.info["charge_and_multiplicity"] = pair
    elif pair != (0, 1):
        remedy = f"If they are, write charge={pair[0]} multiplicity={pair[1]}"
        source.warn(row, f"{match[1]} and {match[2]} are not read as a charge and a multiplicity. {remedy}")


def _apply_unit(source: Source, row: int, text: str, atoms: Atoms) -> None:
    """Apply a key such as `units=bohr`. A unit elsewhere in the comment may be that of another quantity."""
    key = re.search(rf"""(?<![\w-])(?:length_)?units?\s*[=:]\s*["']?({"|".join(_LENGTHS)})\b""", text, re.IGNORECASE)
    mention = _OF_UNITS.search(text)
    if key:
        scale = _LENGTHS[key[1].lower()]
        atoms.positions *= scale
        atoms.cell = atoms.cell.array * scale
        source.warn(row, f"the coordinates, and any cell, are read in {key[1]}")
    elif mention:
        source.warn(row, f"{mention[0]!r} is not applied to the coordinates. If they are in bohr, write units=bohr")


def _has_bare_cell(text: str) -> bool:
    """Tell whether the comment has 3, 6 or 9 numbers in a row, outside any key's value, that start with a length."""
    words = re.split(r"[\s,]+", re.sub(r"""=\s*("[^"]*"|'[^']*'|\[[^=]*\])""", "", text))
    run: list[float] = []
    for number in (*map(read_number, words), None):
        if number is not None:
            run.append(number)
        elif len(run) in (3, 6, 9) and run[0] > 1:
            return True
        else:
            run = []
    return False
