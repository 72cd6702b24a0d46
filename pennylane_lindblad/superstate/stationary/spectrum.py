"""How weakly 𝓛 can act on a traceless operator, which turns a residual into an error.

Two states differ by a traceless operator. So if σ is the least singular value of 𝓛 on those, any ρ
of trace 1 lies within |𝓛ρ|/σ of the steady state, and σ > 0 proves that there is only one. This
studies the model alone: no steady state is computed here.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from pennylane_lindblad.superstate.simulator import tables
from pennylane_lindblad.system.algebra.liouvillian import Liouvillian
from pennylane_lindblad.utils import limits

ROUNDING = 1e-14
"""The share of 𝓛's norm to which it, and its action on a state, are known."""


class Spectrum(NamedTuple):
    """What is known of the singular values of 𝓛 on traceless operators.

    Attributes:
        least: A bound on the least from below. Zero if there is none.
        slowest: The least that was seen and is not zero.
        largest: The largest.
        is_singular: Whether one is known to be zero, to rounding.
    """

    least: float
    slowest: float
    largest: float
    is_singular: bool = False


def sparse_matrix(liouvillian: Liouvillian) -> scipy.sparse.csr_array:
    """A constant 𝓛 in the Pauli basis."""
    table = tables.tabulate_liouvillian(liouvillian)
    terms, rows = np.nonzero(table.diagonals)
    entries = table.diagonals[terms, rows], (rows, rows ^ table.masks[terms])
    return scipy.sparse.csr_array(entries, shape=(4**liouvillian.num_spins,) * 2)


def study(liouvillian: Liouvillian) -> Spectrum:
    """Bound σ, by a dense decomposition for few spins and by Lanczos's method for more."""
    spins = liouvillian.num_spins
    size = float(liouvillian.strengths()[0])
    if spins > limits.SIMULATOR_SPINS:
        return Spectrum(0.0, size / spins, size)
    # Without the identity's row and column, it acts on traceless operators.
    matrix = sparse_matrix(liouvillian)[1:, 1:] / size
    found = _lanczos(matrix) if spins > 5 else None
    if found is None or (not found.least and spins <= 6):  # The dense way is still bearable.
        values = scipy.linalg.svdvals(matrix.toarray(), overwrite_a=True)
        floor = ROUNDING * values[0]
        nonzero = values[values > 10 * floor]
        is_singular = len(nonzero) < len(values)
        least = 0.0 if is_singular else values[-1] - floor
        found = Spectrum(least, nonzero[-1], values[0], is_singular)
    return Spectrum(
        float(found.least * size),
        float(found.slowest * size),
        float(found.largest * size),
        found.is_singular,
    )


def _lanczos(matrix: scipy.sparse.csr_array) -> Spectrum:
    """The extreme eigenvalues of 𝓛ᵀ𝓛.

    After k steps from a random start in n dimensions, the least Ritz value is more than ε times the
    largest too high with a chance below 1.648 √n exp(−√ε (2k − 1)) (Kuczyński and Woźniakowski).
    Here that chance is set to 1e-12.
    """
    size = matrix.shape[0]
    transposed = matrix.T.tocsr()
    work_per_step = 2 * matrix.nnz + 8 * size
    most = int(np.clip(2e10 / work_per_step, 100, 6400))
    vector = np.random.default_rng(0).normal(size=size)
    vector = vector / np.linalg.norm(vector)
    previous = np.zeros(size)
    diagonal: list[float] = []
    off_diagonal = [0.0]
    while True:
        image = transposed @ (matrix @ vector) - off_diagonal[-1] * previous
        diagonal.append(image @ vector)
        image -= diagonal[-1] * vector
        off_diagonal.append(float(np.linalg.norm(image)))
        steps = len(diagonal)
        is_exhausted = off_diagonal[-1] < ROUNDING
        if steps % 100 == 0 or steps == most or is_exhausted:
            values = scipy.linalg.eigvalsh_tridiagonal(
                np.array(diagonal), np.array(off_diagonal[1:-1])
            )
            low = max(values[0], 0)
            high = values[-1]
            epsilon = 0.0
            if not is_exhausted:
                epsilon = (np.log(1.648 * size**0.5 / 1e-12) / (2 * steps - 1)) ** 2
            # The largest eigenvalue may be 10% above `high`, and each value has a rounding error.
            bound = max(low - (1.1 * epsilon + 1e-12) * high, 0)
            is_singular = bool(low < ROUNDING * high)
            if bound > 0.7 * low or steps == most or is_exhausted or is_singular:
                slowest = values[values > 1e-10 * high][0]
                return Spectrum(bound**0.5, slowest**0.5, high**0.5)
        previous = vector
        vector = image / off_diagonal[-1]
