"""The subspace that a model can reach from an initial operator.

It follows from which matrix elements of the model are not zero, with no evolution in time.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.utils.arrays import ROUNDING

Sparse: TypeAlias = scipy.sparse.csr_array


def cleaned(matrix: np.ndarray, scale: float = 0.0) -> np.ndarray:
    """The matrix without its rounding errors, which are measured against `scale` or itself."""
    if scale == 0:
        scale = np.abs(matrix).max()
    return np.where(np.abs(matrix) > ROUNDING * scale, matrix, 0)


def generators(
    model: Lindbladian, adjoint: bool, rotations: Sequence[np.ndarray] = ()
) -> list[Sparse]:
    """The operators under which a reached subspace is invariant, each with entries up to 1.

    For a state these are the terms of H, each L, and each L†L. If `adjoint`, the subspace is an
    observable's, and must be closed under L and L†, or the equation within it would not have
    Lindblad form. `rotations` has a 2 × 2 unitary for each spin, which changes its basis first.
    """

    def matrix(operator: pauli.PauliSum) -> Sparse:
        coeffs = pauli.conjugated(operator.dense(), rotations)
        dense = cleaned(pauli.coeffs_to_matrix(coeffs))
        return Sparse(dense / (np.abs(dense).max() or 1))

    matrices = [matrix(term.operator) for term in model.hamiltonian_terms]
    matrices += [op.conj().T for op in matrices]
    for jump in model.jumps:
        terms = [matrix(term.operator) for term in jump.terms]
        adjoints = [op.conj().T for op in terms]
        matrices += terms
        if adjoint:
            matrices += adjoints
        else:
            matrices += [left @ right for left in adjoints for right in terms]
    return matrices


def occupied(matrices: Sequence[np.ndarray], share: float) -> np.ndarray:
    """The basis states that some operator needs, if each may lose this share of its norm."""
    needed = np.zeros(len(matrices[0]), bool)
    for matrix in matrices:
        weights = (np.abs(matrix) ** 2).sum(axis=1)
        order = np.argsort(weights)
        # Dropping a state drops its column as well as its row, which gives the factor 2.
        needed[order] |= 2 * np.cumsum(weights[order]) > share**2 * weights.sum()
    return needed


def reached_levels(operators: Sequence[Sparse | np.ndarray], start: np.ndarray) -> np.ndarray:
    """Which basis states the operators lead to, from those where `start` is true."""
    size = len(start)
    total = sum((abs(op) for op in operators), Sparse((size, size)))
    adjacency = Sparse(total > ROUNDING)
    reached = start
    while True:
        wider = reached | (adjacency @ reached.astype(float) > 0)
        if np.array_equal(wider, reached):
            return reached
        reached = wider


def final_levels(operators: Sequence[Sparse]) -> np.ndarray:
    """Which basis states are recurrent, as in a Markov chain. Every steady state lies on them."""
    links = scipy.sparse.coo_array(sum(abs(op) for op in operators) > ROUNDING)
    _, classes = scipy.sparse.csgraph.connected_components(links, connection="strong")
    targets = classes[links.row]
    sources = classes[links.col]
    transient = sources[targets != sources]
    return ~np.isin(classes, transient)


def reached_span(
    operators: Sequence[np.ndarray], start: np.ndarray, most: int
) -> np.ndarray | None:
    """An orthonormal basis of what the operators make of `start`, if `most` columns will do."""
    basis = np.zeros((len(start), 0), complex)
    candidates = start / np.abs(start).max()
    while True:
        # One pass of Gram–Schmidt leaves rounding errors along the basis.
        for _ in range(2):
            candidates = candidates - basis @ (basis.conj().T @ candidates)
        vectors, singular_values, _ = np.linalg.svd(candidates, full_matrices=False)
        new = vectors[:, singular_values > 1e-9]
        if new.size == 0:
            return basis
        basis = np.hstack([basis, new])
        if basis.shape[1] > most:
            return None
        candidates = np.hstack([new, *(op @ new for op in operators)])
