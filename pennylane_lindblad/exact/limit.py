"""The limit of a state for long times, with its derivatives and the checks that both exist.

The limit is Πρ, where Π projects on the kernel of 𝓛 along its range. So with u = ∫ (ρ(t) − Πρ) dt,

    𝓛 ρ_∞ = 0   and   ρ_∞ − 𝓛 u = ρ.

These equations are linear, and hold for dual numbers too, so one factorisation of 𝓛 gives all
derivatives. Those exist if the change of the model keeps the dimension of the kernel.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from pennylane_lindblad.exact import basis
from pennylane_lindblad.exact.generator import Generator, Gradient
from pennylane_lindblad.exact.generic_model import generic_models
from pennylane_lindblad.exact.operators import Operators
from pennylane_lindblad.exact.solvers import Inputs, Solver, constant_run
from pennylane_lindblad.io import accuracy
from pennylane_lindblad.model.local.terms import Terms
from pennylane_lindblad.utils.host_derivatives import Direction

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
        by_input = {"words": basis.to_words(colimit[:, 0])}
        if "numbers" in names:
            limit, integral = self._solution(self._state, transposed=False)
            by_model = Gradient(self._generator, by_numbers=True, by_amplitudes=False)
            amplitudes = np.tile(self._amplitudes, (len(limit), 1))
            by_model.add(amplitudes, limit, cointegral)
            by_model.add(amplitudes, integral, colimit)
            by_input["numbers"] = by_model.by_numbers()
        return by_input


_NO_DERIVATIVE = (
    "The limit has no derivative here. The model has several steady states, and {} would change "
    "which states are steady. {}Evolve to a late but finite time instead."
)


class LimitSolver(Solver):
    """Gives the Pauli coefficients in the limit, of shape (columns, 4^N). `terms` hold NaN.

    `rounding` is the relative one of the traced numbers.
    """

    def __init__(self, operators: Operators, tol: float, terms: Terms, rounding: float) -> None:
        super().__init__(operators, tol)
        self._rounding = rounding
        self._terms = terms
        self._is_used = np.isin(np.arange(operators.size), terms.timeline.model.space.levels)
        # A value and its derivatives share the factorisation.
        self._kernel_at = functools.lru_cache(maxsize=1)(self._new_kernel)

    def _new_kernel(self, numbers: bytes, takes_all_levels: bool) -> Kernel:
        return Kernel(self.operators, np.frombuffer(numbers), self._is_used | takes_all_levels)

    def _has_unused_coherence(self, words: np.ndarray) -> bool:
        """Whether some operators join a level of the model to one that only fills up the wires."""
        sizes = np.abs(basis.to_matrices(words))
        is_between = self._is_used[:, None] != self._is_used
        return bool(sizes[..., is_between].max(initial=0) > self._tol * sizes.max())

    def _limit(
        self, inputs: Inputs, directions: list[Direction], weights: np.ndarray | None = None
    ) -> tuple[Limit, Kernel]:
        """`weights` are those of a gradient by the state."""
        numbers = self._numbers(inputs, directions)
        words, _ = self._words(inputs, directions)
        given = words if weights is None else [*words, weights]
        kernel = self._kernel_at(numbers[0].tobytes(), any(map(self._has_unused_coherence, given)))
        cause = f"The model has a mode that is {1 / kernel.gap:.1g} times slower than its fastest."
        self._warn_above_tol(4e-16 / kernel.gap, cause)
        if self._rounding > 1e-10 and kernel.gap < 30 * self._rounding:
            accuracy.warn(f"{cause} Rounding alone may have made it, so enable JAX's 64 bits.")
        return Limit(self.operators, numbers, words, kernel), kernel

    def _warn_of_hidden_mode(self, inputs: Inputs, kernel: Kernel) -> None:
        """A mode may be slower than rounding. It is then fast in the generic model."""
        num_spins = self._terms.num_spins
        parts = self.operators.numbers.parts_with(self._numbers(inputs, [])[0])
        acting = [part for part in parts if part.factor and part.table.any()]
        bloch_vectors = np.nan_to_num(inputs["words"])[
            0, np.outer(4 ** np.arange(num_spins)[::-1], [1, 2, 3])
        ]
        terms = dataclasses.replace(self._terms, parts=acting)
        for generic in generic_models(terms, bloch_vectors) if acting else [terms]:
            operators = Operators([part._replace(factor=1.0) for part in generic.parts], num_spins)
            if (
                Kernel(operators, operators.numbers.vector, kernel.is_used).dimension
                >= kernel.dimension
            ):
                return
        accuracy.warn(
            "The model may have a mode too slow to be told from a conserved quantity, as a very "
            "weak term or a large detuning can cause. The result is the state before it decays."
        )

    def _warn_of_oscillation(
        self, inputs: Inputs, kernel: Kernel, words: np.ndarray, backwards: bool
    ) -> None:
        """A state, or `backwards` an observable, less its limit, must die away."""
        numbers = self._numbers(inputs, [])
        words = np.nan_to_num(words)
        words = words / max(np.abs(words).max(), 1e-300)
        limit = Limit(self.operators, numbers, words[None], kernel)
        rest = words - (limit.gradient(words, ())["words"] if backwards else limit.state())
        negligible = max(self._tol, 1e-6)
        # Up to five spins, the matrix exponential reaches a far later time.
        for angle in [3e2, 3e4, 1e9][: 3 if self.operators.size <= 32 else 2]:
            stretch = constant_run(angle / kernel.norm)
            run, times = self._transient(stretch, numbers, [], rest[None]), stretch["times"]
            if backwards:
                rest = run.gradient(times, rest[None], ())["words"]
            else:
                (rest,) = run.states(times)
            if np.abs(rest).max() <= negligible:
                return
        accuracy.warn(
            "The model does not settle: a part of the state, or of its derivative, oscillates "
            "without decay or decays too slowly to be followed. The result is the mean over time."
        )

    def _keeps_dimension(self, inputs: Inputs, kernel: Kernel, change: np.ndarray | None) -> bool:
        """Whether it does along a change of the traced numbers, or if None, along all changes.

        The change is made large, since a small one may open only a very slow mode.
        """
        numbers = self._numbers(inputs, [])[0]
        units = self.operators.numbers.units(numbers, kernel.norm)[self._is_traced]
        if change is None:
            change = units * np.random.default_rng(0).uniform(0.3, 1, len(units))
        if not change.any():
            return True
        numbers[self._is_traced] += 0.37 * change / np.abs(change / units).max()
        return Kernel(self.operators, numbers, kernel.is_used).dimension >= kernel.dimension

    def derivative(self, inputs: Inputs, directions: list[Direction]) -> np.ndarray:
        if not self._can_run(inputs):
            return np.full(inputs["words"].shape, np.nan)
        limit, kernel = self._limit(inputs, directions)
        if kernel.dimension > 1:
            self._check_several(inputs, directions, kernel)
        _, is_lost = self._words(inputs, directions)
        return np.where(is_lost[:, None], np.nan, limit.state())

    def _check_several(self, inputs: Inputs, directions: list[Direction], kernel: Kernel) -> None:
        """For a model with several steady states."""
        for direction in directions:
            if not self._keeps_dimension(inputs, kernel, direction.get("numbers", np.zeros(0))):
                raise ValueError(_NO_DERIVATIVE.format("this change of its numbers", ""))
        if not directions:
            self._warn_of_hidden_mode(inputs, kernel)
        for change in directions or [inputs]:
            if "words" in change:
                self._warn_of_oscillation(inputs, kernel, change["words"], backwards=False)

    def _gradient(
        self,
        inputs: Inputs,
        directions: list[Direction],
        weights: np.ndarray,
        names: Sequence[str],
    ) -> Direction:
        limit, kernel = self._limit(inputs, directions, weights if "words" in names else None)
        if kernel.dimension > 1:
            is_changed = "numbers" in names or any("numbers" in change for change in directions)
            if is_changed and not self._keeps_dimension(inputs, kernel, None):
                cure = "If your parameters keep its symmetry, jax.jacfwd can tell, and will work. "
                raise ValueError(_NO_DERIVATIVE.format("some changes of its traced numbers", cure))
            self._warn_of_hidden_mode(inputs, kernel)
            self._warn_of_oscillation(inputs, kernel, weights, backwards=True)
        return limit.gradient(weights, names)
