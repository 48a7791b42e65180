"""A model pseudopotential, as the text of UPF files of both versions."""

from dataclasses import replace

from gpuaimd.diagnostics.kernel_check import model_pseudopotential
from gpuaimd.functionals.functional import find_functional
from gpuaimd.species.formats.upf_writer import write_upf

LDA = find_functional("LDA")
MODEL = replace(model_pseudopotential("He", 0.6), functional="PZ")
UPF = write_upf(MODEL)


def version_1(pseudo, kind="NC"):
    """Return a helium pseudopotential with five projectors as the text of a UPF file of version 1.

    `kind` is the type in the header: "NC" for norm-conserving, or "US" for ultrasoft.
    """

    def numbers(values):
        return "\n".join(f" {value:.15E}" for value in values)

    betas = "".join(
        f"<PP_BETA>\n {n} {p.l} Beta L\n 300\n{numbers(p.values[:300])}\n 1.0 1.0 Rcut\n</PP_BETA>\n"
        for n, p in enumerate(pseudo.projectors, 1)
    )
    dij = "".join(f" {n} {n} {2 * p.weight!r}\n" for n, p in enumerate(pseudo.projectors, 1))
    return (
        f"<PP_HEADER>\n 0 Version\n He Element\n {kind} kind\n T core\n SLA PZ NOGX NOGC PZ Exchange-Correlation\n"
        f" 2.0 Z\n 0 E\n 0 0 cutoffs\n 3 l\n {len(pseudo.r)} mesh\n 1 5 counts\n</PP_HEADER>\n"
        f"<PP_MESH><PP_R>{numbers(pseudo.r)}</PP_R><PP_RAB>{numbers(pseudo.dr)}</PP_RAB></PP_MESH>\n"
        f"<PP_NLCC>{numbers(pseudo.core_density)}</PP_NLCC><PP_LOCAL>{numbers(2 * pseudo.local)}</PP_LOCAL>\n"
        f"<PP_NONLOCAL>{betas}<PP_DIJ>\n 5 Number of nonzero Dij\n{dij}</PP_DIJ></PP_NONLOCAL>\n"
        f"<PP_PSWFC>\n1s 0 2.00 Wavefunction\n{numbers(pseudo.orbitals[0].values)}\n</PP_PSWFC>\n"
    )
