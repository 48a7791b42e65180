"""A job: all that defines a run, with no default left open and no file left to read."""

import tomllib
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any

import tomli_w

from gpuaimd.basis.cell import Cell
from gpuaimd.basis.gaussian.build import Gaussians
from gpuaimd.basis.grid.grid import Grid
from gpuaimd.basis.planewaves.plane_waves import PlaneWaves
from gpuaimd.compute.shard import Saved, State
from gpuaimd.dynamics.nuclei import Nuclei
from gpuaimd.electrons.occupations import OccupationRule
from gpuaimd.errors import InputError
from gpuaimd.models.chain import Chain
from gpuaimd.settings.reading import Table, changed, validate
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structures.structure import Structure
from gpuaimd.settings.system import System
from gpuaimd.simulation.bases import Discretisation
from gpuaimd.species.ions import Ions
from gpuaimd.species.pseudopotential import Augmentation, Pseudopotential, Radial

_GROUPS: dict[type, str] = {Grid: "grid", Gaussians: "gaussians"}  # in a checkpoint


@dataclass(frozen=True)
class Job:
    settings: Settings
    structure: Structure  # as it was at the start
    pseudopotentials: dict[str, Pseudopotential]
    basis: Discretisation

    @cached_property
    def ions(self) -> Ions:
        return Ions(self.structure.symbols, self.pseudopotentials)

    @cached_property
    def occupation_rule(self) -> OccupationRule:
        return count_electrons(self.settings, self.ions, bool(self.structure.periodic.any()))

    @property
    def kpoint_count(self) -> int:
        return len(self.basis.kpoints) if isinstance(self.basis, PlaneWaves) else 1

    @property
    def steps(self) -> int:
        return self.settings.dynamics.steps or 0 if self.settings.dynamics else 0

    @property
    def open_keys(self) -> list[str]:
        """The keys of [dynamics] that wait for the ground state. The step waits with them."""
        return self.settings.dynamics.open_keys() if self.settings.dynamics else []

    @property
    def projectile(self) -> int | None:
        """Its atom, from 0."""
        shot = self.settings.projectile
        return shot.atom - 1 if shot and shot.atom else None

    def with_settings(self, **changes: Table) -> "Job":
        return replace(self, settings=changed(self.settings, **changes))

    def nuclei(self) -> Nuclei:
        """As they are at the start."""
        return nuclei_of(self.settings, self.structure)

    @property
    def beads(self) -> int:
        return self.settings.path_integral.beads if self.settings.path_integral else 1

    @property
    def is_singlet(self) -> bool:
        """Whether its electrons are in the first excited singlet."""
        return self.settings.system.state == "s1"

    def input_text(self) -> str:
        return tomli_w.dumps(self.settings.as_table()).encode(errors="backslashreplace").decode()

    def state(self) -> State:
        return {
            "input": self.input_text(),
            "structure": asdict(self.structure) | {"symbols": " ".join(self.structure.symbols)},
            _GROUPS.get(type(self.basis), "plane_waves"): asdict(self.basis),
            "pseudopotentials": {name: _pseudo_state(pseudo) for name, pseudo in self.pseudopotentials.items()},
        }

    @classmethod
    def restored(cls, saved: Saved) -> "Job":
        structure = _values(Structure, saved.part("structure"))
        symbols = tuple(structure.pop("symbols").split())
        return cls(
            validate(tomllib.loads(saved.value("input")), "the checkpoint's input"),
            Structure(symbols, **structure),
            {name: _restored_pseudo(saved.part(f"pseudopotentials/{name}")) for name in sorted(set(symbols))},
            _restored_basis(saved),
        )


def nuclei_of(settings: Settings, start: Structure) -> Nuclei:
    has_rings = settings.path_integral is not None and settings.path_integral.beads > 1  # which trade angular momentum
    return Nuclei(
        start.masses, start.positions, start.velocities, start.free, can_rotate=not (start.periodic.any() or has_rings),
        keeps_momentum=settings.thermostat is None or settings.thermostat.keeps_momentum,
        constraints=len(settings.constraint or ()),
    )  # fmt: skip


def count_electrons(settings: Settings, ions: Ions, is_periodic: bool) -> OccupationRule:
    system, valence = settings.system, float(ions.charges.sum())
    electrons = valence - system.charge
    if electrons <= 0:
        raise InputError(
            f"system.charge = {system.charge} leaves none of the {valence:g} valence electrons. Lower the charge."
        )
    if system.state == "s1":
        if round(electrons) % 2:
            raise InputError(
                f'state = "s1" excites a closed shell, but {electrons:g} electrons are odd. Change the charge.'
            )
        closed = round(electrons) // 2 - 1
        return OccupationRule((electrons,), 0.0, closed + 2, ((2.0,) * closed + (1.0, 1.0),))
    if settings.chosen_occupations:
        return _chosen_occupations(system, settings.chosen_occupations, electrons)
    # Smeared occupations can share an odd electron between the spins, as a metal's do.
    fewest = 0 if is_periodic and system.electronic_temperature else round(electrons) % 2
    unpaired = fewest if system.unpaired_electrons is None else system.unpaired_electrons
    if unpaired > electrons or ((round(electrons) - unpaired) % 2 and not system.electronic_temperature):
        raise InputError(
            f"{electrons:g} valence electrons (charge {system.charge}) cannot have {unpaired} unpaired. Make "
            f"system.unpaired_electrons {'odd' if round(electrons) % 2 else 'even'} and at most {electrons:g}, or "
            "change system.charge."
        )
    by_spin = ((electrons + unpaired) / 2, (electrons - unpaired) / 2) if unpaired else (electrons,)
    occupation_rule = OccupationRule(
        by_spin, system.electronic_temperature, system.states, shares_levels=settings.basis.kind != "gaussian"
    )
    least = max(occupation_rule.filled_states()) + bool(occupation_rule.temperature)
    if system.states is not None and system.states < least:
        raise InputError(f"system.states = {system.states} is too few for these electrons. Give {least} or more.")
    return occupation_rule


def _chosen_occupations(system: System, occupations: list[list[float]], electrons: float) -> OccupationRule:
    by_spin = tuple(map(sum, occupations))
    if abs(sum(by_spin) - electrons) > 1e-6 or system.unpaired_electrons not in (None, round(by_spin[0] - by_spin[-1])):
        raise InputError(
            f"The occupations hold {' + '.join(f'{n:g}' for n in by_spin)} electrons, but the system has "
            f"{electrons:g}. Make them agree with system.charge and system.unpaired_electrons."
        )
    chosen = tuple(map(tuple, occupations)) if system.occupations else None
    return OccupationRule(by_spin, 0.0, max(system.states or 0, *map(len, occupations)), chosen)


def _values(kind: type, saved: Saved, *skipped: str) -> dict[str, Any]:
    names = [field.name for field in fields(kind) if field.name not in skipped]
    return {name: saved.value(name) if name in saved else None for name in names}


def _restored_basis(saved: Saved) -> Discretisation:
    for kind, name in _GROUPS.items():
        if name in saved:
            return kind(**_values(kind, saved.part(name)))
    cell = Cell(**_values(Cell, saved.part("plane_waves/cell")))
    kind = Chain if "plane_waves/permittivity" in saved else PlaneWaves
    return kind(cell, **_values(kind, saved.part("plane_waves"), "cell"))


def _pseudo_state(pseudo: Pseudopotential) -> State:
    state = asdict(pseudo)
    return state | {name: dict(enumerate(state[name])) for name in ("projectors", "orbitals")}


def _restored_pseudo(saved: Saved) -> Pseudopotential:
    values = _values(Pseudopotential, saved, "projectors", "orbitals", "augmentation")
    if "augmentation" in saved:
        values["augmentation"] = Augmentation(**_values(Augmentation, saved.part("augmentation")))
    for name in ("projectors", "orbitals"):
        values[name] = ()
        while (path := f"{name}/{len(values[name])}") in saved:
            values[name] += (Radial(**_values(Radial, saved.part(path))),)
    return Pseudopotential(**values)
