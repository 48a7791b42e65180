"""Structures: the readers of their files, and their checks."""
