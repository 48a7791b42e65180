"""A program for several MPI ranks on the stand-in, run by test_nccl.py. Each rank writes what it saw as JSON."""

import atexit
import gc
import json
import os
import sys
from pathlib import Path

import numpy as np
from cupy._array import ledger
from cupy.cuda import nccl

from gpuaimd.basis.cell import Cell
from gpuaimd.basis.planewaves.build import build_wave_basis
from gpuaimd.basis.planewaves.plane_waves import PlaneWaves
from gpuaimd.compute.backends.choose import choose_backend
from gpuaimd.compute.parallel.mesh import build_mesh
from gpuaimd.compute.parallel.nccl import nccl_connections
from gpuaimd.compute.parallel.ranks import world
from gpuaimd.errors import InputError

ranks = world()
report = {"history": nccl._history}
# Registered first, so it runs after gpuaimd has closed its communicators.
atexit.register(lambda: Path(sys.argv[1], f"{ranks.rank}.json").write_text(json.dumps(report)))
backend = choose_backend("cuda", 1, ranks)


def build_many_meshes():
    """Build and drop meshes, as a calculator does, while only one rank collects garbage."""
    for domains in 20 * (1, 2):
        mesh = build_mesh(ranks, backend, domains)
        total = mesh.world.allreduce(backend.to_device([1.0]))
        del mesh
        if ranks.is_root:
            gc.collect(0)
    build_mesh(ranks.split(0), backend)
    report["sum"] = backend.to_host(total).item()
    report["priority"] = nccl_connections().stream._priority


def hide_devices():
    """Show each rank one GPU, first as a cgroup does and then as CUDA_VISIBLE_DEVICES does."""
    os.environ.update(STANDIN_DEVICES="1", STANDIN_FIRST_DEVICE=str(ranks.rank))
    os.environ.update(STANDIN_CONFINED="1", CUDA_VISIBLE_DEVICES="0")
    alone = choose_backend("cuda", 1, ranks)
    mesh = build_mesh(ranks, alone)
    report["confined"] = [mesh.transport, alone.to_host(mesh.world.allreduce(alone.to_device([1.0]))).item()]
    try:
        build_mesh(ranks, alone, transport="nccl")
    except InputError as error:
        report["refusal"] = str(error)
    del os.environ["STANDIN_CONFINED"]
    os.environ["CUDA_VISIBLE_DEVICES"] = str(ranks.rank)
    report["masked"] = build_mesh(ranks, alone).transport


def _apply_potential(transport):
    """Return some orbitals' density and their product with it, and the launches while each exchange was under way."""
    mesh = build_mesh(ranks, backend, ranks.size, transport)
    waves = PlaneWaves(Cell(6 * np.eye(3), np.ones(3, bool)), 3.0, np.full(3, 10), np.ones(3, int), True)
    space = build_wave_basis(waves, mesh).spaces[0]
    orbitals = space.smooth_noise(9)
    exchange = mesh.domains.exchange
    launches = []

    def watched(sends, receives):
        wait = exchange(sends, receives)
        start = ledger.clock
        return lambda: (launches.append(ledger.clock - start), wait())

    mesh.domains.exchange = watched
    density = backend.zeros(space.on_points(orbitals[:1]).shape[-1:])
    launches.clear()
    space.add_density(orbitals, np.arange(9.0), density, keep=True)
    products = backend.zeros((2, *orbitals.shape))
    for product in products:  # the first starts from the planes that were kept
        space.apply_local(density, orbitals, product, 1.0, None)
    return np.append(backend.to_host(density), backend.to_host(products)), launches


def overlap_transposes():
    """Compare the FFTs by NCCL, whose transposes overlap with work, and those by MPI, whose transposes block."""
    found, report["launches"] = _apply_potential("nccl")
    wanted, _ = _apply_potential("mpi")
    report["difference"] = np.abs(found - wanted).max() / np.abs(wanted).max()


def fail():
    """End with an uncaught exception."""
    build_mesh(ranks, backend)
    raise RuntimeError("planted")


for name in sys.argv[2:]:
    globals()[name]()
