"""Protein Data Bank (PDB) files. ASE reads each atom's record; elements, charges and models are settled here."""

import logging
import re
from dataclasses import replace

import numpy as np
from ase import Atoms

from gpuaimd.errors import InputError
from gpuaimd.settings.numbers import numbers_among, read_number
from gpuaimd.settings.structures.formats.labels import is_element
from gpuaimd.settings.structures.formats.residues import Site, named_atoms
from gpuaimd.settings.structures.formats.source import Source

log = logging.getLogger(__name__)

# The format's fixed columns, counted from 0.
_NAME = slice(12, 16)
_LOCATION = 16  # the letter of an alternate location
_RESIDUE_ID = slice(21, 27)  # the chain, the residue's number and its insertion code
_OCCUPANCY = slice(54, 60)
_CHARGE = slice(78, 80)
_SPACE_GROUP = slice(55, 66)
_CELL_COLUMNS = ((6, 15), (15, 24), (24, 33), (33, 40), (40, 47), (47, 54))
_OTHER_RECORDS = ("CRYST1", "REMARK", "TITLE", "HEADER", "COMPND", "SIGATM")
_STRAY_RECORD = re.compile(r"(\d\.\d{3}[ -]+){2}\d+\.\d{3}\s")  # coordinates or a cell's lengths


def looks_like_pdb(text: str) -> bool:
    """Tell whether the text has an atom's record, with coordinates in the format's columns."""
    return bool(re.search(r"^(ATOM  |HETATM).{24}([ \d-]{4}\.\d{3}){3}", text, re.MULTILINE))


def read_pdb(source: Source) -> Atoms:
    """Return the last model, with its cell and formal charges, and with one of each residue's alternate locations."""
    from ase.io.proteindatabank import read_atom_line

    lines = [line.ljust(80) for line in source.text.split("\n")]
    rows = _one_location(source, lines, _last_model(source, lines))
    sites = []
    positions = []
    occupancies = []
    for row in rows:
        line = lines[row]
        try:  # large files have letters in the residue's number, which ASE takes for a fault
            element, name, location, residue, position, occupancy, *_ = read_atom_line(f"{line[:22]}   1{line[26:]}")
        except ValueError:
            source.fail(row, "columns 31 to 54 hold no three coordinates", "Keep the format's fixed columns.")
        if not line.isascii():
            source.fail(row, "the record has characters beyond ASCII", "Remove them, since they shift its columns.")
        if line[53] == " " and line[52] == " " and not line[54:].strip():
            source.fail(row, "the record is cut short", "Give all three coordinates in full.")
        stated = element.capitalize() if is_element(element.capitalize()) else None
        if element.isalpha() and not stated and element not in ("X", "M", "EP", "LP"):
            source.fail(row, f"{element!r} in columns 77 and 78 is no element", "Give a chemical symbol there.")
        sites.append(Site(row + 1, name, residue, line[_RESIDUE_ID], stated))
        positions.append(position)
        occupancies.append(1.0 if occupancy is None or location != " " else occupancy)
    atoms = Atoms(positions=positions, charges=[_formal_charge(lines[row]) for row in rows])
    atoms.new_array("occupancy", np.array(occupancies))
    cells = [row for row in range(rows[-1]) if lines[row].startswith("CRYST1")]
    cells = cells or [row for row, line in enumerate(lines) if line.startswith("CRYST1")]
    if cells:
        _set_cell(source, cells[-1], lines[cells[-1]], atoms)
    return named_atoms(source, _with_aligned_symbols(sites, lines), atoms)


def _last_model(source: Source, lines: list[str]) -> list[int]:
    """Return the rows of the atoms of the last whole model."""
    models: list[list[int]] = [[]]
    for row, line in enumerate(lines):
        if line.startswith(("ATOM", "HETATM")):
            models[-1].append(row)
        elif line.startswith(("END", "MODEL")) and models[-1]:
            models.append([])
        elif not line.startswith(_OTHER_RECORDS) and _STRAY_RECORD.search(line):
            source.fail(row, "no record's name stands in capitals from column 1", "Keep the format's fixed columns.")
    if not models[-1]:
        models.pop()
    elif len(models) > 1 and len(models[-1]) < len(models[-2]):
        source.warn(models.pop()[0], "this model is cut short, and is left out")
    if not models:
        raise InputError(f"{source.path} has no ATOM or HETATM record. Check that it is a PDB file.")
    source.warn_of_frames(len(models))
    return models[-1]


def _one_location(source: Source, lines: list[str], rows: list[int]) -> list[int]:
    """Return the rows without all but the most occupied of each residue's alternate locations."""
    shares: dict[str, dict[str, float]] = {}
    for row in rows:
        line = lines[row]
        if line[_LOCATION] != " ":
            of_residue = shares.setdefault(line[_RESIDUE_ID], {})
            of_residue.setdefault(line[_LOCATION], read_number(line[_OCCUPANCY].strip()) or 0.0)
    chosen = {residue: max(own, key=own.__getitem__) for residue, own in shares.items()}
    kept = [row for row in rows if lines[row][_LOCATION] in (" ", chosen.get(lines[row][_RESIDUE_ID]))]
    if chosen:
        log.warning(
            "%s has alternate locations. Each residue's most occupied one is used, and %d atom(s) are left out.",
            source.path,
            len(rows) - len(kept),
        )
    return kept


def _formal_charge(line: str) -> int:
    match = re.fullmatch(r"(\d?)([+-])(\d?)", line[_CHARGE].strip())
    return int(match[2] + (match[1] or match[3] or "1")) if match else 0


def _with_aligned_symbols(sites: list[Site], lines: list[str]) -> list[Site]:
    """Return the sites with the two-letter symbols that the alignment of their names states.

    The format starts a two-letter symbol in column 13 and a one-letter symbol in column 14.
    Many writers align every name alike, so column 13 counts only if the names C, N, O and H keep out of it.
    """
    names = [lines[site.line - 1][_NAME] for site in sites]
    if not any(re.match(r" [CNOH]", name) for name in names) or any(re.match(r"[CNOH]\d? ", name) for name in names):
        return sites
    aligned = []
    for site, name in zip(sites, names, strict=True):
        symbol = name[:2].capitalize()
        is_symbol = re.fullmatch(r"[A-GI-Z][A-Z][\d ] ", name) and is_element(symbol)
        aligned.append(replace(site, stated=symbol) if is_symbol and not site.stated else site)
    return aligned


def _set_cell(source: Source, row: int, line: str, atoms: Atoms) -> None:
    words = [line[start:end].strip() for start, end in _CELL_COLUMNS]
    numbers = numbers_among(words)
    if len(numbers) < 6:
        source.fail(row, "CRYST1 needs three lengths and three angles", "Keep the format's fixed columns.")
    if numbers[:3] in ([1, 1, 1], [0, 0, 0]):  # the format's ways to say "no cell"
        return
    atoms.cell = source.cell(row, numbers)
    atoms.pbc = True
    group = line[_SPACE_GROUP].strip()
    if group.replace(" ", "") not in ("", "P1"):
        source.warn(row, f"the space group {group} is not applied, so the cell has only the atoms that are listed")
