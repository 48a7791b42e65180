"""Twins of `kernels/waves.h`."""

import numpy as np

from gpuaimd.arrays import Array
from gpuaimd.compute.reference_kernels.common import times_i


def pack_waves(
    groups: int, transforms: int, width: int, entries: Array, paired: int, origin: int, fields: int, size: int,
    source: Array, columns: Array,
) -> None:  # fmt: skip
    index = np.where(entries < -1, -2 - entries, entries)
    values = source.view(complex).reshape(fields, -1)[:, index] * (entries != -1)
    if paired:
        values = np.where(entries < 0, values.conj(), values) * np.where(index == origin, 1, np.sqrt(0.5))
        values = np.pad(values, ((0, fields % 2), (0, 0)))
        values = values[0::2] + 1j * values[1::2]
    columns.view(complex).reshape(-1, transforms, width)[:] = values.reshape(transforms, -1, width).swapaxes(0, 1)


def unpack_waves(
    groups: int, transforms: int, width: int, places: Array, paired: int, origin: int, count: int, size: int,
    columns: Array, norm: float, terms: int, kinetic: Array, source: Array, scale: float, imaginary: int,
    base: Array, out: Array,
) -> None:  # fmt: skip
    source, base, out = (array.view(complex).reshape(-1, size // 2) for array in (source, base, out))
    columns, places = columns.view(complex).reshape(-1, transforms, width), places.reshape(-1, 4)
    values = norm * columns[places[:, 0], :, places[:, 1]].T
    if paired:
        mirror = norm * columns[places[:, 2], :, places[:, 3]].T.conj()
        values = np.stack([values + mirror, (values - mirror) / 1j], axis=1).reshape(-1, count)[: len(out)]
        values *= np.where(np.arange(count) == origin, 0.5, np.sqrt(0.5))
    if terms > 0:
        values += kinetic[: 2 * count : 2] * source[:, :count]
    if imaginary:
        values = times_i(values) if paired else 1j * values
    out[:, :count], out[:, count:] = scale * values + (base[:, :count] if terms > 1 else 0), 0


def scale_planes(groups: int, transforms: int, points: int, pitch: int, potential: Array, planes: Array) -> None:
    planes.view(complex).reshape(-1, transforms, points)[:] *= potential.reshape(-1, 1, pitch)[:, :, :points]


def add_plane_density(
    groups: int, transforms: int, points: int, pitch: int, weights: Array, planes: Array, density: Array
) -> None:
    squares = planes.reshape(-1, transforms, points, 2) ** 2
    density.reshape(-1, pitch)[:, :points] += np.einsum("ztpc,tc->zp", squares, weights.reshape(-1, 2))


def _atom_wave(function: Array, count: int, shapes: Array, indices: Array, phase_count: int, phases: Array) -> Array:
    atom, row, l = function
    phase = phases.view(complex).reshape(-1, phase_count)[atom][indices.reshape(-1, 3).T].prod(axis=0)
    return shapes.reshape(-1, count)[row] * (1, -1j, -1, 1j)[l] * phase


def atom_waves(
    groups: int, functions: Array, count: int, shapes: Array, indices: Array, phase_count: int, phases: Array,
    size: int, out: Array,
) -> None:  # fmt: skip
    for row, own in zip(out.view(complex).reshape(-1, size // 2), functions.reshape(-1, 3), strict=True):
        row[:count] = _atom_wave(own, count, shapes, indices, phase_count, phases)


def atom_wave_gradients(
    groups: int, functions: Array, count: int, shapes: Array, indices: Array, phase_count: int, phases: Array,
    vectors: Array, size: int, source: Array, pulls: Array,
) -> None:  # fmt: skip
    for f, function in enumerate(functions.reshape(-1, 3)):
        wave = _atom_wave(function, count, shapes, indices, phase_count, phases)
        terms = (wave.conj() * source[f * size :].view(complex)[:count]).imag[:, None] * vectors.reshape(-1, 3)
        pulls.reshape(len(functions) // 3, -1, 3)[f] = np.add.reduceat(terms, np.arange(0, count, 1024))
