"""The work of `ipi`."""

from collections.abc import Sequence
from pathlib import Path

from ase import Atoms
from ase.calculators.socketio import SocketClient

from gpuaimd.cli.terminal import Terminal
from gpuaimd.compute.parallel.ranks import world
from gpuaimd.errors import InputError
from gpuaimd.functionals.functional import find_functional
from gpuaimd.settings.reading import read_assignments, read_input
from gpuaimd.settings.structures.electrons import stated_electrons
from gpuaimd.settings.structures.reading import read_atoms
from gpuaimd.settings.structures.structure import check_structure
from gpuaimd.settings.units import ANGSTROM
from gpuaimd.simulation.calculator import GPUAIMD


def serve(
    terminal: Terminal, input_file: Path, assignments: Sequence[str], *, unix: str | None, host: str, port: int | None,
    backend: str, threads: int | None,
) -> None:  # fmt: skip
    """The server moves the atoms, so only the sections that define a ground state count."""
    ranks, settings = world(), read_input(input_file, read_assignments(assignments))
    if (unix is None) == (port is None):
        raise InputError("Name the server by --unix, or by --port and --host, as in the ffsocket of its input.")
    if (path := settings.system.structure) is None:
        raise InputError('The server sends no elements. Add structure = "molecule.xyz" under [system], in its order.')
    system = settings.system
    atoms = ranks.on_root(lambda: read_atoms(Path(path), system.format, system.elements))
    structure = check_structure(atoms, path, system.periodic, system.cell_vectors())
    stated = stated_electrons(settings, atoms, path)
    is_crystal = structure.periodic.all()
    table = settings.as_table()
    sections = {name: table[name] for name in ("basis", "scf", "pair_correction", "parallel") if name in table}
    # The file is read by now, and the cell is the server's to change.
    keys = {
        key: value for key, value in table["system"].items() if key not in ("structure", "format", "elements", "cell")
    }
    atoms = Atoms(atoms.numbers, atoms.positions, cell=structure.cell / ANGSTROM, pbc=atoms.pbc | bool(system.cell))
    atoms.calc = GPUAIMD(backend=backend, threads=threads, system=keys | stated, **sections)
    has_stress = (
        is_crystal and settings.basis.kind == "plane-waves" and not find_functional(settings.system.xc).exact_exchange
    )
    address = unix or f"{host}:{port}"

    def connect() -> SocketClient:
        try:
            return SocketClient(host=host, port=port, unixsocket=unix)
        except OSError as error:
            raise InputError(f"No server answers at {address} ({error}). Start i-PI first.") from None

    client, count = ranks.on_all(connect), 0
    terminal.say(f"Connected to {address}." + " This basis has no stress, so keep the cell fixed." * (not has_stress))
    try:
        for count, _ in enumerate(client.irun(atoms, use_stress=bool(has_stress)), 1):
            terminal.say(f"{count:6d}  energy {atoms.get_potential_energy():.8f} eV")
    except ValueError as error:
        raise InputError(
            f"The server's atoms are not the {len(atoms)} of {path} ({error}). Give both one structure."
        ) from None
    except ConnectionError:
        pass  # a server that ends hangs up
    terminal.say(f"The server has ended, after {count} calls.")
