"""Frequencies at mu = 0, from those at two or more values of mu.

The electrons add a mass that goes as mu^2, so 1 / frequency^2 is a series in mu^2.
"""

from collections.abc import Sequence

import numpy as np

from gpuaimd.analysis.vibrations import Line
from gpuaimd.arrays import Floats

_LARGEST_SHIFT = 0.15  # of a peak's frequency, from one value of mu to the next


def extrapolate(mus: Sequence[float], lines: Sequence[Line]) -> Line:
    """Return the line at mu = 0, from one line at each of the rising `mus`.

    1 / frequency^2 is fitted by a polynomial in mu^2 of degree two at most. The error joins the lines' own errors with
    that of ending the series. The strength is that at the smallest mu.
    """
    squares = np.array(mus) ** 2
    frequencies = np.array([line.frequency for line in lines])

    def weights(degree: int, points: int) -> Floats:
        """Return the weights of the first `points` values in a least-squares polynomial's value at mu = 0."""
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
    """Return the peaks that can be followed through all values of mu, each as its list of lines.

    `by_mu` holds the lines at each mu. Two lines at neighbouring values belong together if each is the other's nearest.
    """
    chains = [[line] for line in by_mu[0]]
    for lines in by_mu[1:]:
        if not lines:
            return []
        ends = [chain[-1] for chain in chains]
        continued = []
        for chain, end in zip(chains, ends, strict=True):
            partner = _nearest(end, lines)
            is_mutual = _nearest(partner, ends) is end
            if is_mutual and abs(partner.frequency / end.frequency - 1) < _LARGEST_SHIFT:
                continued.append([*chain, partner])
        chains = continued
    return chains


def _nearest(line: Line, among: Sequence[Line]) -> Line:
    return min(among, key=lambda other: abs(other.frequency - line.frequency))
