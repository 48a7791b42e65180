"""The count of the bytes that a run holds in a basis of points or plane waves."""
