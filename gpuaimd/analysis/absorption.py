"""The absorption spectrum of kicked runs: Yabana and Bertsch, Phys. Rev. B 54, 4484 (1996)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuaimd.analysis.recording import Recording
from gpuaimd.analysis.signals import WINDOWS, Peak, peaks, sine_transform
from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError
from gpuaimd.settings.units import ELECTRONVOLT


@dataclass(frozen=True)
class Absorption:
    """Averaged over the runs' directions."""

    strength: Floats  # oscillator strength for each eV
    peaks: list[Peak]  # in eV; the areas are oscillator strengths
    summed_strength: float  # over all energies
    double_commutator: float  # <[r, [H, r]]>, from the kick's energy


def absorption(runs: Sequence[Recording], grid: Floats, window: str) -> Absorption:
    """`grid` is in eV."""
    polarisability = np.mean([_imaginary_polarisability(run, ELECTRONVOLT * grid, window) for run in runs], axis=0)
    per_ev = 2 / np.pi * ELECTRONVOLT**2
    # The factor of the energy would push a broad peak upward, so the peaks are found without it.
    found = peaks(grid, polarisability, WINDOWS[window][1])
    lines = [Peak(p.position, per_ev * p.position * p.height, per_ev * p.position * p.area) for p in found]
    sums = np.mean([_sums(run, window) for run in runs], axis=0)
    return Absorption(per_ev * grid * polarisability, lines, float(sums[0]), float(sums[1]))


def _imaginary_polarisability(run: Recording, frequencies: Floats, window: str) -> Floats:
    kick, dipole = run.settings.kick, run.dipole
    if kick is None or dipole is None or dipole.steps[0]:
        raise InputError(
            f"{run.folder.path} lacks the dipole from a kick on. Give only runs with a [kick], with one "
            "output.dipole_every, and skip nothing."
        )
    response = (dipole.values - dipole.values[0]) @ kick.direction / np.linalg.norm(kick.direction) / kick.strength
    return sine_transform(response, dipole.interval, frequencies, window) * (frequencies * dipole.interval <= np.pi)


def _sums(run: Recording, window: str) -> tuple[float, float]:
    assert run.settings.kick is not None and run.dipole is not None
    frequencies = np.linspace(0, np.pi / run.dipole.interval, 4 * len(run.dipole.steps))
    strength = 2 / np.pi * frequencies * _imaginary_polarisability(run, frequencies, window)
    return float(np.trapezoid(strength, frequencies)), 2 * run.column("field_work_ha")[
        0
    ] / run.settings.kick.strength**2
