"""Heeds SIGTERM, SIGUSR1 and Ctrl-C in every phase of a command. Imports nothing large, so that it starts first.

Python runs a handler only between the main thread's statements, and one kernel, product or MPI call can last for
minutes. So a thread of its own reads the signals from the interpreter's wake-up pipe, and ends the process if the run
loop does not. Every file is written so that it survives a kill, and so it survives this too.
"""

import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType

from gpuaimd.compute.parallel.launcher import launched_rank, launched_size
from gpuaimd.simulation.stop import GRACE, StopRequest

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_ECHO = 0.5  # seconds; `timeout` and some launchers deliver one signal twice, to the process and to its group
_ROOT_FIRST = 3.0  # seconds that another rank leaves to the root, which has usually had the signal too
_LOOK = 0.05  # seconds between looks at the run, once a signal has come
_DRAIN = 0.2  # seconds; the launcher drops output that is still in its pipes
_END = b"\0"  # no signal has this number
_SHOW_CURSOR = "\x1b[?25h\n"  # the progress bar hides it


class SignalWatch:
    """Hands signals to `stop`, and ends the process when waiting for the run loop is of no use or takes too long."""

    def __init__(self) -> None:
        self.stop = StopRequest()
        self.note: Callable[[str], None] = lambda text: None  # takes a line for the run's log
        self._heard: list[tuple[signal.Signals, float]] = []
        self._has_explained = False
        self._is_leaving = False

    def handle(self, number: int, frame: FrameType | None) -> None:
        """Hold the main thread still while the process is being ended. This is that thread's signal handler."""
        while self._is_leaving:
            time.sleep(1)

    def listen(self, pipe: int) -> None:
        """Read signals' numbers from the pipe, up to the mark of their end."""
        poll = select.poll()
        poll.register(pipe, select.POLLIN)
        while True:
            timeout_ms = 1000 * _LOOK if self._heard else None
            if poll.poll(timeout_ms):
                byte = os.read(pipe, 1)
                if byte == _END:
                    return
                self._hear(byte[0])
            if self._heard and self._should_leave():
                self._leave()

    def _hear(self, number: int) -> None:
        """Record a signal and pass it to the run, unless it only repeats one that has just come."""
        now = time.monotonic()
        is_echo = any(number == earlier and now - when < _ECHO for earlier, when in self._heard)
        if number in SIGNALS and not is_echo:
            self._heard.append((signal.Signals(number), now))
            self.stop.signal = signal.Signals(number).name

    def _should_leave(self) -> bool:
        """Return whether to end the process now. If the run keeps a signal waiting for long, say why, once."""
        stop = self.stop
        # SIGUSR1 is a scheduler's early warning. If it cut steps short, a run with long steps would never save.
        urgent = [number for number, _ in self._heard if number != signal.SIGUSR1]
        first_heard = self._heard[0][1]
        if stop.saves:
            if len(urgent) > 1:
                return True
        elif not stop.stage.has_work or len(self._heard) > 1:
            return True
        elif urgent:
            return time.monotonic() > max(first_heard, stop.last_saved) + GRACE
        if time.monotonic() > first_heard + GRACE and not self._has_explained and _is_root():
            self._has_explained = True
            awaited = "the checkpoint is written" if stop.saves else "this step or iteration ends, with a checkpoint"
            self._say(f"Heard {stop.signal}. The run stops when {awaited}. To stop sooner, send SIGTERM.")
        return False

    def _leave(self) -> None:
        """End this process, its children and the other MPI ranks, with the message and status of the current stage.

        It imports nothing, since the main thread may hold the lock of the imports.
        """
        stage = self.stop.stage
        self._is_leaving = True
        try:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
            _end_children()
            mpi = sys.modules.get("mpi4py.MPI")
            is_joined = hasattr(mpi, "COMM_WORLD") and launched_size() > 1
            if is_joined and not _is_root():
                time.sleep(_ROOT_FIRST)
            if is_joined or _is_root():
                self._say(f"Stopped by {self.stop.signal} {stage.outcome}")
            if launched_size() > 1:
                time.sleep(_DRAIN)
            if mpi is not None and is_joined:
                mpi.COMM_WORLD.Abort(stage.status)
        finally:
            os._exit(stage.status)

    def _say(self, text: str) -> None:
        """Print and log a line without `sys.stdout`, whose lock the main thread may hold."""
        prefix = _SHOW_CURSOR if os.isatty(1) else ""
        with suppress(OSError):
            os.write(1, f"{prefix}{text}\n".encode(errors="backslashreplace"))
        self.note(text)


def _end_children() -> None:
    """End a compiler, or a scaling study's case. None starts before a back end is chosen, which loads psutil."""
    psutil = sys.modules.get("psutil")
    if psutil is not None:
        with suppress(AttributeError):  # it is still being imported
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    child.terminate()


def _is_root() -> bool:
    return launched_size() == 1 or launched_rank() == 0


_watches: list[SignalWatch] = []  # a process has one set of handlers, so at most one


@contextmanager
def heeding_signals(*, to_the_end: bool = False) -> Iterator[SignalWatch]:
    """Heed the signals within the block. A block within another shares its watch.

    Afterwards the former handlers return, or with `to_the_end` signals are ignored, since the process is ending.
    """
    if _watches:
        yield _watches[0]
        return
    watch = SignalWatch()
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    listener = threading.Thread(target=watch.listen, args=(reading,), name="signals", daemon=True)
    with ExitStack() as stack:
        stack.callback(os.close, reading)
        stack.callback(os.close, writing)
        listener.start()
        stack.callback(listener.join)
        stack.callback(os.write, writing, _END)
        former_pipe = signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
        stack.callback(signal.set_wakeup_fd, former_pipe)
        for number in SIGNALS:
            former = signal.signal(number, watch.handle)
            stack.callback(signal.signal, number, signal.SIG_IGN if to_the_end else former)
        _watches.append(watch)
        stack.callback(_watches.clear)
        yield watch
