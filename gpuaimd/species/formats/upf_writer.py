"""Writes UPF version 2, as Quantum ESPRESSO reads it."""

from collections.abc import Iterator
from xml.sax.saxutils import quoteattr

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.species.pseudopotential import Pseudopotential

_RYDBERGS = 2.0  # in one hartree
_FUNCTIONALS = {"PZ": "SLA PZ NOGX NOGC", "LDA": "SLA PW NOGX NOGC"}


def write_upf(pseudo: Pseudopotential) -> str:
    """Return the text of a UPF file for a norm-conserving pseudopotential. The format's energies are in rydberg."""
    lines = ['<UPF version="2.0.1">', "<PP_INFO>", "Written by gpuaimd.", "</PP_INFO>"]
    lines.append(f"<PP_HEADER{_attributes(_header(pseudo))}/>")
    lines += ["<PP_MESH>", _array("PP_R", pseudo.r), _array("PP_RAB", pseudo.dr), "</PP_MESH>"]
    if pseudo.core_density is not None:
        lines.append(_array("PP_NLCC", pseudo.core_density))
    lines.append(_array("PP_LOCAL", _RYDBERGS * pseudo.local))
    lines += ["<PP_NONLOCAL>", *_projectors(pseudo), "</PP_NONLOCAL>"]
    lines += ["<PP_PSWFC>", *_orbitals(pseudo), "</PP_PSWFC>"]
    lines += [_array("PP_RHOATOM", pseudo.radial_charge()), "</UPF>", ""]
    return "\n".join(lines)


def _header(pseudo: Pseudopotential) -> dict[str, object]:
    return {
        "generated": "gpuaimd",
        "element": pseudo.element,
        "pseudo_type": "NC",
        "relativistic": "no",
        **dict.fromkeys(("is_ultrasoft", "is_paw", "is_coulomb", "has_so", "has_wfc", "has_gipaw"), "F"),
        "core_correction": "F" if pseudo.core_density is None else "T",
        "functional": _FUNCTIONALS.get(pseudo.functional, pseudo.functional),
        "z_valence": pseudo.valence,
        "l_max": max((projector.l for projector in pseudo.projectors), default=-1),
        "l_local": -1,
        "mesh_size": len(pseudo.r),
        "number_of_wfc": len(pseudo.orbitals),
        "number_of_proj": len(pseudo.projectors),
    }


def _projectors(pseudo: Pseudopotential) -> Iterator[str]:
    for index, projector in enumerate(pseudo.projectors, start=1):
        reach = pseudo.extent(projector.values, 1e-12)
        used = min(int(np.searchsorted(pseudo.r, reach)) + 4, len(pseudo.r))
        details = {"angular_momentum": projector.l, "cutoff_radius_index": used, "cutoff_radius": reach}
        yield _array(f"PP_BETA.{index}", projector.values, index=index, **details)
    energies = [_RYDBERGS * projector.weight for projector in pseudo.projectors]
    yield _array("PP_DIJ", np.diag(energies).ravel())


def _orbitals(pseudo: Pseudopotential) -> Iterator[str]:
    for index, orbital in enumerate(pseudo.orbitals, start=1):
        label = f"{orbital.l + 1}{'SPDF'[orbital.l]}"
        occupation = float(orbital.weight)
        yield _array(f"PP_CHI.{index}", orbital.values, index=index, label=label, l=orbital.l, occupation=occupation)


def _attributes(attributes: dict[str, object]) -> str:
    return "".join(f"\n  {name}={quoteattr(str(value))}" for name, value in attributes.items())


def _array(tag: str, values: Floats, **attributes: object) -> str:
    values = np.where(np.abs(values) < 1e-90, 0.0, values)  # Fortran writes no three-digit exponent with an E
    rows = (" ".join(f"{value:24.16E}" for value in values[start : start + 4]) for start in range(0, len(values), 4))
    opening = _attributes({"type": "real", "size": len(values), "columns": 4, **attributes})
    return "\n".join([f"<{tag}{opening}>", *rows, f"</{tag}>"])
