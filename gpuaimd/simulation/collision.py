"""A projectile and its target: their flight, their first electrons, and the energy that passes between them."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from gpuaimd.arrays import Floats, Integers
from gpuaimd.basis.basis import Basis
from gpuaimd.electrons.occupations import OccupationRule
from gpuaimd.electrons.propagators.exponential import give_momentum
from gpuaimd.errors import InputError
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.settings.reading import changed
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.simulation.hamiltonians import new_hamiltonian
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.methods import solver_for


def launched(settings: Settings, structure: Structure) -> tuple[Settings, Structure]:
    """With the projectile's velocity, and with its atom, its path and the run's length filled in."""
    shot, dynamics, count = settings.projectile, settings.dynamics, len(structure.symbols)
    assert shot is not None and dynamics is not None
    if not 1 <= (atom := shot.atom or count) <= count or count < 2 or not structure.free[atom - 1].all():
        raise InputError(
            f"projectile.atom must be a free one of the structure's {count} atoms, from 1, beside a target."
        )
    direction, velocities = np.array(shot.direction) / np.linalg.norm(shot.direction), structure.velocities.copy()
    velocities[atom - 1] = (speed := np.sqrt(2 * shot.energy / structure.masses[atom - 1])) * direction
    ahead = (np.delete(structure.positions, atom - 1, axis=0) - structure.positions[atom - 1]) @ direction
    if (path := shot.path or float(ahead.min() + ahead.max())) <= 0:  # as far past the target as it starts before it
        raise InputError(
            "The projectile flies away from the target. Turn projectile.direction, or give projectile.path."
        )
    length = {"duration": f"{path / speed:.6g} au"} if dynamics.steps is None and dynamics.duration is None else {}
    settings = changed(settings, projectile={"atom": atom, "path": f"{path:.6g} bohr"}, dynamics=length)
    return settings, replace(structure, velocities=velocities)


def parts_of(job: Job) -> list[tuple[Integers, OccupationRule]]:
    """The atoms and the electrons of the target, and then of the projectile, which takes an odd one as spin up."""
    shot, totals = job.settings.projectile, np.array(job.occupation_rule.electrons)
    assert shot is not None and shot.atom is not None
    number, is_shot = job.ions.charges[shot.atom - 1] - shot.charge, np.arange(len(job.ions)) == shot.atom - 1
    own = np.array([number] if len(totals) == 1 else [np.ceil(number / 2), np.floor(number / 2)])
    if number < 0 or (totals - own).min() < 0 or not (totals - own).any():
        raise InputError(
            f"projectile.charge = {shot.charge} leaves it {number:g} of the {totals.sum():g} valence electrons. "
            "system.charge is that of target and projectile together: make the two agree."
        )
    return [(~is_shot, OccupationRule(tuple((totals - own).tolist()))), (is_shot, OccupationRule(tuple(own.tolist())))]


def first_electrons(job: Job, basis: Basis) -> Generator[None, None, Electrons]:
    """The two ground states, found apart, with the projectile's in motion. Yields between iterations."""
    assert job.settings.dynamics is not None
    found = []
    for atoms, occupation_rule in (part for part in parts_of(job) if sum(part[1].electrons)):
        symbols, positions = tuple(np.array(job.structure.symbols)[atoms].tolist()), job.structure.positions[atoms]
        alone = replace(job, structure=replace(job.structure, symbols=symbols))
        hamiltonian = new_hamiltonian(alone, basis.mesh, len(occupation_rule.electrons))
        (solver := solver_for(job, hamiltonian, occupation_rule)).start(positions)
        for _ in solver.iterate():
            yield
        found.append(solver.electrons.occupied(make_complex=True))
        if len(found) == 2:
            give_momentum(found[1], (job.settings.dynamics.mu or 1) * job.structure.velocities[atoms][0], positions[0])
    spaces = [space for _ in job.occupation_rule.electrons for space in basis.spaces]
    by_channel = zip(spaces, *(electrons.channels for electrons in found), strict=True)
    return Electrons(basis, [_joined(basis, replace(parts[0], space=space), parts) for space, *parts in by_channel])


def _joined(basis: Basis, first: Channel, parts: list[Channel]) -> Channel:
    """Made orthonormal in Lowdin's way, since the two sets overlap a little."""
    backend, space, occupations = basis.backend, first.space, np.concatenate([part.occupations for part in parts])
    joined = replace(first, occupations=occupations, orbitals=space.zeros(len(occupations), first.orbitals.shape[1]))
    if not (space.is_mine and joined.count):
        return joined
    pieces = [
        backend.xp.concatenate(
            [space.spread(backend.xp.ascontiguousarray(c.orbitals[:, n : n + 1]), c.count) for c in parts]
        )
        for n in range(first.orbitals.shape[1])
    ]
    rows = pieces[0] if space.is_complex else pieces[0] + 1j * pieces[1]
    overlaps: Floats = basis.mesh.team.total(backend.xp.ascontiguousarray(rows @ rows.conj().T))
    norms, directions = np.linalg.eigh(overlaps)
    rows = backend.to_device(directions / np.sqrt(norms) @ directions.conj().T, np.complex128) @ rows
    for n, piece in enumerate([rows] if space.is_complex else [rows.real, rows.imag]):
        space.unspread(backend.xp.ascontiguousarray(piece), joined.orbitals[:, n : n + 1])
    return joined
