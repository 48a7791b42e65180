"""Notices a trajectory that is going wrong."""

import logging
from collections.abc import Callable

import numpy as np

from gpuaimd.arrays import Floats, Integers
from gpuaimd.dynamics.frame import Frame
from gpuaimd.errors import NumericalError

log = logging.getLogger(__name__)

# Each is (warn, stop). Energies are in Ha per atom.
_ENERGY_LIMITS = (1e-4, 0.1)
_NORM_LIMITS = (1e-5, 1e-2)


class Watch:
    def __init__(self, first_energy: float, atoms_near_edge: Callable[[Floats], Integers]) -> None:
        self._first_energy, self._atoms_near_edge = first_energy, atoms_near_edge
        self._said: set[str] = set()
        self._most_kinetic = 0.0

    def checked(self, frame: Frame) -> Frame:
        """Warns once of each kind of trouble. Raises before a frame that is useless can be written."""
        values = {name: value for name, value in frame.observables.items() if value is not None}
        remedy = "Shorten dynamics.timestep" + (", or tighten scf.tolerance." if "scf_iterations" in values else ".")
        blown_up = f"The dynamics became unstable at step {frame.step}"
        if not all(np.isfinite(a).all() for a in ([*values.values()], frame.positions_bohr, frame.forces_ha_bohr)):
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
        self._most_kinetic = max(self._most_kinetic, values["kinetic_ha"])
        if (fictitious := values.get("fictitious_kinetic_ha", 0.0)) > self._most_kinetic / 2 + 1e-6:
            self._warn(
                "adiabaticity",
                f"At step {frame.step} the electrons' fictitious kinetic energy is {fictitious:.1e} Ha, over half of "
                "the nuclei's: adiabaticity is being lost. Lower dynamics.electron_mass, or use born-oppenheimer.",
            )
        if "edge" not in self._said and len(atoms := self._atoms_near_edge(frame.positions_bohr)):
            self._warn(
                "edge",
                f"At step {frame.step} atom {atoms[0] + 1} is near the edge of the grid or box, which "
                'disturbs its electrons. Raise basis.radius, set basis.shape = "box", or give a larger cell.',
            )
        return frame

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            log.warning("%s", message)
