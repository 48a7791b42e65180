"""The absorption spectrum of kicked runs: Yabana and Bertsch, Phys. Rev. B 54, 4484 (1996)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuaimd.analysis.recording import Recording
from gpuaimd.analysis.signals import WINDOWS, Peak, peaks, sine_transform
from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError
from gpuaimd.settings.units import ELECTRONVOLT

_POINTS_PER_SAMPLE = 4  # of the frequency grid on which the sum rule is integrated


@dataclass(frozen=True)
class Absorption:
    """An absorption spectrum and the two sides of its sum rule, averaged over the directions of the runs' kicks."""

    strength: Floats  # oscillator strength per eV, on the grid of energies
    peaks: list[Peak]  # in eV; the areas are oscillator strengths
    summed_strength: float  # over all energies
    double_commutator: float  # <[r, [H, r]]>, from the kick's energy


def absorption(runs: Sequence[Recording], grid: Floats, window: str) -> Absorption:
    """Compute the dipole strength function S(w) = (2 w / pi) Im alpha(w) of real-time TDDFT runs after a kick.

    `grid` holds energies in eV that rise evenly from 0, and `window` is a key of `WINDOWS`.
    """
    polarisability = np.mean([_imaginary_polarisability(run, ELECTRONVOLT * grid, window) for run in runs], axis=0)
    per_ev = 2 / np.pi * ELECTRONVOLT**2
    lines = []
    # The factor of the energy would push a broad peak upward, so the peaks are found without it.
    for peak in peaks(grid, polarisability, WINDOWS[window].side_lobe):
        factor = per_ev * peak.position
        lines.append(Peak(peak.position, factor * peak.height, factor * peak.area))
    summed_strength, double_commutator = np.mean([_sum_rule(run, window) for run in runs], axis=0)
    return Absorption(per_ev * grid * polarisability, lines, float(summed_strength), float(double_commutator))


def _imaginary_polarisability(run: Recording, frequencies: Floats, window: str) -> Floats:
    """Return Im alpha along the kick, in atomic units. It is zero beyond the Nyquist frequency."""
    kick = run.settings.kick
    dipole = run.dipole
    if kick is None or dipole is None or dipole.steps[0] != 0:
        raise InputError(
            f"{run.folder.path} lacks the dipole from a kick on. Give only runs with a [kick], with one "
            "output.dipole_every, and skip nothing."
        )
    response = (dipole.values - dipole.values[0]) @ kick.direction / np.linalg.norm(kick.direction) / kick.strength
    is_resolved = frequencies * dipole.interval <= np.pi
    return sine_transform(response, dipole.interval, frequencies, window) * is_resolved


def _sum_rule(run: Recording, window: str) -> tuple[float, float]:
    """Return the integral of S(w), and what it should equal: twice the kick's energy over its strength squared."""
    assert run.settings.kick is not None and run.dipole is not None
    frequencies = np.linspace(0, np.pi / run.dipole.interval, _POINTS_PER_SAMPLE * len(run.dipole.steps))
    strength = 2 / np.pi * frequencies * _imaginary_polarisability(run, frequencies, window)
    kick_energy = run.column("field_work_ha")[0]
    return float(np.trapezoid(strength, frequencies)), 2 * kick_energy / run.settings.kick.strength**2
