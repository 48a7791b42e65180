"""CSV files that grow by a row at a time. The first column counts upward."""

import io
import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from gpuaimd.arrays import Floats
from gpuaimd.errors import InputError
from gpuaimd.files import read_text, write_all

log = logging.getLogger(__name__)


class TableWriter:
    """Appends rows to a CSV file whose first column counts upward from `origin`.

    Opening the file keeps its whole rows before number `first`: the later ones are about to be written again.
    """

    def __init__(self, path: Path, first: int, origin: int = 0) -> None:
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o666)
        self._size = 0  # bytes
        kept = 0
        with path.open("rb") as file, suppress(ValueError):  # a row that has no number ends the good ones
            for line in file:
                if not line.endswith(b"\n"):
                    break
                is_header = self._size == 0
                if not is_header:
                    if int(line.split(b",")[0]) >= first:
                        break
                    kept += 1
                self._size += len(line)
        missing = first - origin - kept
        if missing > 0:
            log.warning("%s lacks %d of the rows that were written before.", path, missing)
        os.ftruncate(self._descriptor, self._size)

    def append(self, row: Mapping[str, float | None]) -> None:
        """Write one row, with an empty cell for None. The first row's keys become the header."""
        lines = [] if self._size else [",".join(row)]
        lines.append(",".join("" if value is None else str(value) for value in row.values()))
        data = "".join(line + "\n" for line in lines).encode()
        write_all(self._descriptor, data, self._size)
        self._size += len(data)

    def sync(self) -> None:
        """Flush the file to the disk."""
        os.fsync(self._descriptor)

    def close(self) -> None:
        """Close the file."""
        os.close(self._descriptor)


def read_table(path: Path) -> dict[str, Floats]:
    """Return a CSV file's columns by name, with NaN for an empty cell.

    A last line that is still being written is left out.
    """
    text = read_text(path, "table", any_size=True)
    whole_lines = text[: text.rfind("\n") + 1]
    header, _, body = whole_lines.partition("\n")
    names = [name.strip() for name in header.split(",")]
    if not body.strip():
        return dict.fromkeys(names, np.zeros(0))
    try:
        rows = np.loadtxt(io.StringIO(body), delimiter=",", ndmin=2, converters=lambda cell: float(cell or "nan"))
        return dict(zip(names, rows.T, strict=True))
    except ValueError as error:
        raise InputError(f"{path} is not as gpuaimd wrote it ({error}). Put the original back.") from None
