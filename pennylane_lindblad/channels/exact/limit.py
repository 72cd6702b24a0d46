"""The limit of a state for long times under a constant model, with its derivatives.

The limit is Πρ, where Π projects on the kernel of 𝓛 along its range. So with u = ∫ (ρ(t) − Πρ) dt,

    𝓛 ρ_∞ = 0   and   ρ_∞ − 𝓛 u = ρ.

These equations are linear, and hold for dual numbers too, so one factorisation of 𝓛 gives all
derivatives. Those exist if the change of the model keeps the dimension of the kernel.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from pennylane_lindblad.channels.exact import basis
from pennylane_lindblad.channels.exact.generator import Generator, Gradient
from pennylane_lindblad.channels.exact.operators import Operators

_ZERO = 3e-14
"""A singular value of 𝓛 below this share of its norm is taken for zero."""

_SHIFT = 1e-13
"""𝓛 minus this share of its norm is not singular, and its inverse magnifies the kernel."""


def _constant_generator(operators: Operators, numbers: np.ndarray) -> tuple[Generator, np.ndarray]:
    """For dual numbers, and with its amplitudes. Only the first part of those is not zero."""
    amplitudes = np.eye(len(numbers))[0]
    return Generator(operators, numbers, amplitudes > 0), amplitudes


class Kernel:
    """The steady states of a constant model, and its conserved quantities.

    Args:
        operators: The form of the model.
        numbers: Its numbers.
        is_used: For each level, whether the model has it. The others only fill up the wires. A
            coherence between the two kinds is dropped.

    Attributes:
        norm: That of 𝓛.
        dimension: The number of independent steady states on the used levels.
        gap: About the smallest singular value of 𝓛 that is not zero, over the `norm`.
    """

    def __init__(self, operators: Operators, numbers: np.ndarray, is_used: np.ndarray) -> None:
        self.is_used = is_used
        self._inside = np.flatnonzero(np.outer(is_used, is_used))
        self._outside = np.flatnonzero(np.outer(~is_used, ~is_used))
        generator, amplitudes = _constant_generator(operators, numbers[None])
        matrix = generator.matrix(amplitudes)[np.ix_(self._inside, self._inside)]
        self.norm = float(np.abs(matrix).sum(axis=0).max()) or 1.0
        matrix /= self.norm
        self._factors = scipy.linalg.lu_factor(matrix - _SHIFT * np.eye(len(matrix)))

        count = self.dimension = 0
        while self.dimension == count < len(matrix):
            count = min(max(8 * count, 4), len(matrix))
            values, right = self._slowest(matrix, count, transposed=False)
            self.dimension = max(int(np.count_nonzero(values <= _ZERO)), 1)
        self.gap = float(np.append(values, 1)[self.dimension])
        _, left = self._slowest(matrix.T, count, transposed=True)
        self._right, left = right[:, : self.dimension], left[:, : self.dimension]
        # Then Π = right @ left.T.
        self._left = left @ np.linalg.inv(self._right.T @ left)

    def _solve(self, columns: np.ndarray, transposed: bool) -> np.ndarray:
        return scipy.linalg.lu_solve(self._factors, columns, int(transposed), check_finite=False)

    def _slowest(
        self, matrix: np.ndarray, count: int, transposed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """By inverse iteration: the smallest singular values, ascending, and their vectors."""
        vectors = np.random.default_rng(0).normal(size=(len(matrix), count))
        for _ in range(3):
            vectors, _ = np.linalg.qr(self._solve(vectors, transposed))
        _, values, rows = np.linalg.svd(matrix @ vectors, full_matrices=False)
        return values[::-1], vectors @ rows[::-1].T

    def project(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """Π, or its transpose, applied to each row."""
        right, left = (self._left, self._right) if transposed else (self._right, self._left)
        projected = np.zeros_like(rows)
        projected[:, self._inside] = rows[:, self._inside] @ left @ right.T
        projected[:, self._outside] = rows[:, self._outside]
        return projected

    def invert(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """Nearly the inverse of 𝓛 on its range, and zero on its kernel."""
        in_range = rows - self.project(rows, transposed)
        solution = np.zeros_like(rows)
        solution[:, self._inside] = (
            self._solve(in_range[:, self._inside].T, transposed).T / self.norm
        )
        return solution - self.project(solution, transposed)


class Limit:
    """The limit for dual numbers. Only its last part is returned.

    Args:
        operators: The form of the model.
        numbers: Its numbers, of shape (parts, numbers).
        words: The first state, as Pauli coefficients of shape (parts, columns, 4^N).
        kernel: That for the first part of the numbers.
    """

    def __init__(
        self, operators: Operators, numbers: np.ndarray, words: np.ndarray, kernel: Kernel
    ) -> None:
        self._generator, self._amplitudes = _constant_generator(operators, numbers)
        self._state = np.ascontiguousarray(basis.to_matrices(words).swapaxes(0, 1))
        self._kernel = kernel

    def _solution(self, start: np.ndarray, transposed: bool) -> tuple[np.ndarray, np.ndarray]:
        """ρ_∞ and u. Each round of refinement makes one more order of the derivatives right."""
        generator = self._generator.adjoint if transposed else self._generator
        kernel = self._kernel

        def as_rows(states: np.ndarray) -> np.ndarray:
            return states.reshape(-1, start.shape[-1] ** 2)

        limit, integral = np.zeros_like(start), np.zeros_like(start)
        for _ in range(start.shape[1].bit_length() + 2):
            motion = as_rows(generator.applied(self._amplitudes, limit))
            missing = as_rows(start - limit + generator.applied(self._amplitudes, integral))
            change = kernel.project(missing, transposed) - kernel.invert(motion, transposed)
            limit += change.reshape(start.shape)
            integral += kernel.invert(change - missing, transposed).reshape(start.shape)
        return limit, integral

    def state(self) -> np.ndarray:
        """Of shape (columns, 4^N)."""
        limit, _ = self._solution(self._state, transposed=False)
        return basis.to_words(limit[:, -1])

    def gradient(self, weights: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """That of `weights` · `state()` by the first part of "words", and of "numbers" if named.

        With λ_∞ and v for the weights under 𝓛†, it is ∫ λ ∂𝓛 ρ dt = v ∂𝓛 ρ_∞ + λ_∞ ∂𝓛 u.
        """
        costate = np.zeros_like(self._state)
        costate[:, -1] = basis.to_matrices(weights)
        colimit, cointegral = self._solution(costate, transposed=True)
        found = {"words": basis.to_words(colimit[:, 0])}
        if "numbers" in names:
            limit, integral = self._solution(self._state, transposed=False)
            by_model = Gradient(self._generator, by_numbers=True, by_amplitudes=False)
            amplitudes = np.tile(self._amplitudes, (len(limit), 1))
            by_model.add(amplitudes, limit, cointegral)
            by_model.add(amplitudes, integral, colimit)
            found["numbers"] = by_model.by_numbers()
        return found
