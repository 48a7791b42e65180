"""The charge and the spin that a structure states, as defaults of `system.charge` and `system.unpaired_electrons`."""

import logging
from typing import Any

import numpy as np
from ase import Atoms

from gpuaimd.errors import InputError
from gpuaimd.settings.schema import Settings

log = logging.getLogger(__name__)

CHARGE_KEYS = ("charge", "total_charge", "net_charge")
_MULTIPLICITIES = ("multiplicity", "spin_multiplicity", "mult")
_TOTAL_MOMENTS = ("unpaired_electrons", "uhf", "magmom")
STATED_KEYS = (*CHARGE_KEYS, *_MULTIPLICITIES, *_TOTAL_MOMENTS, "spin")  # of `Atoms.info`
FREE_MOMENT = "free_total_moment"  # a key of `Atoms.info`: the words that say how a file leaves its total moment open
_ROUNDING = 0.05  # how far a sum of rounded charges or moments may lie from a whole number
_POLARISATION = 0.3  # Bohr magnetons: a radical's neighbours carry up to about this much of the other spin


class _UnusableError(Exception):
    """A statement that no run can honour. The text follows the structure's name."""


def stated_electrons(settings: Settings, atoms: Atoms, origin: str) -> dict[str, int]:
    """Return the keys `charge` and `unpaired_electrons`, as far as the atoms state them and the input does not.

    A key of the input wins, with a warning if the atoms say otherwise. `origin` names the atoms in messages.
    """
    system = settings.system
    info = _with_pair(atoms, origin)
    has_charge_key = "charge" in system.model_fields_set
    taken = {}
    charge = None
    try:
        charge = _charge(atoms, info, origin)
    except _UnusableError as error:
        if not has_charge_key:
            raise InputError(f"{origin} {error}. Say what is meant with system.charge.") from None
        log.warning("%s %s. system.charge = %d is used.", origin, error, system.charge)
    if charge is not None and not has_charge_key:
        taken["charge"] = charge
    elif charge not in (None, system.charge):
        log.warning("%s has the charge %d, but system.charge = %d is used.", origin, charge, system.charge)
    used = taken.get("charge", system.charge)
    unpaired = _default_spin(settings, atoms, info, origin, used if charge is None else charge, used)
    if unpaired is not None:
        taken["unpaired_electrons"] = unpaired
    said = [f"system.{key} = {value}" for key, value in taken.items() if value]
    if said:
        log.info("%s sets %s.", origin, " and ".join(said))
    return taken


def _default_spin(
    settings: Settings, atoms: Atoms, info: dict[str, Any], origin: str, own_charge: int, charge: int
) -> int | None:
    """Return the number of unpaired electrons that the run takes from the atoms, or None if it takes none.

    `own_charge` is the charge that the atoms' spin belongs to, and `charge` is the run's.
    """
    system = settings.system
    chosen = _chosen_spin(settings)
    try:
        unpaired = _unpaired(atoms, info, int(atoms.numbers.sum()) - own_charge)
    except _UnusableError as error:
        if chosen is None:
            raise InputError(
                f"{origin} {error}, which cannot be honoured: a run fixes only the whole number of unpaired "
                "electrons. Say what is meant with system.unpaired_electrons, which is 0 for no spin."
            ) from None
        log.warning("%s %s, which %s overrides.", origin, error, chosen[0])
        return None
    if unpaired is None:
        return None
    if chosen is not None:
        if chosen[1] != unpaired:
            log.warning("%s has %d unpaired electron(s), but %s is used.", origin, unpaired, chosen[0])
        return None
    fits = (atoms.numbers.sum() - charge - unpaired) % 2 == 0
    if own_charge != charge or (not fits and "charge" in system.model_fields_set and charge):
        if unpaired:
            log.warning("%s: its %d unpaired electron(s) belong to another charge, and are left out.", origin, unpaired)
        return None
    if not (fits or system.electronic_temperature):
        raise InputError(
            f"{origin} has {unpaired} unpaired electron(s), which its electrons at the charge {charge} cannot have. "
            "Say what is meant with system.unpaired_electrons or system.charge."
        )
    return unpaired


def _chosen_spin(settings: Settings) -> tuple[str, int] | None:
    """Return the key that fixes the spin, if the input has one, and the number of unpaired electrons that it gives."""
    system = settings.system
    if system.unpaired_electrons is not None:
        return f"system.unpaired_electrons = {system.unpaired_electrons}", system.unpaired_electrons
    occupations = settings.chosen_occupations
    if occupations:
        return "the key occupations", round(sum(occupations[0]) - sum(occupations[-1]))
    return ('system.state = "s1"', 0) if system.state == "s1" else None


def _with_pair(atoms: Atoms, origin: str) -> dict[str, Any]:
    """Return the atoms' `info`, with a comment such as "-1 2" as a charge and a multiplicity if those fit."""
    if "charge_and_multiplicity" not in atoms.info:
        return atoms.info
    charge, multiplicity = atoms.info["charge_and_multiplicity"]
    if (atoms.numbers.sum() - charge - multiplicity) % 2 == 0:
        log.warning("%s: the comment's two numbers are no charge and multiplicity that fit, and are left out.", origin)
        return atoms.info
    if (charge, multiplicity) != (0, 1):
        log.warning("%s: the comment is read as the charge %d and the multiplicity %d.", origin, charge, multiplicity)
    return atoms.info | {"charge": charge, "multiplicity": multiplicity}


def _whole(value: Any, what: str) -> int:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise _UnusableError(f"has the {what} {value!r}") from None
    if not abs(number) < 1e9 or abs(number - round(number)) > _ROUNDING:
        raise _UnusableError(f"has the {what} {number:.4g}, not a whole number")
    return round(number)


def _charge(atoms: Atoms, info: dict[str, Any], origin: str) -> int | None:
    """Return the stated total charge, or else the sum of the atoms' charges, or None if there is neither."""
    charges = atoms.get_initial_charges()
    key = next((key for key in CHARGE_KEYS if key in info), None)
    if key is None:
        return _whole(charges.sum(), "total charge") if charges.any() else None
    total = _whole(info[key], "charge")
    if charges.any() and not abs(charges.sum() - total) <= _ROUNDING:
        log.warning(
            "%s: the atoms' charges sum to %.4g, but its stated charge %d counts.", origin, charges.sum(), total
        )
    return total


def _unpaired(atoms: Atoms, info: dict[str, Any], electrons: int) -> int | None:
    """Return the unpaired electrons by a stated total moment, a multiplicity or the atoms' moments, or None."""
    moments = atoms.get_initial_magnetic_moments()
    if not np.all(np.abs(moments) < 1e9):
        raise _UnusableError("has a magnetic moment that is not finite")
    if moments.ndim == 2 and moments.any():
        axis = np.linalg.svd(moments, full_matrices=False)[2][0]
        if np.abs(np.cross(moments, axis)).max() > _ROUNDING:
            raise _UnusableError("has non-collinear magnetic moments")
        moments = moments @ axis
    opposed = min(moments.max(), -moments.min())
    if opposed > _POLARISATION or (opposed > _ROUNDING and abs(moments.sum()) < 0.5):
        raise _UnusableError("has magnetic moments of both signs")
    if FREE_MOMENT in info:
        raise _UnusableError(f"{info[FREE_MOMENT]}, and so leaves the total magnetic moment free")
    for key in _TOTAL_MOMENTS:
        if key in info:
            return abs(_whole(info[key], "total magnetic moment"))
    for key in (*_MULTIPLICITIES, "spin"):
        if key in info:
            value = _whole(info[key], key)
            # Some codes call the multiplicity "spin", and others the unpaired electrons. Only one of the two can fit.
            unpaired = value if key == "spin" and (electrons - value) % 2 == 0 else value - 1
            if unpaired < 0:
                raise _UnusableError(f"has the {key} {value}")
            return unpaired
    return abs(_whole(moments.sum(), "total magnetic moment")) if np.abs(moments).sum() > _ROUNDING else None
