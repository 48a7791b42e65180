"""The terms of the energy in a Gaussian basis. Their forces hold the density matrix of the atoms' functions fixed."""
