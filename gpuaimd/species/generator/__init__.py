"""The built-in pseudopotentials, and the radial atoms that they are made with."""
