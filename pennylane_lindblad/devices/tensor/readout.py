"""The values that are read at the end of a circuit: sums of Pauli words of any length.

Both go through the tree of the words' prefixes, so words that begin alike share their work.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pennylane_lindblad.circuits.mps import mps
from pennylane_lindblad.circuits.mps.mps import Mps
from pennylane_lindblad.circuits.mps.sweeps import Accuracy
from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.utils.arrays import ROUNDING


class _Prefixes(NamedTuple):
    """The distinct prefixes that end at one site. The first is the identity.

    Attributes:
        sources: For each, 4 times the number of its prefix at the site before, plus its letter.
        words: The words whose last letter other than I is at this site.
        numbers: The prefix that each of those words is.
    """

    sources: np.ndarray
    words: np.ndarray
    numbers: np.ndarray


class Words:
    """`codes` has a row of letters for each distinct word, with a column for each site."""

    def __init__(self, codes: np.ndarray) -> None:
        self.count, num_sites = codes.shape
        acts = codes > 0
        self.is_identity = ~acts.any(axis=1)
        self._firsts = acts.argmax(axis=1)
        self._lasts = np.where(self.is_identity, 0, num_sites - 1 - acts[:, ::-1].argmax(axis=1))
        self._prefixes = []
        prefix_of = np.zeros(self.count, int)
        for site in range(num_sites):
            going_on = np.flatnonzero((self._firsts <= site) & (site <= self._lasts))
            keys = np.append(0, 4 * prefix_of[going_on] + codes[going_on, site])
            sources, numbers = np.unique(keys, return_inverse=True)
            prefix_of[going_on] = numbers[1:]
            ending = going_on[self._lasts[going_on] == site]
            self._prefixes.append(_Prefixes(sources, ending, prefix_of[ending]))

    def values(self, state: Mps) -> np.ndarray:
        """Truncation does not keep the trace, so the values are divided by that."""
        traces = mps.right_traces(state.tensors)
        values = np.zeros(self.count)
        vectors = np.ones((1, 1))  # (prefixes, bond)
        for site, (sources, words, numbers) in enumerate(self._prefixes):
            tensor = state.tensors[site]
            longer = vectors @ tensor.reshape(len(tensor), -1)
            vectors = longer.reshape(-1, tensor.shape[2])[sources]
            values[words] = vectors[numbers] @ traces[site + 1]
        return values / traces[0]

    def support(self, coeffs: np.ndarray) -> range:
        """The sites between the first and the last letter of the words with a coefficient."""
        used = coeffs != 0
        return range(self._firsts[used].min(), self._lasts[used].max() + 1)

    def operator(self, coeffs: np.ndarray, accuracy: Accuracy) -> Mps:
        """Σ coeffs · word, with the least bond dimensions that hold it exactly.

        From right to left, `remainders` has for each prefix the operator that follows it, in an
        orthonormal basis on the sites to the right. The first vector of that basis is the identity.
        """
        tensors = []
        counts = [1, *(len(prefixes.sources) for prefixes in self._prefixes)]
        remainders = np.zeros((counts[-1], 1))
        for site, (sources, words, numbers) in reversed(list(enumerate(self._prefixes))):
            remainders[numbers, 0] += coeffs[words]
            by_letter = np.zeros((4 * counts[site], remainders.shape[1]))
            by_letter[sources] = remainders
            matrix = by_letter.reshape(counts[site], -1)
            _, strengths, rows = np.linalg.svd(matrix[:, 1:], full_matrices=False)
            kept = rows[strengths > ROUNDING * np.abs(coeffs).max()]
            basis = np.pad(kept, ((1, 0), (1, 0)))
            basis[0, 0] = 1
            tensors.append(basis.reshape(len(basis), 4, -1))
            remainders = matrix @ basis.T
        tensors[-1] = np.tensordot(remainders, tensors[-1], 1)
        return Mps(tensors[::-1], accuracy.cutoff, accuracy.bond, is_rough=True)


class SumReadout:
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
