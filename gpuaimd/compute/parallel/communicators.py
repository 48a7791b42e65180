"""Moves a back end's arrays between MPI ranks: by NCCL, by MPI, or by MPI through the host."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import numpy as np

from gpuaimd.arrays import Array, HostArray
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.parallel.nccl import nccl_connections
from gpuaimd.compute.parallel.ranks import MpiRanks, Ranks, Summable

Wait = Callable[[], None]  # returns once an exchange is complete
Messages = Mapping[int, Array]  # a contiguous array for each peer


def _no_wait() -> None:
    """Complete an exchange that has no messages under way."""


class Communicator:
    """Sums, broadcasts and exchanges a back end's arrays within a group of MPI ranks.

    This class serves a group of one rank, which sends no messages. `PeerCommunicator` is the base for larger groups.
    """

    overlaps = False  # whether an exchange makes progress by itself while kernels run

    def __init__(self, ranks: Ranks, backend: Backend) -> None:
        self.ranks = ranks
        self.backend = backend
        self.rank = ranks.rank
        self.size = ranks.size

    def allreduce(self, array: Array) -> Array:
        """Replace a contiguous device array by its sum over the ranks, and return it."""
        return array

    def broadcast(self, array: Array) -> Array:
        """Replace a contiguous device array by that of rank 0, and return it."""
        return array

    def allreduce_to_host(self, array: Array) -> HostArray:
        """Return the sum over the ranks of a small device array, on the host."""
        return self.allreduce_host(self.backend.to_host(array))

    def allreduce_host(self, local: Summable) -> Summable:
        """Return the sum over the ranks of a number or a host array. With one rank, the result is `local` itself."""
        if self.size == 1:
            return local
        with self.backend.profile.phase("sum over ranks"):
            self.backend.profile.count_message(np.asarray(local).nbytes)
            return self.ranks.sum(local)

    def exchange(self, sends: Messages, receives: Messages) -> Wait:
        """Start to send and receive arrays, each keyed by the peer's rank, and return a function that waits for them.

        Leave the arrays alone until that function has been called. A rank's message to itself is copied at once.
        """
        if self.rank in sends:
            receives[self.rank][...] = sends[self.rank].reshape(receives[self.rank].shape)
        return _no_wait


class PeerCommunicator(Communicator, ABC):
    """A communicator of several ranks. It counts the messages for the profile, and a subclass transports them."""

    def allreduce(self, array: Array) -> Array:
        return self._collective("sum over ranks", self._allreduce, array)

    def broadcast(self, array: Array) -> Array:
        return self._collective("broadcast", self._broadcast, array)

    def exchange(self, sends: Messages, receives: Messages) -> Wait:
        super().exchange(sends, receives)
        sends = {peer: array for peer, array in sends.items() if peer != self.rank and array.size}
        receives = {peer: array for peer, array in receives.items() if peer != self.rank and array.size}
        if not sends and not receives:
            return _no_wait
        profile = self.backend.profile
        outgoing = list(sends.values())
        with profile.phase("start exchange"):
            for array in outgoing:
                profile.count_message(array.nbytes)
            finish = self._exchange(sends, receives)

        def wait() -> None:
            with profile.phase("wait for exchange"):
                finish()
            outgoing.clear()  # held until now, so that no memory pool hands them out again

        return wait

    def _collective(self, name: str, operation: Callable[[Array], None], array: Array) -> Array:
        if array.size:
            with self.backend.profile.phase(name):
                self.backend.profile.count_message(array.nbytes)
                operation(array)
        return array

    @abstractmethod
    def _allreduce(self, array: Array) -> None:
        """Sum an array that is not empty over the ranks, in place."""

    @abstractmethod
    def _broadcast(self, array: Array) -> None:
        """Overwrite an array that is not empty with that of rank 0."""

    @abstractmethod
    def _exchange(self, sends: Messages, receives: Messages) -> Wait:
        """Start the messages to and from other ranks. None of them is empty."""


class MpiCommunicator(PeerCommunicator):
    """Hands arrays straight to MPI: host arrays, or device arrays if the MPI library is CUDA-aware."""

    def __init__(self, ranks: MpiRanks, backend: Backend) -> None:
        super().__init__(ranks, backend)
        self._mpi = ranks.mpi
        self._communicator = ranks.communicator

    def _allreduce(self, array: Array) -> None:
        self.backend.synchronize()  # MPI knows nothing of streams
        self._communicator.Allreduce(self._mpi.IN_PLACE, array)

    def _broadcast(self, array: Array) -> None:
        self.backend.synchronize()
        self._communicator.Bcast(array)

    def _exchange(self, sends: Messages, receives: Messages) -> Wait:
        self.backend.synchronize()
        requests = [self._communicator.Irecv(array, peer) for peer, array in receives.items()]
        requests += [self._communicator.Isend(array, peer) for peer, array in sends.items()]
        return lambda: self._mpi.Request.Waitall(requests)


class StagedCommunicator(MpiCommunicator):
    """Copies device arrays through the host, since an MPI without CUDA support crashes on a device pointer."""

    def _allreduce(self, array: Array) -> None:
        self._staged(super()._allreduce, array)

    def _broadcast(self, array: Array) -> None:
        self._staged(super()._broadcast, array)

    def _staged(self, operation: Callable[[Array], None], array: Array) -> None:
        host = self.backend.to_host(array)
        operation(host)
        array[...] = self.backend.to_device(host, host.dtype)

    def _exchange(self, sends: Messages, receives: Messages) -> Wait:
        outgoing = {peer: self.backend.to_host(array) for peer, array in sends.items()}
        incoming = {peer: np.empty(array.shape, array.dtype) for peer, array in receives.items()}
        finish = super()._exchange(outgoing, incoming)

        def wait() -> None:
            finish()
            for peer, array in receives.items():
                array[...] = self.backend.to_device(incoming[peer], array.dtype)

        return wait


class NcclCommunicator(PeerCommunicator):
    """Moves device arrays by NCCL.

    All of a rank's NCCL calls go in order on one side stream, so that exchanges overlap with kernels.
    """

    overlaps = True

    def __init__(self, ranks: Ranks, backend: Backend) -> None:
        super().__init__(ranks, backend)
        connections = nccl_connections()
        self._cuda = backend.xp.cuda
        self._nccl = connections.library
        self._stream = connections.stream
        self._communicator = connections.communicator(ranks)

    def _allreduce(self, array: Array) -> None:
        pointer, count, kind = self._buffer(array)
        self._begin()
        self._communicator.allReduce(pointer, pointer, count, kind, self._nccl.NCCL_SUM, self._stream.ptr)
        wait = self._end()
        wait()

    def _broadcast(self, array: Array) -> None:
        pointer, count, kind = self._buffer(array)
        self._begin()
        self._communicator.broadcast(pointer, pointer, count, kind, 0, self._stream.ptr)
        wait = self._end()
        wait()

    def _exchange(self, sends: Messages, receives: Messages) -> Wait:
        calls = [(self._communicator.recv, self._buffer(array), peer) for peer, array in receives.items()]
        calls += [(self._communicator.send, self._buffer(array), peer) for peer, array in sends.items()]
        self._begin()
        self._nccl.groupStart()
        for call, buffer, peer in calls:
            call(*buffer, peer, self._stream.ptr)
        self._nccl.groupEnd()
        return self._end()

    def _buffer(self, array: Array) -> tuple[int, int, int]:
        """Return an array as NCCL takes it: its address, its number of doubles, and their type's code."""
        if not array.flags.c_contiguous or array.dtype not in (np.float64, np.complex128):
            raise TypeError("NCCL is given contiguous double-precision arrays only")
        return array.data.ptr, array.nbytes // 8, self._nccl.NCCL_FLOAT64  # it has no complex type

    def _begin(self) -> None:
        """Make the side stream wait for the kernels that have been launched so far."""
        self._stream.wait_event(self._cuda.get_current_stream().record())

    def _end(self) -> Wait:
        """Return a function that makes later kernels wait for the NCCL calls made so far."""
        done = self._stream.record()
        return lambda: self._cuda.get_current_stream().wait_event(done)
