"""Structure and diffusion of a periodic system, from its trajectory."""

from itertools import combinations_with_replacement

import numpy as np
from ase.data import chemical_symbols
from scipy.fft import irfft, rfft

from gpuaimd.arrays import Floats, Integers
from gpuaimd.basis.cell import Cell


def radial_distributions(
    positions: Floats, numbers: Integers, cells: Floats, reach: float = 6.0, bins: int = 120
) -> tuple[Floats, dict[str, Floats]]:
    """Return the middles of the bins, and the radial distribution g(r) of each pair of elements, such as "H-O".

    `positions` is [frame, atom, axis], `numbers` holds the atomic numbers, and `cells` is [frame, vector, axis] or one
    cell for all frames. They share their unit of length with `reach`, the largest r. Periodic images count.
    """
    edges = np.linspace(0, reach, bins + 1)
    elements = np.unique(numbers)
    counts = {pair: np.zeros(bins) for pair in combinations_with_replacement(elements, 2)}
    for frame, cell in zip(positions, np.broadcast_to(cells, (len(positions), 3, 3)), strict=True):
        first, second, vectors = Cell(cell, np.ones(3, bool)).bonds(frame, reach)
        distances = np.linalg.norm(vectors, axis=1)
        for (a, b), histogram in counts.items():
            histogram += np.histogram(distances[(numbers[first] == a) & (numbers[second] == b)], edges)[0]
    mean_volume = np.abs(np.linalg.det(cells)).mean()
    ideal_per_pair = len(positions) * 4 * np.pi / 3 * np.diff(edges**3) / mean_volume  # an ideal gas's counts
    distributions = {}
    for (a, b), histogram in counts.items():
        ideal = ideal_per_pair * np.sum(numbers == a) * np.sum(numbers == b)
        distributions[f"{chemical_symbols[a]}-{chemical_symbols[b]}"] = histogram / ideal
    return (edges[1:] + edges[:-1]) / 2, distributions


def mean_square_displacements(
    positions: Floats, numbers: Integers, masses: Floats, cells: Floats | None = None
) -> dict[str, Floats]:
    """Return each element's mean-square displacement [lag in frames], over all origins and about the centre of mass.

    `positions` is [frame, atom, axis] and unwrapped. The result is in the square of its unit.

    With the `cells` [frame, vector, axis] of a barostat, a step is the change of the fractional coordinates times the
    mean cell. A cell's breathing, which carries an atom further the further it is from the origin, then does not count.
    """
    frames = len(positions)
    paths = positions - positions[0]
    if cells is not None:
        cells = np.broadcast_to(cells, (frames, 3, 3))
        steps = np.diff(positions @ np.linalg.inv(cells), axis=0) @ (cells[1:] + cells[:-1]) / 2
        paths[1:] = np.cumsum(steps, axis=0)
    paths -= (masses @ paths / masses.sum())[:, None]
    # |r(t + lag) - r(t)|^2 is two squares, which running sums give, less twice a correlation, which an FFT gives.
    squares = (paths**2).sum(axis=2)
    ends = np.cumsum(squares, axis=0)[::-1] + np.cumsum(squares[::-1], axis=0)[::-1]
    power = (np.abs(rfft(paths, 2 * frames, axis=0)) ** 2).sum(axis=2)
    correlations = irfft(power, axis=0)[:frames]
    origins = np.arange(frames, 0, -1)
    by_atom = (ends - 2 * correlations) / origins[:, None]
    return {chemical_symbols[number]: by_atom[:, numbers == number].mean(axis=1) for number in np.unique(numbers)}
