"""How the analyses write their tables and pictures."""

import csv
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gpuaimd.files import replacing, write_text
from gpuaimd.storage.folder import RunFolder

Row = dict[str, Any]


def write_csv(path: Path, rows: Sequence[Row], header: Sequence[str] = ()) -> None:
    """Replace a CSV file in one step, and make its folder if need be. `header` defaults to the first row's keys."""
    if not header and rows:
        header = list(rows[0])
    text = io.StringIO()
    writer = csv.DictWriter(text, header, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    with RunFolder(path.parent).writing():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, text.getvalue())


def save(figure: Figure, path: Path) -> None:
    """Give each panel of a figure a faint grid, and replace the PNG file at `path` with it in one step."""
    for axes in figure.axes:
        axes.grid(alpha=0.25)
    with RunFolder(path.parent).writing(), replacing(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a folder's name may be in any script
        figure.savefig(scratch, format="png")
