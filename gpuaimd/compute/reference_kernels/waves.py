"""Reference kernels for `kernels/waves.h`."""

import numpy as np

from gpuaimd.arrays import HostArray
from gpuaimd.compute.reference_kernels.common import times_i

_CHUNK = 1024  # the coefficients in one partial sum


def pack_waves(
    groups: int,
    transforms: int,
    width: int,
    entries: HostArray,
    paired: int,
    origin: int,
    fields: int,
    size: int,
    source: HostArray,
    columns: HostArray,
) -> None:
    """Spread the plane-wave coefficients source[field] over the complex columns[z, transform, column].

    entries[z, column] is a coefficient's index i, -2 - i for its conjugate, or -1 outside the sphere. If `paired`, the
    fields are real functions, which hold half the sphere times sqrt(2), except at `origin`, and go two to a transform.
    """
    index = np.where(entries < -1, -2 - entries, entries)
    values = source.view(complex).reshape(fields, -1)[:, index] * (entries != -1)
    if paired:
        values = np.where(entries < 0, values.conj(), values) * np.where(index == origin, 1, np.sqrt(0.5))
        values = np.pad(values, ((0, fields % 2), (0, 0)))
        values = values[0::2] + 1j * values[1::2]
    columns.view(complex).reshape(-1, transforms, width)[:] = values.reshape(transforms, -1, width).swapaxes(0, 1)


def unpack_waves(
    groups: int,
    transforms: int,
    width: int,
    places: HostArray,
    paired: int,
    origin: int,
    count: int,
    size: int,
    columns: HostArray,
    norm: float,
    terms: int,
    kinetic: HostArray,
    source: HostArray,
    scale: float,
    imaginary: int,
    base: HostArray,
    out: HostArray,
) -> None:
    """Compute out = base + scale (norm waves + kinetic source), with scale times i if `imaginary`.

    The waves' coefficient i is read from the columns at places[i] = (z, column, z of -G, column of -G). `terms` is 0
    for the waves alone, 1 with the kinetic energy, and 2 with `base` too.
    """
    source, base, out = (array.view(complex).reshape(-1, size // 2) for array in (source, base, out))
    columns = columns.view(complex).reshape(-1, transforms, width)
    places = places.reshape(-1, 4)
    values = norm * columns[places[:, 0], :, places[:, 1]].T
    if paired:
        mirror = norm * columns[places[:, 2], :, places[:, 3]].T.conj()
        values = np.stack([values + mirror, (values - mirror) / 1j], axis=1).reshape(-1, count)[: len(out)]
        values *= np.where(np.arange(count) == origin, 0.5, np.sqrt(0.5))
    if terms > 0:
        values += kinetic[: 2 * count : 2] * source[:, :count]
    if imaginary:
        values = times_i(values) if paired else 1j * values
    start = base[:, :count] if terms > 1 else 0
    out[:, :count] = scale * values + start
    out[:, count:] = 0


def scale_planes(
    groups: int, transforms: int, points: int, pitch: int, potential: HostArray, planes: HostArray
) -> None:
    """Multiply complex planes[z, transform, point] by potential[z, point], whose planes lie `pitch` apart."""
    planes.view(complex).reshape(-1, transforms, points)[:] *= potential.reshape(-1, 1, pitch)[:, :, :points]


def add_plane_density(
    groups: int, transforms: int, points: int, pitch: int, weights: HostArray, planes: HostArray, density: HostArray
) -> None:
    """Add the squares of the planes' real and imaginary parts to density[z, point], by weights[transform, part]."""
    squares = planes.reshape(-1, transforms, points, 2) ** 2
    density.reshape(-1, pitch)[:, :points] += np.einsum("ztpc,tc->zp", squares, weights.reshape(-1, 2))


def _atom_wave(
    function: HostArray, count: int, shapes: HostArray, indices: HostArray, phase_count: int, phases: HostArray
) -> HostArray:
    """Return the plane-wave coefficients of one function, which is given as (atom, row, l)."""
    atom, row, l = function
    phase = phases.view(complex).reshape(-1, phase_count)[atom][indices.reshape(-1, 3).T].prod(axis=0)
    return shapes.reshape(-1, count)[row] * (1, -1j, -1, 1j)[l] * phase


def atom_waves(
    groups: int,
    functions: HostArray,
    count: int,
    shapes: HostArray,
    indices: HostArray,
    phase_count: int,
    phases: HostArray,
    size: int,
    out: HostArray,
) -> None:
    """Compute out[f, i] = shapes[row, i] (-i)^l exp(-i G_i . R) for each of functions[f] = (atom, row, l).

    The exponential is the product of the three entries of the atom's `phases` that indices[i] names.
    """
    for row, own in zip(out.view(complex).reshape(-1, size // 2), functions.reshape(-1, 3), strict=True):
        row[:count] = _atom_wave(own, count, shapes, indices, phase_count, phases)


def atom_wave_gradients(
    groups: int,
    functions: HostArray,
    count: int,
    shapes: HostArray,
    indices: HostArray,
    phase_count: int,
    phases: HostArray,
    vectors: HostArray,
    size: int,
    source: HostArray,
    gradients: HostArray,
) -> None:
    """Compute gradients[f, chunk, axis], each chunk's share of Re <grad function f|source[f]>.

    A chunk is 1024 coefficients, and `vectors` holds their wave vectors [i, axis].
    """
    for f, function in enumerate(functions.reshape(-1, 3)):
        wave = _atom_wave(function, count, shapes, indices, phase_count, phases)
        terms = (wave.conj() * source[f * size :].view(complex)[:count]).imag[:, None] * vectors.reshape(-1, 3)
        gradients.reshape(len(functions) // 3, -1, 3)[f] = np.add.reduceat(terms, np.arange(0, count, _CHUNK))
