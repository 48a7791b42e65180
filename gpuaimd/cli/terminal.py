"""Where messages go: the terminal and the run's log, from the root alone. Text is never read as markup."""

import logging
import sys
import time
from contextlib import suppress
from pathlib import Path


class Terminal(logging.Handler):
    """Prints a command's messages and the package's log records, and copies them to the run's log.

    `speaks` is true on the one MPI rank that prints.
    """

    def __init__(self, speaks: bool) -> None:
        super().__init__(logging.INFO)
        self.speaks = speaks
        self._log: Path | None = None
        self._unlogged: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        """Print a log record. A warning goes to standard error, with a prefix."""
        if record.levelno >= logging.WARNING:
            self.say(f"warning: {record.getMessage()}", error=True)
        else:
            self.say(record.getMessage())

    def say(self, text: str, *, error: bool = False) -> None:
        """Print and log `text` if this rank speaks. With `error`, it goes to standard error."""
        if self.speaks:
            self.write(text, error=error)

    def write(self, text: str, *, error: bool = False) -> None:
        """Print and log `text` on any rank. With `error`, it goes to standard error."""
        stream = sys.stderr if error else sys.stdout
        printable = text.encode(stream.encoding, "backslashreplace").decode(stream.encoding)
        with suppress(OSError):  # a closed pipe or a full disk behind the terminal must not end a run
            print(printable, file=stream, flush=True)
        self.note(text)

    def note(self, text: str) -> None:
        """Log `text` with the time on each line, without printing it. Lines wait until there is a log."""
        self._unlogged += [f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {line}\n" for line in text.splitlines()]
        if self._log is not None:
            with suppress(OSError), self._log.open("a", encoding="utf-8", errors="backslashreplace") as file:
                file.writelines(self._unlogged)
            self._unlogged.clear()

    def open_log(self, path: Path) -> None:
        """Name the log file of the rank that speaks. The next message also writes the lines that have waited."""
        if self.speaks:
            self._log = path
