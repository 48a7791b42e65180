"""The studies of Ojanpera et al., J. Chem. Phys. 136, 144103 (2012). Each takes under an hour on one core."""

import numpy as np
from ase.io import read
from studies import PAPERS, finished, main, recording, show, summary

from gpuaimd.settings.units import ELECTRONVOLT

INPUTS = PAPERS / "ojanpera-2012"
RULES = {"ibsc": "dynamics.force=ibsc"} | {n: f"dynamics.inverse_overlap={n}" for n in ("approximate", "exact")}


def energy_error(run) -> float:
    """Return the range of the conserved energy, in meV."""
    return float(1e3 * np.ptp(run.column("conserved_ha")) / ELECTRONVOLT)


def structure(atoms, path) -> str:
    """Write the atoms to a file, and return the assignment that makes a run start from them."""
    atoms.write(path)
    return f"system.structure={path}"


def salt(folder) -> None:
    """Section IV A: NaCl's period, which is twice the time to the inner turning point plus twice that to the outer."""
    atoms = read(finished(INPUTS / "salt.toml", folder / "relaxed") / "relaxed.xyz")
    bond = atoms.positions[1] - atoms.positions[0]
    rows = []
    path = folder / "moving.toml"
    path.write_text((INPUTS / "salt.toml").read_text().partition("[relax]")[0])
    durations = {-1: 32.0, 1: 80.0}
    for method, step in (("born-oppenheimer", "0.5 fs"), ("ehrenfest", "8 as")):
        rows.append({"method": method, "bond in A": float(np.linalg.norm(bond)), "period in fs": 0.0, "meV": 0.0})
        for sign, duration in durations.items():
            atoms.set_momenta(sign * np.array([-bond, bond]))
            atoms.set_momenta(atoms.get_momenta() * np.sqrt(2 / atoms.get_kinetic_energy()))
            keys = (f"dynamics.method={method}", f"dynamics.timestep={step}", f"dynamics.duration={duration} fs")
            run = recording(path, folder / f"{method}{sign:+}", structure(atoms, folder / "start.xyz"), *keys)
            speeds = sign * np.diff(run.motion.velocities, axis=1)[:, 0] @ bond
            around = np.argmax(speeds < 0) + np.array([-1, 0])
            turn = float(np.interp(0, -speeds[around], run.column("time_fs")[run.motion.steps[around]]))
            durations[sign] = round(turn + 1, 1)
            rows[-1]["period in fs"] += 2 * turn
            rows[-1]["meV"] = max(rows[-1]["meV"], energy_error(run))
        show(rows[-1:], 5)


def twisted(folder, energy: float, spacing: float, step: int, duration: int, rules=tuple(RULES)) -> None:
    """Twist formaldiminium with this kinetic energy in eV, and print the energy's range under each of the rules."""
    path = INPUTS / "formaldiminium.toml"
    atoms = read(INPUTS / "formaldiminium.xyz")
    atoms.set_momenta(atoms.get_momenta() * np.sqrt(energy / atoms.get_kinetic_energy()))
    keys = (structure(atoms, folder / "start.xyz"), f"basis.spacing={spacing} A", f"dynamics.timestep={step} as")
    row = {"eV": energy, "spacing in A": spacing, "step in as": step, "fs": duration}
    for name in rules:
        own = (f"dynamics.duration={duration} fs", RULES[name])
        row[name] = energy_error(recording(path, folder / f"{energy}-{spacing}-{name}", *keys, *own))
    show([row], 3)


def twist(folder) -> None:
    """Section IV B and Table I: the energy's range in meV, over the first quarter turn."""
    twisted(folder, 10, 0.25, 2, 8)
    twisted(folder, 1.5, 0.25, 5, 8, ("ibsc", "exact"))
    twisted(folder, 10, 0.2, 2, 8, ("approximate",))


def long_twist(folder) -> None:
    """The energy's range in meV as formaldiminium twists through several crossings of its two states."""
    twisted(folder, 10, 0.25, 5, 20)


def flake(folder) -> None:
    """Figure 5: a hydrogen atom's energy loss in a carbon ring, in eV. The energy's range is in meV."""
    atoms = read(INPUTS / "flake.xyz")
    hydrogens_last = np.where(atoms.numbers == 1, 9, 0)
    nearest = np.argsort(atoms.get_distances(0, range(13)) + hydrogens_last)
    carbon, neighbour = atoms.positions[nearest[:2]]
    aims = {"centre": np.zeros(3), "bond": carbon + 0.25 * (neighbour - carbon) / np.linalg.norm(neighbour - carbon)}
    for energy, step in ((10000, 1), (1000, 2), (100, 5)):
        for name, aim in aims.items():
            atoms.positions[-1, :2] = aim[:2]
            keys = (f"projectile.energy={energy} eV", f"dynamics.timestep={step} as")
            start = structure(atoms, folder / "start.xyz")
            run = recording(INPUTS / "flake.toml", folder / f"{name}-{energy}", start, *keys)
            found = summary(run.folder.path)
            row = {"aim": name, "eV": energy}
            row |= {key: found[f"{key}_ha"] / ELECTRONVOLT for key in ("energy_loss", "recoil", "excitation")}
            drift = 1e3 * np.diff(run.column("conserved_ha")[[0, -1]])[0] / ELECTRONVOLT
            show([row | {"range": energy_error(run), "at the end": float(drift)}])


if __name__ == "__main__":
    main(__doc__, salt, twist, long_twist, flake)
