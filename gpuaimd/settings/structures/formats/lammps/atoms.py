"""From the table of atoms that LAMMPS data files and dumps share to ASE's atoms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from gpuaimd.arrays import Floats
from gpuaimd.settings.structures.formats.lammps.units import UnitStyle
from gpuaimd.settings.structures.formats.lines import Line

# The unwrapped coordinates come first, since they keep molecules whole.
_COORDINATES = (("xu", "yu", "zu"), ("xsu", "ysu", "zsu"), ("x", "y", "z"), ("xs", "ys", "zs"))
IMAGES = ("ix", "iy", "iz")


@dataclass(frozen=True)
class Box:
    """The cell's vectors as rows and its corner, in the file's unit, and whether each axis is periodic."""

    vectors: Floats
    origin: Floats
    periodic: tuple[bool, ...] = (True, True, True)


class AtomTable:
    """One line for each atom, in the order of the ids. Columns have the names that a dump gives them."""

    def __init__(self, heading: Line, names: Sequence[str], lines: Sequence[Line]) -> None:
        self.heading = heading
        self.names = list(names)
        self.lines = list(lines)
        for line in lines:
            if len(line.words) != len(names):
                line.fail(f"this has {len(line.words)} columns, not the {len(names)} of {' '.join(names)[:200]}")
        if "id" in names:
            by_id: dict[int, Line] = {}
            for line, number in zip(lines, self.wholes("id"), strict=True):
                if by_id.setdefault(number, line) is not line:
                    line.fail(f"the id {number} is that of line {by_id[number].number} too")
            self.lines = [by_id[number] for number in sorted(by_id)]

    def has(self, *names: str) -> bool:
        """Tell whether the table has all these columns."""
        return set(names) <= set(self.names)

    def words(self, name: str) -> list[str]:
        """Return a column as it is written."""
        index = self.names.index(name)
        return [line.words[index] for line in self.lines]

    def wholes(self, name: str) -> list[int]:
        """Return a column of whole numbers."""
        return [line.whole(word) for line, word in zip(self.lines, self.words(name), strict=True)]

    def reals(self, *names: str) -> Floats:
        """Return columns of finite numbers, as [atom, column]."""
        return np.array([list(map(Line.real, self.lines, self.words(name))) for name in names]).T


def atoms_in_box(table: AtomTable, box: Box, style: UnitStyle, symbols: Sequence[str]) -> Atoms:
    """Return the atoms with charges and moments, unwrapped by their image flags. The box's corner is the origin."""
    axes = next((axes for axes in _COORDINATES if table.has(*axes)), None)
    if axes is None:
        table.heading.fail("the atoms have no three coordinates", "Give the columns x y z, or xs ys zs.")
    coordinates = table.reals(*axes)
    positions = coordinates @ box.vectors if "s" in axes[0] else coordinates - box.origin
    atoms = Atoms(symbols, positions * style.length, cell=box.vectors * style.length, pbc=box.periodic)
    if table.has(*IMAGES) and not axes[0].endswith("u"):
        atoms.positions += np.transpose([table.wholes(name) for name in IMAGES]) @ atoms.cell.array
    if table.has("q"):
        atoms.set_initial_charges(table.reals("q")[:, 0] * style.charge)
    if table.has("spx", "spy", "spz", "sp"):
        directions = table.reals("spx", "spy", "spz")
        lengths = np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-30)
        moments = table.reals("sp") * directions / lengths
        atoms.set_initial_magnetic_moments(moments if moments[:, :2].any() else moments[:, 2])
    return atoms


def restricted_box(heading: Line, bounds: Floats, tilts: Sequence[float]) -> Box:
    """Return the box of the bounds [axis, low or high] and the tilts xy, xz and yz."""
    lengths = bounds[:, 1] - bounds[:, 0]
    if lengths.min() <= 0:
        heading.fail(f"the box has no extent along {'xyz'[lengths.argmin()]}", "Give the low bound, then the high.")
    vectors = np.diag(lengths)
    vectors[np.tril_indices(3, -1)] = tilts
    return Box(vectors, bounds[:, 0])


def positive_mass(line: Line, word: str, style: UnitStyle) -> float:
    """Return a word of a line as a mass in daltons."""
    mass = line.real(word) * style.mass
    if mass <= 0:
        line.fail(f"the mass {word} is not positive")
    return mass
