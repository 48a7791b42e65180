"""Turns whatever ends a command into one message and an exit status, on any number of ranks."""

import errno
import logging
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gpuaimd.cli.signals import heeding_signals
from gpuaimd.cli.terminal import Terminal
from gpuaimd.compute.parallel.launcher import launched_rank
from gpuaimd.errors import GpuaimdError, InputError
from gpuaimd.simulation.stop import Stage

_UNFINISHED = Stage("before the command had finished. No run's results are lost. Give the command again.")
# How CUDA's runtime, its driver and its libraries say that the device is full.
_DEVICE_IS_FULL = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "_ALLOC_FAILED")


@contextmanager
def guarded(*, parallel: bool = True, stage: Stage | None = _UNFINISHED) -> Iterator[Terminal]:
    """Yield a command's terminal, heed signals, and turn an error in the block into a message and an exit status.

    A `parallel` command joins the MPI ranks, so that an error on one ends them all. `stage` says what a signal
    interrupts. It is None for a run, which keeps its own stage up to date.
    """
    terminal = Terminal(not parallel or launched_rank() == 0)
    logger = logging.getLogger("gpuaimd")
    logger.addHandler(terminal)
    logger.setLevel(logging.INFO)
    fail: Callable[[Callable[[], None], int], None] | None = None
    with heeding_signals() as watch:
        watch.note = terminal.note
        watch.stop.stage = stage or watch.stop.stage
        try:
            if parallel:
                from gpuaimd.compute.parallel.ranks import world

                terminal.speaks = world().is_root
                fail = world().fail
            yield terminal
        except Exception as error:
            message, status = _explain(error)
            if fail is not None:
                fail(lambda: terminal.write(f"error: {message}", error=True), status)
            else:
                terminal.say(f"error: {message}", error=True)
            raise SystemExit(status) from None
        finally:
            logger.removeHandler(terminal)


def _is_device_full(error: Exception) -> bool:
    """Whether CuPy has raised this error because its pool, or one of CUDA's libraries, found no room."""
    if not type(error).__module__.startswith("cupy"):
        return False
    return isinstance(error, MemoryError) or any(status in str(error) for status in _DEVICE_IS_FULL)


def _explain(error: Exception) -> tuple[str, int]:
    """Return the message and the exit status for an error."""
    if isinstance(error, GpuaimdError):
        return str(error), error.exit_status
    if _is_device_full(error):
        remedy = "Use more GPUs, or GPUs that no other program uses. A run's last checkpoint is intact"
        return f"The GPU is full: {str(error).rstrip('.')}. {remedy}, for gpuaimd resume.", InputError.exit_status
    # Under a limit on the address space, it may be a library that finds no room.
    is_unmapped = isinstance(error, ImportError | OSError) and "failed to map segment" in str(error)
    if isinstance(error, MemoryError) or is_unmapped or getattr(error, "errno", None) == errno.ENOMEM:
        detail = f" ({error})" if str(error) else ""
        remedy = "Raise the job's memory limit, or use more ranks on more nodes."
        return f"Out of memory{detail}. {remedy}", InputError.exit_status
    return f"This is a fault in gpuaimd. Please report it.\n{traceback.format_exc()}", 1
