"""The readers of LAMMPS data files and dumps."""
