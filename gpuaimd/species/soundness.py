"""What must hold of any pseudopotential, so that a damaged file is refused before it spoils a run.

The bounds are wide: published sets keep them with a large margin.
"""

from collections.abc import Iterator

import numpy as np
from ase.data import atomic_numbers

from gpuaimd.errors import InputError
from gpuaimd.species.pseudopotential import PawData, Pseudopotential

_Check = tuple[object, str]  # whether a condition holds, and the words for its failure


def check_pseudopotential(pseudo: Pseudopotential, origin: str) -> None:
    """Raise an InputError if the parts of a pseudopotential contradict each other. `origin` names its file."""
    with np.errstate(all="ignore"):
        cause = next((cause for holds, cause in _checks(pseudo) if not holds), None)
    if cause:
        raise InputError(f"Cannot use the pseudopotential {origin}: {cause}. The file is damaged: fetch it again.")


def _checks(pseudo: Pseudopotential) -> Iterator[_Check]:
    """Yield the conditions one at a time, so that each may rely on those before it."""
    r = pseudo.r
    number = atomic_numbers.get(pseudo.element, 0)
    yield 0 < pseudo.valence <= number, f"{pseudo.element[:20]!r} cannot have {pseudo.valence:g} valence electrons"
    yield r[0] < 0.2 and 1 < r[-1] < 1e5, "its mesh does not lead from the nucleus to beyond the core"
    steps = np.diff(r)
    means = (pseudo.dr[1:] + pseudo.dr[:-1]) / 2
    yield np.all(np.abs(means - steps) < 0.5 * steps + 1e-3), "its weights of integration do not match its mesh"
    for orbital in pseudo.orbitals:
        yield orbital.weight <= 4 * orbital.l + 2.001, f"an orbital of l = {orbital.l} has {orbital.weight:g} electrons"
        norm = orbital.values**2 @ pseudo.dr
        yield 1e-3 < norm < 10 or not orbital.values.any(), f"an orbital has the norm {norm:.3g}"
    if pseudo.core_density is not None:
        core = 4 * np.pi * np.abs(pseudo.core_density) @ (r**2 * pseudo.dr)
        yield core < number + 1 and np.abs(pseudo.core_density).max() < 1e8, "its core charge is beyond the atom's"
    yield np.abs(pseudo.local).max() < 1e7, "its local potential is out of all range"
    yield np.abs(r * pseudo.local).max() < 100 * number, "its local potential is out of all range"
    if pseudo.augmentation is None:
        yield from _norm_conserving_checks(pseudo)
    else:
        yield from _paw_checks(pseudo, pseudo.augmentation, number)


def _norm_conserving_checks(pseudo: Pseudopotential) -> Iterator[_Check]:
    # Some generators leave the potential at zero on the far mesh, so the tail is taken where it starts.
    tail = (pseudo.r >= min(4.0, 0.9 * pseudo.r[-1])) & (pseudo.r < 6)
    charge = -np.median((pseudo.r * pseudo.local)[tail]) if tail.any() else np.nan
    yield (
        abs(charge - pseudo.valence) < 0.1 + 0.01 * pseudo.valence,
        f"its local potential is that of the charge {charge:.3g}, but it has {pseudo.valence:g} valence electrons",
    )
    for projector in pseudo.projectors:
        energy = abs(projector.weight) * projector.values**2 @ pseudo.dr
        yield energy < 1e6, f"a projector has the energy {energy:.3g} Ha"


def _paw_checks(pseudo: Pseudopotential, paw: PawData, number: int) -> Iterator[_Check]:
    yield paw.nuclear_charge == number, f"its nuclear charge {paw.nuclear_charge:g} is not that of {pseudo.element}"
    # A core hole, or an ion for reference, moves an electron or two.
    valence = paw.occupations.sum()
    yield paw.occupations.min() >= 0 and abs(valence - pseudo.valence) < 2.1, "its occupations are not its valence"
    electrons = pseudo.valence + 4 * np.pi * paw.core_density @ (pseudo.r**2 * pseudo.dr)
    missing = abs(electrons - number)
    yield (
        min(abs(missing - hole) for hole in (0, 0.5, 1, 2)) < 0.01,
        f"its core and valence hold {electrons:.6g} electrons, not {number}",
    )
    yield 0.02 < paw.compensation_width < paw.radius < 10, "its radii are out of all range"
    ls = np.array([projector.l for projector in pseudo.projectors])
    overlaps = np.array([projector.values * pseudo.dr for projector in pseudo.projectors]) @ paw.smooth_waves.T
    departure = (overlaps - np.eye(len(ls)))[ls[:, None] == ls]
    yield np.abs(departure).max() < 0.05, "its projectors are not dual to its partial waves"
    outside = pseudo.r > 1.2 * paw.radius
    yield np.all(np.abs(paw.waves - paw.smooth_waves)[:, outside] < 0.1), "its partial waves differ outside the sphere"
    kinetic = paw.kinetic_differences
    yield np.allclose(kinetic, kinetic.T, rtol=0.05, atol=0.05), "its kinetic energy differences are not symmetric"
    parts = [paw.waves, paw.smooth_waves, kinetic, *(projector.values for projector in pseudo.projectors)]
    largest = max(abs(paw.energy_offset), *(np.abs(part).max() for part in parts))
    yield largest < 1e6, "it holds a number that is out of all range"
