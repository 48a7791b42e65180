"""The builder for basis.kind = "chain": the one-dimensional model of `models/chain.py`."""

from dataclasses import dataclass, replace

import numpy as np

from gpuaimd.basis.basis import Basis
from gpuaimd.compute.parallel.mesh import Mesh
from gpuaimd.errors import InputError
from gpuaimd.hamiltonian.term import Term
from gpuaimd.models.chain import HIGHEST_CUTOFF, Chain, build_chain_basis, chain_species, chain_terms, lay_chain
from gpuaimd.settings.reading import changed
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.simulation.builders.bases.builder import Species
from gpuaimd.simulation.builders.bases.footprints.footprint import Footprint
from gpuaimd.simulation.builders.bases.footprints.planewaves import ChainFootprint
from gpuaimd.simulation.builders.bases.planewaves import PlaneWaveBuilder
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.setup.features import Capability, Option
from gpuaimd.simulation.setup.memory import Device, Layout
from gpuaimd.simulation.setup.size_causes import SizeCause

_MOST_WAVES = 4000  # H is diagonalised whole


@dataclass(frozen=True)
class ChainBuilder(PlaneWaveBuilder):
    """Plane waves along a ring, with one spinless electron for each atom."""

    waves: Chain

    stored_class = Chain
    eigensolver_span = 1
    option = Option(
        "the chain",
        "chain",
        provides=(Capability.FIXED_BASIS, Capability.PERIODIC_CELL, Capability.OPEN_AXES),
        is_model=True,
    )

    @classmethod
    def find_species(cls, settings: Settings, structure: Structure) -> Species:
        return {name: chain_species(name, settings.basis.width) for name in set(structure.symbols)}

    @classmethod
    def check_size(cls, settings: Settings, structure: Structure) -> None:
        """Leave the size to `prepare`, since the chain has a limit of its own."""

    @classmethod
    def prepare(cls, settings: Settings, structure: Structure, species: Species) -> Job:
        _check_atoms(settings, structure)
        basis = settings.basis
        atoms = len(structure.symbols)
        length = structure.cell[0, 0]
        cutoff = basis.cutoff or round(min(4 / basis.width**2 + (np.pi * atoms / length) ** 2 * 3, HIGHEST_CUTOFF), 3)
        if cutoff > HIGHEST_CUTOFF or length * np.sqrt(2 * cutoff) / np.pi > _MOST_WAVES:
            raise InputError(
                f"The chain allows a cutoff of {HIGHEST_CUTOFF} Ha and {_MOST_WAVES} plane waves. Lower basis.cutoff, "
                "or shorten the chain."
            )
        scf = {"solver": settings.scf.solver.replace("auto", "mixing")}
        if settings.scf.kerker is None:  # the Thomas-Fermi wave number of free electrons on a line
            scf["kerker"] = f"{2 * np.sqrt(length / atoms / np.pi / basis.permittivity):.2f} au"
        settings = changed(
            settings,
            system={"unpaired_electrons": atoms},  # electrons without spin are electrons of one spin
            basis={} if basis.cutoff else {"cutoff": f"{cutoff} Ha"},
            scf=scf,
            output={"dipole_every": 0},
        )
        chain = lay_chain(length, cutoff, width=basis.width, screening=basis.screening, permittivity=basis.permittivity)
        free = structure.free & [True, False, False]
        builder = cls(chain)
        job = Job(settings, replace(structure, free=free, velocities=free * structure.velocities), species, builder)
        builder.check_room(job)
        return job

    def has_exact_exchange(self, job: Job) -> bool:
        return False

    def footprint(self, job: Job, layout: Layout, device: Device) -> Footprint:
        return ChainFootprint(self.waves, job, layout, device, None)

    def default_propagator(self, job: Job) -> str:
        return "aetrs"

    def size_causes(self, job: Job) -> list[SizeCause]:
        return []

    def build(self, job: Job, mesh: Mesh, spins: int) -> tuple[Basis, list[Term]]:
        basis = build_chain_basis(self.waves, mesh)
        return basis, chain_terms(self.waves, basis, job.ions)


def _check_atoms(settings: Settings, structure: Structure) -> None:
    off_axis = np.abs([*structure.cell[0, 1:], *structure.positions[:, 1:].flat]).max()
    if not structure.periodic[0] or structure.cell[0, 0] <= 0 or off_axis > 1e-6:
        raise InputError(
            'With basis.kind = "chain" the atoms lie on the x axis. Make the first cell vector periodic along it.'
        )
    if settings.system.unpaired_electrons not in (None, len(structure.symbols)):
        raise InputError("The chain's electrons have no spin. Leave system.unpaired_electrons out.")
