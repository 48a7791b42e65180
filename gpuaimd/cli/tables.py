"""Tables and descriptions, as plain text."""

from collections.abc import Iterable, Mapping, Sequence

from ase.formula import Formula

from gpuaimd.compute.machine import describe_bytes
from gpuaimd.compute.profile import Profile, Tally
from gpuaimd.settings.schema import Settings
from gpuaimd.settings.units import FEMTOSECOND
from gpuaimd.simulation.plan import Plan


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ([name.ljust(first), *map(str.rjust, rest, widths)] for name, *rest in cells)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def format_rows(rows: Sequence[Mapping[str, object]], digits: int) -> str:
    """Columns that are empty throughout are left out."""

    def cell(value: object) -> object:
        return f"{float(f'{value:.{digits}g}'):g}" if isinstance(value, float) else "" if value is None else value

    names = [name for name in (rows[0] if rows else ()) if any(row[name] is not None for row in rows)]
    header = [name.removeprefix("projected_") for name in names]
    return format_table(header, ([cell(row[name]) for name in names] for row in rows)) if rows else ""


def describe_plan(plan: Plan) -> str:
    job, dynamics = plan.job, plan.job.settings.dynamics
    formula = Formula.from_list(list(job.structure.symbols)).format("hill")
    kind = "valence " * (job.settings.basis.kind != "gaussian")
    lines = {
        "system": f"{formula}, {sum(job.occupation_rule.electrons):g} {kind}electrons in "
        f"{' + '.join(map(str, job.occupation_rule.states()))} states"
        + f", {job.settings.system.xc}"
        * (job.settings.basis.kind != "chain"),
        "basis": job.basis.describe(),
        "back end": plan.backend.description,
        "memory": f"about {describe_bytes(plan.memory.total)}" + " on each rank" * (plan.ranks.size > 1),
    }
    if plan.ranks.size > 1:
        kpoint_groups = f"{plan.kpoint_groups} k-point groups x " * (plan.kpoint_groups > 1)
        kpoint_groups = f"{plan.bead_groups} bead groups x " * (plan.bead_groups > 1) + kpoint_groups
        lines["ranks"] = (
            f"{plan.ranks.size} = {kpoint_groups}{plan.state_groups} state group(s) x {plan.domains} domain(s)"
        )
    if dynamics is not None:
        chosen = (
            f"{key} = {value}, "
            for key, value in dynamics.model_dump().items()
            if key in ("mu", "electron_mass", "scf_iterations") and value
        )
        steps = "with the step to be chosen from the ground state"
        if dynamics.timestep is not None and not job.open_keys:
            steps = f"{job.steps} steps of {dynamics.timestep / FEMTOSECOND:.4g} fs"
        lines["dynamics"] = f"{dynamics.method}, {''.join(chosen).replace('.0,', ',')}{steps}"
    if ensemble := _ensemble(job.settings):
        lines["ensemble"] = ensemble
    return "\n".join(f"{name:9} {text}" for name, text in lines.items())


def _ensemble(settings: Settings) -> str:
    table, parts = settings.as_table(), []
    if keys := table.get("thermostat"):
        parts.append(f"{keys['kind']} at {' to '.join(keys[key] for key in keys if key.endswith('temperature'))}")
    if keys := table.get("barostat"):
        parts.append(f"{keys['cell']} cell at {keys['pressure']}")
    parts += [f"{len(settings.constraint)} constraint(s)"] if settings.constraint else []
    return ", ".join(parts + ([f"{settings.path_integral.beads} beads"] if settings.path_integral else []))


def describe_profile(profile: Profile) -> str:
    """A phase's counts include those of the phases inside it, as its time does."""
    rows, order = [], {path: index for index, path in enumerate(profile.tallies)}
    for path in sorted(filter(None, order), key=lambda path: [order[path[: n + 1]] for n in range(len(path))]):
        own, total = profile.tallies[path], profile.total(path)
        rates = (f"{work / own.seconds / 1e9:.1f}" if work else "" for work in (own.memory_bytes, own.flops))
        rows.append(["  " * (len(path) - 1) + path[-1], f"{own.seconds:.3f}", own.calls, *rates, *_traffic(total)])
    header = (
        "phase (rank 0)",
        "seconds",
        "calls",
        "GB/s",
        "GFlop/s",
        "messages",
        "sent",
        "transfers",
        "copied",
    )
    return format_table(header, rows)


def _traffic(tally: Tally) -> list[object]:
    pairs = ((tally.messages, tally.message_bytes), (tally.transfers, tally.transfer_bytes))
    return [cell for count, size in pairs for cell in ((count, describe_bytes(size)) if count else ("", ""))]
