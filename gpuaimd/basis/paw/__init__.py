"""What projector augmented waves (PAW) add to any basis that has projectors: Blochl, Phys. Rev. B 50, 17953 (1994).

They add an overlap operator, and each atom's density matrix as a component of the densities. Their energy is a few
terms, in `hamiltonian/terms/paw`. No solver or method knows of them.
"""
