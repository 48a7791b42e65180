"""Files for viewers and for other codes: Gaussian cube files, and the relaxed structure."""

from pathlib import Path

from ase import Atoms

from gpuaimd.arrays import Floats
from gpuaimd.basis.lattice import Lattice
from gpuaimd.files import replacing
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.settings.units import ANGSTROM


def write_cube(path: Path, structure: Structure, positions: Floats, lattice: Lattice, values: Floats) -> None:
    from ase.io import cube

    atoms = Atoms(structure.symbols, positions / ANGSTROM, cell=lattice.shape[:, None] * lattice.steps / ANGSTROM)
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as scratch, scratch.open("w") as file:
        cube.write_cube(file, atoms, values, lattice.origin / ANGSTROM, f"{path.stem}, in atomic units")


def write_structure(path: Path, structure: Structure, positions: Floats) -> None:
    atoms = Atoms(structure.symbols, positions / ANGSTROM, cell=structure.cell / ANGSTROM, pbc=structure.periodic)
    with replacing(path) as scratch:
        atoms.write(scratch, format="extxyz")
