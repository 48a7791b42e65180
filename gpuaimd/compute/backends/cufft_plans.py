"""cuFFT plans that transform arrays where they lie, and share one work area."""

from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

from gpuaimd.arrays import Array

# A step needs a plan for each size of batch and each number of columns, which differs from k-point to k-point.
_MOST_PLANS = 1024


class _Layout(NamedTuple):
    """A batch of transforms in the terms of cuFFT's advanced data layout. Steps count elements, on both sides."""

    kind: int  # cuFFT's code for the types of the input and the output
    lengths: tuple[int, ...]
    input_lengths: tuple[int, ...]
    output_lengths: tuple[int, ...]
    stride: int  # from one element of a transform to the next
    distance: int  # from one transform to the next
    batch: int


class CufftPlans:
    """Unnormalised FFTs of contiguous CuPy arrays. Raises ImportError if cuFFT is not installed.

    `cupy.fft` would copy the array before and after each transform, and keep only 16 plans, each with a work area of
    its own. These plans all run in order on one stream, so the largest one's work area serves them all.
    """

    def __init__(self) -> None:
        import cupy
        from cupy.cuda import cufft

        self._cupy = cupy
        self._cufft = cufft
        self._plan = lru_cache(_MOST_PLANS)(self._new_plan)
        self._work_area = cupy.empty((0,))

    def along_first_axis(self, array: Array, *, inverse: bool) -> None:
        """Transform a complex array along its first axis, in place."""
        lengths = array.shape[:1]
        lines = prod(array.shape[1:])
        layout = _Layout(self._cufft.CUFFT_Z2Z, lengths, lengths, lengths, lines, 1, lines)
        self._execute(layout, array, array, inverse)

    def within_planes(self, planes: Array, *, inverse: bool) -> None:
        """Transform complex planes [plane, x, y] along x and y, in place."""
        lengths = planes.shape[1:]
        layout = _Layout(self._cufft.CUFFT_Z2Z, lengths, lengths, lengths, 1, prod(lengths), len(planes))
        self._execute(layout, planes, planes, inverse)

    def real_along_first_axis(self, real: Array, spectrum: Array, *, inverse: bool) -> None:
        """Transform `real` to its half `spectrum` along the first axis, or back. The inverse overwrites `spectrum`."""
        kind = self._cufft.CUFFT_Z2D if inverse else self._cufft.CUFFT_D2Z
        source = spectrum if inverse else real
        out = real if inverse else spectrum
        lines = prod(real.shape[1:])
        layout = _Layout(kind, real.shape[:1], source.shape[:1], out.shape[:1], lines, 1, lines)
        self._execute(layout, source, out, inverse)

    def release(self) -> None:
        """Free the plans and their work area."""
        self._plan.cache_clear()
        self._work_area = self._cupy.empty((0,))

    def _execute(self, layout: _Layout, source: Array, out: Array, inverse: bool) -> None:
        if not (source.flags.c_contiguous and out.flags.c_contiguous):
            raise TypeError("cuFFT is given contiguous arrays only")
        if source.size:
            direction = self._cufft.CUFFT_INVERSE if inverse else self._cufft.CUFFT_FORWARD
            self._plan(layout).fft(source, out, direction)

    def _new_plan(self, layout: _Layout) -> Any:
        cuda = self._cupy.cuda
        usual_allocator = cuda.get_allocator()

        def lend_work_area(size: int) -> Any:
            if size > self._work_area.nbytes:
                with cuda.using_allocator(usual_allocator):
                    self.release()  # the older plans would keep the smaller area alive
                    self._work_area = self._cupy.empty((-(-size // 8),))
            return self._work_area.data

        input_side = (layout.input_lengths, layout.stride, layout.distance)
        output_side = (layout.output_lengths, layout.stride, layout.distance)
        # CuPy needs the last three arguments only to make an output array, and these plans are always given one.
        with cuda.using_allocator(lend_work_area):
            return self._cufft.PlanNd(
                layout.lengths, *input_side, *output_side, layout.kind, layout.batch, "C", 0, None
            )
