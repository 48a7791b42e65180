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
    def __init__(self, path: Path, first: int, origin: int = 0) -> None:
        """Keeps the whole rows before number `first`: the later ones are about to be written again."""
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o666)
        self._size = kept = 0
        with path.open("rb") as file, suppress(ValueError):
            for line in file:
                if not line.endswith(b"\n") or (self._size and int(line.split(b",")[0]) >= first):
                    break
                self._size, kept = self._size + len(line), kept + bool(self._size)
        if kept < first - origin:
            log.warning("%s lacks %d of the rows that were written before.", path, first - origin - kept)
        os.ftruncate(self._descriptor, self._size)

    def append(self, row: Mapping[str, float | None]) -> None:
        lines = [] if self._size else [",".join(row)]
        lines.append(",".join("" if value is None else str(value) for value in row.values()))
        data = "".join(line + "\n" for line in lines).encode()
        write_all(self._descriptor, data, self._size)
        self._size += len(data)

    def sync(self) -> None:
        os.fsync(self._descriptor)

    def close(self) -> None:
        os.close(self._descriptor)


def read_table(path: Path) -> dict[str, Floats]:
    """Columns by name, with NaN for an empty cell. A last line that is still being written is left out."""
    text = read_text(path, "table", any_size=True)
    header, _, body = text[: text.rfind("\n") + 1].partition("\n")
    names = [name.strip() for name in header.split(",")]
    if not body.strip():
        return dict.fromkeys(names, np.zeros(0))
    try:
        rows = np.loadtxt(io.StringIO(body), delimiter=",", ndmin=2, converters=lambda cell: float(cell or "nan"))
        return dict(zip(names, rows.T, strict=True))
    except ValueError as error:
        raise InputError(f"{path} is not as gpuaimd wrote it ({error}). Put the original back.") from None
