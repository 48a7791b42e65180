"""From the charge, the spin and the occupations of an input to the electrons of each spin."""

from gpuaimd.electrons.occupations import OccupationRule
from gpuaimd.errors import InputError
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.system import System
from gpuaimd.species.ions import Ions


def count_electrons(settings: Settings, ions: Ions, is_periodic: bool) -> OccupationRule:
    """Return the rule for the occupations, or refuse keys that contradict the number of electrons."""
    system = settings.system
    valence = float(ions.charges.sum())
    electrons = valence - system.charge
    if electrons <= 0:
        raise InputError(
            f"system.charge = {system.charge} leaves none of the {valence:g} valence electrons. Lower the charge."
        )
    if system.state == "s1":
        return _excited_singlet(electrons)
    if settings.chosen_occupations:
        return _chosen(system, settings.chosen_occupations, electrons)
    # Smeared occupations can share an odd electron between the spins, as a metal's do.
    fewest = 0 if is_periodic and system.electronic_temperature else round(electrons) % 2
    unpaired = fewest if system.unpaired_electrons is None else system.unpaired_electrons
    if unpaired > electrons or ((round(electrons) - unpaired) % 2 and not system.electronic_temperature):
        raise InputError(
            f"{electrons:g} valence electrons (charge {system.charge}) cannot have {unpaired} unpaired. Make "
            f"system.unpaired_electrons {'odd' if round(electrons) % 2 else 'even'} and at most {electrons:g}, or "
            "change system.charge."
        )
    by_spin = ((electrons + unpaired) / 2, (electrons - unpaired) / 2) if unpaired else (electrons,)
    rule = OccupationRule(by_spin, system.electronic_temperature, system.states)
    if system.states is not None and system.states < rule.least_states():
        raise InputError(
            f"system.states = {system.states} is too few for these electrons. Give {rule.least_states()} or more."
        )
    return rule


def _excited_singlet(electrons: float) -> OccupationRule:
    if round(electrons) % 2:
        raise InputError(
            f'state = "s1" excites a closed shell, but {electrons:g} electrons are odd. Change the charge.'
        )
    closed = round(electrons) // 2 - 1
    return OccupationRule((electrons,), 0.0, closed + 2, ((2.0,) * closed + (1.0, 1.0),))


def _chosen(system: System, occupations: list[list[float]], electrons: float) -> OccupationRule:
    by_spin = tuple(map(sum, occupations))
    if abs(sum(by_spin) - electrons) > 1e-6 or system.unpaired_electrons not in (None, round(by_spin[0] - by_spin[-1])):
        raise InputError(
            f"The occupations hold {' + '.join(f'{n:g}' for n in by_spin)} electrons, but the system has "
            f"{electrons:g}. Make them agree with system.charge and system.unpaired_electrons."
        )
    held = tuple(map(tuple, occupations)) if system.occupations else None
    return OccupationRule(by_spin, 0.0, max(system.states or 0, *map(len, occupations)), held)
