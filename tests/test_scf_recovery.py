"""The SCF converges by itself, and a stop in the middle of it changes nothing."""

from ase import Atoms
from support import GAUSSIAN, invoke, make_backend, succeed, summary, write_input

from gpuaimd.compute.ranks import Ranks
from gpuaimd.electrons.ground_state import Iteration
from gpuaimd.settings.reading import read_input
from gpuaimd.simulation.plan import plan_new_run
from gpuaimd.simulation.run import Run
from gpuaimd.simulation.stop import StopRequest
from gpuaimd.storage.folder import RunFolder


def stop_in_scf(path, folder, iterations, backend="cpu"):
    plan = plan_new_run(read_input(path, {}), None, make_backend(backend), Ranks())
    events = Run.new(plan, RunFolder(folder), StopRequest(), overwrite=False).events()
    next(event for event in events if isinstance(event, Iteration) and event.number == iterations)
    events.close()
    assert summary(folder)["status"] == "stopped"


def test_an_open_shell_in_gaussians_resumes_in_the_middle_of_its_scf(tmp_path):
    radical = Atoms("BeH", [[0, 0, 0], [0.3, 0.5, 1.2]])
    path = write_input(tmp_path, radical, basis=GAUSSIAN, system={"xc": "HF"}, dynamics=None)
    succeed(invoke("run", path, "-o", tmp_path / "unbroken"))
    folder = tmp_path / "stopped"
    stop_in_scf(path, folder, 3)
    succeed(invoke("resume", folder))
    assert summary(folder)["energy_ha"] == summary(tmp_path / "unbroken")["energy_ha"]
