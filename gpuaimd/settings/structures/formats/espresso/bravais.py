"""The lattices that pw.x numbers with `ibrav`, and the crystals that it builds from a space group."""

from math import sqrt

import numpy as np

from gpuaimd.arrays import Floats, Integers
from gpuaimd.settings.structures.formats.espresso.namelists import Namelist
from gpuaimd.settings.structures.formats.lines import Line
from gpuaimd.settings.structures.size import check_atom_count

_PLAIN = [[2, 0, 0], [0, 2, 0], [0, 0, 2]]
_BODY = [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]
_BASE = [[1, 1, 0], [-1, 1, 0], [0, 0, 2]]
# For each ibrav: the elements of celldm that shape the conventional cell, and the primitive vectors in halves of its.
_LATTICES: dict[int, tuple[tuple[int, ...], list[list[int]]]] = {
    1: ((), _PLAIN),
    2: ((), [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]),
    3: ((), _BODY),
    -3: ((), [[-1, 1, 1], [1, -1, 1], [1, 1, -1]]),
    4: ((3,), _PLAIN),
    5: ((4,), _PLAIN),
    -5: ((4,), _PLAIN),
    6: ((3,), _PLAIN),
    7: ((3,), [[1, -1, 1], [1, 1, 1], [-1, -1, 1]]),
    8: ((2, 3), _PLAIN),
    9: ((2, 3), _BASE),
    -9: ((2, 3), [[1, -1, 0], [1, 1, 0], [0, 0, 2]]),
    91: ((2, 3), [[2, 0, 0], [0, 1, -1], [0, 1, 1]]),
    10: ((2, 3), [[1, 0, 1], [1, 1, 0], [0, 1, 1]]),
    11: ((2, 3), _BODY),
    12: ((2, 3, 4), _PLAIN),
    -12: ((2, 3, 5), _PLAIN),
    13: ((2, 3, 4), [[1, 0, -1], [0, 2, 0], [1, 0, 1]]),
    -13: ((2, 3, 5), _BASE),
    14: ((2, 3, 4, 5, 6), _PLAIN),
}
# The last space group of each crystal system, and the ibrav of each of its centrings.
_SYSTEMS = (
    (2, {"P": 14}),
    (15, {"P": -12, "C": -13}),
    (74, {"P": 8, "C": 9, "F": 10, "I": 11}),
    (142, {"P": 6, "I": 7}),
    (194, {"P": 4, "R": 5}),
    (230, {"P": 1, "F": 2, "I": 3}),
)
_SAME_SITE = 1e-3  # in crystal coordinates


def bravais_cell(line: Line, ibrav: int, celldm: dict[int, float]) -> Floats:
    """Return the primitive vectors as rows, in units of alat, as pw.x 6.5 and later set them.

    `line` is the one that sets ibrav, for messages.
    """
    if ibrav not in _LATTICES:
        line.fail(f"ibrav = {ibrav} is no lattice", f"Give 0, or one of {', '.join(map(str, _LATTICES))}.")
    return np.array(_LATTICES[ibrav][1]) / 2 @ _conventional_cell(line, ibrav, celldm)


def _conventional_cell(line: Line, ibrav: int, celldm: dict[int, float]) -> Floats:
    shape = {index: celldm.get(index, 0.0) for index in _LATTICES[ibrav][0]}
    lengths = np.array([1.0, shape.get(2, 1.0), shape.get(3, 1.0)])
    if abs(ibrav) == 5:
        cosines = [shape[4]] * 3
    elif ibrav == 14:
        cosines = [shape[4], shape[5], shape[6]]
    else:
        cosines = [0.0, shape.get(5, 0.0), -0.5 if ibrav == 4 else shape.get(4, 0.0)]
    bc, ac, ab = cosines
    metric = np.array([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]])
    if lengths.min() <= 0 or np.linalg.eigvalsh(metric)[0] < 1e-9:
        needed = ", ".join(f"celldm({index})" for index in shape)
        line.fail(f"ibrav = {ibrav} has no cell with these lengths and angles", f"Check {needed}, or B, C and cosAB.")
    if abs(ibrav) != 5:
        return lengths[:, None] * np.linalg.cholesky(metric)
    tx = sqrt((1 - ab) / 2)
    ty = sqrt((1 - ab) / 6)
    tz = sqrt((1 + 2 * ab) / 3)
    if ibrav == 5:
        return np.array([[tx, -ty, tz], [0, 2 * ty, tz], [-tx, -ty, tz]])
    return (tz + sqrt(2) * ty * (1 - 3 * np.eye(3))) / sqrt(3)


class SpaceGroup:
    """The space group of a &SYSTEM namelist, in the setting that the namelist asks for, and the ibrav that it has."""

    def __init__(self, system: Namelist) -> None:
        from ase.spacegroup import Spacegroup
        from ase.spacegroup.spacegroup import SpacegroupNotFoundError

        self._line = system.line("space_group")
        number = system.whole("space_group")
        if not 1 <= number <= 230:
            self._line.fail(f"there is no space group {number}", "Give its number, from 1 to 230.")
        centring = Spacegroup(number).lattice
        is_unique_c = 3 <= number <= 15 and not system.flag("uniqueb")
        is_hexagonal_r = centring == "R" and not system.flag("rhombohedral", default=True)
        if is_unique_c or is_hexagonal_r or centring == "A":  # pw.x 6.7 departs from the tables for A groups
            self._line.fail(
                "A groups, R groups in hexagonal axes and monoclinic groups with the unique axis c are not on offer",
                "List all atoms with ATOMIC_POSITIONS crystal, or give a CIF file.",
            )
        self.ibrav = next(lattices[centring] for last, lattices in _SYSTEMS if number <= last)
        if system.whole("ibrav") not in (0, self.ibrav):
            self._line.fail(f"this space group has ibrav = {self.ibrav}", "Mend ibrav, or leave it out.")
        origin = system.whole("origin_choice", 1)
        if origin not in (1, 2):
            system.line("origin_choice").fail("origin_choice is neither 1 nor 2")
        setting = origin
        if centring == "R":
            setting = 2  # rhombohedral axes
        elif number <= 15:
            setting = 1  # ASE's second setting of a monoclinic group is not another origin
        try:
            self._group = Spacegroup(number, setting)
        except SpacegroupNotFoundError:  # the group has one origin
            self._group = Spacegroup(number)

    def expanded(self, sites: Floats) -> tuple[Floats, Integers]:
        """Expand sites of the conventional cell. Return all atoms in primitive coordinates, and each one's site."""
        rotations, translations = self._group.get_op()
        to_primitive = np.linalg.inv(np.array(_LATTICES[self.ibrav][1]) / 2)
        positions = []
        owners = []
        for index, site in enumerate(sites):
            images = (rotations @ site + translations) @ to_primitive % 1
            apart = np.abs((images[:, None] - images + 0.5) % 1 - 0.5).max(axis=-1)
            distinct = images[~np.tril(apart < _SAME_SITE, -1).any(axis=1)]
            positions += list(distinct)
            owners += [index] * len(distinct)
            check_atom_count(len(owners), f"{self._line.path}, up to its site {index + 1},")
        return np.array(positions), np.array(owners)
