"""NCCL on raw pointers, carried by MPI."""

import ctypes as _ctypes
import os as _os

import numpy as _np
from mpi4py import MPI as _MPI

from cupy import cuda as _cuda
from cupy._meter import meter as _meter

available = "STANDIN_NO_NCCL" not in _os.environ
NCCL_FLOAT64 = 8
NCCL_SUM = 0
_group = None  # the sends and receives since groupStart
_history = []  # how each communicator began and ended: "create", "destroy" or "abort", and its name


def get_version():
    """Return the version, as 10000 major + 100 minor + patch."""
    return 23004


def get_unique_id():
    """Return 128 random bytes that identify a new communicator."""
    return _os.urandom(128)


def groupStart():
    """Begin a group of sends and receives."""
    global _group
    _group = []


def groupEnd():
    """End the group, and queue its sends and receives as one task on the stream of its first call."""
    global _group
    calls = _group
    _group = None
    stream, _ = calls[0]
    _cuda.Stream._all[stream]._enqueue(lambda: _MPI.Request.Waitall([start() for _, start in calls]))


def _doubles(pointer, count, datatype):
    """Return a NumPy view of `count` doubles at the address `pointer`."""
    if datatype != NCCL_FLOAT64 or not isinstance(pointer, int):
        raise TypeError("NCCL takes an address and a real type")
    return _np.ctypeslib.as_array((_ctypes.c_double * count).from_address(pointer))


class NcclCommunicator:
    """A communicator of the `ndev` MPI ranks that give the same `commId`. Each rank needs a device of its own."""

    def __init__(self, ndev, commId, rank):
        self._mpi = None
        group = _MPI.COMM_WORLD.Split(int.from_bytes(commId[:3]), rank)
        own = _cuda.runtime.deviceGetPCIBusId(_cuda.Device._current)
        if group.size != ndev or len(set(group.allgather(own))) != ndev:
            raise RuntimeError("NCCL_ERROR_INVALID_USAGE: each rank needs a GPU of its own")
        if any(group.allgather("STANDIN_CONFINED" in _os.environ)):
            raise RuntimeError("NCCL_ERROR_UNHANDLED_CUDA_ERROR: invalid device ordinal")
        self._mpi = group
        self._name = commId[:8].hex()
        _history.append(("create", self._name))

    def destroy(self):
        """End the communicator, which all its ranks must do together."""
        self._end("destroy")

    def abort(self):
        """End the communicator without waiting for its messages."""
        self._end("abort")

    def __del__(self):
        if self._mpi is not None:
            _os.write(2, b"the garbage collector destroyed an NCCL communicator, which may hang\n")
            _os._exit(70)

    def _end(self, how):
        _history.append((how, self._name))
        self._mpi = None

    def allReduce(self, sendbuf, recvbuf, count, datatype, op, stream):
        """Queue on `stream` a sum over all ranks, which must be in place."""
        assert sendbuf == recvbuf and op == NCCL_SUM
        # What a rank sends and adds in a ring: Patarasuk and Yuan, J. Parallel Distrib. Comput. 69, 117 (2009).
        others = count * (self._mpi.size - 1) / self._mpi.size
        _meter.count("nccl sum", read=8 * count, written=8 * count, flops=others, sent=round(16 * others))
        _cuda.Stream._all[stream]._enqueue(
            lambda: self._mpi.Allreduce(_MPI.IN_PLACE, _doubles(recvbuf, count, datatype))
        )

    def broadcast(self, sendbuff, recvbuff, count, datatype, root, stream):
        """Queue on `stream` a broadcast from the rank `root`, which must be in place."""
        assert sendbuff == recvbuff
        if self._mpi.rank == root:
            _meter.count("nccl broadcast", read=8 * count, sent=8 * count)
        else:
            _meter.count("nccl broadcast", written=8 * count)
        _cuda.Stream._all[stream]._enqueue(lambda: self._mpi.Bcast(_doubles(recvbuff, count, datatype), root))

    def send(self, sendbuf, count, datatype, peer, stream):
        """Add a send to the rank `peer` to the open group."""
        _meter.count("nccl send", read=8 * count, sent=8 * count)
        self._in_group(stream, lambda: self._mpi.Isend(_doubles(sendbuf, count, datatype), peer))

    def recv(self, recvbuf, count, datatype, peer, stream):
        """Add a receive from the rank `peer` to the open group."""
        _meter.count("nccl receive", written=8 * count)
        self._in_group(stream, lambda: self._mpi.Irecv(_doubles(recvbuf, count, datatype), peer))

    def _in_group(self, stream, start):
        if _group is None:
            raise RuntimeError("sends and receives outside a group would deadlock")
        _group.append((stream, start))
