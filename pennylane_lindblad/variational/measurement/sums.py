"""Algebra on sums of sandwiches ρ → PρQ, each of which is one Pauli word on row-major vec(ρ).

A word is a row of site codes 4p + q. Its *mirror* swaps P and Q. Between two real superstates the
mirror's matrix element is the complex conjugate of the word's, so only one has to be measured.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from pennylane_lindblad.circuits.synthesis.builder import Word
from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.algebra.liouvillian import Sandwiches
from pennylane_lindblad.model.algebra.symmetry import Permutation
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import ROUNDING
from pennylane_lindblad.variational.ansatz.gates import AnyRotation, Generator, Rotation
from pennylane_lindblad.variational.ansatz.synthesis import sandwich_word

Symmetries = Sequence[Permutation] | None
"""The permutations of spins that keep a real superstate, or None if mirrors cannot be used."""


@dataclasses.dataclass(frozen=True, eq=False)
class WordSum:
    """The map Σ coeffs[k] · words[k], with distinct words."""

    words: np.ndarray
    coeffs: np.ndarray

    @classmethod
    def collected(cls, words: np.ndarray, coeffs: np.ndarray) -> "WordSum":
        """Add up equal words, and drop real or imaginary parts that are rounding error."""
        words, coeffs = pauli.collect(words.astype(np.uint8), np.asarray(coeffs, dtype=complex))
        parts = np.array([coeffs.real, coeffs.imag])
        parts[np.abs(parts) < ROUNDING * np.abs(coeffs)] = 0
        return cls(words, parts[0] + 1j * parts[1])

    @classmethod
    def identity(cls, num_spins: int) -> "WordSum":
        return cls(np.zeros((1, num_spins), dtype=np.uint8), np.ones(1, dtype=complex))

    @classmethod
    def of_sandwiches(cls, terms: Sandwiches) -> "WordSum":
        return cls.collected(4 * terms.left + terms.right, terms.coeffs)

    @classmethod
    def of_generators(cls, terms: Sequence[tuple[Generator, float]], num_spins: int) -> "WordSum":
        """Σ weight · K."""
        words = np.zeros((len(terms), num_spins), dtype=np.uint8)
        for word, ((sites, left, right), _) in zip(words, terms, strict=True):
            p, q = pauli.to_codes([left, right], len(sites))
            word[list(sites)] = 4 * p + q
        coeffs = -1j * np.array([weight for _, weight in terms])
        return cls.collected(np.vstack([words, mirror(words)]), np.append(coeffs, -coeffs))

    @classmethod
    def of_rotation(cls, gate: AnyRotation, num_spins: int) -> "WordSum":
        """The generator of a rotation times its weight, on wires in the basis that it acts in."""
        if isinstance(gate, Rotation):
            return cls.of_generators([(gate.generator, gate.weight)], num_spins)
        codes = np.zeros(2 * num_spins, dtype=np.uint8)
        codes[list(gate.wires)] = [pauli.LETTERS.index(letter) for letter in gate.letters]
        words = (4 * codes[::2] + codes[1::2])[None]
        return cls(words, -1j * gate.weight * _signs(words))

    @property
    def adjoint(self) -> "WordSum":
        return WordSum(self.words, self.coeffs.conj())

    def split_identity(self) -> tuple[float, "WordSum"]:
        """The coefficient of the identity, and the other terms."""
        acts = self.words.any(axis=1)
        return float(self.coeffs[~acts].real.sum()), WordSum(self.words[acts], self.coeffs[acts])

    def reduced(self, permutations: Symmetries) -> "WordSum":
        """One word of each orbit, weighted by the orbit's size.

        For a real map with these symmetries, the real part of its matrix element between two
        symmetric real superstates does not change.
        """
        members, labels = orbits(self.words, permutations)
        orbit_of_word = labels[find(members, self.words)]
        _, first, sizes = np.unique(orbit_of_word, return_index=True, return_counts=True)
        return WordSum(self.words[first], self.coeffs[first] * sizes)

    def on_wires(self) -> list[tuple[Word, complex]]:
        """Each word as letters on wires, with its coefficient there."""
        words = map(on_wires, self.words)
        return [(word, sign * c) for (word, sign), c in zip(words, self.coeffs, strict=True)]

    def __add__(self, other: "WordSum") -> "WordSum":
        words = np.vstack([self.words, other.words])
        return WordSum.collected(words, np.append(self.coeffs, other.coeffs))

    def __truediv__(self, number: complex) -> "WordSum":
        return WordSum(self.words, self.coeffs / number)

    def __matmul__(self, other: "WordSum") -> "WordSum":
        spins = self.words.shape[1]
        pairs = len(self.words) * len(other.words)
        if spins <= 5 and pairs > 16**spins:  # A product of dense matrices is then quicker.
            return _from_matrix(self._matrix() @ other._matrix(), spins)
        advice = "Use a model with fewer terms, or with VTC a lower order."
        limits.check_limit(pairs, limits.PAULI_TERMS, "A step needs {} Pauli words", advice)
        i, j = np.indices((len(self.words), len(other.words))).reshape(2, -1)
        a = self.words[i]
        b = other.words[j]
        # P(RρS)Q = (PR) ρ (SQ), so the right letters multiply in the other order.
        left_phases = pauli.product_phase(a >> 2, b >> 2)
        right_phases = pauli.product_phase(b & 3, a & 3)
        phases = left_phases * right_phases
        return WordSum.collected(a ^ b, self.coeffs[i] * other.coeffs[j] * phases)

    def _matrix(self) -> np.ndarray:
        spins = self.words.shape[1]
        coeffs = np.zeros(16**spins, dtype=complex)
        index = self.words @ 16 ** np.arange(spins)[::-1]
        coeffs[index] = self.coeffs * _signs(self.words)
        return pauli.coeffs_to_matrix(coeffs)


def _from_matrix(matrix: np.ndarray, spins: int) -> WordSum:
    coeffs = pauli.matrix_to_coeffs(matrix)
    floor = pauli.ROUNDING * np.abs(coeffs).max()
    real = np.where(abs(coeffs.real) > floor, coeffs.real, 0.0)
    imaginary = np.where(abs(coeffs.imag) > floor, coeffs.imag, 0.0)
    coeffs = real + 1j * imaginary
    index = np.flatnonzero(coeffs)
    words = np.column_stack(np.unravel_index(index, (16,) * spins)).astype(np.uint8)
    return WordSum(words, coeffs[index] * _signs(words))


def _signs(words: np.ndarray) -> np.ndarray:
    """The sign in Qᵀ = ±Q for each word. It is −1 for each Y, whose code is 2."""
    return (-1) ** ((words & 3) == 2).sum(axis=-1)


def mirror(words: np.ndarray) -> np.ndarray:
    """Swap the left and the right letters."""
    return ((words & 3) << 2) | (words >> 2)


def on_wires(word: np.ndarray) -> tuple[Word, int]:
    """A word as the letters of P ⊗ Q on wires, and the sign in Qᵀ = ±Q."""
    left, right = pauli.to_words(np.array([word >> 2, word & 3]))
    return sandwich_word(range(len(word)), left, right)


def find(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Where each row stands in a table of distinct rows, or −1."""
    first, inverse = pauli.unique_rows(np.vstack([table, rows]))
    places = first[inverse[len(table) :]]
    return np.where(places < len(table), places, -1)


def orbits(words: np.ndarray, permutations: Symmetries) -> tuple[np.ndarray, np.ndarray]:
    """All images of the words under mirroring and the permutations, and the orbit of each."""
    words = words[pauli.unique_rows(words)[0]]
    if permutations is None:
        return words, np.arange(len(words))
    while True:
        size = len(words)
        images = [mirror(words), *(words[:, list(order)] for order in permutations)]
        grown = np.vstack([words, *images])
        distinct = pauli.unique_rows(grown)[0]
        if len(distinct) == size:
            break
        words = grown[distinct]
    # The orbits are the components of the graph that links each word to its images.
    targets = find(words, np.vstack(images))
    edges = (np.ones(len(targets)), (np.tile(np.arange(size), len(images)), targets))
    graph = scipy.sparse.coo_array(edges, shape=(size, size))
    return words, scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
