"""What a reader of a structure format is given."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np
from ase.cell import Cell

from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    """A structure file's name, its text with plain newlines, and `system.elements`: the element of each type from 1.

    A reader returns `ase.Atoms` in ASE's units, with all that the file states: masses, momenta, constraints, initial
    magnetic moments in Bohr magnetons, initial charges, a total charge as `info["charge"]`, and a total spin as
    `info["unpaired_electrons"]`. It refuses `elements` if the file leaves them nothing to name.
    """

    path: Path
    text: str
    elements: tuple[str, ...] | None

    def fail(self, row: int | None, cause: str, remedy: str) -> NoReturn:
        """Refuse the file for what its line `row`, from 0, holds."""
        place = "" if row is None else f", line {row + 1}"
        raise InputError(f"{self.path}{place}: {cause}. {remedy}")

    def warn(self, row: int, what: str) -> None:
        """Say what is dropped or assumed at the line `row`, from 0."""
        log.warning("%s, line %d: %s.", self.path, row + 1, what)

    def warn_of_frames(self, count: int) -> None:
        """Say that all frames but the last are dropped, if there are several."""
        if count > 1:
            log.warning("%s holds %d frames. The last one is used.", self.path, count)

    def cell(self, row: int | None, parameters: Sequence[float]) -> Floats:
        """Return the vectors as rows, with a along x and b in the xy plane, of three lengths and angles in degrees."""
        angles = np.array(parameters[3:])
        if min(parameters) <= 0 or angles.sum() >= 360 or 2 * angles.max() >= angles.sum():
            self.fail(row, "no cell has these lengths and angles", "Give positive lengths, and angles in degrees.")
        return Cell.fromcellpar(parameters).array
