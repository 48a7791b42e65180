"""Spectra, free energies, liquids and plots. They only read the folders of runs."""
