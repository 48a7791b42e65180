"""The contents of summary.json."""

from dataclasses import asdict
from typing import Any

import numpy as np

from gpuaimd import __version__
from gpuaimd.compute.machine import peak_host_memory
from gpuaimd.dynamics.frame import Frame
from gpuaimd.electrons.scf.ground_state import GroundState
from gpuaimd.simulation.engine import Engine


def summarise(engine: Engine, status: str, frame: Frame | None, step_seconds: float) -> dict[str, Any]:
    """`frame` is the last sound one; there is none if the ground state did not get that far."""
    plan, job, steps = engine.plan, engine.job, frame.step if frame else 0
    summary = {
        "status": status,
        "energy_ha": frame.energy_ha if frame else None,
        "forces_ha_bohr": frame.forces_ha_bohr.tolist() if frame else None,
        "positions_bohr": (frame.positions_bohr if frame else job.structure.positions).tolist(),
        "symbols": list(job.structure.symbols),
        "steps": steps,
        "seconds_per_step": step_seconds / steps if steps else None,
        "backend": plan.backend.name,
        "ranks": plan.ranks.size,
        "threads": plan.backend.threads,
        **asdict(plan.layout),
        "transport": engine.mesh.transport,
        "basis_size": int(job.basis.size),
        "states": job.occupation_rule.states(),
        "peak_host_memory_bytes": max(plan.ranks.gather_all(peak_host_memory())),
        "gpuaimd_version": __version__,
    }
    if frame is not None and job.projectile is not None:
        names = ("energy_loss_ha", "recoil_ha", "excitation_ha", "stopping_ha_bohr")
        summary |= {name: frame.observables[name] for name in names}
    if frame is not None and frame.cell_bohr is not None:
        summary["cell_bohr"] = frame.cell_bohr.tolist()
    if frame is not None and job.is_singlet:
        summary["singlet_triplet_ha"] = frame.observables["singlet_triplet_ha"]
    if frame is not None and frame.stress_ha_bohr3 is not None:
        summary["stress_ha_bohr3"] = frame.stress_ha_bohr3.tolist()
    return summary | (_ground_state(engine.ground_state) if frame and engine.ground_state else {})


def _ground_state(ground_state: GroundState) -> dict[str, Any]:
    first_kpoint = slice(None, None, len(ground_state.electrons.basis.spaces))
    occupations = [channel.occupations for channel in ground_state.electrons.channels[first_kpoint]]
    eigenvalues = ground_state.eigenvalues[first_kpoint]
    # With smearing every state holds something: those below the Fermi level count as occupied.
    least = ground_state.occupation_rule.capacity / 2 - 1e-9 if ground_state.occupation_rule.temperature else 1e-9
    occupied = np.concatenate(eigenvalues)[np.concatenate(occupations) >= least]
    counts = [
        max(n, np.count_nonzero(f)) for n, f in zip(ground_state.occupation_rule.states(), occupations, strict=True)
    ]
    return {
        "occupied_eigenvalues_ha": np.sort(occupied).tolist(),
        "eigenvalues_ha": [values[:n].tolist() for values, n in zip(eigenvalues, counts, strict=True)],
        "occupations": [values[:n].tolist() for values, n in zip(occupations, counts, strict=True)],
        "energy_terms_ha": ground_state.energies,
        "scf_iterations": ground_state.iterations,
    }
