"""What a run yields."""

from collections.abc import Mapping
from dataclasses import dataclass

from gpuaimd.arrays import Floats


@dataclass(frozen=True)
class Frame:
    """The system at one step. Arrays are [atom, axis], in the structure's order and coordinate frame."""

    step: int
    time_fs: float
    energy_ha: float  # electronic plus ion-ion; the free energy at a finite electronic temperature
    positions_bohr: Floats
    velocities_au: Floats
    forces_ha_bohr: Floats
    observables: Mapping[str, float | None]  # the columns of observables.csv; None where not sampled
    stress_ha_bohr3: Floats | None = None  # of a periodic ground state on plane waves, with ASE's sign
    cell_bohr: Floats | None = None  # rows, under a barostat
    beads_bohr: Floats | None = None  # [bead, atom, axis] of a path integral, whose positions are the centroids
    wannier_centres_bohr: Floats | None = None  # [function, axis], where they are sampled
    wannier_spreads_bohr2: Floats | None = None
    molecules: list[list[int]] | None = None  # each one's atoms, from 0
    molecular_dipoles_au: Floats | None = None  # [molecule, axis], from the Wannier centres


def vector_columns(name: str, vector: Floats | None) -> dict[str, float | None]:
    return {f"{name}_{axis}_au": None if vector is None else float(vector[n]) for n, axis in enumerate("xyz")}
