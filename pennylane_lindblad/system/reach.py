"""The subspace that a model can reach from an initial operator.

This reads which matrix elements the model has. It takes no step in time.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from pennylane_lindblad.system import pauli
from pennylane_lindblad.system.lindbladian import Lindbladian

ROUNDING = 1e-13
"""The share of an operator's largest entry below which an entry is taken for rounding error."""

Sparse: TypeAlias = scipy.sparse.csr_array


def cleaned(matrix: np.ndarray, scale: float = 0.0) -> np.ndarray:
    """The matrix without its rounding errors, which are measured against `scale` or itself."""
    return np.where(np.abs(matrix) > ROUNDING * (scale or np.abs(matrix).max()), matrix, 0)


def movers(model: Lindbladian, adjoint: bool, turns: Sequence[np.ndarray] = ()) -> list[Sparse]:
    """The operators under which a reached subspace is closed, each with entries up to 1.

    An observable's subspace must be closed under the jumps both ways, or the equation within it
    would not have Lindblad form. `turns` changes each spin's basis first.
    """

    def matrix(operator: pauli.PauliSum) -> Sparse:
        dense = cleaned(pauli.coeffs_to_matrix(pauli.conjugated(operator.dense(), turns)))
        return Sparse(dense / (np.abs(dense).max() or 1))

    found = [matrix(term.operator) for term in model.hamiltonian_terms]
    found += [op.conj().T for op in found]
    for jump in model.jumps:
        terms = [matrix(term.operator) for term in jump.terms]
        adjoints = [op.conj().T for op in terms]
        found += terms + (adjoints if adjoint else [a @ b for a in adjoints for b in terms])
    return found


def occupied(matrices: Sequence[np.ndarray], share: float) -> np.ndarray:
    """The basis states that some operator needs, if each may lose this share of its norm."""
    needed = np.zeros(len(matrices[0]), bool)
    for matrix in matrices:
        weights = (np.abs(matrix) ** 2).sum(axis=1)
        order = np.argsort(weights)
        needed[order] |= 2 * np.cumsum(weights[order]) > share**2 * weights.sum()
    return needed


def reached_levels(operators: Sequence[Sparse | np.ndarray], start: np.ndarray) -> np.ndarray:
    """Which basis states the operators lead to, from those where `start` is true."""
    links = Sparse(sum((abs(op) for op in operators), Sparse((len(start),) * 2)) > ROUNDING)
    while not np.array_equal(wider := start | (links @ start.astype(float) > 0), start):
        start = wider
    return start


def reached_span(
    operators: Sequence[np.ndarray], start: np.ndarray, most: int
) -> np.ndarray | None:
    """An orthonormal basis of what the operators make of `start`, if `most` columns will do."""
    basis, new = np.zeros((len(start), 0), complex), start / np.abs(start).max()
    while True:
        for _ in range(2):  # Once leaves rounding errors along the basis.
            new = new - basis @ (basis.conj().T @ new)
        vectors, sizes, _ = np.linalg.svd(new, full_matrices=False)
        if not (vectors := vectors[:, sizes > 1e-9]).size:
            return basis
        if (basis := np.hstack([basis, vectors])).shape[1] > most:
            return None
        new = np.hstack([vectors, *(op @ vectors for op in operators)])
