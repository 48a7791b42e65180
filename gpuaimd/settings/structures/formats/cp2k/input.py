"""The structure in an input or a restart file of CP2K."""

import logging
import re
from itertools import product
from math import degrees, prod

import numpy as np
from ase import Atoms, units
from ase.data import atomic_numbers
from ase.geometry import cellpar_to_cell

from gpuaimd.arrays import Floats, Integers
from gpuaimd.errors import InputError
from gpuaimd.settings.structures.formats.atom_types import AtomType
from gpuaimd.settings.structures.formats.cp2k.syntax import (
    Section,
    quantities,
    read_named_file,
    read_sections,
    unit_factor,
    value_of,
)
from gpuaimd.settings.structures.formats.labels import spelled_elements
from gpuaimd.settings.structures.formats.lines import Line, filled_lines, is_whole
from gpuaimd.settings.structures.formats.source import Source
from gpuaimd.settings.structures.size import check_atom_count
from gpuaimd.settings.structures.structure import hold_axes

log = logging.getLogger(__name__)

_LENGTHS = {"angstrom": 1.0, "bohr": units.Bohr, "nm": units.nm, "pm": 0.01, "m": units.m}
_ANGLES = {"deg": 1.0, "rad": degrees(1)}
_MASSES = {"amu": 1.0, "m_e": units._me / units._amu, "kg": units.kg}
_VELOCITY = units.Bohr / units.AUT
_AXES = ("X", "Y", "Z", "XY", "XZ", "YZ", "XYZ", "NONE")


def looks_like_cp2k_input(text: str) -> bool:
    """Tell whether a text has a section that only CP2K's inputs and restart files have."""
    pattern = r"^[ \t]*&(GLOBAL|FORCE_EVAL|SUBSYS|MOTION)\s"
    return re.search(pattern, text[:20_000], re.MULTILINE | re.IGNORECASE) is not None


def read_cp2k_input(source: Source) -> Atoms:
    """Read the atoms of a CP2K input, with their cell, masses, velocities, fixed axes, moments, charge and spin."""
    if source.elements is not None:
        raise InputError(f"{source.path} has no numbered types for system.elements to name. Give ELEMENT in &KIND.")
    top = read_sections(source.path, source.text)
    force_eval = _force_eval(top)
    subsys = force_eval.section("SUBSYS")
    dft = force_eval.section("DFT")
    cell = _cell(subsys.section("CELL"))
    lines, positions = _coordinates(subsys, cell)
    repeats = _repeats(subsys, len(lines))
    shifts = np.array(list(product(*map(range, repeats[::-1]))))[:, ::-1] @ cell  # the first axis runs fastest
    lines *= len(shifts)
    labels = [line.words[0] for line in lines]
    line_by_label = dict(zip(labels, lines, strict=True))
    kinds = {label: _kind(subsys, line, dft) for label, line in line_by_label.items()}
    symbols, masses, moments = zip(*(kinds[label] for label in labels), strict=True)
    atoms = Atoms(symbols, (shifts[:, None] + positions).reshape(-1, 3), masses=masses)
    atoms.cell = np.array(repeats)[:, None] * cell
    atoms.pbc = _periodic_axes(subsys.section("CELL"), dft.section("POISSON"))
    if any(moments):
        atoms.set_initial_magnetic_moments(moments)
    if subsys.section("VELOCITY").lines:
        atoms.set_velocities(_velocities(subsys.section("VELOCITY"), len(atoms)))
    hold_axes(atoms, ~_held_axes(top.section("MOTION").section("CONSTRAINT"), lines))
    _set_charge_and_spin(atoms, dft)
    _warn_of_the_rest(top, force_eval)
    return atoms


def _force_eval(top: Section) -> Section:
    """Return the section that holds &SUBSYS. People also keep &SUBSYS in a file of its own."""
    holders = [section for section in (top, *top.sections("FORCE_EVAL")) if section.sections("SUBSYS")]
    if not holders:
        raise InputError(f"{top.heading.path} has no section &SUBSYS. Check that it is a whole CP2K input.")
    if len(holders) > 1:
        log.warning("%s has %d sections &SUBSYS. The first one is used.", top.heading.path, len(holders))
    return holders[0]


def _cell(section: Section) -> Floats:
    """Return the vectors as rows, in angstrom. Zero if the file has no cell."""
    named_file = section.keyword("CELL_FILE_NAME")
    lengths = section.keyword("ABC")
    angles = section.keyword("ALPHA_BETA_GAMMA", "ANGLES")
    vectors = [line for line in map(section.keyword, "ABC") if line]
    if len(vectors) == 3 and not lengths:
        return np.array([quantities(line, 3, _LENGTHS) for line in vectors])
    if named_file:
        named_file.fail("a cell in another file is not on offer", "Give ABC, or A, B and C, in its place.")
    if not section.lines:
        return np.zeros((3, 3))
    if vectors or not lengths:
        section.heading.fail("the cell needs either ABC, or all of A, B and C")
    edges = quantities(lengths, 3, _LENGTHS)
    alpha, beta, gamma = quantities(angles, 3, _ANGLES) if angles else [90.0] * 3
    bc, ac, ab = np.cos(np.radians([alpha, beta, gamma]))
    if min(edges) <= 0 or np.linalg.eigvalsh([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]])[0] < 1e-9:
        lengths.fail("no cell has these lengths and angles")
    return cellpar_to_cell([*edges, alpha, beta, gamma])


def _axes(section: Section, keyword: str, default: str) -> list[bool]:
    line = section.keyword(keyword)
    word = section.word(keyword, default)
    if line and word not in _AXES:
        line.fail(f"{word[:40]!r} names no axes", f"Give one of {', '.join(_AXES)}.")
    return [axis in word for axis in "XYZ"]


def _periodic_axes(cell: Section, poisson: Section) -> list[bool]:
    """Return the periodic axes. Those of &POISSON come first, since they are the ones that the electrons feel."""
    of_cell = _axes(cell, "PERIODIC", "XYZ" if cell.lines else "NONE")
    if not poisson.keyword("PERIODIC"):
        return of_cell
    of_poisson = _axes(poisson, "PERIODIC", "XYZ")
    if of_poisson != of_cell:
        log.warning("%s: &CELL and &POISSON differ in PERIODIC. That of &POISSON is used.", cell.heading.path)
    return of_poisson


def _coordinates(subsys: Section, cell: Floats) -> tuple[list[Line], Floats]:
    """Return each atom's line, and the positions in angstrom."""
    coord = subsys.section("COORD")
    lines = [line for line in coord.lines if line.words[0].upper() not in ("UNIT", "SCALED")]
    unit = coord.keyword("UNIT")
    if not lines:
        lines = _coordinate_file(subsys.section("TOPOLOGY"))
        axes = np.eye(3)
    elif coord.flag("SCALED"):
        if not cell.any():
            coord.heading.fail("scaled coordinates need a cell", "Add &CELL.")
        axes = cell
    else:
        axes = np.eye(3) * (unit_factor(unit, value_of(unit), _LENGTHS) if unit else 1.0)
    return lines, np.array([line.reals(line.words[1:4], 3, arithmetic=True) for line in lines]) @ axes


def _coordinate_file(topology: Section) -> list[Line]:
    """Return the atoms' lines in the last frame of the XYZ file that &TOPOLOGY names."""
    name = topology.keyword("COORD_FILE_NAME")
    if name is None:
        topology.heading.fail("there are no atoms", "Give &COORD, or COORD_FILE_NAME in &TOPOLOGY.")
    path = name.path.parent / value_of(name)
    kind = topology.word("COORD_FILE_FORMAT") or topology.word("COORDINATE") or path.suffix[1:].upper()
    if kind != "XYZ":
        name.fail("of coordinate files, only XYZ is followed", "Give that file itself as system.structure.")
    rows = read_named_file(name, path).rstrip().split("\n")
    frames = []
    start = 0
    while start < len(rows):
        count = rows[start].strip()
        if not is_whole(count) or not 0 < int(count) <= len(rows) - start - 2:
            Line(path, start + 1, count).fail("this is not the number of the atoms that follow")
        frames.append((start + 2, start + 2 + int(count)))
        start = frames[-1][1]
    Source(path, "", None).warn_of_frames(len(frames))
    first, end = frames[-1]
    lines = filled_lines(path, "\n".join(rows[first:end]), "#!", first + 1)
    if len(lines) < end - first:
        Line(path, first - 1, "").fail("fewer atoms follow than this announces")
    return lines


def _repeats(subsys: Section, count: int) -> list[int]:
    """Return how often MULTIPLE_UNIT_CELL repeats the `count` atoms along each axis."""

    def factors(line: Line | None) -> list[int]:
        return [line.whole(word) for word in line.words[1:]] if line else [1, 1, 1]

    in_cell = subsys.section("CELL").keyword("MULTIPLE_UNIT_CELL")
    in_topology = subsys.section("TOPOLOGY").keyword("MULTIPLE_UNIT_CELL")
    of_cell = factors(in_cell)
    of_atoms = factors(in_topology)
    place = in_cell or in_topology or subsys.heading
    if of_cell != of_atoms:
        place.fail("MULTIPLE_UNIT_CELL differs between &CELL and &TOPOLOGY", "Give the same in both.")
    if len(of_cell) != 3 or min(of_cell) < 1:
        place.fail("MULTIPLE_UNIT_CELL needs three positive numbers")
    check_atom_count(prod(of_cell) * count, str(place.path))
    return of_cell


def _kind(subsys: Section, atom: Line, dft: Section) -> tuple[str, float, float]:
    """Return an atom's element, its mass in daltons, and its moment in Bohr magnetons."""
    label = atom.words[0]
    sections = {value_of(section.heading).upper(): section for section in subsys.sections("KIND")}
    own = sections.get(label.upper(), Section(atom, "KIND"))
    stated = own.keyword("ELEMENT")
    if stated and not atomic_numbers.get(value_of(stated).capitalize()):
        stated.fail(f"{value_of(stated)[:40]!r} is no element")
    mass_line = own.keyword("MASS")
    mass = quantities(mass_line, 1, _MASSES)[0] if mass_line else None
    if mass_line and mass is not None and mass <= 0:
        mass_line.fail("the mass is not positive")
    element = AtomType(label, mass, own.word("ELEMENT").capitalize()).identified()
    if dft.lines and not stated and label.capitalize() in spelled_elements(label):
        element = label.capitalize()  # CP2K's electrons see this element, in any letter case
    if element is None:
        atom.fail(f"the label {label[:40]!r} does not tell the element", f"Give ELEMENT in &KIND {label[:40]}.")
    kind = AtomType(label, mass, element)
    kind.warn_of_odd_mass(atom.path)
    section = next((sections[name] for name in (label.upper(), element.upper(), "DEFAULT") if name in sections), own)
    if section.flag("GHOST") or section.flag("FLOATING_BASIS_CENTER"):
        section.heading.fail("ghost atoms are not on offer", "Remove the atoms of this kind.")
    if section.sections("BS"):
        log.warning("%s: the occupations in &BS of %s are dropped.", atom.path, label)
    moment = section.keyword("MAGNETIZATION")
    return element, kind.final_mass(), quantities(moment, 1, {})[0] if moment else 0.0


def _velocities(section: Section, count: int) -> Floats:
    lines = [line for line in section.lines if line.words[0].upper() != "PINT_UNIT"]
    if len(lines) != count:
        section.heading.fail(f"there are {len(lines)} velocities for {count} atoms")
    return _VELOCITY * np.array([line.reals(line.words, 3, arithmetic=True) for line in lines])


def _held_axes(constraint: Section, atoms: list[Line]) -> Integers:
    """Return a mask [atom, axis] that is true where &FIXED_ATOMS holds the atom."""
    held = np.zeros((len(atoms), 3), bool)
    path = constraint.heading.path
    for section in constraint.sections("FIXED_ATOMS"):
        if section.sections("RESTRAINT"):
            log.warning("%s: the restraint in line %d is dropped. Its atoms are free.", path, section.heading.number)
            continue
        axes = _axes(section, "COMPONENTS_TO_FIX", "XYZ")
        for line in section.lines:
            if line.words[0].upper() != "COMPONENTS_TO_FIX":
                held[_selected(line, atoms)] |= axes
    others = {child.name for child in constraint.children} - {"FIXED_ATOMS", "CONSTRAINT_INFO", "LAGRANGE_MULTIPLIERS"}
    for name in sorted(others):
        log.warning("%s: the constraint &%s is dropped. Give [[constraint]] sections instead.", path, name)
    return held


def _selected(line: Line, atoms: list[Line]) -> list[int]:
    """Return the indices of the atoms that a line of &FIXED_ATOMS names."""
    keyword, *words = line.text.upper().split()
    indices: list[int] = []
    if keyword == "LIST":
        for word in re.sub(r" ?\.\. ?", "..", " ".join(words)).replace(",", " ").split():
            ends = [line.whole(end) for end in word.split("..", 1)]
            if not 1 <= ends[0] <= ends[-1] <= len(atoms):
                line.fail(f"{word} is not among the atoms 1..{len(atoms)}")
            indices += range(ends[0] - 1, ends[-1])
    elif keyword in ("MOLNAME", "SEGNAME"):
        for word in words:
            members = [index for index, atom in enumerate(atoms) if atom.text.upper().split()[4:5] == [word]]
            if not members:
                line.fail(f"no line of &COORD names the molecule {word[:40]}", "Give the atoms' numbers with LIST.")
            indices += members
    elif words not in (["NONE"], ["F"], ["FALSE"], [".FALSE."]):
        line.fail(f"{keyword[:40]} is not on offer in &FIXED_ATOMS", "Give the atoms' numbers with LIST.")
    return indices


def _set_charge_and_spin(atoms: Atoms, dft: Section) -> None:
    charge = dft.keyword("CHARGE")
    if charge:
        atoms.info["charge"] = charge.whole(value_of(charge))
    line = dft.keyword("MULTIPLICITY", "MULTIP")
    multiplicity = line.whole(value_of(line)) if line else 0  # zero leaves the choice to the program
    if line and multiplicity < 0:
        line.fail("the multiplicity is negative")
    if multiplicity:
        atoms.info["unpaired_electrons"] = multiplicity - 1


def _warn_of_the_rest(top: Section, force_eval: Section) -> None:
    path = top.heading.path
    if top.section("EXT_RESTART").lines:
        log.warning("%s: &EXT_RESTART is not followed. To go on from it, give the restart file itself.", path)
    if force_eval.sections("QMMM"):
        log.warning("%s: &QMMM is dropped. All atoms get electrons, and CHARGE is taken as that of them all.", path)
    if force_eval.section("SUBSYS").section("CELL").word("SYMMETRY", "NONE") not in ("NONE", "TRICLINIC"):
        log.warning("%s: the cell is taken as it is written. SYMMETRY is not imposed on it.", path)
    log.warning(
        "%s gives the structure only. Its other settings, such as cutoffs, k-points, functional, basis sets and "
        "pseudopotentials, are not read.",
        path,
    )
