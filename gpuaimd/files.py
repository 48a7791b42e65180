"""Reading text as people save it, and writing files that are whole or absent."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

from gpuaimd.errors import InputError

LARGEST_FILE = 64 << 20  # bytes that are read at once from a file that a user names
# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Latin-1 into text with plain spaces and newlines."""
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    text = text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes) -> str:
    """Guess the encoding from a byte-order mark, or from the zero bytes that UTF-16 gives ASCII characters."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    if raw[1:4:2] == b"\0\0":
        return "utf-16-le"
    if raw[0:4:2] == b"\0\0":
        return "utf-16-be"
    return "utf-8"


def read_text(path: Path, what: str, *, any_size: bool = False) -> str:
    """Return a file's text with plain spaces and newlines, from any encoding that `decode` knows.

    Raises InputError, which calls the file `what`, if it cannot be read or, without `any_size`, is larger than
    `LARGEST_FILE`.
    """
    return decode(read_bytes(path, what, any_size=any_size))


def read_bytes(path: Path, what: str, *, any_size: bool = False) -> bytes:
    """Return a file's contents.

    Raises InputError, which calls the file `what`, if it cannot be read or, without `any_size`, is larger than
    `LARGEST_FILE`.
    """
    raw = read_part(path, what, 0, -1 if any_size else LARGEST_FILE + 1)
    if len(raw) > LARGEST_FILE and not any_size:
        raise InputError(
            f"{path} holds over {LARGEST_FILE >> 20} MB, which is too much for any {what}. Check the path."
        )
    return raw


def read_part(path: Path, what: str, start: int, size: int) -> bytes:
    """Return at most `size` bytes of a file from the offset `start`, or all the rest if `size` is -1.

    Raises InputError, which calls the file `what`, if it cannot be read.
    """
    try:
        with path.open("rb") as file:
            if start:  # a pipe cannot seek
                file.seek(start)
            return file.read(size)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read the {what} {path}: {cause}. Check the path; one in an input file is relative to that file."
        ) from None


def cache_folder(name: str) -> Path:
    """Return the folder `name` for results that can be made again. It may be absent or read-only."""
    return Path(os.environ.get("GPUAIMD_CACHE") or platformdirs.user_cache_dir("gpuaimd")) / name


def sync(path: Path) -> None:
    """Return once a file's contents, or a folder's entries, are on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path, *, previous: Path | None = None) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` in one step, if the block ends without an error.

    What `path` held before is kept as `previous`, if that is given.
    """
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield scratch
        sync(scratch)
        if previous is not None and path.exists():
            path.replace(previous)
        scratch.replace(path)
        with suppress(OSError):  # some network file systems cannot sync a folder
            sync(path.parent)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write text as UTF-8, so that the file holds either all of it or what it held before."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_all(descriptor: int, data: bytes, size: int) -> None:
    """Append `data` to an open file of `size` bytes. If the disk fills up, leave none of `data` behind."""
    try:
        while data:
            data = data[os.write(descriptor, data) :]
    except OSError:
        os.ftruncate(descriptor, size)
        raise
