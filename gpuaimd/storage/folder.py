"""A run's folder: its files' names, and the lock that gives it one writer."""

import errno
import fcntl
import logging
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpuaimd.errors import InputError, StorageError

log = logging.getLogger(__name__)

_LOCK_PATIENCE = 2.0  # seconds; a launcher returns from an aborted job a moment before its ranks are gone
_LOCK_RETRY = 0.05  # seconds between attempts
_LONGEST_HOLDER = 200  # bytes of the lock file, which names its holder
_CUBE_FILES = "*-" + "[0-9]" * 7 + ".cube"  # a quantity's name and a step
_WRITTEN_WITHOUT_LOCK = (".overview", ".spectrum", ".peaks")  # how the analyses' scratch files begin


def _take_lock(descriptor: int) -> None:
    """Lock an open file, waiting a moment for its holder to go. Raise OSError if the lock cannot be had."""
    deadline = time.monotonic() + _LOCK_PATIENCE
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(_LOCK_RETRY)
    return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


class RunFolder:
    """The paths of a run's files, and the lock on their folder. Making the object touches no file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint = path / "checkpoint.h5"
        self.previous_checkpoint = path / "checkpoint.previous.h5"
        self.damaged_checkpoint = path / "checkpoint.damaged.h5"
        self.checkpoint_parts = path / "checkpoint.parts"
        self.observables = path / "observables.csv"
        self.scf = path / "scf.csv"
        self.trajectory = path / "trajectory.h5md"
        self.journal = path / "trajectory.journal"
        self.summary = path / "summary.json"
        self.resolved_input = path / "resolved.toml"
        self.log = path / "run.log"
        self.profile = path / "profile.csv"
        self.overview = path / "overview.png"
        self.relaxed = path / "relaxed.xyz"
        self.beads = path / "beads.xyz"
        self.wannier = path / "wannier.xyz"
        self.molecules = path / "molecules.csv"
        self.cubes = path / "cubes"
        self.stop = path / "STOP"
        self._lock: int | None = None

    def _results(self) -> list[Path]:
        """Return the files that show that the folder holds a run, in the order in which to remove them.

        The checkpoints come first: a folder that is half cleared must not pass for a run.
        """
        return [
            self.previous_checkpoint,
            self.checkpoint,
            self.observables,
            self.trajectory,
            self.journal,
            self.summary,
        ]

    def holds_run(self) -> bool:
        """Return whether any of a run's main results is in the folder."""
        return any(map(os.path.exists, self._results()))

    def check_new(self, overwrite: bool) -> None:
        """Raise InputError if the folder holds a run, unless `overwrite` allows replacing it."""
        if self.holds_run() and not overwrite:
            raise InputError(
                f"{self.path} already holds a run. Continue it with `gpuaimd resume`, choose another folder "
                "with -o, or replace it with --overwrite."
            )

    def create(self, overwrite: bool) -> None:
        """Make and lock the folder, and remove an earlier run's files but no others."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {self.path}: {error.strerror}. Choose another with -o.") from None
        self.lock()
        self.check_new(overwrite)
        for path in (
            *self._results(),
            self.damaged_checkpoint,
            self.scf,
            self.log,
            self.profile,
            self.overview,
            self.relaxed,
            self.beads,
            self.wannier,
            self.molecules,
            *self.cubes.glob(_CUBE_FILES),
        ):
            path.unlink(missing_ok=True)

    def lock(self) -> None:
        """Become the folder's only writer, and remove the scratch files that a killed writer left.

        The operating system drops the lock when its holder ends, however that happens.
        """
        path = self.path / ".lock"
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(f"Cannot write in {self.path}: {error.strerror}. Check its permissions.") from None
        try:
            _take_lock(descriptor)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                holder = os.read(descriptor, _LONGEST_HOLDER).decode(errors="replace").strip() or "another process"
                os.close(descriptor)
                raise InputError(
                    f"{self.path} is in use by {holder}. Wait for it, or stop it by creating {self.stop}."
                ) from None
            log.warning("The file system of %s has no locks. See that no second job writes there.", self.path)
        self._lock = descriptor
        with self.writing():
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}\n".encode())
        for leftover in self.path.glob(".*.partial"):
            if not leftover.name.startswith(_WRITTEN_WITHOUT_LOCK):
                leftover.unlink(missing_ok=True)

    def lock_existing(self) -> None:
        """Lock the folder of a run that is to be resumed. Raise InputError if it holds no run."""
        if not self.holds_run():
            raise InputError(f"{self.path} holds no run. Give a run's folder, or start one with `gpuaimd run`.")
        self.lock()

    @contextmanager
    def unlocked_on_error(self) -> Iterator[None]:
        """Release the lock if the block raises, and keep it otherwise."""
        try:
            yield
        except BaseException:
            self.unlock()
            raise

    def unlock(self) -> None:
        """Release the lock, if this object holds it."""
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn an OSError in the block into a StorageError that names the folder and the remedy."""
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise StorageError(
                f"Cannot write in {self.path}: {cause}. What was written before is intact. Make room, or move the "
                "folder, and continue with `gpuaimd resume`."
            ) from None
