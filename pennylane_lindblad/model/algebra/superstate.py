"""A Hermitian operator as a real unit vector in the Pauli basis, and its norm."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from pennylane_lindblad.model.algebra.pauli import PauliSum, matrix_to_coeffs
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import ROUNDING, Array, is_traced, namespace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Superstate:
    """The operator `norm` · Σ_P ψ_P P / 2^(N/2), where ψ is the Kronecker product of `factors`.

    Each factor is a real unit vector on one or more consecutive spins, so a product state of any
    size stays small. `norm` is the operator's Frobenius norm. `input_error` bounds the error from
    replacing a matrix with slightly negative eigenvalues by the nearest density matrix.
    """

    factors: tuple[Array, ...]
    norm: Array
    input_error: Array = dataclasses.field(default=0.0, compare=False)
    _digest_tag = "Superstate"

    @classmethod
    def from_coeffs(cls, coeffs: Array) -> "Superstate":
        """From all 4^N real coefficients of Σ c_P P. Zero is the identity with norm 0."""
        xp = namespace(coeffs)
        is_zero = ~xp.any(coeffs != 0)
        coeffs = xp.where(is_zero, np.eye(1, len(coeffs))[0], coeffs)
        length = xp.linalg.norm(coeffs)
        # Each word has the Frobenius norm 2^(N/2), which is the fourth root of their number.
        norm = xp.where(is_zero, 0, length) * len(coeffs) ** 0.25
        return cls(_split(coeffs / length), norm)

    @classmethod
    def from_matrix(cls, matrix: Array) -> "Superstate":
        """From a Hermitian 2^N × 2^N matrix."""
        return cls.from_coeffs(matrix_to_coeffs(matrix).real)

    @classmethod
    def from_pauli_sum(cls, operator: PauliSum) -> "Superstate":
        """From a Pauli sum with real coefficients. Spins that all words agree on stay apart."""
        if not operator.words:
            identity = cls.from_pauli_sum(PauliSum.identity(operator.num_spins))
            return cls(identity.factors, np.float64(0))
        codes = operator.codes
        varied = np.flatnonzero((codes != codes[0]).any(axis=0))
        start, stop = (varied[0], varied[-1] + 1) if len(varied) else (0, 1)
        advice = "Evolve its terms one by one and add the results."
        limits.check_limit(
            stop - start, limits.SIMULATOR_SPINS, "observable spans {} spins", advice
        )
        middle_sum = PauliSum.from_codes(codes[:, start:stop], operator.coeffs)
        middle = cls.from_coeffs(middle_sum.dense().real)
        letters = [cls((np.eye(4)[code],), np.sqrt(2)) for code in codes[0]]
        return cls.product([*letters[:start], middle, *letters[stop:]])

    @classmethod
    def product(cls, parts: Sequence["Superstate"]) -> "Superstate":
        """The tensor product of operators on consecutive spins."""
        factors = tuple(factor for part in parts for factor in part.factors)
        norm = functools.reduce(lambda x, y: x * y, (part.norm for part in parts))
        return cls(factors, norm, sum(part.input_error for part in parts))

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of spins in each factor."""
        return tuple((len(factor).bit_length() - 1) // 2 for factor in self.factors)

    @property
    def num_spins(self) -> int:
        return sum(self.sizes)

    def vector(self) -> Array:
        """The 4^N amplitudes of the unit superstate."""
        return functools.reduce(lambda x, y: (x[:, None] * y).reshape(-1), self.factors)

    def anchors(self) -> Array:
        """A unit 4-vector for each spin: the state on which its damping gates are made to act.

        In a product it is the spin's factor. In an entangled factor it is the slice along that spin
        through the largest amplitude, which for a density matrix is the spin's reduced state.
        """
        xp = namespace(*self.factors)
        vectors = []
        for factor, size in zip(self.factors, self.sizes, strict=True):
            # Ties go to the earlier entry, and most clearly to the first, which is the identity.
            bias = 1 - 1e-4 * np.linspace(0, 1, len(factor)) ** 0.1
            largest = xp.argmax(xp.abs(factor) * bias)
            for spin in range(size):
                # A spin's letter is two bits of the index. They take all four values.
                shift = 2 * (size - 1 - spin)
                other_letters = largest & ~(3 << shift)
                vector = xp.asarray(factor)[other_letters | (np.arange(4) << shift)]
                vectors.append(vector / xp.linalg.norm(vector))
        return xp.stack(vectors)


def _split(vector: Array) -> tuple[Array, ...]:
    """Cut a unit vector wherever it is a product, so that its preparation is short."""
    if is_traced(vector):
        return (vector,)
    factors = []
    head_size = 4
    while head_size < len(vector):
        # A product is a matrix of rank 1, each of whose columns is a multiple of the first factor.
        matrix = vector.reshape(head_size, -1)
        column = matrix[:, np.argmax(np.abs(matrix).sum(axis=0))]
        head = column / np.linalg.norm(column)
        if column[0] < 0:
            head = -head
        tail = head @ matrix
        if np.linalg.norm(matrix - np.outer(head, tail)) < ROUNDING:
            factors.append(head)
            vector = tail
            head_size = 4
        else:
            head_size *= 4
    return (*factors, vector)
