"""From an input with kind = "chain" to its job."""

from dataclasses import replace

import numpy as np

from gpuaimd.errors import InputError
from gpuaimd.models.chain import HIGHEST_CUTOFF, chain_species, lay_chain
from gpuaimd.settings.reading import changed
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.simulation.job import Job

_MOST_WAVES = 4000  # H is diagonalised whole


def chain_job(settings: Settings, structure: Structure) -> Job:
    basis, atoms, length = settings.basis, len(structure.symbols), structure.cell[0, 0]
    if (
        not structure.periodic[0]
        or length <= 0
        or np.abs([*structure.cell[0, 1:], *structure.positions[:, 1:].flat]).max() > 1e-6
    ):
        raise InputError(
            'With basis.kind = "chain" the atoms lie on the x axis. Make the first cell vector periodic along it.'
        )
    if settings.system.unpaired_electrons not in (None, atoms):
        raise InputError("The chain's electrons have no spin. Leave system.unpaired_electrons out.")
    cutoff = basis.cutoff or round(min(4 / basis.width**2 + (np.pi * atoms / length) ** 2 * 3, HIGHEST_CUTOFF), 3)
    if cutoff > HIGHEST_CUTOFF or length * np.sqrt(2 * cutoff) / np.pi > _MOST_WAVES:
        raise InputError(
            f"The chain allows a cutoff of {HIGHEST_CUTOFF} Ha and {_MOST_WAVES} plane waves. Lower basis.cutoff, or "
            "shorten the chain."
        )
    chain = lay_chain(length, cutoff, width=basis.width, screening=basis.screening, permittivity=basis.permittivity)
    # The Thomas-Fermi wave number of free electrons on a line.
    kerker = {"kerker": f"{2 * np.sqrt(length / atoms / np.pi / basis.permittivity):.2f} au"}
    settings = changed(
        settings,
        system={"unpaired_electrons": atoms},  # electrons without spin are electrons of one spin
        basis={} if basis.cutoff else {"cutoff": f"{cutoff} Ha"},
        scf=(kerker if settings.scf.kerker is None else {}) | {"solver": settings.scf.solver.replace("auto", "mixing")},
        output={"dipole_every": 0},
    )
    if settings.dynamics and settings.dynamics.method == "ehrenfest" and settings.dynamics.propagator == "auto":
        settings = changed(settings, dynamics={"propagator": "aetrs"})
    free = structure.free & [True, False, False]
    structure = replace(structure, free=free, velocities=free * structure.velocities)
    return Job(settings, structure, {name: chain_species(name, basis.width) for name in set(structure.symbols)}, chain)
