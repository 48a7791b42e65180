"""Moves a back end's arrays between ranks: by NCCL, by MPI, or by MPI through the host."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.ranks import MpiRanks, Ranks

Wait = Callable[[], None]
Messages = Mapping[int, Array]  # a contiguous array for each peer


class Communicator:
    """A group of one rank, and the part that all transports share."""

    def __init__(self, ranks: Ranks, backend: Backend) -> None:
        self.ranks, self.backend = ranks, backend
        self.rank, self.size = ranks.rank, ranks.size

    def allreduce(self, array: Array) -> Array:
        """Replace a contiguous array by its sum over the ranks."""
        return self._collective("sum over ranks", self._allreduce, array)

    def broadcast(self, array: Array) -> Array:
        """Replace a contiguous array by the root's."""
        return self._collective("broadcast", self._broadcast, array)

    def total(self, array: Array) -> Any:
        """The sum over the ranks of a small array, on the host."""
        return self.host_total(self.backend.to_host(array))

    def host_total(self, local: Any) -> Any:
        if self.size == 1:
            return local
        with self.backend.profile.phase("sum over ranks"):
            self.backend.profile.count_message(np.asarray(local).nbytes)
            return self.ranks.sum(local)

    def exchange(self, sends: Messages, receives: Messages) -> Wait:
        """Start sending and receiving. Leave the arrays alone until the result has been called."""
        if self.rank in sends:
            receives[self.rank][...] = sends[self.rank].reshape(receives[self.rank].shape)
        sends, receives = (
            {peer: array for peer, array in messages.items() if peer != self.rank and array.size}
            for messages in (sends, receives)
        )
        if not sends and not receives:
            return lambda: None
        profile, outgoing = self.backend.profile, list(sends.values())
        with profile.phase("start exchange"):
            for array in sends.values():
                profile.count_message(array.nbytes)
            finish = self._exchange(sends, receives)

        def wait() -> None:
            with profile.phase("wait for exchange"):
                finish()
            outgoing.clear()  # held until now, so that no memory pool hands them out again

        return wait

    def _collective(self, name: str, operation: Callable[[Array], None], array: Array) -> Array:
        if self.size > 1 and array.size:
            with self.backend.profile.phase(name):
                self.backend.profile.count_message(array.nbytes)
                operation(array)
        return array

    def _allreduce(self, array: Array) -> None:
        raise NotImplementedError

    def _broadcast(self, array: Array) -> None:
        raise NotImplementedError

    def _exchange(self, sends: Messages, receives: Messages) -> Wait:
        raise NotImplementedError


class MpiCommunicator(Communicator):
    """For host arrays, and for device arrays if the MPI library can read them."""

    def __init__(self, ranks: MpiRanks, backend: Backend) -> None:
        super().__init__(ranks, backend)
        self._mpi, self._communicator = ranks.mpi, ranks.communicator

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
    """Copies through the host: an MPI without CUDA support crashes on a device pointer."""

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


class NcclCommunicator(Communicator):
    """All of a rank's NCCL calls go in order on one side stream, so exchanges overlap with kernels."""

    def __init__(self, ranks: Ranks, backend: Backend, stream: Any) -> None:
        super().__init__(ranks, backend)
        self._cuda, self._nccl, self._stream = backend.xp.cuda, import_module("cupy.cuda.nccl"), stream
        identity = ranks.on_root(self._nccl.get_unique_id)
        self._communicator = self._nccl.NcclCommunicator(ranks.size, identity, ranks.rank)

    def _allreduce(self, array: Array) -> None:
        pointer, count, kind = self._buffer(array)
        self._begin()
        self._communicator.allReduce(pointer, pointer, count, kind, self._nccl.NCCL_SUM, self._stream.ptr)
        self._end()()

    def _broadcast(self, array: Array) -> None:
        pointer, count, kind = self._buffer(array)
        self._begin()
        self._communicator.broadcast(pointer, pointer, count, kind, 0, self._stream.ptr)
        self._end()()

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
        if not array.flags.c_contiguous or array.dtype not in (np.float64, np.complex128):
            raise TypeError("NCCL is given contiguous double-precision arrays only")
        return array.data.ptr, array.nbytes // 8, self._nccl.NCCL_FLOAT64  # it has no complex type

    def _begin(self) -> None:
        self._stream.wait_event(self._cuda.get_current_stream().record())

    def _end(self) -> Wait:
        done = self._stream.record()
        return lambda: self._cuda.get_current_stream().wait_event(done)
