"""Polynomial extrapolation over equal steps."""

HISTORY = 3
_WEIGHTS = {1: (1.0,), 2: (2.0, -1.0), 3: (3.0, -3.0, 1.0)}


def extrapolation_weights(known: int) -> tuple[float, ...]:
    """For the next value from the last `known` ones, the newest first."""
    return _WEIGHTS[known]
