"""The ways in which electrons follow the nuclei, and the probes behind their automatic choices."""
