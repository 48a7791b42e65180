"""The self-test, which compares this machine's back ends and communicators with NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from ase import Atoms

from gpuaimd.arrays import Array, Floats, HostArray
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.backends.host import NumpyBackend
from gpuaimd.compute.parallel.communicators import Communicator
from gpuaimd.compute.parallel.mesh import Transport, build_mesh
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.diagnostics import kernel_check
from gpuaimd.diagnostics.fourier_check import stage_differences
from gpuaimd.dynamics.frame import Frame
from gpuaimd.settings.reading import validate
from gpuaimd.simulation.plan import plan_new_run
from gpuaimd.simulation.run import start_engine

_TRAJECTORY_TOLERANCE = 1e-9  # of energies and forces, in atomic units


@dataclass(frozen=True)
class Check:
    """The result of one comparison with NumPy."""

    name: str
    difference: float
    tolerance: float

    @property
    def passed(self) -> bool:
        """Say whether the difference is within the tolerance."""
        return self.difference <= self.tolerance


def check_backend(backend: Backend, ranks: Ranks) -> Iterator[Check]:
    """Check the kernels, the FFT stages, the communicators and a short trajectory.

    Every MPI rank takes part, and each result is the worst of theirs.
    """

    def check(name: str, difference: float, tolerance: float) -> Check:
        return Check(name, float(np.max(ranks.gather_all(difference))), tolerance)

    if backend.name != "numpy":
        for kernel, difference in kernel_check.kernel_differences(backend).items():
            yield check(f"kernel {kernel}", difference, kernel_check.TOLERANCE)
        for stage, difference in stage_differences(backend).items():
            yield check(f"transform: {stage}", difference, kernel_check.TOLERANCE)
    if ranks.size > 1:
        transports: tuple[Transport, ...] = ("auto",) if backend.on_host else ("auto", "mpi")
        for transport in transports:
            mesh = build_mesh(ranks, backend, transport=transport)
            for name, difference in _collectives(mesh.world).items():
                yield check(f"{mesh.transport} {name}", difference, 0.0)
    if backend.name != "numpy" or ranks.size > 1:
        wanted = ranks.on_root(_serial_trajectory)
        divisors = [n for n in range(1, ranks.size + 1) if ranks.size % n == 0]
        for domains in divisors[:2]:
            difference = np.abs(_trajectory(backend, ranks, domains) - wanted).max()
            yield check(
                f"trajectory, {ranks.size // domains} state group(s) x {domains} domain(s)",
                difference,
                _TRAJECTORY_TOLERANCE,
            )


def _collectives(communicator: Communicator) -> dict[str, float]:
    """Return the errors of an allreduce, a broadcast and an exchange between all ranks."""
    backend = communicator.backend
    peers = range(communicator.size)

    def message(source: int, target: int) -> HostArray:  # of uneven lengths, and exact in any order of sums
        return np.arange(1000 + source + 7 * target) * (source + 1 + 2j * target)

    def on_device(source: int, target: int) -> Array:
        return backend.to_device(message(source, target), np.complex128)

    ramp = np.arange(1001.0)
    total = backend.to_host(communicator.allreduce(backend.to_device((communicator.rank + 1) * ramp)))
    roots = backend.to_host(communicator.broadcast(backend.to_device((communicator.rank + 1) * ramp)))
    receives = {peer: 0 * on_device(peer, communicator.rank) for peer in peers}
    communicator.exchange({peer: on_device(communicator.rank, peer) for peer in peers}, receives)()
    return {
        "sum": np.abs(total - communicator.size * (communicator.size + 1) / 2 * ramp).max(),
        "broadcast": np.abs(roots - ramp).max(),
        "exchange": max(
            np.abs(backend.to_host(receives[peer]) - message(peer, communicator.rank)).max() for peer in peers
        ),
    }


@cache
def _serial_trajectory() -> Floats:
    return _trajectory(NumpyBackend(), Ranks(), 1)


def _trajectory(backend: Backend, ranks: Ranks, domains: int) -> Floats:
    """Return the energy and the forces at each of a few steps of H2S, as [step, value]."""
    atoms = Atoms("SHH", [[0, 0, 0.1], [0.05, 1.0, -0.82], [0, -0.95, -0.8]])
    table = {
        "basis": {"spacing": "0.45 bohr", "radius": f"{max(3.6, 1.2 * np.sqrt(ranks.size)):.1f} bohr"},
        "scf": {"tolerance": "1e-12 Ha"},
        "dynamics": {"mu": 5, "steps": 4, "temperature": "300 K"},
        "parallel": {"domains": domains},
    }
    events = start_engine(plan_new_run(validate(table, "selftest"), atoms, backend, ranks)).events()
    return np.array([[frame.energy_ha, *frame.forces_ha_bohr.ravel()] for frame in events if isinstance(frame, Frame)])
