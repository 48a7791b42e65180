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
    path = folder / "summary.json"
    return json.loads(path.read_text()) if path.exists() else {"status": None}


def finished(path: Path, folder: Path, *assignments: str, may_fail: bool = False) -> Path:
    """Runs the input on one thread, or resumes it, unless the folder has its end already."""
    if summary(folder)["status"] not in ("finished", "failed"):
        start = ["run", path, "-o", folder, *(f"--set={text}" for text in assignments)]
        words = ["resume", folder] if RunFolder(folder).holds_run() else start
        command = [sys.executable, "-m", "gpuaimd", *words, "--threads", "1"]
        subprocess.run(
            command, check=not may_fail, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL * may_fail or None
        )
    return folder


def recording(path: Path, folder: Path, *assignments: str, may_fail: bool = False) -> Recording:
    return Recording(RunFolder(finished(path, folder, *assignments, may_fail=may_fail)))


def show(rows: list[dict], digits: int = 4) -> None:
    print(format_rows(rows, digits), end="\n\n", flush=True)


def main(description: str, *studies) -> None:
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=by_name)
    parser.add_argument("-o", "--output", type=Path, default=Path("studies"), help="keeps the runs, for reuse")
    arguments = parser.parse_args()
    for name in arguments.studies:
        (folder := arguments.output.resolve() / name).mkdir(parents=True, exist_ok=True)
        print(f"{name}: {by_name[name].__doc__}\n", flush=True)
        by_name[name](folder)
