"""What the readers of LAMMPS, pw.x and CP2K files are built from."""
