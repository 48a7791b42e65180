"""Gaussians that move with the atoms.

Two choices let the shared solvers and methods work on them. Orbitals are coefficients in an orthonormal frame, so
their inner product is the plain one. And a field is a Hermitian matrix in that frame: a density or a Fock matrix.
"""
