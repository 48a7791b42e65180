"""The lowest eigenstates by LOBPCG: Knyazev, SIAM J. Sci. Comput. 23, 517 (2001).

Vectors are rows, and each MPI rank of the `team` has a share of the columns.
"""

from gpuaimd.arrays import Array, Floats
from gpuaimd.basis.interface import Operator
from gpuaimd.compute.operations import as_reals, row_products
from gpuaimd.compute.parallel.communicators import Communicator
from gpuaimd.electrons.scf.eigensolvers.ritz import column_slices, rayleigh_ritz

_RESTART = 5  # iterations: H on the last step is carried along, and its rounding grows once that step is tiny


def lobpcg(
    team: Communicator,
    apply: Operator,
    precondition: Operator,
    vectors: Array,
    weights: Floats,
    tolerance: float,
    iterations: int,
) -> tuple[Floats, float]:
    """Improve `vectors` [state, value] in place, by at least one iteration and at most `iterations`.

    Return the eigenvalues, and the sum of the squared residuals with these `weights` [state]. The iterations stop once
    that sum is below `tolerance`. With a tolerance of 0 the sum is not worked out.
    """
    for done in range(0, iterations, _RESTART):
        values, error = _sweep(team, apply, precondition, vectors, weights, tolerance, min(_RESTART, iterations - done))
        if error < tolerance:
            break
    return values, error


def _sweep(
    team: Communicator,
    apply: Operator,
    precondition: Operator,
    vectors: Array,
    weights: Floats,
    tolerance: float,
    iterations: int,
) -> tuple[Floats, float]:
    """Run LOBPCG from the vectors alone, with no memory of earlier steps."""
    backend = team.backend
    n, size = as_reals(vectors).shape
    # Each holds three blocks: the states, the preconditioned residuals, and the last step.
    span, actions = backend.scratch("lobpcg span", (2, 3 * n, size)).view(vectors.dtype)
    residuals = backend.scratch("actions", (n, size)).view(vectors.dtype)
    span[:n] = vectors
    apply(span[:n], actions[:n])
    for iteration in range(iterations + 1):
        used = n * min(iteration + 1, 3)
        values, coefficients = rayleigh_ritz(team, span[:used], actions[:used], n)
        if iteration == iterations and not tolerance:
            backend.xp.matmul(coefficients, span[:used], out=vectors)
            return backend.to_host(values), 0.0
        with backend.profile.phase("rotate", 16 * used * size, 4 * n * used * size):
            for part in column_slices(backend, span):
                for block in (span[:, part], actions[:, part]):
                    turned = coefficients[:, :n] @ block[:n]
                    if iteration:
                        step = coefficients[:, n:] @ block[n:used]
                        block[2 * n :] = step
                        turned += step
                    block[:n] = turned
                residuals[:, part] = span[:n, part] * values[:, None] - actions[:n, part]
        if iteration and tolerance:
            error = float(
                weights @ team.allreduce_to_host(row_products(backend, as_reals(residuals), as_reals(residuals)))
            )
            if iteration == iterations or error < tolerance:
                break
        with backend.profile.phase("precondition"):
            precondition(residuals, span[n : 2 * n])
        apply(span[n : 2 * n], actions[n : 2 * n])
    vectors[...] = span[:n]
    return backend.to_host(values), error
