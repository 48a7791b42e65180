"""Notices a trajectory that is going wrong."""

import logging
from collections.abc import Callable
from math import isfinite

import numpy as np

from gpuaimd.arrays import Floats, Integers
from gpuaimd.basis.cell import Cell
from gpuaimd.dynamics.frame import Frame
from gpuaimd.electrons.occupations import NEARLY_EMPTY
from gpuaimd.errors import NumericalError
from gpuaimd.hamiltonian.open_shells import LEAST_SPLITTING

log = logging.getLogger(__name__)

# Each is (warn, stop). Energies are in Ha per atom.
_ENERGY_LIMITS = (1e-4, 0.1)
_NORM_LIMITS = (1e-5, 1e-2)
_REMEDIES = {"scf_iterations": ", or tighten scf.tolerance.", "scf_residual": ", or raise dynamics.scf_iterations."}
_EXCITATION_LIMIT = 0.25  # of the nuclei's greatest kinetic energy
_EXCITATION_STRIDE = 100


def edge_warning(atoms: Integers) -> str | None:
    if not len(atoms):
        return None
    return (
        f"atom {atoms[0] + 1} is near the edge of the grid or box, which disturbs its electrons. Raise basis.radius, "
        'set basis.shape = "box", or give a larger cell.'
    )


def overlap_warning(cell: Cell, radii: Floats, positions: Floats) -> str | None:
    """The spheres of bonded atoms overlap a little, and harmlessly. A nucleus inside another's sphere is too much."""
    first, second, vectors = cell.bonds(positions, radii.max())
    if not (inside := np.linalg.norm(vectors, axis=1) < radii[first]).any():
        return None
    return (
        f"atom {second[inside][0] + 1} is inside the augmentation sphere of atom {first[inside][0] + 1}, where PAW is "
        "not accurate. Shorten dynamics.timestep if the energy drifts, and consider a [pair_correction]."
    )


class Watch:
    def __init__(
        self,
        first_energy: float,
        atoms_near_edge: Callable[[Floats], Integers],
        excitation: Callable[[], float] | None = None,
        spheres: Callable[[Floats], str | None] | None = None,
    ) -> None:
        """`excitation` estimates the energy above the ground state, for electrons that should stay in it."""
        self._excitation, self._spheres = excitation, spheres
        self._first_energy, self._atoms_near_edge = first_energy, atoms_near_edge
        self._said: set[str] = set()
        self._most_kinetic, self._steps = 0.0, 0

    def checked(self, frame: Frame) -> Frame:
        """Warns once of each kind of trouble. Raises before a frame that is useless can be written."""
        values = {name: value for name, value in frame.observables.items() if value is not None}
        remedy = "Shorten dynamics.timestep" + next((text for name, text in _REMEDIES.items() if name in values), ".")
        blown_up = f"The dynamics became unstable at step {frame.step}"
        if not isfinite(sum(values.values()) + np.vdot(frame.positions_bohr, frame.forces_ha_bohr)):
            raise NumericalError(f"{blown_up}: its numbers overflowed. {remedy}")
        drift = abs(values["conserved_ha"] - self._first_energy)
        norm = max(abs(values.get(name, 0.0)) for name in ("norm_error", "orthonormality_error"))
        for topic, size, (warn, stop), text in (
            ("norm", norm, _NORM_LIMITS, f"the orbitals are {norm:.1e} from orthonormal"),
            (
                "energy",
                drift / len(frame.positions_bohr),
                _ENERGY_LIMITS,
                f"the energy has drifted by {drift:.1e} Ha",
            ),
        ):
            if size > stop:
                raise NumericalError(f"{blown_up}: {text}. {remedy}")
            if size > warn:
                self._warn(topic, f"At step {frame.step} {text}. {remedy}")
        self._check_adiabaticity(frame.step, values)
        if values.get("highest_occupation", 0.0) > NEARLY_EMPTY and frame.step:
            self._warn("states", f"At step {frame.step} the highest state is still occupied. Raise system.states.")
        if values.get("singlet_triplet_ha", 1.0) < LEAST_SPLITTING:
            self._warn("triplet", f"At step {frame.step} the singlet has met the triplet: its open shells have parted.")
        if "edge" not in self._said and (message := edge_warning(self._atoms_near_edge(frame.positions_bohr))):
            self._warn("edge", f"At step {frame.step} {message}")
        if self._spheres and "spheres" not in self._said and (message := self._spheres(frame.positions_bohr)):
            self._warn("spheres", f"At step {frame.step} {message}")
        return frame

    def _check_adiabaticity(self, step: int, values: dict[str, float]) -> None:
        self._most_kinetic = max(self._most_kinetic, values["kinetic_ha"])
        if (
            fictitious := values.get("fictitious_kinetic_ha", 0.0)
        ) > self._most_kinetic / 2 + 1e-6 and "electron_thermostat_ha" not in values:
            self._warn(
                "adiabaticity",
                f"At step {step} the electrons' fictitious kinetic energy is {fictitious:.1e} Ha, over half of "
                "the nuclei's: adiabaticity is being lost. Lower dynamics.electron_mass, set "
                "dynamics.electron_kinetic_energy, or use born-oppenheimer.",
            )
        self._steps += 1  # a resumed run must first see the nuclei's kinetic energy again
        is_due = self._steps % _EXCITATION_STRIDE == 0 and "adiabaticity" not in self._said
        if (
            is_due
            and self._excitation
            and (excess := self._excitation()) > _EXCITATION_LIMIT * self._most_kinetic + 1e-5
        ):
            self._warn(
                "adiabaticity",
                f"At step {step} the electrons are leaving the ground state: they are about {excess:.1e} Ha above it, "
                f'and the nuclei have had {self._most_kinetic:.1e} Ha. Lower dynamics.mu, or set it to "auto".',
            )

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            log.warning("%s", message)
