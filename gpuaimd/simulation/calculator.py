"""The ASE calculator."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes

from gpuaimd.compute.choose import choose_backend
from gpuaimd.compute.ranks import world
from gpuaimd.dynamics.frame import Frame
from gpuaimd.errors import InputError
from gpuaimd.settings.reading import anchored, from_keywords, validate
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.structure import check_structure
from gpuaimd.settings.units import ANGSTROM, ELECTRONVOLT
from gpuaimd.simulation.engine import Engine
from gpuaimd.simulation.plan import plan_new_run
from gpuaimd.simulation.run import start_engine

_REGRID_DISTANCE = 1.0  # bohr: how far an atom may go from where the grid was laid around it


class GPUAIMD(Calculator):
    """Ground-state energies, forces and dipoles, each started from the last geometry's electrons.

    Keywords are the input's sections as dictionaries, or the keys of `[system]` by themselves:
    `GPUAIMD(basis={"kind": "grid", "spacing": "0.3 bohr"}, xc="PBE")`.
    """

    implemented_properties = ("energy", "free_energy", "forces", "dipole")
    discard_results_on_any_change = True

    def __init__(self, *, backend: str = "auto", threads: int | None = None, **settings: Any) -> None:
        self._backend = choose_backend(backend, threads, world())
        self._engine: Engine | None = None
        super().__init__()
        self.set(**settings)

    def set(self, **settings: Any) -> dict[str, Any]:
        self._settings = _checked(self.parameters | settings)
        return super().set(**settings)

    def reset(self) -> None:
        super().reset()
        self._engine = None

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        bare = self.atoms.copy()
        bare.set_constraint()  # ASE applies constraints itself
        engine, self._engine = self._engine_at(bare), None  # a failure must not leave a bad start behind
        *_, frame = engine.events()
        assert isinstance(frame, Frame)
        self._engine = engine
        self.results = {
            "energy": frame.energy_ha / ELECTRONVOLT,
            "free_energy": frame.energy_ha / ELECTRONVOLT,
            "forces": frame.forces_ha_bohr * ANGSTROM / ELECTRONVOLT,
            "dipole": np.array([frame.observables[f"dipole_{axis}_au"] for axis in "xyz"]) / ANGSTROM,
        }

    def get_number_of_iterations(self) -> int:
        """How many iterations the last ground state took."""
        return self._engine.ground_state.iterations if self._engine and self._engine.ground_state else 0

    def _engine_at(self, atoms: Atoms) -> Engine:
        engine = self._engine
        if engine is not None and engine.ground_state is not None:
            new, old = (
                check_structure(atoms, "The structure", self._settings.system.periodic),
                engine.job.structure,
            )
            if (
                new.symbols == old.symbols
                and np.linalg.norm(new.positions - old.positions, axis=1).max() < _REGRID_DISTANCE
            ):
                engine.ground_state.follow(engine.nuclei.positions, new.positions)
                engine.nuclei.positions = new.positions
                return engine
        self._engine = engine = None  # free the old arrays first
        return start_engine(plan_new_run(self._settings, atoms, self._backend, world()))


def _checked(keywords: dict[str, Any]) -> Settings:
    settings = validate(anchored(from_keywords(keywords), Path.cwd()), "GPUAIMD")
    if settings.dynamics is not None or settings.system.start_from is not None:
        raise InputError("The calculator finds ground states of its atoms. Use gpuaimd.Simulation for dynamics.")
    return settings
