"""The right-hand side of the master equation for given numbers, and of its derivatives.

With dual numbers, ρ has a block for each part, and those obey one larger linear equation. A term
a · AρB† becomes one term for each way to share the target's ε among a, A, B and ρ.
"""

import copy
import functools

import numpy as np

from pennylane_lindblad.exact import dual
from pennylane_lindblad.exact.operators import (
    COMPONENT,
    LEFT,
    LEFT_STOP,
    RIGHT,
    RIGHT_STOP,
    SOURCE,
    TARGET,
    Operators,
)


def _dual_terms(operators: Operators, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The terms of all blocks, and whether each has a traced B."""
    rows, components = len(operators.masks), len(operators.components)
    terms, has_traced_right = [], []
    for target in range(parts):
        for source, factors in dual.splits(target):
            for amplitude, matrices in dual.splits(factors):
                for left, right in dual.splits(matrices):
                    is_kept = operators.has_traced_right | (right == 0)
                    shifts = np.repeat([rows * left, rows * right], 2)
                    offsets = [components * amplitude, source, target, *shifts]
                    terms.append(operators.terms[is_kept] + offsets)
                    has_traced_right.append(operators.has_traced_right[is_kept])
    return np.concatenate(terms), np.concatenate(has_traced_right)


def _sums(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The sums over some ranges of rows. A running total would lose a weak one beside a strong."""
    padded = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
    sums = np.add.reduceat(padded, np.stack([starts, stops], axis=1).ravel())[::2]
    sums[starts == stops] = 0
    return sums


class Generator:
    """𝓛 for dual `numbers`, on states of shape (blocks, d, d).

    Its components are those of the `operators`, once for each part of a dual amplitude.

    Args:
        operators: The form of the model.
        numbers: Of shape (parts, numbers).
        is_on: For each component, whether its amplitude is ever nonzero.

    Attributes:
        terms: Those that act, as in `kernels`.
        strengths: For each of them, a bound on its norm at an amplitude of 1.
    """

    def __init__(self, operators: Operators, numbers: np.ndarray, is_on: np.ndarray) -> None:
        self.operators = operators
        self.shape = len(numbers), operators.size, operators.size
        self._numbers = numbers
        self._is_on = is_on
        self._masks = np.tile(operators.masks, len(numbers))
        self._diagonals = operators.diagonals(numbers).reshape(-1, operators.size)
        self._flipped = np.arange(operators.size) ^ self._masks[:, None]
        self._all_terms, self._has_traced_right = _dual_terms(operators, len(numbers))
        strengths = self._strengths()
        self._has_entries = strengths > 0
        acting = np.flatnonzero(self._has_entries & is_on[self._all_terms[:, COMPONENT]])
        self._set_terms(self._all_terms[acting], strengths[acting])

    def _set_terms(self, terms: np.ndarray, strengths: np.ndarray) -> None:
        order = np.lexsort((terms[:, COMPONENT], terms[:, SOURCE]))
        self.terms, self.strengths = terms[order], strengths[order]

    def _strengths(self) -> np.ndarray:
        """2 ‖A‖ ‖B‖, where ‖A‖² is at most the largest sum of a row times that of a column."""
        terms = self._all_terms
        has_right = terms[:, RIGHT] < terms[:, RIGHT_STOP]
        # An offset of the energy does nothing, so it is taken out of each drift's main diagonal.
        centred = self._diagonals.copy()
        drifts = terms[~has_right & (terms[:, LEFT] < terms[:, LEFT_STOP]), LEFT]
        main = np.unique(drifts[self._masks[drifts] == 0])
        energies = centred[main].imag
        centred[main] -= 0.5j * (energies.max(axis=1) + energies.min(axis=1))[:, None]
        sizes = np.abs(centred)
        both_ways = np.stack([sizes, np.take_along_axis(sizes, self._flipped, axis=1)], axis=1)
        starts, stops = terms[:, [LEFT, RIGHT]].ravel(), terms[:, [LEFT_STOP, RIGHT_STOP]].ravel()
        norms = np.sqrt(_sums(both_ways, starts, stops).max(axis=2)).prod(axis=1).reshape(-1, 2)
        return 2 * norms[:, 0] * np.where(has_right, norms[:, 1], 1)

    @functools.cached_property
    def adjoint(self) -> "Generator":
        """𝓛†, which has A†λB in place of each AρB†. It takes no gradient."""
        adjoint = copy.copy(self)
        adjoint._diagonals = np.take_along_axis(self._diagonals, self._flipped, axis=1).conj()
        terms = self.terms.copy()
        terms[:, [SOURCE, TARGET]] = terms[:, [TARGET, SOURCE]]
        adjoint._set_terms(terms, self.strengths)
        return adjoint

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first arguments of the `kernels`."""
        return self.terms, self._masks, self._diagonals

    def workspace(self) -> np.ndarray:
        return np.empty((self.shape[0] + 1, 2, *self.shape[1:]))

    @functools.cached_property
    def seconds(self) -> float:
        """About how long one product with a state takes, as measured on an AMD EPYC."""
        terms, size = self.terms, self.operators.size
        entries = np.count_nonzero(self._diagonals, axis=1)
        left = _sums(entries, terms[:, LEFT], terms[:, LEFT_STOP])
        right = np.minimum(left, size) * (terms[:, RIGHT_STOP] - terms[:, RIGHT])
        passes = 5 * size * self.shape[0]
        return 2e-7 + (size + 10) * (3e-10 * (left.sum() + passes) + 1e-9 * right.sum())

    def applied(self, amplitudes: np.ndarray, states: np.ndarray) -> np.ndarray:
        """𝓛ρ for each of some states."""
        from pennylane_lindblad.exact import kernels

        results = np.empty_like(states)
        series, work = np.empty((2, *self.shape)), self.workspace()
        constant = np.array([amplitudes], float)
        for state, result in zip(states, results, strict=True):
            series[0] = state
            kernels.next_order(*self.arrays, constant, series, 0, work)
            result[:] = series[1]
        return results

    def matrix(self, amplitudes: np.ndarray) -> np.ndarray:
        """𝓛 on the flattened state."""
        identity = np.eye(np.prod(self.shape))
        return self.applied(amplitudes, identity.reshape(-1, *self.shape)).reshape(identity.shape).T


class Generators:
    """Makes the generators of one model. A gradient after its value finds the last one ready."""

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        self._last: tuple[tuple[bytes, bytes], Generator] | None = None

    def __call__(self, numbers: np.ndarray, is_on: np.ndarray) -> Generator:
        key, last = (numbers.tobytes(), is_on.tobytes()), self._last
        if last is None or last[0] != key:
            last = self._last = key, Generator(self._operators, numbers, is_on)
        return last[1]


class Gradient:
    """Adds up the gradient of Σ Tr(λ 𝓛ρ) by a generator's numbers and by its amplitudes."""

    def __init__(self, generator: Generator, by_numbers: bool, by_amplitudes: bool) -> None:
        self._generator = generator
        terms = generator._all_terms
        moves_numbers = by_numbers & generator._is_on[terms[:, COMPONENT]]
        self._terms = terms[moves_numbers | (by_amplitudes & generator._has_entries)]
        # Tr λ(AρB† + BρA†) is symmetric in A and B.
        columns = [COMPONENT, SOURCE, TARGET, RIGHT, RIGHT_STOP, LEFT, LEFT_STOP]
        self._swapped = np.ascontiguousarray(
            terms[moves_numbers & generator._has_traced_right][:, columns]
        )
        parts = generator.shape[0]
        self._diagonals = generator._diagonals.reshape(parts, -1, generator.shape[1])
        self._is_needed = np.tile(generator.operators.is_needed(self._diagonals), (parts, 1))
        self._by_diagonals = np.zeros_like(generator._diagonals)

    @property
    def is_zero(self) -> bool:
        return not len(self._terms)

    def add(self, amplitudes: np.ndarray, states: np.ndarray, costates: np.ndarray) -> np.ndarray:
        """Add some pairs, each with its row of amplitudes. Return the gradient by those rows."""
        from pennylane_lindblad.exact import kernels

        _, masks, diagonals = self._generator.arrays
        pairs = map(np.ascontiguousarray, (amplitudes, states, costates))
        arguments = masks, diagonals, self._is_needed, *pairs, self._by_diagonals
        if len(self._swapped):
            kernels.add_gradient(self._swapped, *arguments)
        return kernels.add_gradient(self._terms, *arguments)

    def by_numbers(self) -> np.ndarray:
        by_diagonals = self._by_diagonals.reshape(self._diagonals.shape)
        generator = self._generator
        return generator.operators.pulled_back(generator._numbers, self._diagonals, by_diagonals)
