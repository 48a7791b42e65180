"""Holds this machine's back ends and communicators against NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from ase import Atoms

from gpuaimd.arrays import Array, Floats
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


@dataclass(frozen=True)
class Check:
    name: str
    difference: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.difference <= self.tolerance


def check_backend(backend: Backend, ranks: Ranks) -> Iterator[Check]:
    """Every rank takes part, and each result is the worst of theirs."""

    def check(name: str, difference: float, tolerance: float) -> Check:
        return Check(name, float(np.max(ranks.gather_all(difference))), tolerance)

    if backend.name != "numpy":
        for kernel, difference in kernel_check.kernel_differences(backend).items():
            yield check(f"kernel {kernel}", difference, kernel_check.TOLERANCE)
        for stage, difference in stage_differences(backend).items():
            yield check(f"transform: {stage}", difference, kernel_check.TOLERANCE)
    transports: tuple[Transport, ...] = ("auto",) if backend.on_host else ("auto", "mpi")
    for transport in transports:
        if ranks.size > 1:
            mesh = build_mesh(ranks, backend, transport=transport)
            for name, difference in _collectives(mesh.world).items():
                yield check(f"{mesh.transport} {name}", difference, 0.0)
    if backend.name != "numpy" or ranks.size > 1:
        wanted = ranks.on_root(_serial_trajectory)
        for domains in [n for n in range(1, ranks.size + 1) if ranks.size % n == 0][:2]:
            difference = np.abs(_trajectory(backend, ranks, domains) - wanted).max()
            yield check(f"trajectory, {ranks.size // domains} state group(s) x {domains} domain(s)", difference, 1e-9)


def _collectives(link: Communicator) -> dict[str, float]:
    backend, peers = link.backend, range(link.size)

    def message(source: int, target: int) -> Array:  # of uneven lengths, and exact in any order of sums
        return np.arange(1000 + source + 7 * target) * (source + 1 + 2j * target)

    def on_device(source: int, target: int) -> Array:
        return backend.to_device(message(source, target), np.complex128)

    ramp = np.arange(1001.0)
    total = backend.to_host(link.allreduce(backend.to_device((link.rank + 1) * ramp)))
    roots = backend.to_host(link.broadcast(backend.to_device((link.rank + 1) * ramp)))
    receives = {peer: 0 * on_device(peer, link.rank) for peer in peers}
    link.exchange({peer: on_device(link.rank, peer) for peer in peers}, receives)()
    return {
        "sum": np.abs(total - link.size * (link.size + 1) / 2 * ramp).max(),
        "broadcast": np.abs(roots - ramp).max(),
        "exchange": max(np.abs(backend.to_host(receives[peer]) - message(peer, link.rank)).max() for peer in peers),
    }


@cache
def _serial_trajectory() -> Floats:
    return _trajectory(NumpyBackend(), Ranks(), 1)


def _trajectory(backend: Backend, ranks: Ranks, domains: int) -> Floats:
    """The energies and forces of a few steps of H2S."""
    atoms = Atoms("SHH", [[0, 0, 0.1], [0.05, 1.0, -0.82], [0, -0.95, -0.8]])
    table = {
        "basis": {"spacing": "0.45 bohr", "radius": f"{max(3.6, 1.2 * np.sqrt(ranks.size)):.1f} bohr"},
        "scf": {"tolerance": "1e-12 Ha"},
        "dynamics": {"mu": 5, "steps": 4, "temperature": "300 K"},
        "parallel": {"domains": domains},
    }
    events = start_engine(plan_new_run(validate(table, "selftest"), atoms, backend, ranks)).events()
    return np.array([[frame.energy_ha, *frame.forces_ha_bohr.ravel()] for frame in events if isinstance(frame, Frame)])
