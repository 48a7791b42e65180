"""Turns whatever ends a command into one message and an exit status, on any number of ranks."""

import logging
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from gpuaimd.cli.terminal import Terminal
from gpuaimd.errors import GpuaimdError


@contextmanager
def guarded(*, parallel: bool = True) -> Iterator[Terminal]:
    from gpuaimd.compute.ranks import Ranks, launched_rank, world

    ranks, terminal, logger = (
        Ranks(),
        Terminal(not parallel or launched_rank() == 0),
        logging.getLogger("gpuaimd"),
    )
    logger.addHandler(terminal)
    logger.setLevel(logging.INFO)
    try:
        if parallel:
            ranks = world()
            terminal.speaks = ranks.is_root
        yield terminal
    except Exception as error:
        if isinstance(error, GpuaimdError):
            message, status = str(error), error.exit_status
        elif isinstance(error, MemoryError):
            message, status = f"Out of memory ({error}). Use more ranks on more nodes, or a coarser basis.", 2
        else:
            message, status = f"This is a fault in gpuaimd. Please report it.\n{traceback.format_exc()}", 1
        if ranks.size > 1 or terminal.speaks:
            ranks.fail(lambda: terminal.write(f"error: {message}", error=True), status)
        raise SystemExit(status) from None
    finally:
        logger.removeHandler(terminal)
