"""The structure in an input of pw.x, Quantum ESPRESSO's plane-wave program."""

import logging
import re

import numpy as np
from ase import Atoms, units
from ase.data import atomic_numbers

from gpuaimd.arrays import Floats, Integers
from gpuaimd.errors import InputError
from gpuaimd.settings.structures.electrons import FREE_MOMENT
from gpuaimd.settings.structures.formats.atom_types import AtomType, name_types
from gpuaimd.settings.structures.formats.espresso.bravais import SpaceGroup, bravais_cell
from gpuaimd.settings.structures.formats.espresso.namelists import Card, Namelist, read_namelists_and_cards
from gpuaimd.settings.structures.formats.labels import leading_letters, spelled_elements
from gpuaimd.settings.structures.formats.lines import Line
from gpuaimd.settings.structures.formats.source import Source
from gpuaimd.settings.structures.size import check_atom_count
from gpuaimd.settings.structures.structure import hold_axes

log = logging.getLogger(__name__)

_RYDBERG_VELOCITY = units.Bohr / (2 * units.AUT)  # Rydberg's unit of time is twice Hartree's
_PERIODIC_AXES = {
    **dict.fromkeys(("none", "esm"), (True, True, True)),
    **dict.fromkeys(("makov-payne", "m-p", "mp", "martyna-tuckerman", "m-t", "mt"), (False, False, False)),
    "2d": (True, True, False),
}
_DROPPED_CARDS = {
    "CONSTRAINTS": "Give [[constraint]] sections instead.",
    "OCCUPATIONS": "Give system.occupations instead.",
    "ATOMIC_FORCES": "No external force acts.",
}
_CLOSED_SHELLS = (0, 2, 10, 18, 30, 36, 48, 54, 68, 80, 86)  # electrons that a usual pseudopotential leaves out


def looks_like_espresso_input(text: str) -> bool:
    """Tell whether a text has the namelist &SYSTEM of pw.x."""
    head = text[:20_000]
    has_system = re.search(r"^[ \t]*&system\b", head, re.MULTILINE | re.IGNORECASE)
    return bool(has_system and re.search(r"\b(nat|ntyp|ibrav)\s*=", head, re.IGNORECASE))


def read_espresso_input(source: Source) -> Atoms:
    """Return the atoms of a pw.x input, with their cell, masses, velocities, fixed axes, moments and total charge."""
    return _Reader(source).read()


class _Reader:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._path = source.path
        self._namelists, self._cards = read_namelists_and_cards(source.path, source.text)
        self._system = self._namelists.get("system", Namelist())
        for key in ("nat", "ntyp", "space_group" if self._system.whole("space_group") else "ibrav"):
            if key not in self._system:
                raise InputError(f"{self._path} has no {key} in &SYSTEM. Check that it is a whole pw.x input.")
        self._group = SpaceGroup(self._system) if self._system.whole("space_group") else None

    def read(self) -> Atoms:
        species = self._card("ATOMIC_SPECIES", "ntyp").lines
        types = dict(enumerate(map(_atom_type, species), 1))
        numbers = {kind.label.lower(): number for number, kind in types.items()}
        if len(numbers) < len(types):
            species[0].fail("two species have the same label")
        card = self._card("ATOMIC_POSITIONS", "nat")
        check_atom_count(len(card.lines), str(self._path))
        for line in card.lines:
            if line.words[0].lower() not in numbers:
                line.fail(f"the label {line.words[0][:40]!r} is not in ATOMIC_SPECIES", "Add it, or mend it.")
        cell, alat = self._cell()
        positions, sites = self._positions(card, cell, alat)
        kinds = [numbers[card.lines[site].words[0].lower()] for site in sites]
        types = name_types(self._source, {number: types[number] for number in set(kinds)})
        atoms = Atoms([types[number].element for number in kinds], positions, cell=cell, pbc=self._periodic_axes())
        atoms.set_masses([types[number].final_mass() for number in kinds])
        if "ATOMIC_VELOCITIES" in self._cards:
            atoms.set_velocities(self._velocities(card))
        hold_axes(atoms, np.array([_free_axes(line) for line in card.lines])[sites])
        self._set_spin(atoms, kinds)
        if "tot_charge" in self._system:
            atoms.info["charge"] = self._system.real("tot_charge")
        self._warn_of_the_rest()
        return atoms

    def _card(self, name: str, count_key: str | None) -> Card:
        """Return a card with as many lines as a key of &SYSTEM says, or with three."""
        if name not in self._cards:
            raise InputError(f"{self._path} has no card {name}. Check that it is whole, and that namelists end in /.")
        card = self._cards[name]
        count = self._system.whole(count_key) if count_key else 3
        is_data = [len(line.words) >= 3 and bool(re.search(r"\s[-+(.]*\d", line.text)) for line in card.lines]
        if not 0 < count <= len(card.lines) or any(is_data[count:]):
            wanted = f"{count_key} is {count}" if count_key else "a cell has three"
            card.heading.fail(f"{name} has {is_data.count(True)} lines of data, but {wanted}")
        return Card(card.heading, card.option, card.lines[:count])

    def _celldm(self, ibrav: int) -> dict[int, float]:
        """Return the lattice parameters as celldm has them, but with alat in angstrom. Empty if none is given."""
        system = self._system
        celldm = system.array("celldm")
        a = system.real("a")
        if a and celldm.get(1):
            system.line("a").fail("both A and celldm(1) are given", "Give one of them.")
        if not a:
            return celldm | {1: celldm[1] * units.Bohr} if celldm.get(1) else {}
        cosines = ("cosbc", "cosac", "cosab") if ibrav == 14 else ("cosab", "cosac")
        return {1: a, 2: system.real("b") / a, 3: system.real("c") / a} | dict(enumerate(map(system.real, cosines), 4))

    def _cell(self) -> tuple[Floats, float]:
        """Return the vectors as rows, and alat, in angstrom."""
        ibrav = self._group.ibrav if self._group else self._system.whole("ibrav")
        line = self._system.line("space_group" if self._group else "ibrav")
        celldm = self._celldm(ibrav)
        alat = celldm.get(1, 0.0)
        if alat < 0 or (ibrav and not alat):
            line.fail("the lattice has no positive size", "Give celldm(1) in bohr, or A in angstrom.")
        if ibrav and "CELL_PARAMETERS" in self._cards:
            line.fail(f"both ibrav = {ibrav} and CELL_PARAMETERS give the cell", "Set ibrav = 0, or remove the card.")
        if ibrav:
            return alat * bravais_cell(line, ibrav, celldm), alat
        card = self._card("CELL_PARAMETERS", None)
        vectors = np.array([row.reals(_fields(row), 3) for row in card.lines])
        printed = re.fullmatch(r"alat\s*=\s*(\S+)", card.option)  # as pw.x prints a relaxed cell
        if printed:
            stated = card.heading.real(printed[1]) * units.Bohr
            if alat and abs(stated / alat - 1) > 1e-5:
                card.heading.fail("this alat is not that of &SYSTEM", "Give one value.")
            alat = stated
        scales = {"bohr": units.Bohr, "angstrom": 1.0, "alat": alat}
        scales |= dict.fromkeys(("", "cubic", "hexagonal"), alat or units.Bohr)  # the last two are old hints
        scale = alat if printed else scales.get(card.option)
        if not scale:
            card.heading.fail("the cell has no known unit", "Give bohr, angstrom, or alat with celldm(1) or A.")
        return scale * vectors, alat or float(np.linalg.norm(scale * vectors[0]))

    def _positions(self, card: Card, cell: Floats, alat: float) -> tuple[Floats, Integers]:
        """Return the positions in angstrom, and the line of the card that each atom comes from."""
        scales = {"": alat, "alat": alat, "bohr": units.Bohr, "angstrom": 1.0}
        if card.option not in (*scales, "crystal", "crystal_sg"):
            card.heading.fail("the positions have no known unit", "Give alat, bohr, angstrom, crystal or crystal_sg.")
        if (card.option == "crystal_sg") != (self._group is not None):
            card.heading.fail("crystal_sg and space_group go together", "Give both, or neither.")
        for line in card.lines:
            if re.match(r"\S+\s+\d+[a-zA-Z](\s|$)", line.text):
                line.fail("Wyckoff letters are not on offer", "Give the site's three coordinates.")
        values = np.array([line.reals(_fields(line)[1:4], 3, arithmetic=True) for line in card.lines])
        sites = np.arange(len(values))
        if self._group:
            values, sites = self._group.expanded(values)
        return values * scales[card.option] if card.option in scales else values @ cell, sites

    def _periodic_axes(self) -> tuple[bool, ...]:
        treatment = self._system.word("assume_isolated", "none")
        if treatment not in _PERIODIC_AXES:
            self._system.line("assume_isolated").fail(
                f"assume_isolated = {treatment[:40]!r} is not known", f"Give one of {', '.join(_PERIODIC_AXES)}."
            )
        boundary = self._system.word("esm_bc", "pbc") if treatment == "esm" else "pbc"
        if boundary not in ("pbc", "bc1"):
            log.warning("%s: the electrodes of esm_bc are dropped. The slab has vacuum on both sides.", self._path)
        return _PERIODIC_AXES[treatment if boundary == "pbc" else "2d"]

    def _velocities(self, positions: Card) -> Floats:
        card = self._card("ATOMIC_VELOCITIES", "nat")
        if self._group or card.option not in ("", "a.u", "a.u."):
            card.heading.fail("velocities need the unit a.u., and a list of all atoms in place of a space group")
        for line, atom in zip(card.lines, positions.lines, strict=True):
            if line.words[0].lower() != atom.words[0].lower():
                line.fail(f"this label is not that of the atom in line {atom.number}", "Keep the atoms' order.")
        velocities = np.array([line.reals(_fields(line)[1:], 3) for line in card.lines])
        if "cp" in self._namelists.get("control", Namelist()).word("calculation"):
            log.warning("%s is an input of cp.x, whose velocities have another unit. They are dropped.", self._path)
            return np.zeros_like(velocities)
        return velocities * _RYDBERG_VELOCITY

    def _set_spin(self, atoms: Atoms, kinds: list[int]) -> None:
        system = self._system
        start = system.array("starting_magnetization")
        moments = np.array([start.get(number, 0.0) for number in kinds])
        has_total = "tot_magnetization" in system and system.real("tot_magnetization") not in (-1, -10000)  # unset
        if system.whole("nspin", 1) == 1 and not system.flag("noncolin"):
            if moments.any() or (has_total and system.real("tot_magnetization")):
                log.warning("%s: the magnetisation is dropped, since the file does not set nspin = 2.", self._path)
            return
        if has_total:
            atoms.info["unpaired_electrons"] = abs(system.real("tot_magnetization"))
        if not moments.any():
            return
        if np.abs(moments).max() <= 1:  # shares of the valence; larger values are moments, from pw.x 7.3
            moments *= [number - max(core for core in _CLOSED_SHELLS if core < number) for number in atoms.numbers]
        if not has_total:  # pw.x lets the total settle, so the sum of the first guesses must not fix it
            atoms.info[FREE_MOMENT] = "has starting_magnetization without tot_magnetization"
        if system.flag("noncolin"):
            polar = np.radians([system.array("angle1").get(number, 0.0) for number in kinds])
            azimuth = np.radians([system.array("angle2").get(number, 0.0) for number in kinds])
            directions = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
            moments = np.transpose(moments * directions)
        atoms.set_initial_magnetic_moments(moments)

    def _warn_of_the_rest(self) -> None:
        for name, remedy in _DROPPED_CARDS.items():
            if name in self._cards:
                log.warning("%s: the card %s is dropped. %s", self._path, name, remedy)
        if any(self._system.array("starting_charge").values()):
            log.warning("%s: starting_charge is dropped. It is only a first guess, and adds no charge.", self._path)
        log.warning(
            "%s gives the structure only. Its other settings, such as cutoffs, k-points, functional and "
            "pseudopotentials, are not read.",
            self._path,
        )


def _fields(line: Line) -> list[str]:
    """Split a line into its values. Fortran lets commas part them, but one before a digit may be a decimal comma."""
    return re.sub(r",(?!\d)", " ", line.text).split()


def _atom_type(line: Line) -> AtomType:
    """Return a species. pw.x takes its element from the pseudopotential, whose name mostly starts with it."""
    words = _fields(line)
    if len(words) < 3:
        line.fail("a species needs a label, a mass and a pseudopotential")
    mass = line.real(words[1])
    kind = AtomType(words[0], mass if mass > 0 else None)  # without a positive mass pw.x takes the natural one
    file_name = words[2].strip("'\"").rpartition("/")[2]
    prefix = leading_letters(file_name).capitalize()
    if prefix in spelled_elements(kind.label):
        return AtomType(kind.label, kind.mass, prefix)
    if atomic_numbers.get(prefix) and kind.identified() not in (None, prefix):
        line.fail(f"the label says {kind.identified()}, but the pseudopotential's name says {prefix}")
    return kind


def _free_axes(line: Line) -> list[bool]:
    flags = _fields(line)[4:] or ["1"] * 3
    if len(flags) != 3 or not set(flags) <= {"0", "1"}:
        line.fail("only three flags of 0 or 1 may follow the coordinates")
    return [flag == "1" for flag in flags]
