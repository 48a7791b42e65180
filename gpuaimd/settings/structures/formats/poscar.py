"""VASP's POSCAR and CONTCAR files. ASE reads the cell and the atoms once the text is tidied."""

import io
import logging
import re
from contextlib import suppress
from itertools import takewhile

import numpy as np
from ase import Atoms, units
from ase.formula import Formula

from gpuaimd.errors import InputError
from gpuaimd.settings.numbers import numbers_among, read_number
from gpuaimd.settings.structures.formats.atom_types import refuse_elements, symbols_of_types
from gpuaimd.settings.structures.formats.labels import is_element, set_elements, symbol_of
from gpuaimd.settings.structures.formats.source import Source

log = logging.getLogger(__name__)


def looks_like_poscar(text: str) -> bool:
    """Tell whether the text starts with a title, a scale, three vectors and the atoms' counts, and is no XDATCAR."""
    lines = text.split("\n", 9)[:9]
    return (
        len(lines) > 7
        and [len(_numbers(line)) for line in lines[1:5]] in ([1, 3, 3, 3], [3, 3, 3, 3])
        and any(_counts(line) for line in lines[5:7])
        and "configuration" not in "".join(lines[6:8])
    )


def read_poscar(source: Source) -> Atoms:
    """Return the cell, the atoms, the flags of selective dynamics, and Cartesian velocities, which are in A/fs."""
    from ase.io.vasp import read_vasp

    lines = [*source.text.rstrip().split("\n"), *[""] * 9]  # so that a short file fails with a line's number
    scale = _numbers(lines[1])
    if len(scale) not in (1, 3) or 0 in scale or (len(scale) == 3 and min(scale) < 0):
        source.fail(1, "the scale should stand here", "Give one number, or three positive ones, below the title.")
    vectors = [_vector(source, lines, row, "a lattice vector") for row in (2, 3, 4)]
    has_names = not _counts(lines[5])  # VASP 5 added the line of elements
    row = 6 if has_names else 5
    counts = _counts(lines[row])
    if not sum(counts):
        source.fail(row, "the number of atoms of each element should stand here", "Give whole numbers.")
    species = _named_species(source, lines[5], len(counts)) if has_names else _unnamed_species(source, lines[0], counts)
    is_selective = lines[row + 1].strip().lower().startswith("s")
    row += 2 if is_selective else 1
    mode = lines[row].strip().lower()[:1]
    if _numbers(lines[row]):
        source.fail(row, "the word Direct or Cartesian should stand here", "Add it.")
    rows = range(row + 1, row + 1 + sum(counts))
    tidied = ["", " ".join(map(repr, scale)), *vectors, "H", str(len(rows))]
    if is_selective:
        tidied.append("Selective")
    tidied.append("Cartesian" if mode in ("c", "k") else "Direct")
    for row in rows:
        position = _vector(source, lines, row, f"atom {row - rows.start + 1} of {len(rows)}")
        tidied.append(f"{position} {_flags(source, row, lines[row])}" if is_selective else position)
    if not is_selective and any(re.search(r"\s[TF]\s+[TF]\s+[TF]\b", lines[row]) for row in rows):
        source.warn(rows.start, "the flags T and F are left out, since the line Selective dynamics is missing")
    atoms = read_vasp(io.StringIO("\n".join([*tidied, ""])))
    set_elements(atoms, np.repeat(species, counts).tolist())
    _set_velocities(source, lines, rows.stop, atoms)
    return atoms


def _words(line: str) -> list[str]:
    return re.split(r"[!#]", line)[0].split()


def _numbers(line: str) -> list[float]:
    """Return the numbers that a line starts with."""
    return numbers_among(takewhile(lambda word: read_number(word) is not None, _words(line)))


def _counts(line: str) -> list[int]:
    numbers = _numbers(line)
    return [int(number) for number in numbers] if all(0 <= n < 1e9 and n == int(n) for n in numbers) else []


def _vector(source: Source, lines: list[str], row: int, what: str) -> str:
    """Return the first three numbers of a line, as text that ASE can read. `what` names them in messages."""
    numbers = _numbers(lines[row])
    if len(numbers) < 3:
        source.fail(row, f"{what} should stand here", "Give three numbers with decimal points, parted by spaces.")
    return " ".join(map(repr, numbers[:3]))


def _flags(source: Source, row: int, line: str) -> str:
    """Return an atom's three flags. Fortran reads each by its first letter, after a full stop if there is one."""
    flags = [word.lstrip(".")[:1].upper() for word in _words(line)[3:6]]
    if len(flags) < 3 or set(flags) - {"T", "F"}:
        source.fail(row, "selective dynamics needs three flags after the position", "Give T or F for each.")
    return " ".join(flags)


def _named_species(source: Source, line: str, count: int) -> list[str]:
    refuse_elements(source)
    labels = _words(line)
    if len(labels) != count:
        source.fail(5, f"{len(labels)} element(s) stand above {count} count(s)", "Give one for each.")
    species = []
    for label in labels:
        symbol = symbol_of(label)
        if symbol is None or re.match(r"H\d?\.\d", label):
            source.fail(5, f"{label!r} is no element", "Give a chemical symbol, or a potential's label such as Fe_pv.")
        species.append(symbol)
    return species


def _unnamed_species(source: Source, title: str, counts: list[int]) -> list[str]:
    """Find the elements of a VASP 4 file: in `system.elements`, in the POTCAR, or in a title that lists them."""
    from ase.io.vasp import get_atomtypes

    if source.elements is None:
        potentials = source.path.with_name("POTCAR")
        listed = get_atomtypes(potentials) if potentials.is_file() else []
        for species, origin in ((listed, potentials), (_in_title(title, counts), "its title")):
            if len(species) == len(counts) and all(map(is_element, species)):
                log.warning("%s has no line of elements. They are %s, by %s.", source.path, ", ".join(species), origin)
                return species
    return symbols_of_types(source, range(1, len(counts) + 1))


def _in_title(title: str, counts: list[int]) -> list[str]:
    """Return the elements of a title that lists symbols, or whose only formula has the counts' proportions."""
    words = re.findall(r"[A-Za-z]\w*", title)
    symbols = [word.partition("_")[0] for word in words]
    if len(symbols) == len(counts) and all(map(is_element, symbols)):
        return symbols
    formulas = []
    for word in words:
        with suppress(ValueError):
            formulas.append(Formula(word, strict=True).count())
    amounts = [(symbol, amount) for formula in formulas for symbol, amount in formula.items()]
    if len(amounts) != len(counts):
        return []
    fits = all(amount * counts[0] == amounts[0][1] * count for (_, amount), count in zip(amounts, counts, strict=True))
    return [symbol for symbol, _ in amounts] if fits else []


def _set_velocities(source: Source, lines: list[str], row: int, atoms: Atoms) -> None:
    """Give the atoms the velocities that follow their positions, which end above `row`."""
    if len(_numbers(lines[row])) >= 3:
        source.fail(row, f"this is an atom beyond the {len(atoms)} that were announced", "Mend the counts.")
    if lines[row].strip().lower().startswith("l"):
        source.warn(row, "the lattice's velocities are left out")
        row += 8
    rest = lines[row + 1 :]
    if not any(len(_numbers(line)) >= 3 for line in rest):
        return
    if len(_numbers(rest[0])) < 3:
        source.warn(row + 1, "no velocities start here, so the rest is left out")
        return
    rows = range(row + 1, row + 1 + len(atoms))
    velocities = np.array([_vector(source, lines, own, "a velocity").split() for own in rows], float)
    mode = lines[row].strip().lower()[:1]
    if mode in ("", "c", "k"):
        atoms.set_momenta(atoms.get_masses()[:, None] * velocities / units.fs, apply_constraint=False)
    elif velocities.any():
        raise InputError(
            f"{source.path}, line {row + 1}: direct velocities are in units of VASP's time step, which the file does "
            "not give. Give Cartesian ones in A/fs, or remove them."
        )
