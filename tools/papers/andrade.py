"""The studies of Andrade et al., J. Chem. Theory Comput. 5, 728 (2009), and an absorption spectrum.

On one core, benzene takes an hour and the others under half an hour. Run arrays and fullerene on an idle machine.
"""

import logging
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from itertools import product, takewhile
from pathlib import Path

import numpy as np
import psutil
from ase import Atoms
from ase.io import read
from ase.vibrations import Vibrations as FiniteDifferences
from studies import PAPERS, main, recording, show

from gpuaimd import GPUAIMD, GpuaimdError, Simulation
from gpuaimd.analysis.absorption import absorption
from gpuaimd.analysis.spectrum import find_spectra
from gpuaimd.analysis.spectrum_files import write_spectra
from gpuaimd.analysis.vibrations import Vibrations
from gpuaimd.analysis.zero_mu import extrapolate
from gpuaimd.models.two_band import TwoBand, distance, runge_kutta
from gpuaimd.settings.units import ANGSTROM, ELECTRONVOLT

INPUTS = PAPERS / "andrade-2009"
GRID = np.linspace(0, 5000, 10001)
FIRST_GUESS = {"solver": "cg", "tolerance": "1e6 Ha"}  # enough for the cost of a step
# The paper's frequencies of benzene in 1/cm, by mu.
TABLE_1 = {
    1: (398, 961, 1209, 1623, 3058),
    5: (396, 958, 1204, 1620, 3040),
    10: (391, 928, 1185, 1611, 2969),
    15: (381, 938, 1181, 1597, 2862),
}


def largest(works, low: float, high: float, halvings: int = 9) -> float:
    """Find the largest value for which `works` is true, by bisection on a logarithmic scale."""
    for _ in range(halvings):
        middle = np.sqrt(low * high)
        if works(middle):
            low = middle
        else:
            high = middle
    return float(low)


def two_band(folder: Path) -> None:
    """Figure 1: the two-band model. Errors are in per cent of the swing, and time steps in atomic units."""
    table = tomllib.loads((INPUTS / "two-band.toml").read_text())
    model = TwoBand(**table["model"])
    rows = []
    start = model.start(table["stretch"])
    period = 2 * np.pi * np.sqrt(model.bond_mass / model.bond_stiffness)

    def path(rates, timestep):
        steps = round(table["periods"] * period / timestep)
        with np.errstate(all="ignore"):
            return timestep * np.arange(steps + 1), runge_kutta(rates, start, timestep, steps)

    cases = [("ehrenfest", mu, 2 * mu / model.gap) for mu in (0.5, 1, 2, 4, 8)]
    cases += [("car_parrinello", mass, np.sqrt(2 * mass / model.gap)) for mass in (1, 4, 16, 64, 256)]
    for name, mass, electronic_time in cases:
        rates = getattr(model, name)(mass)
        fine = min(electronic_time / 10, 2.0)
        times, exact = path(rates, fine)
        _, reference = path(model.born_oppenheimer(), fine)
        width = round(2 * np.pi * electronic_time / fine)  # one swing of the electrons
        window = np.ones(width) / width
        forces = [np.convolve(model.forces(states)[0], window, "valid") for states in (exact, reference)]

        def is_accurate(timestep, rates=rates, times=times, exact=exact):
            coarse, found = path(rates, timestep)
            return all(distance(found[n], np.interp(coarse, times, exact[n])) < 1e-3 for n in (0, 1, 4, 5))

        def is_stable(timestep, rates=rates):
            found = path(rates, timestep)[1]
            return bool(np.abs(found[4:6] - found[0]).max() < 0.5)

        trials = electronic_time * np.geomspace(0.1, 3, 35)  # the error does not rise steadily, so no bisection
        row = {
            "method": name,
            "mass": mass,
            "d_R": 100 * distance(exact[0], reference[0]),
            "d_F": 100 * distance(*forces),
            "stable step": largest(is_stable, electronic_time, 6 * electronic_time),
            "step for 0.1%": float(max(takewhile(is_accurate, trials))),
        }
        rows.append(row)
    show(rows, 3)


def nitrogen(folder: Path) -> None:
    """Figure 2: the vibration of N2 at several values of mu, beside Born-Oppenheimer dynamics."""
    path = INPUTS / "nitrogen.toml"
    slow = ("dynamics.method=born-oppenheimer", "dynamics.timestep=0.2 fs", "output.trajectory_every=1")
    runs = {"born-oppenheimer": recording(path, folder / "bo", *slow, "dynamics.duration=121 fs")}
    for mu in (10, 20, 30):
        runs[mu] = recording(path, folder / f"mu{mu}", f"dynamics.mu={mu}", f"dynamics.timestep={0.0012 * mu:g} fs")
    wide = ("dynamics.mu=30", "dynamics.timestep=0.036 fs", "basis.radius=7.6 bohr", "dynamics.duration=121 fs")
    runs["30, radius 7.6"] = recording(path, folder / "mu30-wide", *wide, may_fail=True)
    runs["auto"] = recording(
        path, folder / "auto", "dynamics.mu=auto", "dynamics.timestep=auto", "dynamics.duration=121 fs"
    )
    lines = {}
    rows = []
    bonds = {}
    for name, run in runs.items():
        group = Vibrations([run], GRID, "hann")
        lines[name] = max(group.lines(group.density_of_states), key=lambda line: line.strength)
        length = np.linalg.norm(np.diff(run.motion.positions, axis=1)[:, 0], axis=1)
        bonds[name] = (length, run.column("potential_ha")[run.motion.steps])
    surface = np.polynomial.Polynomial.fit(*bonds["born-oppenheimer"], 10)
    lines["0, from 10 and 20"] = extrapolate([10, 20], [lines[10], lines[20]])
    for name, line in lines.items():
        above = float((bonds[name][1] - surface(bonds[name][0])).max() / ELECTRONVOLT) if name in runs else None
        shift = 100 * (line.frequency / lines["born-oppenheimer"].frequency - 1)
        warned = "leaving the ground state" in runs[name].folder.log.read_text() if name in runs else None
        label = f"auto: {runs[name].mu:g}" if name == "auto" else name
        rows.append({"mu": label, "1/cm": line.frequency, "error": line.error, "shift in %": shift})
        rows[-1] |= {"most eV above the surface": above, "warned": warned}
    show(rows, 5)


def benzene(folder: Path) -> None:
    """Table 1 and Figure 3: benzene's frequencies in 1/cm. The runs are projected on the harmonic modes."""
    path = INPUTS / "benzene.toml"
    atoms = read(INPUTS / "benzene.xyz")
    mus = (5, 10, 15)
    table = tomllib.loads(path.read_text())
    atoms.calc = GPUAIMD(xc=table["system"]["xc"], basis=table["basis"], threads=1)
    harmonic = FiniteDifferences(atoms, name=folder / "harmonic", delta=0.01)
    harmonic.run()
    modes = harmonic.get_vibrations(method="frederiksen")  # the sum rule takes out the grid's own curvature
    vectors = (modes.get_modes() * np.sqrt(atoms.get_masses())[:, None]).reshape(36, 36)[6:]
    frequencies = modes.get_frequencies().real[6:]
    runs = [
        recording(path, folder / f"mu{mu}", f"dynamics.mu={mu}", f"dynamics.timestep={0.0075 * mu:g} fs") for mu in mus
    ]
    write_spectra(find_spectra(runs, window="hann", highest=None, modes=True), folder)
    slow = ("dynamics.method=time-reversible", "dynamics.timestep=0.4 fs", "output.trajectory_every=1")
    runs.append(recording(path, folder / "ground-state", *slow))
    centred = ANGSTROM * (atoms.positions - atoms.get_center_of_mass())
    lines = [Vibrations([run], GRID, "hann").mode_lines(vectors, centred) for run in runs]
    rows = []
    for frequency, *own, surface in zip(frequencies, *lines, strict=True):
        limit = extrapolate(mus, own)
        rows.append({"harmonic": float(frequency), "on the surface": surface.frequency})
        rows[-1] |= {"mu = 0": limit.frequency, "error": limit.error}
        rows[-1] |= {f"mu = {mu}": line.frequency for mu, line in zip(mus, own, strict=True)}
        rows[-1] |= {
            f"% at {mu}": 100 * (1 - line.frequency / limit.frequency) for mu, line in zip(mus, own, strict=True)
        }
    show(rows, 5)
    show([{"the paper's mu": mu} | dict(zip("abcde", values, strict=True)) for mu, values in TABLE_1.items()])


def benzene_array(counts: tuple[int, int, int]) -> Atoms:
    """Build an array of benzene molecules, 7.4 A apart in their plane and with layers 4 A apart."""
    array = Atoms()
    for place in product(*map(range, counts)):
        molecule = read(INPUTS / "benzene.xyz")
        molecule.translate(np.multiply(place, (7.4, 7.4, 4.0)))
        array += molecule
    return array


def timed(path: Path, atoms: Atoms, steps: int, scf: dict, **dynamics) -> tuple[float, float, float]:
    """Run a few steps. Return the time step in fs, its median CPU seconds, and the MB that the process holds."""
    table = tomllib.loads(path.read_text())
    table["dynamics"] = {key: value for key, value in table["dynamics"].items() if key != "duration"}
    table["dynamics"] |= dynamics | {"steps": steps}
    table["scf"] = scf
    clocks = []
    memory = 0
    for frame in Simulation(atoms, threads=1, **table):
        clocks.append(time.process_time())
        if frame.step > 2:
            memory = max(memory, psutil.Process().memory_info().rss)
    return frame.time_fs / steps, float(np.median(np.diff(clocks)[2:-1])), memory / 1e6


def arrays(folder: Path) -> None:
    """Figure 5: the cost of Ehrenfest and Car-Parrinello dynamics of benzene arrays, at their automatic steps."""
    rows = []
    methods = ("ehrenfest", "car-parrinello")
    for counts in ((1, 1, 1), (1, 1, 2), (1, 2, 2), (2, 2, 2), (2, 2, 4), (2, 4, 4)):
        array = benzene_array(counts)
        step_count = 4 if len(array) > 100 else 10
        rows.append({"atoms": len(array)})
        for method in methods:
            with ProcessPoolExecutor(1) as apart:  # so that each has its own memory
                future = apart.submit(timed, INPUTS / "array.toml", array, step_count, FIRST_GUESS, method=method)
                step, seconds, memory = future.result()
            rows[-1] |= {f"{method} s/fs": seconds / step, f"{method} MB": memory, f"{method} step": step}
        show(rows[-1:], 3)
    sizes = np.log([row["atoms"] for row in rows[-3:]])
    fits = [np.polyfit(sizes, np.log([row[f"{method} s/fs"] for row in rows[-3:]]), 1) for method in methods]
    print(f"Over the last three, the exponents are {fits[0][0]:.2f} and {fits[1][0]:.2f}.")
    print(f"The costs cross at {np.exp(np.roots(fits[0] - fits[1])[0]):.0f} atoms.")


def steps(folder: Path) -> None:
    """Figure 4: the longest step, in au, at which one benzene keeps its energy to 1e-3 Ha for 100 steps."""
    rows = []
    path = INPUTS / "array.toml"
    for spacing in (0.6, 0.45, 0.35):
        basis = {"spacing": f"{spacing} bohr", "radius": "4.5 bohr"}
        start = folder / f"{spacing}"
        settings = {"basis": basis, "scf": {"tolerance": "1e-6 Ha"}}
        table = {key: value for key, value in tomllib.loads(path.read_text()).items() if key != "dynamics"} | settings
        list(Simulation(read(INPUTS / "benzene.xyz"), folder=start, overwrite=True, threads=1, **table))
        rows.append({"spacing": spacing})
        for method, guess in (("ehrenfest", 8.5 * spacing**2), ("car-parrinello", 12.4 * spacing)):

            def holds(timestep, method=method, start=start, settings=settings):
                dynamics = {"method": method, "timestep": f"{timestep} au", "steps": 100}
                if method == "ehrenfest":
                    dynamics["propagator"] = "aetrs"  # the paper's
                try:
                    energies = []
                    for frame in Simulation(path, threads=1, start_from=start, dynamics=dynamics, **settings):
                        energies.append(frame.observables["conserved_ha"])
                        if np.ptp(energies) > 1e-3:
                            return False
                except GpuaimdError:
                    return False
                return True

            rows[-1][method] = largest(holds, 0.7 * guess, 1.15 * guess, 4)
    show(rows, 3)


def fullerene(folder: Path) -> None:
    """Section 6.4: the time and the memory of a step of the fullerene."""
    step, seconds, memory = timed(
        INPUTS / "fullerene.toml", read(INPUTS / "fullerene.xyz"), 6, {"tolerance": "1e-2 Ha"}
    )
    show([{"seconds per step": seconds, "MB": memory, "projected days for 2 ps": seconds * 2000 / step / 86400}], 3)


def sodium(folder: Path) -> None:
    """The first bright line of Na2, against linear response with all electrons in aug-cc-pVTZ."""
    from pyscf import dft, gto

    run = recording(INPUTS / "sodium.toml", folder / "kicked")
    atoms = read(INPUTS / "sodium.xyz")
    write_spectra(find_spectra([run], window="hann", highest=6 * ELECTRONVOLT, modes=False), folder)
    found = absorption([run], np.linspace(0, 6, 6001), "hann")
    molecule = gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), basis="aug-cc-pvtz", verbose=0)
    response = dft.RKS(molecule, xc="lda,pw").density_fit("def2-universal-jkfit").run().TDDFT().run(nstates=3)
    first = np.flatnonzero(response.oscillator_strength() > 0.1)[0]
    show(
        [
            {
                "of": "first peak in eV",
                "ours": found.peaks[0].position,
                "reference": float(response.e[first] / ELECTRONVOLT),
            },
            {
                "of": "its strength along the bond",
                "ours": found.peaks[0].area,
                "reference": float(3 * response.oscillator_strength()[first]),
            },
            {
                "of": "summed strength, and the double commutator",
                "ours": found.summed_strength,
                "reference": found.double_commutator,
            },
        ]
    )


if __name__ == "__main__":
    logging.getLogger("gpuaimd").setLevel(logging.ERROR)
    main(__doc__, two_band, nitrogen, benzene, arrays, steps, fullerene, sodium)
