"""Groups of MPI ranks, and their collective operations on host data. One process needs no MPI."""

import os
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np

from gpuaimd.arrays import HostArray
from gpuaimd.compute.parallel.launcher import launched_size
from gpuaimd.errors import GpuaimdError, InputError

T = TypeVar("T")
Summable = TypeVar("Summable", float, HostArray)

_FAILURE_PATIENCE = 3.0  # seconds that a failed rank waits for the others to fail too
_POLL_INTERVAL = 0.005  # seconds
_FLUSH_TIME = 0.2  # seconds before an abort, since the launcher drops output that is still in its pipes


class Ranks:
    """A group of MPI ranks. This class is the group of one process, and `MpiRanks` is a larger group.

    Every method but `fail` is collective: all ranks of the group must call it, in the same order.
    """

    rank = 0
    size = 1
    node_rank = 0  # among the ranks that share this node's memory
    node_size = 1
    has_failed = False  # whether `fail` has been called among several ranks

    @property
    def is_root(self) -> bool:
        """Whether this is rank 0 of the group."""
        return self.rank == 0

    def sum(self, values: Summable) -> Summable:
        """Return the sum over the ranks of a real number or a host array, on every rank."""
        return values

    def gather_all(self, value: T) -> list[T]:
        """Return every rank's value, in the order of the ranks, on every rank."""
        return [value]

    def gather(self, value: T) -> list[T]:
        """Return every rank's value on the root, and an empty list elsewhere."""
        return [value]

    def broadcast(self, value: T) -> T:
        """Return the root's value on every rank."""
        return value

    def split(self, group: int) -> "Ranks":
        """Return the group of the ranks that give the same number `group`, in their present order.

        The same division gives the same object again, since MPI and NCCL can hold only so many communicators.
        """
        return self

    def on_root(self, action: Callable[[], T]) -> T:
        """Call `action` on the root alone, and give every rank its result or its GpuaimdError."""
        outcome: Any = None
        if self.is_root:
            try:
                outcome = action()
            except GpuaimdError as error:
                outcome = error
        outcome = self.broadcast(outcome)
        if isinstance(outcome, GpuaimdError):
            raise outcome
        return outcome

    def on_all(self, action: Callable[[], T]) -> T:
        """Call `action` on every rank and return its result. A GpuaimdError on any rank is raised on all."""
        failure = None
        try:
            result = action()
        except GpuaimdError as error:
            failure = error
        if self.sum(failure is not None):
            raise next(reported for reported in self.gather_all(failure) if reported is not None)
        return result

    def fail(self, report: Callable[[], None], status: int) -> None:
        """Handle a failure of this rank: see that one rank calls `report`, and that no rank is left waiting.

        If some ranks have not failed, the job is aborted with the exit `status`.
        """
        report()


class MpiRanks(Ranks):
    """The ranks of an mpi4py `communicator`. `mpi` is the module mpi4py.MPI, which is imported only if needed."""

    def __init__(self, mpi: Any, communicator: Any) -> None:
        self.mpi = mpi
        self.communicator = communicator
        self.rank = communicator.Get_rank()
        self.size = communicator.Get_size()
        self._parts: dict[tuple[int, ...], Ranks] = {}  # by the numbers that all ranks gave to `split`

    def sum(self, values: Summable) -> Summable:
        dtype = np.complex128 if np.iscomplexobj(values) else np.float64
        total: Any = np.array(values, dtype, order="C")  # MPI needs a buffer, so a number becomes an array here
        self.communicator.Allreduce(self.mpi.IN_PLACE, total)
        if total.ndim == 0:
            total = float(total)
        return total

    def gather_all(self, value: T) -> list[T]:
        return self.communicator.allgather(value)

    def gather(self, value: T) -> list[T]:
        return self.communicator.gather(value) or []

    def broadcast(self, value: T) -> T:
        return self.communicator.bcast(value)

    def split(self, group: int) -> Ranks:
        division = tuple(self.gather_all(group))
        if division not in self._parts:
            part = MpiRanks(self.mpi, self.communicator.Split(group, self.rank))
            self._parts[division] = part if part.size > 1 else Ranks()
        return self._parts[division]


class MpiWorld(MpiRanks):
    """All ranks of the job. This group also knows which ranks share a node, and can end the job on a failure."""

    def __init__(self, mpi: Any) -> None:
        super().__init__(mpi, mpi.COMM_WORLD.Dup())
        self._failures = mpi.COMM_WORLD.Dup()
        node = mpi.COMM_WORLD.Split_type(mpi.COMM_TYPE_SHARED)
        self.node_rank = node.Get_rank()
        self.node_size = node.Get_size()

    def fail(self, report: Callable[[], None], status: int) -> None:
        self.has_failed = True
        everyone_failed = self._failures.Ibarrier()
        notices = [self._failures.Isend(b"", higher) for higher in range(self.rank + 1, self.size)]
        deadline = time.monotonic() + _FAILURE_PATIENCE
        while time.monotonic() < deadline:
            if everyone_failed.Test():
                for lower in range(self.rank):
                    self._failures.Recv(bytearray(), lower)
                self.mpi.Request.Waitall(notices)
                if self.is_root:
                    report()
                return
            time.sleep(_POLL_INTERVAL)
        if self._failures.Iprobe():  # a lower rank has failed too, and will report and abort
            time.sleep(10 * _FAILURE_PATIENCE)
        report()
        time.sleep(_FLUSH_TIME)
        self.mpi.COMM_WORLD.Abort(status)


@cache
def world() -> Ranks:
    """Return the group of all processes that were started together. Raises InputError if MPI cannot join them."""
    launched = launched_size()
    if launched == 1 and "PMIX_RANK" not in os.environ and "mpi4py.MPI" not in sys.modules:
        return Ranks()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"This is one of {launched} processes, but MPI did not load ({str(error).splitlines()[0]}). Install "
            "gpuaimd with its mpi extra for the system's MPI, or its mpich extra for one of its own."
        ) from None
    if MPI.COMM_WORLD.Get_size() < launched:
        raise InputError(
            f"{launched} processes were started, but MPI joins only {MPI.COMM_WORLD.Get_size()}. Use the "
            "mpiexec of the MPI library that mpi4py loads, or srun with the --mpi option that suits it."
        )
    return MpiWorld(MPI) if MPI.COMM_WORLD.Get_size() > 1 else Ranks()
