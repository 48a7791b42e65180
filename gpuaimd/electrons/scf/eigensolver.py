"""The lowest eigenstates by LOBPCG (Knyazev, SIAM J. Sci. Comput. 23, 517, 2001), or of the whole matrix.

Vectors are rows, and each rank has a share of the columns.
"""

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Operator
from gpuaimd.compute.backend import Backend
from gpuaimd.compute.operations import as_reals, row_products
from gpuaimd.compute.parallel.communicators import Communicator

_DEPENDENT = 1e-11  # directions with less of their norm left than this are dropped
_LEAST_WIDTH = 1024
_RESTART = 5  # iterations: H on the last step is carried along, and its rounding grows once that step is tiny


def column_slices(backend: Backend, rows: Array) -> list[slice]:
    """So narrow that a few of them stay in the cache."""
    width = max(_LEAST_WIDTH, backend.batch_bytes() // (32 * len(rows)))
    return [slice(first, first + width) for first in range(0, rows.shape[1], width)]


def rayleigh_ritz(link: Communicator, vectors: Array, actions: Array, count: int) -> tuple[Array, Array]:
    """The lowest Ritz values in the vectors' span, and the rows of coefficients that go with them."""
    flops = 3 * len(vectors) * vectors.size
    with link.backend.profile.phase("rayleigh-ritz", 24 * vectors.size, flops):
        bras = vectors.conj()
        return lowest_of_pencil(link, bras @ vectors.T, bras @ actions.T, count)


def lowest_of_pencil(link: Communicator, overlap: Array, matrix: Array, count: int) -> tuple[Array, Array]:
    """The same from this rank's shares of the vectors' products."""
    xp = link.backend.xp
    overlap, matrix = link.allreduce(xp.stack([overlap, matrix]))
    scales = 1 / xp.sqrt(xp.maximum(overlap.diagonal().real, 1e-200))
    norms, directions = xp.linalg.eigh(scales[:, None] * overlap * scales)
    dropped = min(int(link.backend.to_host((norms < _DEPENDENT).sum())), len(overlap) - count)
    frame = scales[:, None] * directions[:, dropped:] / xp.sqrt(xp.maximum(norms[dropped:], 1e-200))
    values, rotation = xp.linalg.eigh(frame.conj().T @ (matrix + matrix.conj().T) @ frame / 2)
    # Unlike processors can choose different signs, so every rank takes the root's answer.
    answer = link.broadcast(xp.ascontiguousarray(xp.vstack([values[:count], frame @ rotation[:, :count]])))
    return answer[0].real, answer[1:].T


def lowest_in_frame(link: Communicator, apply: Operator, frame: Array, vectors: Array) -> Floats:
    """Fill `vectors` with the exact lowest states. `frame` is an orthonormal basis of the whole space."""
    xp, count = link.backend.xp, len(vectors)
    apply(frame, actions := link.backend.scratch("whole matrix", frame.shape))
    values, rotation = xp.linalg.eigh(link.allreduce(frame @ actions.T))
    answer = link.broadcast(xp.ascontiguousarray(xp.vstack([values[:count], rotation[:, :count]])))
    xp.matmul(answer[1:].T, frame, out=vectors)
    return link.backend.to_host(answer[0])


def lobpcg(
    link: Communicator,
    apply: Operator,
    precondition: Operator,
    vectors: Array,
    weights: Floats,
    tolerance: float,
    iterations: int,
) -> tuple[Floats, float]:
    """Improve `vectors` in place, by one iteration or more.

    Returns the eigenvalues and the weighted sum of the squared residuals, which stops it at `tolerance`.
    With a tolerance of 0 that sum is not worked out.
    """
    for done in range(0, iterations, _RESTART):
        values, error = _sweep(link, apply, precondition, vectors, weights, tolerance, min(_RESTART, iterations - done))
        if error < tolerance:
            break
    return values, error


def _sweep(
    link: Communicator, apply: Operator, precondition: Operator, vectors: Array, weights: Floats, tolerance: float,
    iterations: int,
) -> tuple[Floats, float]:  # fmt: skip
    backend, (n, size) = link.backend, as_reals(vectors).shape
    # Each holds three blocks: the states, the preconditioned residuals, and the last step.
    span, actions = backend.scratch("lobpcg span", (2, 3 * n, size)).view(vectors.dtype)
    residuals = backend.scratch("lobpcg work", (n, size)).view(vectors.dtype)
    span[:n] = vectors
    apply(span[:n], actions[:n])
    for iteration in range(iterations + 1):
        used = n * min(iteration + 1, 3)
        values, coefficients = rayleigh_ritz(link, span[:used], actions[:used], n)
        if iteration == iterations and not tolerance:
            backend.xp.matmul(coefficients, span[:used], out=vectors)
            return backend.to_host(values), 0.0
        with backend.profile.phase("rotate", 16 * used * size, 4 * n * used * size):
            for part in column_slices(backend, span):
                for block in (span[:, part], actions[:, part]):
                    turned = coefficients[:, :n] @ block[:n]
                    if iteration:
                        block[2 * n :] = step = coefficients[:, n:] @ block[n:used]
                        turned += step
                    block[:n] = turned
                residuals[:, part] = span[:n, part] * values[:, None] - actions[:n, part]
        if iteration and tolerance:
            error = float(weights @ link.total(row_products(backend, as_reals(residuals), as_reals(residuals))))
            if iteration == iterations or error < tolerance:
                break
        with backend.profile.phase("precondition"):
            precondition(residuals, span[n : 2 * n])
        apply(span[n : 2 * n], actions[n : 2 * n])
    vectors[...] = span[:n]
    return backend.to_host(values), error
