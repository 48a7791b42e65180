"""Where messages go: the terminal and the run's log, from the root alone. Text is never read as markup."""

import logging
import sys
import time
from contextlib import suppress
from pathlib import Path


class Terminal(logging.Handler):
    def __init__(self, speaks: bool) -> None:
        super().__init__(logging.INFO)
        self.speaks = speaks
        self._log: Path | None = None
        self._unlogged: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self.say(f"warning: {record.getMessage()}", error=True)
        else:
            self.say(record.getMessage())

    def say(self, text: str, *, error: bool = False) -> None:
        if self.speaks:
            self.write(text, error=error)

    def write(self, text: str, *, error: bool = False) -> None:
        """On any rank. A closed pipe or a full disk behind the terminal must not end a run."""
        stream = sys.stderr if error else sys.stdout
        with suppress(OSError):
            print(
                text.encode(stream.encoding, "backslashreplace").decode(stream.encoding),
                file=stream,
                flush=True,
            )
        self.note(text)

    def note(self, text: str) -> None:
        """To the log only. Lines wait until there is one."""
        self._unlogged += [f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {line}\n" for line in text.splitlines()]
        if self._log is not None:
            with suppress(OSError), self._log.open("a", encoding="utf-8", errors="backslashreplace") as file:
                file.writelines(self._unlogged)
            self._unlogged.clear()

    def open_log(self, path: Path) -> None:
        if self.speaks:
            self._log = path
