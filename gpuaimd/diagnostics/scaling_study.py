"""A whole scaling study: measurements, the projection beside them, their tables and their picture."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from gpuaimd.analysis.reports import Row, save, write_csv
from gpuaimd.compute.backends.host import NumpyBackend
from gpuaimd.compute.parallel.ranks import Ranks
from gpuaimd.diagnostics.projection import most_ranks, project
from gpuaimd.diagnostics.scaling import Case, Measurement, benzene_array, measure, weak_settings
from gpuaimd.settings.schema import Settings
from gpuaimd.simulation.job import Job
from gpuaimd.simulation.plan import plan_new_run
from gpuaimd.storage.folder import RunFolder

_PROJECTED_RANKS = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024)


@dataclass(frozen=True)
class Study:
    """A scaling study of one input, whose runs, tables and picture go in `folder`.

    `kinds` holds "strong", "weak" or both. The projection assumes a network of this `latency` (s) and `bandwidth`
    (bytes/s).
    """

    settings: Settings
    folder: Path
    kinds: Sequence[str]
    backend: str
    backend_is_here: bool
    rank_counts: Sequence[int]
    latency: float
    bandwidth: float

    def job(self, kind: str, ranks: int) -> Job:
        """Plan, without running it, the job that a kind of study gives to this many MPI ranks."""
        if kind == "weak":
            return plan_new_run(weak_settings(self.settings), benzene_array(ranks), NumpyBackend(), Ranks()).job
        return plan_new_run(self.settings, None, NumpyBackend(), Ranks()).job

    def carry_out(self) -> tuple[list[Row], list[Row], list[Case]]:
        """Run the cases, and write the tables and the picture.

        Return the measured rows, the projected rows, and the cases that wait for a batch job.
        """
        jobs = {kind: self.job(kind, 1) for kind in self.kinds}  # bad input is found before anything is written
        measured = []
        projected = []
        waiting = []
        with RunFolder(self.folder).writing():
            self.folder.mkdir(parents=True, exist_ok=True)
            for kind in self.kinds:
                runs = dict.fromkeys([("numpy", 1), *((self.backend, ranks) for ranks in self.rank_counts)])
                cases = [Case(kind, backend, ranks, self.folder.resolve()) for backend, ranks in runs]
                results = [measure(case, self.settings, self.backend_is_here or case is cases[0]) for case in cases]
                waiting += [case for case, result in zip(cases, results, strict=True) if result is None]
                done = [result for result in results if result is not None]
                measured += [self._measured_row(result, done, jobs[kind]) for result in done]
                projected += self._projected_rows(kind, done[-1], jobs[kind])
            for name, rows in (("scaling.csv", measured), ("projection.csv", projected)):
                write_csv(self.folder / name, rows)
        self._plot(measured, projected)
        return measured, projected, waiting

    def _measured_row(self, result: Measurement, done: list[Measurement], job: Job) -> Row:
        case = result.case
        fewest = next(other for other in done if other.case.backend == case.backend)
        job = self.job("weak", case.ranks) if case.study == "weak" else job
        modelled_mb: float | str = ""
        if most_ranks(job):
            modelled_mb = project(job, case.ranks, result.calls, result.domains).message_bytes / 1e6
        return {
            "study": case.study,
            "backend": case.backend,
            "ranks": case.ranks,
            "layout": f"{result.state_groups} x {result.domains}",
            "atoms": len(job.ions),
            "seconds_per_step": result.seconds_per_step,
            "speedup_over_numpy": result.speedup(done[0]),
            "efficiency": result.speedup(fewest) * fewest.case.ranks / case.ranks,
            "host_memory_mb": result.memory_bytes / 1e6,
            "messages": result.messages,
            "counted_mb": result.message_bytes / 1e6,
            "modelled_mb": modelled_mb,
        }

    def _projected_rows(self, kind: str, counted: Measurement, job: Job) -> list[Row]:
        rows = []
        for ranks in _PROJECTED_RANKS:
            job = self.job(kind, ranks) if kind == "weak" else job
            if ranks > most_ranks(job):
                break
            model = project(job, ranks, counted.calls)
            rows.append(
                {
                    "study": kind,
                    "gpus": ranks,
                    "layout": f"{model.state_groups} x {model.domains}",
                    "atoms": len(job.ions),
                    "projected_messages": model.messages,
                    "projected_mb": model.message_bytes / 1e6,
                    "projected_communication_ms": 1e3 * model.seconds(self.latency, self.bandwidth),
                    "projected_memory_mb": model.memory_bytes / 1e6,
                }
            )
        return rows

    def _plot(self, measured: list[Row], projected: list[Row]) -> None:
        figure = Figure(figsize=(11, 7.5), dpi=110, layout="constrained")
        panels = (
            (measured, "ranks", "speedup_over_numpy", "Measured speed", "work per second, over numpy on one rank"),
            (measured, "ranks", "efficiency", "Measured parallel efficiency", "efficiency"),
            (projected, "gpus", "projected_communication_ms", "Projection, not measured: communication", "ms per step"),
            (projected, "gpus", "projected_memory_mb", "Projection, not measured: memory", "MB per GPU"),
        )
        for axes, (rows, x, y, title, label) in zip(figure.subplots(2, 2).flat, panels, strict=True):
            for kind in self.kinds:
                own = [row for row in rows if row["study"] == kind and row.get("backend", self.backend) == self.backend]
                style = "o-" if rows is measured else "s--"
                axes.plot([row[x] for row in own], [row[y] for row in own], style, label=kind)
            axes.set_xscale("log", base=2)
            axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
            axes.set(title=title, xlabel=f"{self.backend} ranks" if x == "ranks" else "GPUs", ylabel=label, ylim=0)
            axes.legend()
        save(figure, self.folder / "scaling.png")
