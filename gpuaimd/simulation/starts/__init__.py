"""Runs whose electrons start from other ground states: a collision, and the excited singlet."""
