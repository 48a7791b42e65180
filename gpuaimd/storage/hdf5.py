"""Writing HDF5 to a disk that may fill up. The library recovers badly from a failed write, so it never sees one."""

import errno
import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

_OVERHEAD = 1 << 18  # bytes of metadata and half-filled chunks


class _DeferredFailureFile(io.FileIO):
    """A file that stores its first error in `failure` instead of raising it, and writes nothing after it."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        """Write all of `data`, and return its size in bytes whether or not the writing succeeded."""
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and self.failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        """Resize the file, and store an error instead of raising it."""
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def writing_hdf5(path: Path, mode: str, size: int, **options: Any) -> Iterator[h5py.File]:
    """Open an HDF5 file for writing, with h5py's `mode` and `options`.

    Raise OSError if the writing fails, and before it starts if `size` more bytes will plainly not fit.
    """
    if shutil.disk_usage(path.parent).free < size + _OVERHEAD:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with _DeferredFailureFile(path, "w+" if mode == "w" else mode) as raw:
        try:
            with h5py.File(raw, mode, **options) as file:
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure
