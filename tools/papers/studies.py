"""What the studies of papers share: runs that are done once and then reused, and the command line."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from gpuaimd.analysis.recording import Recording
from gpuaimd.cli.tables import format_rows
from gpuaimd.storage.folder import RunFolder

PAPERS = Path(__file__).parents[2] / "runs/papers"


def summary(folder: Path) -> dict:
    """Return a run folder's summary. Its status is None if the run has not written one."""
    path = folder / "summary.json"
    return json.loads(path.read_text()) if path.exists() else {"status": None}


def finished(path: Path, folder: Path, *assignments: str, may_fail: bool = False) -> Path:
    """Run the input on one thread, or resume it, unless the folder holds its end already. Return the folder."""
    if summary(folder)["status"] not in ("finished", "failed"):
        start = ["run", path, "-o", folder, *(f"--set={text}" for text in assignments)]
        words = ["resume", folder] if RunFolder(folder).holds_run() else start
        command = [sys.executable, "-m", "gpuaimd", *words, "--threads", "1"]
        errors = subprocess.DEVNULL if may_fail else None
        subprocess.run(command, check=not may_fail, stdout=subprocess.DEVNULL, stderr=errors)
    return folder


def recording(path: Path, folder: Path, *assignments: str, may_fail: bool = False) -> Recording:
    """Bring the input's run to its end, and open the run folder for analysis."""
    return Recording(RunFolder(finished(path, folder, *assignments, may_fail=may_fail)))


def show(rows: list[dict], digits: int = 4) -> None:
    """Print rows as a table."""
    print(format_rows(rows, digits), end="\n\n", flush=True)


def main(description: str, *studies) -> None:
    """Run the studies that the command line names. Each is a function that gets a folder for its runs."""
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=by_name)
    parser.add_argument("-o", "--output", type=Path, default=Path("studies"), help="keeps the runs, for reuse")
    arguments = parser.parse_args()
    for name in arguments.studies:
        folder = arguments.output.resolve() / name
        folder.mkdir(parents=True, exist_ok=True)
        print(f"{name}: {by_name[name].__doc__}\n", flush=True)
        by_name[name](folder)
