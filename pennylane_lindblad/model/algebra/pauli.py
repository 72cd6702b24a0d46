"""Pauli words and their algebra.

A word is a string such as "ZZI", or a row of codes with I, X, Y, Z as 0, 1, 2, 3. Read as a
number in base 4, the row is the word's index in a superstate. The product of two words is the
XOR of their codes, times a power of i.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from pennylane_lindblad.utils.arrays import Array, is_traced, namespace, sum_by

LETTERS = "IXYZ"
MATRICES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

# σ_p σ_q = i^_POWER[p, q] σ_(p XOR q)
_POWER = np.array([[0, 0, 0, 0], [0, 0, 1, 3], [0, 3, 0, 1], [0, 1, 3, 0]], dtype=np.uint8)
_PHASE = np.array([1, 1j, -1, -1j])

SANDWICH = np.einsum("bij,pjk,akl,qli->pqba", *[MATRICES] * 4) / 2
"""`SANDWICH[p, q]` is the matrix of ρ → σ_p ρ σ_q on one spin, in the Pauli basis."""

ROUNDING = 1e-14
"""Relative size below which a coefficient is taken for rounding error."""

SINGLE_ROUNDING = 1e-7
"""The same for input that may have been computed in single precision."""


def to_codes(words: Sequence[str], num_spins: int) -> np.ndarray:
    """Turn strings into rows of codes."""
    letters = np.frombuffer("".join(words).encode(), dtype=np.uint8)
    # The letters are in alphabetical order, so a letter's code is its rank among them.
    codes = np.searchsorted(list(LETTERS.encode()), letters)
    return codes.astype(np.uint8).reshape(-1, num_spins)


def to_words(codes: np.ndarray) -> tuple[str, ...]:
    """Turn rows of codes into strings."""
    text = np.frombuffer(LETTERS.encode(), dtype=np.uint8)[codes].tobytes().decode()
    width = codes.shape[1]
    return tuple(text[start : start + width] for start in range(0, len(text), width))


def to_index(codes: np.ndarray) -> np.ndarray:
    """Position of each word in a dense superstate."""
    return codes.astype(np.int64) @ 4 ** np.arange(codes.shape[-1] - 1, -1, -1)


def from_index(index: np.ndarray, num_spins: int) -> np.ndarray:
    """Codes of the words at these positions of a dense superstate."""
    shifts = 2 * np.arange(num_spins - 1, -1, -1)
    return ((index[..., None] >> shifts) & 3).astype(np.uint8)


def words_up_to(weight: int, num_spins: int) -> tuple[str, ...]:
    """All words with at most `weight` letters other than I, in the order of a superstate."""
    words = [""]
    for _ in range(num_spins):
        longer = (word + letter for word in words for letter in LETTERS)
        words = [word for word in longer if len(word) - word.count("I") <= weight]
    return tuple(words)


@functools.cache
def word_matrices(num_words: int) -> np.ndarray:
    """The matrices of the 4 words of one spin, the 16 of two, and so on."""
    return np.array([coeffs_to_matrix(row) for row in np.eye(num_words)], dtype=complex)


def product_phase(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The phase in `first · second = phase · (first XOR second)`."""
    return _PHASE[_POWER[first, second].sum(axis=-1, dtype=np.int64) % 4]


def symplectic_bits(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where words have X or Y, and Y or Z. Two words anticommute if x · z′ + z · x′ is odd."""
    return (codes == 1) | (codes == 2), codes >= 2


def unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Index of the first copy of each distinct row, and the distinct row that each row equals."""
    rows = np.ascontiguousarray(rows)
    # Each row is viewed as one string of bytes, so that NumPy sorts a flat array.
    keys = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first, inverse


def collect(rows: np.ndarray, coeffs: Array) -> tuple[np.ndarray, Array]:
    """Add the coefficients of equal rows, and drop the sums that cancel."""
    first, inverse = unique_rows(rows)
    if is_traced(coeffs) and len(first) == len(rows):
        return rows[first], coeffs[first]  # This compiles far more quickly than a sum.
    total = sum_by(coeffs, inverse, len(first))
    if is_traced(total):
        return rows[first], total
    keep = np.abs(total) > ROUNDING * sum_by(np.abs(coeffs), inverse, len(first))
    keep = keep.any(axis=tuple(range(1, keep.ndim)))
    return rows[first[keep]], total[keep]


def on_each_spin(matrices: Sequence[np.ndarray], vector: Array) -> Array:
    """Apply one 4 × 4 matrix to each spin of a dense vector."""
    # Each pass acts on the first spin and moves it to the end, so all end up in their old order.
    for matrix in matrices:
        vector = vector.reshape(4, -1).T @ matrix.T
    return vector.reshape(-1)


def conjugated(coeffs: np.ndarray, unitaries: Sequence[np.ndarray]) -> np.ndarray:
    """All 4^N coefficients of U A U†, where U has a 2 × 2 unitary for each spin, or for none."""
    # The Pauli transfer matrix of u has the entries Tr[σ_b u σ_a u†] / 2.
    transfer_matrices = [
        np.einsum("bij,jk,akl,il->ba", MATRICES, u, MATRICES, u.conj()).real / 2 for u in unitaries
    ]
    return on_each_spin(transfer_matrices, coeffs)


def on_spin(matrix: np.ndarray, spin: int, kets: np.ndarray) -> np.ndarray:
    """Apply a 2 × 2 matrix to one spin of each column."""
    return (matrix @ kets.reshape(2**spin, 2, -1)).reshape(kets.shape)


def matrix_to_coeffs(matrix: Array) -> Array:
    """All 4^N coefficients c_P of `matrix` = Σ c_P P."""
    spins = matrix.shape[0].bit_length() - 1
    # With each spin's row and column index side by side, c_P = Tr[P · matrix] / 2^N factorises.
    paired = [axis for spin in range(spins) for axis in (spin, spin + spins)]
    vector = matrix.reshape((2,) * 2 * spins).transpose(paired)
    return on_each_spin([MATRICES.reshape(4, 4).conj() / 2] * spins, vector)


def coeffs_to_matrix(coeffs: Array) -> Array:
    """The matrix Σ c_P P, from all 4^N coefficients."""
    spins = (coeffs.shape[0].bit_length() - 1) // 2
    vector = on_each_spin([MATRICES.reshape(4, 4).T] * spins, coeffs)
    unpaired = [*range(0, 2 * spins, 2), *range(1, 2 * spins, 2)]
    return vector.reshape((2,) * 2 * spins).transpose(unpaired).reshape(2**spins, 2**spins)


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["coeffs"], meta_fields=["words", "num_spins"]
)
@dataclasses.dataclass(frozen=True, eq=False)
class PauliSum:
    """The operator Σ coeffs[k] · words[k], with distinct words. `coeffs` may be traced.

    In the Hamiltonian of a model for `evolve`, they may have a leading axis for a batch.
    """

    words: tuple[str, ...]
    coeffs: Array
    num_spins: int
    _digest_tag = "PauliSum"

    @classmethod
    def from_codes(cls, codes: np.ndarray, coeffs: Array) -> "PauliSum":
        """Build a sum from terms that may repeat."""
        codes, coeffs = collect(codes, coeffs.T)
        return cls(to_words(codes), coeffs.T, codes.shape[1])

    @classmethod
    def from_matrix(cls, matrix: Array) -> "PauliSum":
        """Expand a 2^N × 2^N matrix. A traced one keeps all 4^N words."""
        spins = matrix.shape[0].bit_length() - 1
        coeffs = matrix_to_coeffs(matrix)
        index = np.arange(4**spins)
        if not is_traced(coeffs):
            index = np.flatnonzero(np.abs(coeffs) > ROUNDING * np.abs(coeffs).max())
        return cls(to_words(from_index(index, spins)), coeffs[index], spins)

    @classmethod
    def identity(cls, num_spins: int) -> "PauliSum":
        return cls(("I" * num_spins,), np.ones(1), num_spins)

    @functools.cached_property
    def codes(self) -> np.ndarray:
        """The words as rows of codes."""
        return to_codes(self.words, self.num_spins)

    def with_coeffs(self, coeffs: Array) -> "PauliSum":
        return PauliSum(self.words, coeffs, self.num_spins)

    def __add__(self, other: "PauliSum") -> "PauliSum":
        coeffs = namespace(self.coeffs, other.coeffs).concatenate([self.coeffs, other.coeffs])
        return PauliSum.from_codes(np.concatenate([self.codes, other.codes]), coeffs)

    def is_hermitian(self) -> bool:
        """Whether the coefficients are real, up to the rounding of single-precision input."""
        if is_traced(self.coeffs):
            return not np.iscomplexobj(self.coeffs)
        return bool(
            np.linalg.norm(self.coeffs.imag) <= SINGLE_ROUNDING * np.linalg.norm(self.coeffs)
        )

    def dense(self) -> Array:
        """All 4^N coefficients."""
        return sum_by(self.coeffs, to_index(self.codes), 4**self.num_spins)

    def matrix(self) -> Array:
        """The 2^N × 2^N matrix."""
        return coeffs_to_matrix(self.dense())
