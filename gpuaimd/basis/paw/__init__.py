"""The grid with projector augmented waves.

Two choices let every solver and method work on it unchanged. Orbitals are stored as S^(1/2) times the smooth
ones, so their inner product is the plain one. And a field has a tail after its points: a density's holds the
atoms' density matrices, and a potential's their Hamiltonians.
"""
