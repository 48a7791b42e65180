"""Plane waves in any cell, at Gamma or on a mesh of k-points."""
