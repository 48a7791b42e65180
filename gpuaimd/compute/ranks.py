"""Groups of processes, and what they do with host data. One process needs no MPI."""

import os
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np

from gpuaimd.compute.launcher import launched_size
from gpuaimd.errors import GpuaimdError, InputError

T = TypeVar("T")

_FAILURE_PATIENCE = 3.0  # seconds that a failed rank waits for the others to fail too


class Ranks:
    """A group of one process. `MpiRanks` is the same with more."""

    rank = 0
    size = 1
    node_rank = 0
    node_size = 1

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def sum(self, values: Any) -> Any:
        return values

    def gather_all(self, value: T) -> list[T]:
        return [value]

    def gather(self, value: T) -> list[T]:
        """Every rank's value on the root, and an empty list elsewhere."""
        return [value]

    def broadcast(self, value: T) -> T:
        return value

    def split(self, group: int) -> "Ranks":
        return self

    def on_root(self, action: Callable[[], T]) -> T:
        """Do something once, and give every rank its result or its error."""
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
        """Do something on every rank. If it fails on any, it fails on all."""
        failure = None
        try:
            result = action()
        except GpuaimdError as error:
            failure = error
        if self.sum(failure is not None):
            raise next(reported for reported in self.gather_all(failure) if reported is not None)
        return result

    def fail(self, report: Callable[[], None], status: int) -> None:
        """See that one rank reports this rank's failure, and that no rank is left waiting."""
        report()


class MpiRanks(Ranks):
    def __init__(self, mpi: Any, communicator: Any) -> None:
        self.mpi, self.communicator = mpi, communicator
        self.rank, self.size = communicator.Get_rank(), communicator.Get_size()

    def sum(self, values: Any) -> Any:
        total = np.array(values, np.complex128 if np.iscomplexobj(values) else np.float64, order="C")
        self.communicator.Allreduce(self.mpi.IN_PLACE, total)
        return total if total.ndim else float(total)

    def gather_all(self, value: T) -> list[T]:
        return self.communicator.allgather(value)

    def gather(self, value: T) -> list[T]:
        return self.communicator.gather(value) or []

    def broadcast(self, value: T) -> T:
        return self.communicator.bcast(value)

    def split(self, group: int) -> Ranks:
        part = MpiRanks(self.mpi, self.communicator.Split(group, self.rank))
        return part if part.size > 1 else Ranks()


class MpiWorld(MpiRanks):
    def __init__(self, mpi: Any) -> None:
        super().__init__(mpi, mpi.COMM_WORLD.Dup())
        self._failures = mpi.COMM_WORLD.Dup()
        node = mpi.COMM_WORLD.Split_type(mpi.COMM_TYPE_SHARED)
        self.node_rank, self.node_size = node.Get_rank(), node.Get_size()

    def fail(self, report: Callable[[], None], status: int) -> None:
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
            time.sleep(0.005)
        if self._failures.Iprobe():  # a lower rank has failed too, and will report and abort
            time.sleep(10 * _FAILURE_PATIENCE)
        report()
        time.sleep(0.2)  # the launcher drops output that is still in its pipes
        self.mpi.COMM_WORLD.Abort(status)


@cache
def world() -> Ranks:
    """All the processes that were started together."""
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
