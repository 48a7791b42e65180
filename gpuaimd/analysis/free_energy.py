"""The blue-moon mean force and its integral: Sprik and Ciccotti, J. Chem. Phys. 109, 7737 (1998)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

from gpuaimd.analysis.recording import Recording
from gpuaimd.analysis.reports import Row, save, write_csv
from gpuaimd.arrays import Floats, Integers
from gpuaimd.errors import InputError
from gpuaimd.settings.units import ANGSTROM, ELECTRONVOLT, KELVIN

_BLOCKS = 8
_COLUMNS = ("constraint_force_au", "metric_weight", "metric_slope")
_UNITS = {"distance": ("A", ANGSTROM), "coordination": ("neighbours", 1.0)}


@dataclass(frozen=True)
class Profile:
    """In atomic units, by ascending value. The free energy is zero at the first."""

    values: Floats
    forces: Floats  # the free energy's slope
    force_errors: Floats

    def at(self, values: Floats) -> tuple[Floats, Floats]:
        """The free energy and its error. The spline is linear in the forces, whose errors are independent."""
        weights = CubicSpline(self.values, np.eye(len(self.values))).antiderivative()(values)
        return weights @ self.forces, np.sqrt(weights**2 @ self.force_errors**2)


def mean_force(columns: Mapping[str, Floats], thermal_energy: float) -> tuple[float, float]:
    """With its error, from the scatter of blocks."""
    multipliers, weights, slopes = (columns[name] for name in _COLUMNS)
    forces = multipliers + thermal_energy * slopes
    blocks = [np.average(forces[own], weights=weights[own]) for own in np.array_split(np.arange(len(forces)), _BLOCKS)]
    return float(np.average(forces, weights=weights)), float(np.std(blocks, ddof=1) / np.sqrt(_BLOCKS))


def find_profile(runs: Sequence[Recording]) -> Profile:
    """Runs at one value are pooled."""
    found: dict[float, list[tuple[float, float, int]]] = {}
    for run in runs:
        if _ensemble(run) != _ensemble(runs[0]):
            raise InputError(
                f"{run.folder.path} and {runs[0].folder.path} differ in their atoms, temperature or constraints. Give "
                "runs that differ in the first constraint's value alone."
            )
        kept, value = _settled(run), float(run.column("constraint_au")[-1])
        force = mean_force({name: run.column(name)[kept] for name in _COLUMNS}, _ensemble(run)[0])
        found.setdefault(round(value, 9), []).append((*force, len(kept)))
    if len(found) < 2:
        raise InputError("A profile needs runs at two or more values of the first constraint. Give more folders.")
    points = []
    for value in sorted(found):
        forces, errors, counts = np.transpose(found[value])
        points.append((value, forces @ counts / counts.sum(), np.linalg.norm(errors * counts) / counts.sum()))
    return Profile(*np.transpose(points))


def _ensemble(run: Recording) -> tuple[float, object]:
    thermostat, constraints = run.settings.thermostat, run.settings.constraint
    if not (thermostat and constraints):
        raise InputError(f"{run.folder.path} has no mean force. Give runs with a [[constraint]] and a [thermostat].")
    first = constraints[0].model_dump(exclude={"value", "final_value", "ramp_time"})
    return float(thermostat.final_temperature or thermostat.temperature), (
        first,
        constraints[1:],
        [*run.system.numbers],
    )


def _settled(run: Recording) -> Integers:
    """The rows after the skipped time and all ramps."""
    ramps = [
        section.ramp_time or 0.0 for section in (run.settings.thermostat, *(run.settings.constraint or ())) if section
    ]
    kept = np.flatnonzero(run.column("step") > max(run.first_step, max(ramps) / run.timestep + 1 if any(ramps) else 0))
    if len(kept) < 2 * _BLOCKS:
        raise InputError(f"{run.folder.path} has too few steps after its ramps. Extend it with `gpuaimd resume`.")
    return kept


def write_profile(profile: Profile, run: Recording, folder: Path) -> list[Row]:
    """`run` is any one of the set."""
    assert run.settings.constraint is not None
    kind = run.settings.constraint[0].kind
    name, unit = _UNITS.get(kind, ("degrees", np.pi / 180))
    energies, errors = np.divide(profile.at(profile.values), ELECTRONVOLT)
    forces, force_errors = np.multiply([profile.forces, profile.force_errors], unit / ELECTRONVOLT)
    header = (f"{kind}_{name.lower()}", "slope", "slope_error", "free_energy_ev", "error_ev")
    table = np.column_stack([profile.values / unit, forces, force_errors, energies, errors])
    rows = [dict(zip(header, row, strict=True)) for row in table.tolist()]
    write_csv(folder / "free-energy.csv", rows)
    figure, fine = Figure((6.5, 6), layout="constrained"), np.linspace(profile.values[0], profile.values[-1], 200)
    upper, lower = figure.subplots(2, sharex=True)
    upper.plot(fine / unit, profile.at(fine)[0] / ELECTRONVOLT)
    upper.errorbar(table[:, 0], energies, errors, fmt="oC0", capsize=3)
    upper.set(ylabel="free energy (eV)", title=f"{_ensemble(run)[0] / KELVIN:.0f} K")
    lower.errorbar(table[:, 0], forces, force_errors, fmt="o-", capsize=3)
    lower.set(xlabel=f"{kind} ({name})", ylabel=f"slope (eV / {name.removesuffix('s')})")
    save(figure, folder / "free-energy.png")
    return rows
