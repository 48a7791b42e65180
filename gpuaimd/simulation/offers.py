"""What exact exchange, the excited singlet and Wannier functions do not go with."""

from gpuaimd.errors import InputError
from gpuaimd.functionals.functional import find_functional
from gpuaimd.settings.schema import Dynamics
from gpuaimd.simulation.job import Job


def check_electrons(job: Job) -> None:
    settings, system, kind = job.settings, job.settings.system, job.settings.basis.kind
    dynamics = settings.dynamics or Dynamics(method="born-oppenheimer")
    is_hybrid = kind in ("grid", "plane-waves") and bool(find_functional(system.xc).exact_exchange)
    is_smeared, is_ehrenfest = bool(system.electronic_temperature), dynamics.method == "ehrenfest"
    on_points = (
        (kind not in ("grid", "plane-waves"), f"the {kind} basis", "the grid, or plane waves"),
        (job.ions.is_paw, "PAW", 'pseudopotentials = "tm"'),
        (job.kpoint_count > 1, "k-points", "a larger cell at Gamma"),
    )
    exchange = (
        (job.structure.periodic.sum() in (1, 2), "slabs and wires", "a cell that is periodic along all axes"),
        (is_ehrenfest and dynamics.propagator.endswith("etrs"), "AETRS and ETRS", 'propagator = "chebyshev"'),
        (dynamics.has_fixed_iterations and (is_smeared or system.occupations or settings.scf.solver != "auto"),
         "a fixed number of iterations on empty or partly filled states", 'plain "born-oppenheimer"'),
    )  # fmt: skip
    singlet = (
        (is_hybrid, "exact exchange", "a GGA"),
        (is_ehrenfest or dynamics.has_fixed_iterations, "this method", 'plain "born-oppenheimer" or "car-parrinello"'),
        (job.open_keys, 'electron_mass = "auto"', 'a mass such as "300 au"'),
        (is_smeared or system.occupations or system.states or system.unpaired_electrons
         or settings.scf.solver == "mixing",
         "a temperature, occupations, states, unpaired electrons or mixing", "to leave those keys out"),
    )  # fmt: skip
    wannier = (
        (is_smeared, "an electronic temperature", "filled states"),
        (settings.path_integral, "a path integral", "ground states of the frames in beads.xyz"),
    )
    for is_wanted, feature, obstacles in (
        (is_hybrid, "Exact exchange", exchange),
        (job.is_singlet, 'state = "s1"', singlet),
        (settings.output.wannier_every, "output.wannier_every", wannier),
    ):
        for is_asked, what, nearest in (*on_points, *obstacles) if is_wanted else ():
            if is_asked:
                raise InputError(f"{feature} does not go with {what}. The nearest on offer is {nearest}.")
