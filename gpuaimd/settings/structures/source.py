"""What a reader of a structure format is given."""

from dataclasses import dataclass
from pathlib import Path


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
