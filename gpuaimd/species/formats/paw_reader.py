"""Reads PAW-XML files, plain or gzipped."""

import gzip
import re
import zlib
from collections.abc import Callable
from xml.etree import ElementTree

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError
from gpuaimd.files import decode
from gpuaimd.settings.numbers import read_number
from gpuaimd.species.pseudopotential import MAX_L, PawData, Pseudopotential, Radial

# Each equation of a radial grid, as a function of the indices i and of a look-up of the grid's parameters.
_MESHES: dict[str, Callable[..., Floats]] = {
    "r=a*i/(n-i)": lambda i, of: of("a") * i / (of("n") - i),
    "r=a*i/(1-b*i)": lambda i, of: of("a") * i / (1 - of("b") * i),
    "r=a*exp(d*i)": lambda i, of: of("a") * np.exp(of("d") * i),
    "r=a*(exp(d*i)-1)": lambda i, of: of("a") * (np.exp(of("d") * i) - 1),
    "r=d*i": lambda i, of: of("d") * i,
}
_FUNCTIONALS = {"PW": "LDA", "PW92": "LDA"}
_Y00 = (4 * np.pi) ** -0.5  # spherical functions are stored as the coefficient of this
_COMPLEX_STEP = 1e-20  # f(x + i h) = f(x) + i h f'(x) gives a derivative that is exact to rounding


def unpacked(raw: bytes, origin: str) -> str:
    """Return the text of a file's bytes, which may be gzipped. `origin` names the file in messages."""
    try:
        return decode(gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{origin} is a damaged gzip file ({error}). Fetch it again.") from None


def is_paw_xml(text: str) -> bool:
    """Tell whether a text starts as a PAW-XML file does."""
    return bool(re.search("<paw_(setup|dataset)", text[:4000]))


def read_paw(text: str, origin: str) -> Pseudopotential:
    """Read the text of a PAW-XML file, or raise an InputError. `origin` names the file in messages."""
    try:
        with np.errstate(all="ignore"):
            return _read(ElementTree.fromstring(text[text.index("<paw_") :]), origin)
    except (ElementTree.ParseError, ValueError, OverflowError, MemoryError) as error:
        raise InputError(f"{origin} is not a whole PAW-XML file: {error}. Fetch it again.") from None


def _find(root: ElementTree.Element, tag: str, state: str | None = None) -> ElementTree.Element:
    for element in root.iter(tag):
        if state is None or element.get("state", "").strip() == state.strip():
            return element
    raise ValueError(f"it has no {tag}" + (f" for the state {state}" if state else ""))


def _number(element: ElementTree.Element, name: str, default: str = "") -> float:
    number = read_number(element.get(name, default).strip())
    if number is None:
        raise ValueError(f"{element.tag} has no number for {name}")
    return number


def _values(element: ElementTree.Element, count: int) -> Floats:
    numbers = [read_number(word) for word in (element.text or "").split()]
    if None in numbers or len(numbers) != count:
        raise ValueError(f"{element.tag} does not hold {count} numbers")
    return np.array(numbers)


def _mesh(root: ElementTree.Element, origin: str) -> tuple[Floats, Floats]:
    """Return the radii r and the weights dr/di of the file's one radial grid."""
    grid = _find(root, "radial_grid")
    formula = _MESHES.get(grid.get("eq", "").replace(" ", ""))
    if formula is None or len(root.findall("radial_grid")) > 1:
        raise InputError(f"{origin} has several radial grids, or one that is not {', '.join(_MESHES)}. Use another.")
    first = _number(grid, "istart")
    last = _number(grid, "iend")
    if not 32 <= last - first < 1e5:
        raise ValueError("its radial grid has too few or too many points")
    stepped = formula(np.arange(first, last + 1) + 1j * _COMPLEX_STEP, lambda name: _number(grid, name))
    r = np.real(stepped)
    dr = np.imag(stepped) / _COMPLEX_STEP
    if not (np.isfinite(stepped).all() and (np.diff(r) > 0).all() and r[0] > -1e-30):
        raise ValueError("its radial grid does not rise")
    return np.maximum(r, 0), dr


def _valence_states(root: ElementTree.Element) -> list[ElementTree.Element]:
    states = list(_find(root, "valence_states").iter("state"))
    if not states or len({state.get("id", "").strip() for state in states}) < len(states):
        raise ValueError("it has no valence states, or two of one name")
    if len(root.findall("projector_function")) != len(states) or any(_number(state, "l") % 1 for state in states):
        raise ValueError("its valence states do not match its projectors")
    return states


def _read(root: ElementTree.Element, origin: str) -> Pseudopotential:
    """Build the data set. A ValueError says how the file is damaged."""
    atom = _find(root, "atom")
    shape = _find(root, "shape_function")
    r, dr = _mesh(root, origin)
    states = _valence_states(root)
    ls = [int(_number(state, "l")) for state in states]
    occupations = np.array([_number(state, "f", "0") for state in states])
    if shape.get("type") != "gauss" or not 0 <= min(ls) <= max(ls) <= MAX_L:
        raise InputError(
            f"{origin} has compensation charges that are not Gaussians, or a projector beyond l = {MAX_L}. Use a data "
            'set of the gpaw-data package: system.pseudopotentials = "paw".'
        )

    def waves(tag: str) -> Floats:
        return r * np.array([_values(_find(root, tag, state.get("id", "")), len(r)) for state in states])

    def spherical(tag: str) -> Floats:
        return _Y00 * _values(_find(root, tag), len(r))

    radius = max(_number(state, "rc") for state in states)
    width = _number(shape, "rc")
    smooth = waves("pseudo_partial_wave")
    if not (0 < width < radius < r[-1] and occupations.sum() > 0):
        raise ValueError("its radii or occupations make no sense")
    augmentation = PawData(
        nuclear_charge=_number(atom, "Z"),
        radius=radius,
        compensation_width=width,
        waves=waves("ae_partial_wave"),
        smooth_waves=smooth,
        occupations=occupations,
        core_density=spherical("ae_core_density"),
        kinetic_differences=_values(_find(root, "kinetic_energy_differences"), len(ls) ** 2).reshape(len(ls), -1),
        energy_offset=_number(_find(root, "core_energy"), "kinetic") - _number(_find(root, "ae_energy"), "total"),
    )
    functional = _find(root, "xc_functional").get("name", "").strip().upper()
    projectors = tuple(Radial(l, 1.0, values) for l, values in zip(ls, waves("projector_function"), strict=True))
    orbitals = tuple(Radial(l, float(f), values) for l, f, values in zip(ls, occupations, smooth, strict=True) if f > 0)
    return Pseudopotential(
        element=atom.get("symbol", "").strip().capitalize(),
        valence=_number(atom, "valence"),
        functional=_FUNCTIONALS.get(functional, functional),
        r=r,
        dr=dr,
        local=spherical("zero_potential"),
        projectors=projectors,
        orbitals=orbitals,
        core_density=spherical("pseudo_core_density"),
        augmentation=augmentation,
    )
