"""Analytic potentials under the integrators that real runs use."""

import numpy as np

from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.dynamics.methods.method import Method
from gpuaimd.dynamics.path_integrals.beads import Beads
from gpuaimd.settings.reading import validate
from gpuaimd.settings.structures.structure import check_structure
from gpuaimd.simulation.builders.moves import draw_velocities, new_integrator, new_paths
from gpuaimd.simulation.job import nuclei_of
from gpuaimd.simulation.setup.ensembles import with_ensemble


class Analytic(Method):
    """A method of dynamics without electrons, whose energy and forces are `potential(positions)`, in atomic units."""

    electrons = None

    def __init__(self, potential, nuclei):
        self.potential = potential
        self.nuclei = nuclei
        self.energy, self.forces = potential(nuclei.positions)

    def advance(self, drift):
        """Move the nuclei by a whole time step, and evaluate the potential at their new positions."""
        drift(1.0)
        self.energy, self.forces = self.potential(self.nuclei.positions)

    def observe(self, *, thorough):
        """Return no observables, since there are no electrons."""
        return {}

    # These runs write no checkpoints.
    state = None
    restore = None


def wells(stiffness, centres):
    """Return a potential that holds each atom in its own harmonic well: E = sum of k (r - centre)^2 / 2."""
    return lambda r: (np.sum(stiffness * (r - centres) ** 2) / 2, -stiffness * (r - centres))


def springs(pairs, stiffness, length):
    """Return a potential of harmonic bonds between `pairs` of atom indices: E = sum of k (d - length)^2 / 2."""
    first, second = np.transpose(pairs)
    incidence = np.eye(np.max(pairs) + 1)[second] - np.eye(np.max(pairs) + 1)[first]

    def potential(positions):
        bonds = incidence @ positions
        distances = np.linalg.norm(bonds, axis=1)
        tensions = stiffness * (distances - length)
        energy = tensions @ (distances - length) / 2
        forces = -incidence.T @ (bonds * (tensions / distances)[:, None])
        return energy, forces

    return potential


def sample(atoms, potential, steps, timestep, *, dynamics=None, every=1, **sections):
    """Run molecular dynamics on `potential` with the input's `sections`, and return a sample of every `every` steps.

    The result maps names to arrays: the columns as in observables.csv, and "positions" [sample, atom, axis] in bohr.
    Its entry "freedom" is the number of degrees of freedom.
    """
    dynamics = {"method": "born-oppenheimer", "timestep": timestep} | (dynamics or {})
    settings, structure = with_ensemble(
        validate(sections | {"dynamics": dynamics}, "test"), check_structure(atoms, "test", None)
    )
    nuclei = nuclei_of(settings, structure)
    random = np.random.default_rng(settings.dynamics.seed)
    rows = []
    draw_velocities(settings, structure, nuclei, random)
    method = Analytic(potential, nuclei)
    if settings.path_integral:
        method = Beads(new_paths(settings, nuclei, random), Ranks(), lambda _, own: Analytic(potential, own))
        method.gather()
    integrator = new_integrator(
        settings,
        structure,
        nuclei,
        method,
        random,
        beads=method if settings.path_integral else None,
        crystal=None,
        is_start=True,
    )
    freedom = nuclei.degrees_of_freedom()
    for step in range(steps):
        integrator.step(step)
        if step % every == 0:
            row = {"potential_ha": method.energy, "kinetic_ha": nuclei.kinetic_energy, "positions": nuclei.positions}
            row["conserved_ha"] = method.energy + nuclei.kinetic_energy + integrator.extended_energy
            rows.append(row | integrator.observe(thorough=False))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]} | {"freedom": freedom}
