"""The ways to find the lowest eigenstates of one H."""
