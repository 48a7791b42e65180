"""Short runs of each method of dynamics on one system: what each costs, and how well it does."""

import gc
import logging
import time
import tracemalloc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.dynamics.frame import Frame
from gpuaimd.errors import GpuaimdError, InputError, NumericalError, StorageError
from gpuaimd.settings.reading import Table, changed, validate
from gpuaimd.settings.schema import Dynamics, MethodName, Settings
from gpuaimd.settings.units import FEMTOSECOND
from gpuaimd.simulation.builders.solvers import new_solver
from gpuaimd.simulation.engine import Engine
from gpuaimd.simulation.plan import plan_new_run
from gpuaimd.simulation.run import Run, start_engine
from gpuaimd.simulation.stop import StopRequest
from gpuaimd.storage.folder import RunFolder

log = logging.getLogger(__name__)

_REFERENCE = "born-oppenheimer"  # whose kinetic energy sets the scale of every method's error, so it runs first
_FORCED_KEYS: dict[str, Table] = {_REFERENCE: {"scf_iterations": "auto"}}  # so that each of its steps is converged
_STEP_FACTORS = (1.5, 1.0, 0.5, 0.25)  # of the automatic step
_CHOSEN_KEYS = ("timestep", "mu", "electron_mass", "scf_iterations", "mixing")
_WARM_UP = 3  # steps in which memory is counted, before the clock starts
_LEAST_STEPS = 10
_FORCE_SAMPLES = 3
ENERGY_ERROR = 0.03  # of the greatest kinetic energy, for a step to be usable
FORCE_ERROR = 0.1  # of the forces, for a method to be recommended


@dataclass(frozen=True)
class Trial:
    """The cost and the accuracy of one method, at the longest time step that it could use."""

    method: str
    keys: Table  # of [dynamics]: what to put in an input for this
    seconds_per_ps: float
    memory_bytes: int  # of the arrays on the fullest rank
    drift: float  # Ha for each atom and ps
    force_error: float  # root mean square, over that of the forces


def recommended(trials: Sequence[Trial]) -> Trial:
    """Return the fastest trial whose forces are near enough to Born-Oppenheimer's, or else the nearest."""
    accurate = [trial for trial in trials if trial.force_error <= FORCE_ERROR]
    return min(accurate, key=lambda t: t.seconds_per_ps) if accurate else min(trials, key=lambda t: t.force_error)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence the warnings of a trial, which are about time steps that are then turned down."""
    logger = logging.getLogger("gpuaimd")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


class Comparison:
    """Runs each method of dynamics for `duration`, from one ground state that it stores under `folder`."""

    def __init__(self, settings: Settings, folder: Path, duration: str, backend: Backend, ranks: Ranks) -> None:
        if settings.is_driven or settings.chosen_occupations or settings.projectile:
            raise InputError("Only Ehrenfest dynamics can follow excited electrons. Compare without the excitation.")
        if settings.path_integral or settings.system.state != "ground":
            raise InputError("Methods are compared for classical nuclei in the ground state. Leave beads and s1 out.")
        ensemble = ("thermostat", "barostat", "constraint")  # they would hide a method's drift
        self._table = {name: keys for name, keys in settings.as_table().items() if name not in ensemble}
        self._duration = duration
        self._dynamics = {"temperature": "300 K"} if settings.dynamics is None else settings.dynamics.given()
        self._folder = RunFolder(folder / "ground-state.run")
        self._backend = backend
        self._ranks = ranks
        self._most_kinetic = 0.0  # of the reference

    def outcomes(self) -> Iterator[tuple[str, Trial | str]]:
        """Yield each method's name with its trial, or with the reason why it has none."""
        static = validate({name: keys for name, keys in self._table.items() if name != "dynamics"}, "compare")
        log.info("Finding the ground state.")
        plan = plan_new_run(static, None, self._backend, self._ranks)
        for _ in Run.new(plan, self._folder, StopRequest(), overwrite=True).events():
            pass
        for method in dict.fromkeys([_REFERENCE, *get_args(MethodName)]):
            log.info("Trying %s.", method)
            try:
                with _quiet():
                    outcome: Trial | str = self._try(method)
            except StorageError:
                raise
            except GpuaimdError as error:
                outcome = str(error).removeprefix("compare: ").split(". ")[0]
            yield method, outcome

    def _engine(self, settings: Settings) -> Engine:
        gc.collect()
        self._backend.release_scratch()
        return start_engine(plan_new_run(settings, None, self._backend, self._ranks))

    def _try(self, method: str) -> Trial:
        """Try ever shorter time steps, and return the first trial that conserves the energy."""
        left_out = {"timestep", "steps", "duration", *Dynamics.foreign_keys(method)}
        own = {key: value for key, value in self._dynamics.items() if key not in left_out}
        table = {name: keys for name, keys in self._table.items() if name != "relax"}
        system = {key: value for key, value in table["system"].items() if key not in ("format", "elements")}
        table["system"] = system | {"start_from": str(self._folder.path.resolve())}
        table["dynamics"] = {"mu": "auto", "electron_mass": "auto"} | own | {"method": method, "steps": 0}
        table["dynamics"] |= _FORCED_KEYS.get(method, {})
        settings = self._settled(validate(table, "compare"))
        assert settings.dynamics is not None and settings.dynamics.timestep is not None
        failure: GpuaimdError | None = None
        for factor in _STEP_FACTORS:
            timestep = f"{factor * settings.dynamics.timestep / FEMTOSECOND:.3g} fs"
            try:
                return self._trial(changed(settings, dynamics={"timestep": timestep, "duration": self._duration}))
            except (InputError, NumericalError) as error:
                failure = error.with_traceback(None)
            finally:
                tracemalloc.stop()
        assert failure is not None
        raise failure

    def _settled(self, settings: Settings) -> Settings:
        """Run no steps, and return the settings with the automatic choices filled in."""
        engine = self._engine(settings)
        for _ in engine.events():
            pass
        return engine.job.settings

    def _trial(self, settings: Settings) -> Trial:
        """Run and measure one trajectory. Raise NumericalError if its energy strays."""
        tracemalloc.start()
        engine = self._engine(settings)
        engine.job = engine.job.with_settings(dynamics={"steps": max(engine.job.steps, _LEAST_STEPS)})
        ranks = self._ranks
        frames: list[Frame] = []
        memory = 0
        start = 0.0
        for frame in (event for event in engine.events() if isinstance(event, Frame)):
            frames.append(frame)
            if frame.step == 0:
                tracemalloc.reset_peak()
            elif frame.step == _WARM_UP:
                memory = self._memory_bytes()
                tracemalloc.stop()
                start = time.perf_counter()
            if self._most_kinetic:
                self._check_energy([frames[0], frame], self._most_kinetic)
        seconds = ranks.broadcast(time.perf_counter() - start)
        most_kinetic = self._most_kinetic or float(_column(frames, "kinetic_ha").max())
        self._check_energy(frames, most_kinetic)
        self._most_kinetic = most_kinetic
        times = _column(frames, "time_fs") / 1000
        drift = np.polyfit(times, _column(frames, "conserved_ha"), 1)[0] / len(engine.job.ions)
        assert settings.dynamics is not None
        values = settings.dynamics.model_dump()
        stride = len(frames) // _FORCE_SAMPLES
        samples = frames[::-stride][:_FORCE_SAMPLES]
        return Trial(
            method=settings.dynamics.method,
            keys={key: value for key, value in values.items() if key in _CHOSEN_KEYS and value is not None},
            seconds_per_ps=seconds / (times[-1] - times[_WARM_UP]),
            memory_bytes=max(ranks.gather_all(memory)),
            drift=float(drift),
            force_error=_force_error(engine, samples),
        )

    def _memory_bytes(self) -> int:
        if self._backend.on_host:
            _, peak = tracemalloc.get_traced_memory()
            return peak
        return self._backend.xp.get_default_memory_pool().used_bytes()

    def _check_energy(self, frames: Sequence[Frame], most_kinetic: float) -> None:
        energies = _column(frames, "conserved_ha")
        error = np.abs(energies - energies[0]).max()
        if error > ENERGY_ERROR * most_kinetic + 1e-8:
            raise NumericalError(f"Its energy strayed by {error:.1e} Ha at the shortest step that was tried")


def _column(frames: Sequence[Frame], name: str) -> Floats:
    return np.array([frame.observables[name] for frame in frames], float)


def _force_error(engine: Engine, frames: Sequence[Frame]) -> float:
    """Return the relative error of the frames' forces, against tightly converged ground states at their positions."""
    engine.integrator = None
    tolerance = min(1e-10, engine.job.settings.scf.tolerance)
    solver = new_solver(engine.job.with_settings(scf={"tolerance": f"{tolerance:g} Ha"}), engine.hamiltonian)
    wanted = []
    last = None
    for positions in (frame.positions_bohr for frame in frames):
        if last is None:
            solver.start(positions)
        else:
            solver.restart(positions, solver.deformation(last))
        for _ in solver.iterate():
            pass
        wanted.append(engine.nuclei.free * engine.hamiltonian.forces(solver.electrons))
        last = positions
    found = [engine.nuclei.free * frame.forces_ha_bohr for frame in frames]
    return float(np.linalg.norm(np.subtract(found, wanted)) / (np.linalg.norm(wanted) + 1e-12))
