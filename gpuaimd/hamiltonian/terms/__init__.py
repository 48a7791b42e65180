"""The terms of the Hamiltonian, one to a file. `hamiltonian/term.py` has the roles that they can take."""
