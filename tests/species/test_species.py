"""The radial atom, the generation and caching of norm-conserving pseudopotentials, and UPF files."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model_upf import LDA, MODEL, UPF, version_1
from support import invoke, succeed

from gpuaimd import InputError, NumericalError
from gpuaimd.functionals.functional import find_functional
from gpuaimd.species.formats.upf_reader import read_upf
from gpuaimd.species.formats.upf_writer import write_upf
from gpuaimd.species.generator import troullier_martins
from gpuaimd.species.generator.atom import LogMesh, solve_atom
from gpuaimd.species.generator.pseudo_atom import PseudoAtom
from gpuaimd.species.library import find_pseudopotentials


@pytest.mark.parametrize(("l", "nodes"), [(0, 0), (0, 2), (1, 0), (2, 0)])
def test_hydrogen_like_levels(l, nodes):
    mesh = LogMesh(3)
    assert mesh.bound_state(-3 / mesh.r, l, nodes)[0] == pytest.approx(-4.5 / (l + nodes + 1) ** 2, abs=1e-8)


# Kotochigova et al., Phys. Rev. A 55, 191 (1997)
@pytest.mark.parametrize(("number", "energy"), [(1, -0.445671), (6, -37.425749), (18, -525.946195)])
def test_all_electron_atoms(number, energy):
    assert solve_atom(number, find_functional("LDA_X,LDA_C_VWN")).energy == pytest.approx(energy, abs=1e-6)


@pytest.mark.parametrize(
    ("element", "xc"), [*((e, "LDA") for e in troullier_martins.CORE_RADII), ("O", "PBE"), ("Na", "PBE")]
)
def test_pseudo_atom_has_the_all_electron_levels(element, xc):
    from ase.data import atomic_numbers

    functional = find_functional(xc)
    mesh = LogMesh(atomic_numbers[element])
    pseudo = find_pseudopotentials([element], "tm", functional)[element]
    charge = pseudo.radial_charge()
    core = 0 if pseudo.core_density is None else 4 * np.pi * mesh.r**2 * pseudo.core_density
    hartree_xc = mesh.hartree(charge) + mesh.exchange_correlation(functional, charge + core)[1]
    atom = PseudoAtom(pseudo)
    levels = solve_atom(atomic_numbers[element], functional).levels
    for orbital in pseudo.orbitals:
        wanted = max(energy for shell, (energy, _) in levels.items() if shell.l == orbital.l)
        assert atom.levels(orbital.l, pseudo.resample(hartree_xc, atom.r), 1)[0][0] == pytest.approx(wanted, abs=5e-5)
        assert orbital.values**2 @ pseudo.dr == pytest.approx(1, abs=1e-6)


def test_a_ghost_state_is_caught(monkeypatch):
    monkeypatch.setitem(troullier_martins.CORE_RADII, "K", 3.5)
    with pytest.raises(NumericalError, match="ghost"):
        troullier_martins.generate("K", LDA, local_l=2)


def test_heavy_elements_take_gth():
    iron = find_pseudopotentials(["Fe"], "tm", LDA)["Fe"]
    assert iron.valence == sum(orbital.weight for orbital in iron.orbitals) == 16
    assert [projector.l for projector in iron.projectors] == [0, 0, 1, 1, 2]


def test_cache_is_used_and_mended(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUAIMD_CACHE", str(tmp_path))
    first = find_pseudopotentials(["H"], "tm", LDA)["H"]
    (path,) = (tmp_path / "pseudopotentials").iterdir()
    path.write_text(path.read_text()[:5000])
    assert_same(find_pseudopotentials(["H"], "tm", LDA)["H"], first)
    monkeypatch.delattr(troullier_martins, "generate")
    assert_same(find_pseudopotentials(["H"], "tm", LDA)["H"], first)


def test_export_reads_back_and_does_not_overwrite(tmp_path):
    succeed(invoke("pseudo", "na", "H", "-o", tmp_path))
    assert_same(*(find_pseudopotentials(["Na"], source, LDA)["Na"] for source in (str(tmp_path), "tm")))
    assert invoke("pseudo", "H", "-o", tmp_path).returncode == 2


def assert_same(found, wanted):
    """Assert that two pseudopotentials have the same radial functions and operators, in any basis of projectors."""
    assert (found.element, found.valence) == (wanted.element, wanted.valence)
    close = {"rtol": 1e-13, "atol": 1e-11}
    for name in ("r", "dr", "local", "core_density"):
        np.testing.assert_allclose(*(np.array(getattr(p, name), float) for p in (found, wanted)), **close)
    for name in ("projectors", "orbitals"):
        for l in range(4):
            operators = (
                sum(f.weight * np.outer(f.values, f.values) for f in getattr(p, name) if f.l == l)
                for p in (found, wanted)
            )
            np.testing.assert_allclose(*operators, **close)


@pytest.mark.parametrize(
    "text",
    [
        UPF,
        version_1(MODEL),
        '<?xml version="1.0" encoding="UTF-8"?>\n' + UPF,
        UPF.replace("</PP_INFO>", "<PP_INPUTFILE>\n &input title='a < b' /\n<PP_R></PP_INPUTFILE></PP_INFO>"),
        re.sub(r"<(PP_R|PP_RAB|PP_LOCAL|PP_DIJ)\n[^>]*>", r"<\1>", UPF),
        UPF.replace("\n", " "),
        re.sub(r"(\d)E([+-])", r"\1D\2", UPF),
        re.sub(r"</(PP_R|PP_LOCAL|PP_BETA.2)>", r" 0.0 0.0\n</\1>", UPF),
        UPF.replace('"', "'").replace("'T'", "'.true.'").replace("'He'", "' HE '"),
    ],
    ids=["plain", "version 1", "declaration", "raw input", "bare tags", "one line", "D", "padded", "quotes"],
)
def test_upf_as_it_is_found(text):
    found = read_upf(text, "He.upf")
    assert_same(found, MODEL)
    assert found.functional == "PZ"


def test_coupled_projectors_give_the_same_operator():
    first, second, *rest = MODEL.projectors  # |a>x<a| + |b>y<b| with c = a + b in place of b
    mixed = replace(MODEL, projectors=(first, replace(second, values=first.values + second.values), *rest))
    coupling = np.diag([2 * projector.weight for projector in MODEL.projectors])
    coupling[0, 0] += coupling[1, 1]
    coupling[0, 1] = -coupling[1, 1]
    coupling[1, 0] = -coupling[1, 1]
    text = re.sub(
        r"<PP_DIJ.*</PP_DIJ>", f"<PP_DIJ>{' '.join(map(str, coupling.flat))}</PP_DIJ>", write_upf(mixed), flags=re.S
    )
    assert_same(read_upf(text, "He.upf"), MODEL)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (UPF.replace('is_ultrasoft="F"', 'is_ultrasoft="true"'), "ultrasoft"),
        (version_1(MODEL, "US"), "ultrasoft"),
        (UPF.replace('has_so="F"', 'has_so="T"'), "spin-orbit"),
        (UPF.replace('is_paw="F"', 'is_paw="T"'), "PAW"),
        (UPF.replace("2.0000000000000000E-02", "inf", 1), "PP_R holds 'inf'"),
        (UPF[:40000], "ends within"),
        (UPF.replace("PP_NLCC", "PP_OTHER"), "no PP_NLCC"),
        (UPF.replace('angular_momentum="3"', 'angular_momentum="4"'), "l = 4"),
        ("<html>404</html>", "no PP_HEADER"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_unusable_upf_is_refused_by_name_and_cause(text, cause):
    with pytest.raises(InputError, match=rf"He\.upf: .*{cause}"):
        read_upf(text, "He.upf")


@settings(max_examples=400)
@given(
    st.sampled_from([UPF, version_1(MODEL)]),
    st.integers(0, 10**6),
    st.integers(0, 40),
    st.text(max_size=6) | st.sampled_from(["nan", "-1", "1e999", "0", "99999999999", "<", '"', "\n"]),
)
def test_any_upf_gives_a_value_or_our_error(text, choice, cut, insert):
    marks = [match.end() for match in re.finditer(r'[">]|\n \d{1,3} |\n [A-Z]', text)]  # where its structure is
    place = marks[choice % len(marks)] - choice % 3
    try:
        pseudo = read_upf(text[:place] + insert + text[place + cut :], "He.upf")
    except InputError as error:
        assert "He.upf" in str(error)
    else:
        assert all(np.isfinite(f.values).all() and len(f.values) == len(pseudo.r) for f in pseudo.projectors)


def test_folders_tables_and_mismatches(tmp_path, caplog):
    (tmp_path / "he_ONCV-1.2.UPF").write_text(UPF)
    assert_same(find_pseudopotentials(["He"], str(tmp_path), LDA)["He"], MODEL)
    assert "made with the functional PZ, but this run uses LDA" in caplog.text
    (tmp_path / "He.other.upf").write_text(UPF)
    for element, source, cause in (
        ("He", str(tmp_path), "several files for He"),
        ("H", str(tmp_path), "no UPF file for H"),
        ("H", {"He": "tm"}, "no entry for H"),
        ("H", {"H": str(tmp_path / "He.other.upf")}, "for He, not H"),
    ):
        with pytest.raises(InputError, match=cause):
            find_pseudopotentials([element], source, LDA)
