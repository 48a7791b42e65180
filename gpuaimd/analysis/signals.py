"""Windowed Fourier transforms on any grid of frequencies, and the peaks of a curve."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks, get_window, zoom_fft

from gpuaimd.arrays import Floats

# SciPy's name for each window, and the height of its first side lobe.
WINDOWS = {"hann": ("hann", 0.027), "blackman": ("blackman", 0.0013), "none": ("boxcar", 0.22)}
_LEAST_PEAK = 0.005  # of the highest


@dataclass(frozen=True)
class Peak:
    position: float
    height: float
    area: float


def _transform(values: Floats, interval: float, frequencies: Floats) -> Floats:
    """The integral of values exp(-i w t), for angular frequencies that rise evenly from 0."""
    return interval * zoom_fft(
        values, frequencies[-1], len(frequencies), fs=2 * np.pi / interval, endpoint=True, axis=0
    )


def power_spectrum(values: Floats, interval: float, frequencies: Floats, window: str) -> Floats:
    """Summed over the columns of `values`. Its integral is the sum of their mean squares."""
    weights, total = get_window(WINDOWS[window][0], len(values), fftbins=False), np.zeros(len(frequencies))
    for first in range(0, values.shape[1], 64):
        block = weights[:, None] * values[:, first : first + 64]
        total += (np.abs(_transform(block, interval, frequencies)) ** 2).sum(axis=1)
    return total / (np.pi * interval * weights @ weights)


def sine_transform(response: Floats, interval: float, frequencies: Floats, window: str) -> Floats:
    """The integral of response sin(w t), damped by the falling half of the window."""
    weights = get_window(WINDOWS[window][0], 2 * len(response) - 1, fftbins=False)[len(response) - 1 :]
    return -np.imag(_transform(weights * response, interval, frequencies))


def peaks(grid: Floats, curve: Floats, side_lobe: float) -> list[Peak]:
    """Each is placed by a parabola through its top, and has the area between the dips on its two sides."""
    least = max(_LEAST_PEAK, 1.3 * side_lobe) * curve.max()
    tops = find_peaks(curve, height=least, prominence=least / 4)[0] if least > 0 else np.zeros(0, int)
    dips = [int(a + curve[a:b].argmin()) for a, b in zip([0, *tops], [*tops, len(curve)], strict=True) if b > a]
    found = []
    for top, left, right in zip(tops, dips, dips[1:], strict=False):
        before, height, after = curve[top - 1 : top + 2]
        position = grid[top] + grid[1] * (before - after) / (2 * (before - 2 * height + after))
        found.append(Peak(float(position), float(height), float(grid[1] * curve[left:right].sum())))
    return found
