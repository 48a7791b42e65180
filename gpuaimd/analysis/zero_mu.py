"""Frequencies at mu = 0, from those at two or more values of mu.

The electrons add a mass that goes as mu^2, so 1 / frequency^2 is a series in mu^2.
"""

from collections.abc import Sequence

import numpy as np

from gpuaimd.analysis.vibrations import Line

_LARGEST_SHIFT = 0.15


def extrapolate(mus: Sequence[float], lines: Sequence[Line]) -> Line:
    """`mus` rise. The error joins those of the lines with that of ending the series."""
    squares, frequencies = np.array(mus) ** 2, np.array([line.frequency for line in lines])

    def weights(degree: int, points: int) -> np.ndarray:
        return np.linalg.pinv(np.vander(squares[:points] / squares[-1], degree + 1, increasing=True))[0]

    def limit(degree: int, points: int) -> float:
        return float(abs(weights(degree, points) @ frequencies[:points] ** -2) ** -0.5)

    degree = min(len(lines) - 1, 2)
    best = limit(degree, len(lines))
    # Two points say nothing of the next term. It is half the first one's shift if the second is at 0.7 of resonance.
    truncation = abs(best - limit(1, 2)) if degree == 2 else abs(best - frequencies[0]) / 2
    scatter = np.linalg.norm(weights(degree, len(lines)) * [line.error for line in lines])
    return Line(best, float(np.hypot(truncation, scatter)), lines[0].strength)


def followed(by_mu: Sequence[Sequence[Line]]) -> list[list[Line]]:
    """The peaks that can be followed through all values of mu: at each, two must be each other's nearest."""

    def nearest(line: Line, among: Sequence[Line]) -> Line:
        return min(among, key=lambda other: abs(other.frequency - line.frequency))

    chains = [[line] for line in by_mu[0]]
    for lines in by_mu[1:]:
        ends = [chain[-1] for chain in chains]
        longer = ([*chain, nearest(chain[-1], lines)] for chain in chains if lines)
        chains = [
            chain
            for chain in longer
            if nearest(chain[-1], ends) is chain[-2]
            and abs(chain[-1].frequency / chain[-2].frequency - 1) < _LARGEST_SHIFT
        ]
    return chains
