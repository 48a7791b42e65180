"""Radial data of the elements: readers, tables and the pseudopotential generator."""
