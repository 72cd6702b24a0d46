"""The matrices of a model's equation, as functions of its numbers.

The equation is dρ/dt = Σ_c a_c(t) 𝓛_c ρ, with a real *amplitude* a_c for each *component* c. Each
𝓛_c ρ is Gρ + Σ AρB† plus its Hermitian conjugate. A jump L at the rate γ has A = γL/2 and B = L,
and the *drift* is G = −iH − Σ B†A. All are stored by diagonals, as `kernels` says: first those of
each G, then those of each A, and last those of the model's own *operators*, H and L.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pennylane_lindblad.channels.exact import dual
from pennylane_lindblad.channels.exact.basis import hadamard
from pennylane_lindblad.channels.model.terms import Local
from pennylane_lindblad.system.algebra import pauli
from pennylane_lindblad.system.algebra.liouvillian import Component
from pennylane_lindblad.utils import limits

COMPONENT, SOURCE, TARGET, LEFT, LEFT_STOP, RIGHT, RIGHT_STOP = range(7)
"""The columns of a term: which a(t) it has, the blocks that it reads and adds to, and the range
of the diagonals of A and of B. An empty range of B stands for the identity."""


class _Words(NamedTuple):
    """Some words of one operator. Word k has the coefficient `weights[k]` × number `places[k]`."""

    flips: np.ndarray
    signs: np.ndarray
    weights: np.ndarray
    places: np.ndarray


class _Sandwich(NamedTuple):
    """A is `phase` times the number at `rate` times one operator, and B is another."""

    component: Component
    left: int
    right: int
    phase: complex
    rate: int
    is_traced: bool


def _adding(targets: Sequence[int] | np.ndarray, count: int) -> scipy.sparse.csc_array:
    """The matrix that adds row k of its argument to row `targets[k]` of `count` rows."""
    size = len(targets)
    return scipy.sparse.csc_array((np.ones(size), targets, np.arange(size + 1)), (count, size))


def _applied(matrix: scipy.sparse.csc_array, rows: np.ndarray) -> np.ndarray:
    """To each part of a dual array."""
    return np.array([matrix @ part for part in rows])


def _add_rows(total: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    """In each part of a dual array. A place may come more than once."""
    for part, summands in zip(total, rows, strict=True):
        np.add.at(part, places, summands)


def _pairs_of_functions(
    part: Local, are_real: Sequence[bool] | np.ndarray
) -> Iterator[tuple[Component, int, int, complex]]:
    """The jump Σ f_a L_a gives f_a f_b* L_a ρ L_b† for each a and b, in two real parts."""
    assert part.rate is not None
    for (a, first), (b, second) in itertools.product(enumerate(part.columns.tolist()), repeat=2):
        functions = min(first, second), max(first, second), part.rate
        yield Component(1, *functions), a, b, 1
        if a != b and not (are_real[first] and are_real[second]):
            yield Component(-1j, *functions), a, b, 1j if first < second else -1j


class Operators:
    """Where each of a model's numbers goes.

    Args:
        parts: The model's terms.
        num_spins: Its spins.
        are_real: For each function of time, from the constant 1 on, whether it is sure to be real.

    Attributes:
        numbers: All coefficients and then the rates, in real and imaginary parts. NaN if traced.
        components: The first is constant.
        terms: As in `kernels`, for a state of one block.
        has_traced_right: For each term, whether its B is traced.
        masks: Those of all diagonals.
    """

    def __init__(
        self,
        parts: Sequence[Local],
        num_spins: int,
        are_real: Sequence[bool] | np.ndarray = (True,),
    ) -> None:
        self.size = 2**num_spins
        self._are_real = are_real
        self._parts = parts
        tables = [part.table.ravel() for part in parts]
        rates = [part.factor for part in parts if part.is_jump]
        numbers = np.concatenate([*tables, rates], dtype=complex)
        self.numbers = np.where(np.isnan(numbers), complex(np.nan, np.nan), numbers).view(float)
        self._table_stops = np.cumsum([0, *map(len, tables)])
        hamiltonians, jumps, sandwiches = self._sorted(parts, num_spins)
        operators = [*hamiltonians.values(), *jumps]
        sandwiches = [
            own._replace(left=own.left + len(hamiltonians), right=own.right + len(hamiltonians))
            for own in sandwiches
        ]
        used = [Component(), *hamiltonians, *(own.component for own in sandwiches)]
        self.components = list(dict.fromkeys(used))
        rows_of = self._place_words(operators)
        self._place_terms(list(hamiltonians), sandwiches, rows_of)

    def parts_with(self, numbers: np.ndarray) -> list[Local]:
        """The model's terms with these numbers."""
        *tables, rates = np.split(np.array(numbers).view(complex), self._table_stops[1:])
        remaining = iter(rates.real)
        return [
            part._replace(table=table.reshape(part.table.shape))
            if not part.is_jump
            else part._replace(table=table.reshape(part.table.shape), factor=next(remaining))
            for part, table in zip(self._parts, tables, strict=True)
        ]

    def units(self, numbers: np.ndarray, rate: float) -> np.ndarray:
        """For each number, a change that would change 𝓛 by about this rate."""
        units = np.full(len(numbers), rate / 4)
        spans = itertools.pairwise(2 * self._table_stops)
        for part, (first, stop) in zip(self.parts_with(numbers), spans, strict=True):
            if part.is_jump:
                units[first:stop] = np.sqrt(rate / 4 / (abs(part.factor) or rate))
        return units

    @functools.cached_property
    def _hamiltonian_places(self) -> np.ndarray:
        """The place of each function's coefficient of each word of H, or −1 if it has none."""
        num_functions = len(self._are_real)
        blocks = [np.zeros((num_functions, 0), int)]
        for part, first in zip(self._parts, self._table_stops, strict=False):
            if not part.is_jump:
                blocks.append(np.full((num_functions, len(part.codes)), -1))
                blocks[-1][part.columns] = first + np.arange(part.table.size).reshape(
                    part.table.shape
                )
        return np.hstack(blocks)

    def is_sound(self, numbers: np.ndarray, functions: np.ndarray) -> bool:
        """Whether H is Hermitian and no rate is negative, for each row of the functions' values."""
        coeffs = np.append(numbers.view(complex), 0)
        table = coeffs[self._hamiltonian_places]
        sizes = (np.abs(functions) @ np.abs(table)).max(axis=0)
        is_hermitian = np.all(np.abs((functions @ table).imag) <= 1e-5 * sizes)
        columns = [part.rate for part in self._parts if part.is_jump]
        rates = coeffs[self._table_stops[-1] : -1] * functions[:, np.array(columns, int)]
        flaws = np.maximum(np.abs(rates.imag), -rates.real)
        return bool(is_hermitian and np.all(flaws <= 1e-5 * np.abs(rates).max(axis=0)))

    def _sorted(
        self, parts: Sequence[Local], num_spins: int
    ) -> tuple[dict[Component, list[_Words]], list[list[_Words]], list[_Sandwich]]:
        """The words of H by component, those of each jump by function, and the jumps' terms."""
        hamiltonians: dict[Component, list[_Words]] = {}
        jumps: list[list[_Words]] = []
        sandwiches = []
        rates = itertools.count(2 * self._table_stops[-1], 2)
        for part, first in zip(parts, self._table_stops, strict=False):
            real_places = 2 * (first + np.arange(part.table.size).reshape(part.table.shape))
            x, z = pauli.symplectic_bits(part.codes)
            bits = 1 << (num_spins - 1 - np.array(part.sites))
            words = x @ bits, z @ bits
            phases = np.array([1, -1j, -1, 1j])[(x & z).sum(axis=1) % 4]
            if part.is_jump:
                rate = next(rates)
                for component, a, b, phase in _pairs_of_functions(part, self._are_real):
                    left, right = len(jumps) + a, len(jumps) + b
                    is_traced = part.has_traced_shape
                    sandwiches.append(_Sandwich(component, left, right, phase / 2, rate, is_traced))
                for row in real_places:
                    jumps.append(
                        [_Words(*words, phases, row), _Words(*words, 1j * phases, row + 1)]
                    )
                continue
            # H is Hermitian, so each f · c in it counts as Re f Re c − Im f Im c.
            for column, row in zip(part.columns.tolist(), real_places, strict=True):
                real, imaginary = Component(1, column), Component(-1j, column)
                hamiltonians.setdefault(real, []).append(_Words(*words, phases, row))
                if not self._are_real[column] and self.numbers[row + 1].any():
                    hamiltonians.setdefault(imaginary, []).append(_Words(*words, -phases, row + 1))
        return hamiltonians, jumps, sandwiches

    def _place_words(self, operators: Sequence[Sequence[_Words]]) -> list[np.ndarray]:
        """Give each operator a diagonal for each set of spins that it flips, and return those."""
        listed = [words for operator in operators for words in operator]
        none = _Words(*np.zeros((4, 0), int))
        flips, signs, weights, places = map(np.concatenate, zip(none, *listed, strict=True))
        counts = [sum(len(words.flips) for words in operator) for operator in operators]
        owners = np.repeat(np.arange(len(operators)), np.array(counts, int))
        keys, rows = np.unique(owners * self.size + flips, return_inverse=True)
        self._check_size(len(keys))
        self._own_masks = keys % self.size
        shape = len(keys) * self.size, len(self.numbers)
        self._placing = scipy.sparse.csc_array((weights, (rows * self.size + signs, places)), shape)
        stops = np.searchsorted(keys, self.size * np.arange(len(operators) + 1))
        return [np.arange(*pair) for pair in itertools.pairwise(stops)]

    def _check_size(self, diagonals: int) -> None:
        what, advice = "The model's operators take {} bytes", "Use fewer or sparser ones."
        limits.check_limit(16 * self.size * diagonals, limits.ARRAY_BYTES, what, advice)

    def _place_terms(
        self, hamiltonians: list[Component], sandwiches: list[_Sandwich], rows_of: list[np.ndarray]
    ) -> None:
        def joined(arrays: Iterator[np.ndarray]) -> np.ndarray:
            return np.concatenate([np.zeros(0, int), *arrays])

        number_of = {component: k for k, component in enumerate(self.components)}
        lefts = [rows_of[own.left] for own in sandwiches]
        rights = [rows_of[own.right] for own in sandwiches]
        counts = np.array(list(map(len, lefts)), int)
        left_stops = np.cumsum([0, *counts])
        # Each diagonal of an A is a multiple of one of the operators' own.
        self._own_of_left = joined(iter(lefts))
        self._rate_of_left = np.repeat(np.array([own.rate for own in sandwiches], int), counts)
        self._phases = np.repeat([own.phase for own in sandwiches], counts)[:, None]
        self._is_traced_left = np.repeat(
            np.array([own.is_traced for own in sandwiches], bool), counts
        )
        left_masks = self._own_masks[self._own_of_left]

        # Each pair of a diagonal of A and one of B adds to a diagonal of G, as does each of H.
        pair_counts = counts * np.array(list(map(len, rights)), int)
        self._check_size(pair_counts.sum())
        spans = zip(itertools.pairwise(left_stops), rights, strict=True)
        self._left_of_pair = joined(np.arange(*span).repeat(len(right)) for span, right in spans)
        self._right_of_pair = joined(map(np.tile, rights, counts))
        right_masks = self._own_masks[self._right_of_pair]
        self._flipped = np.arange(self.size) ^ right_masks[:, None]
        self._num_hamiltonian = sum(map(len, rows_of[: len(hamiltonians)]))
        owners = [number_of[own] for own in (*hamiltonians, *(s.component for s in sandwiches))]
        sizes = [*map(len, rows_of[: len(hamiltonians)]), *pair_counts]
        masks = np.append(
            self._own_masks[: self._num_hamiltonian], left_masks[self._left_of_pair] ^ right_masks
        )
        keys = np.repeat(np.array(owners, int), np.array(sizes, int)) * self.size + masks
        keys, drift_rows = np.unique(keys, return_inverse=True)
        self._to_drift = _adding(drift_rows, len(keys))
        self.masks = np.concatenate([keys % self.size, left_masks, self._own_masks])
        self._first_left, self._first_own = len(keys), len(keys) + len(left_masks)

        stops = np.searchsorted(keys, self.size * np.arange(len(self.components) + 1))
        terms = [(k, 0, 0, *span, 0, 0) for k, span in enumerate(itertools.pairwise(stops))]
        spans_of_lefts = itertools.pairwise(self._first_left + left_stops)
        for own, left, right in zip(sandwiches, spans_of_lefts, rights, strict=True):
            first, last = self._first_own + right[[0, -1]]
            terms.append((number_of[own.component], 0, 0, *left, first, last + 1))
        self.terms = np.array(terms, np.int64)
        is_traced = [own.is_traced for own in sandwiches]
        self.has_traced_right = np.array([False] * len(self.components) + is_traced)

    def _own(self, numbers: np.ndarray) -> np.ndarray:
        """The operators' diagonals, with an exact zero wherever their words cancel."""
        coeffs = _applied(self._placing, numbers).reshape(len(numbers), -1, self.size)
        diagonals = hadamard(coeffs.real) + 1j * hadamard(coeffs.imag)
        rounding = 1e-15 * np.abs(coeffs).sum(axis=-1, keepdims=True)
        diagonals[np.abs(diagonals) <= rounding] = 0
        return diagonals

    def diagonals(self, numbers: np.ndarray) -> np.ndarray:
        """All of them, as a dual array of shape (parts, diagonals, d), from dual `numbers`."""
        own = self._own(numbers)
        rates = numbers[:, self._rate_of_left, None] * self._phases
        left = dual.product(rates, own[:, self._own_of_left])
        # (B†A)[i, k XOR m_A] has B[k, i]* A[k, k XOR m_A], where k = i XOR m_B.
        losses = dual.product(own[:, self._right_of_pair].conj(), left[:, self._left_of_pair])
        losses = np.take_along_axis(losses, self._flipped[None], axis=-1)
        summands = np.concatenate([1j * own[:, : self._num_hamiltonian], losses], axis=1)
        return np.concatenate([-_applied(self._to_drift, summands), left, own], axis=1)

    def is_needed(self, diagonals: np.ndarray) -> np.ndarray:
        """The entries that may be nonzero for some numbers, of shape (diagonals, d)."""
        is_needed = np.ones(diagonals.shape[1:], bool)
        own = diagonals[0, self._first_own :]
        may_change = self._is_traced_left[:, None]
        is_needed[self._first_left : self._first_own] = (own[self._own_of_left] != 0) | may_change
        return is_needed

    def pulled_back(self, numbers: np.ndarray, diagonals: np.ndarray, q: np.ndarray) -> np.ndarray:
        """The gradient of Re Σ q · `diagonals(numbers)` by the first part of the dual `numbers`."""
        # In reverse order, the parts of a gradient multiply as those of a dual array do.
        stops = [self._first_left, self._first_own]
        by_drift, by_left, by_own = np.split(q[::-1].copy(), stops, axis=1)
        _, left, own = np.split(diagonals, stops, axis=1)
        by_summands = -_applied(self._to_drift.T, by_drift)
        by_own[:, : self._num_hamiltonian] += 1j * by_summands[:, : self._num_hamiltonian]
        by_losses = by_summands[:, self._num_hamiltonian :]
        by_losses = np.take_along_axis(by_losses, self._flipped[None], axis=-1)

        from_right = dual.product(by_losses, own[:, self._right_of_pair].conj())
        _add_rows(by_left, self._left_of_pair, from_right)
        from_left = dual.product(by_losses, left[:, self._left_of_pair]).conj()
        _add_rows(by_own, self._right_of_pair, from_left)
        rates = numbers[:, self._rate_of_left, None] * self._phases
        _add_rows(by_own, self._own_of_left, dual.product(by_left, rates))
        by_rates = dual.product(by_left, own[:, self._own_of_left])[-1] * self._phases

        by_coeffs = hadamard(by_own[-1].real) + 1j * hadamard(by_own[-1].imag)
        gradient = (by_coeffs.ravel() @ self._placing).real.copy()
        np.add.at(gradient, self._rate_of_left, by_rates.real.sum(axis=1))
        return gradient
