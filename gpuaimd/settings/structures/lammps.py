"""The two formats of LAMMPS: data files and dumps."""

from gpuaimd.settings.structures.codes.lammps_data import looks_like_lammps_data, read_lammps_data
from gpuaimd.settings.structures.codes.lammps_dump import looks_like_lammps_dump, read_lammps_dump

__all__ = ["looks_like_lammps_data", "looks_like_lammps_dump", "read_lammps_data", "read_lammps_dump"]
