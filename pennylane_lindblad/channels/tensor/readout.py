"""The values that are read at the end of a circuit, as functions of those of the Pauli words."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from pennylane_lindblad.channels.tensor.words import Words
from pennylane_lindblad.system.algebra import pauli


class Readout:
    """Sums of words, whose coefficients come later as one vector.

    Args:
        sums: For each, the codes of its words, of shape (words, sites).
        variances: The places of those that stand for a variance. Such a sum is O², and the next
            one is O. Its value is ⟨O²⟩ − ⟨O⟩².
    """

    def __init__(self, sums: Sequence[np.ndarray], variances: Sequence[int] = ()) -> None:
        codes = np.concatenate(sums)
        distinct, self._word_of_term = pauli.unique_rows(codes)
        self._sum_of_term = np.repeat(np.arange(len(sums)), list(map(len, sums)))
        self._variances = np.array(variances, int)
        self.words = Words(codes[distinct])
        self.count = len(sums)

    def _matrix(self, coeffs: np.ndarray) -> scipy.sparse.csr_array:
        entries = coeffs, (self._sum_of_term, self._word_of_term)
        return scipy.sparse.csr_array(entries, shape=(self.count, self.words.count))

    def size(self, coeffs: np.ndarray) -> float:
        """The largest 2-norm of one sum's coefficients, without that of the identity."""
        squares = self._matrix(coeffs).power(2) @ (1.0 - self.words.is_identity)
        return float(np.sqrt(squares.max()))

    def weight(self, coeffs: np.ndarray) -> float:
        """The largest Σ |c| of one sum, with the identity."""
        return float(np.bincount(self._sum_of_term, np.abs(coeffs), self.count).max())

    def values(self, words: np.ndarray, coeffs: np.ndarray) -> np.ndarray:
        """From the words' values, of shape (entries, words), those of shape (entries, sums)."""
        values = (self._matrix(coeffs) @ words.T).T
        values[:, self._variances] -= values[:, self._variances + 1] ** 2
        return values

    def vjp(
        self, words: np.ndarray, coeffs: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of `weights` · `values` by the words' values, and by the coefficients."""
        means = self._variances + 1
        by_sum = weights.copy()
        by_sum[:, means] -= 2 * self.values(words, coeffs)[:, means] * weights[:, self._variances]
        by_word = (self._matrix(coeffs).T @ by_sum.T).T
        by_coeff = (by_sum[:, self._sum_of_term] * words[:, self._word_of_term]).sum(axis=0)
        return np.where(self.words.is_identity, 0, by_word), by_coeff
