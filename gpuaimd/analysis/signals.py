"""Windowed Fourier transforms on any grid of frequencies, and the peaks of a curve."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks, get_window, zoom_fft

from gpuaimd.arrays import Floats, HostArray


class Window(NamedTuple):
    """A window function for a Fourier transform."""

    scipy_name: str
    side_lobe: float  # the amplitude of the first side lobe, as a fraction of the main one's


WINDOWS = {"hann": Window("hann", 0.027), "blackman": Window("blackman", 0.0013), "none": Window("boxcar", 0.22)}
_LEAST_PEAK = 0.005  # of the highest
_SIDE_LOBE_MARGIN = 1.3  # a peak must be this much higher than the highest peak's side lobe
_COLUMNS_PER_BATCH = 64  # bounds the memory of a transform


@dataclass(frozen=True)
class Peak:
    """A peak of a curve, in the units of the curve and its grid."""

    position: float
    height: float
    area: float


def _transform(values: Floats, interval: float, frequencies: Floats) -> HostArray:
    """Return the integral of values(t) exp(-i w t) along axis 0, for angular frequencies that rise evenly from 0."""
    sampling_rate = 2 * np.pi / interval
    return interval * zoom_fft(values, frequencies[-1], len(frequencies), fs=sampling_rate, endpoint=True, axis=0)


def power_spectrum(values: Floats, interval: float, frequencies: Floats, window: str) -> Floats:
    """Return the one-sided power spectrum of `values` [sample, column], summed over the columns.

    Samples are `interval` apart, and the angular `frequencies` rise evenly from 0. The spectrum's integral over them is
    the sum of the columns' mean squares.
    """
    weights = get_window(WINDOWS[window].scipy_name, len(values), fftbins=False)
    total = np.zeros(len(frequencies))
    for first in range(0, values.shape[1], _COLUMNS_PER_BATCH):
        batch = weights[:, None] * values[:, first : first + _COLUMNS_PER_BATCH]
        total += (np.abs(_transform(batch, interval, frequencies)) ** 2).sum(axis=1)
    return total / (np.pi * interval * weights @ weights)


def sine_transform(response: Floats, interval: float, frequencies: Floats, window: str) -> Floats:
    """Return the integral of response(t) sin(w t), damped by the falling half of the window.

    The samples start at t = 0 and are `interval` apart. The angular `frequencies` rise evenly from 0.
    """
    whole_window = get_window(WINDOWS[window].scipy_name, 2 * len(response) - 1, fftbins=False)
    weights = whole_window[len(response) - 1 :]
    return -np.imag(_transform(weights * response, interval, frequencies))


def peaks(grid: Floats, curve: Floats, side_lobe: float) -> list[Peak]:
    """Return the peaks of a curve on a grid that rises evenly from 0, in ascending order.

    Each is placed by a parabola through its top, and has the area between the dips on its two sides. `side_lobe` is the
    relative height of the window's artefacts, which do not count as peaks.
    """
    spacing = grid[1]
    least = max(_LEAST_PEAK, _SIDE_LOBE_MARGIN * side_lobe) * curve.max()
    tops = find_peaks(curve, height=least, prominence=least / 4)[0] if least > 0 else np.zeros(0, int)
    dips = [int(start + curve[start:end].argmin()) for start, end in pairwise([0, *tops, len(curve)]) if end > start]
    found = []
    for top, left, right in zip(tops, dips, dips[1:], strict=False):
        before, height, after = curve[top - 1 : top + 2]
        position = grid[top] + spacing * (before - after) / (2 * (before - 2 * height + after))
        area = spacing * curve[left:right].sum()
        found.append(Peak(float(position), float(height), float(area)))
    return found
