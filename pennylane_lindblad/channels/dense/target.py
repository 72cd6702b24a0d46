"""The classical solution of the master equation, on the whole density matrix."""

import itertools
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse

from pennylane_lindblad.channels.circuits.preparation import initial_error
from pennylane_lindblad.channels.model.terms import Terms
from pennylane_lindblad.channels.request import MARGIN
from pennylane_lindblad.system.algebra import pauli
from pennylane_lindblad.system.algebra.superstate import Superstate
from pennylane_lindblad.utils.arrays import sum_by

_CONSTANT = 0
"""The column of the timeline that holds the constant 1."""

_Matrix: TypeAlias = Any
"""A NumPy array, or a sparse array of SciPy."""


class MasterEquation:
    """The right-hand side of dρ/dt = Gρ + ρG† + Σ γ LρL†, with G = −iH − ½ Σ γ L†L.

    H and each L are sums Σ g_a(t) M_a of constant matrices, where a is a column of the timeline.
    A rate γ is such a column too. So each term of G is a matrix times g_a g_b* γ.
    """

    def __init__(self, terms: Terms) -> None:
        self._timeline = terms.timeline
        self._size = 2**terms.num_spins
        num_words = self._size**2
        # For each jump, the column of its rate, and the column and the matrix of each of its terms.
        self._jumps: list[tuple[int, list[tuple[int, _Matrix]]]] = []
        # The matrices of G, by the columns of a, b and γ.
        self._drift: dict[tuple[int, int, int], _Matrix] = {}
        hamiltonian: dict[int, np.ndarray] = {}
        for part in terms.parts:
            place_values = 4 ** (terms.num_spins - 1 - np.array(part.sites))
            words = part.codes.astype(int) @ place_values
            rows = zip(part.columns.tolist(), part.table, strict=True)
            if part.rate is None:
                for column, row in rows:
                    hamiltonian.setdefault(column, np.zeros(num_words, complex))[words] += row
                continue
            jump = [(column, self._matrix(sum_by(row, words, num_words))) for column, row in rows]
            self._jumps.append((part.rate, jump))
            for (a, first), (b, second) in itertools.product(jump, jump):
                self._subtract_from_drift((a, b, part.rate), second.conj().T @ first / 2)
        for column, coeffs in hamiltonian.items():
            self._subtract_from_drift((column, _CONSTANT, _CONSTANT), 1j * self._matrix(coeffs))

    def _subtract_from_drift(self, columns: tuple[int, int, int], matrix: _Matrix) -> None:
        self._drift[columns] = self._drift.get(columns, 0) - matrix

    def _matrix(self, coeffs: np.ndarray) -> _Matrix:
        matrix = pauli.coeffs_to_matrix(coeffs)
        is_large = self._size > 32
        if is_large and np.count_nonzero(matrix) < matrix.size / 8:
            return scipy.sparse.csr_array(matrix)
        return matrix

    def __call__(self, t: float, flat: np.ndarray) -> np.ndarray:
        """ρ is Hermitian, so dρ/dt is A + A† for the half A = Gρ + ½ Σ γ L(Lρ)†."""
        rho = flat.reshape(self._size, -1)
        g = self._timeline.values(np.array([t]))[0]
        half = np.zeros_like(rho)
        for (a, b, rate), matrix in self._drift.items():
            half += g[a] * g[b].conjugate() * g[rate].real * (matrix @ rho)
        for rate, terms in self._jumps:
            column, jump = terms[0]
            if len(terms) > 1 or column != _CONSTANT:
                jump = sum(g[column] * matrix for column, matrix in terms)
            half += g[rate].real / 2 * (jump @ (jump @ rho).conj().T)
        return (half + half.conj().T).ravel()

    def matrix(self) -> np.ndarray:
        """A constant model's generator on the Pauli coefficients."""
        words = np.eye(self._size**2)
        return np.array([_to_coeffs(self(0, _to_flat_matrix(word))) for word in words]).T

    def evolved(self, coeffs: np.ndarray, duration: float, accuracy: float) -> np.ndarray:
        """An operator's Pauli coefficients after a constant model has acted for this long."""
        edges = np.array([0, duration])
        return _to_coeffs(_integrate(self, _to_flat_matrix(coeffs), edges, accuracy))


def _to_flat_matrix(coeffs: np.ndarray) -> np.ndarray:
    """The entries of ρ = Σ ⟨P⟩ P / 2^N, from the expectation values ⟨P⟩."""
    return pauli.coeffs_to_matrix(coeffs).ravel() / np.sqrt(len(coeffs))


def _to_coeffs(flat: np.ndarray) -> np.ndarray:
    size = round(np.sqrt(len(flat)))
    return size * pauli.matrix_to_coeffs(flat.reshape(size, size)).real


def can_exponentiate(terms: Terms) -> bool:
    """Whether a model is constant and small enough for exp(t ℒ), where stiffness costs nothing."""
    return terms.num_spins <= 5 and all(part.is_constant for part in terms.parts)


def dense_targets(
    terms: Terms, state: Superstate, times: np.ndarray, tol: float
) -> Iterator[tuple[np.ndarray, float]]:
    """For each time, the expectation value of every Pauli word, and how far any may be off."""
    equation = MasterEquation(terms)
    coeffs = np.asarray(state.vector() / state.vector()[0])
    error = initial_error(state) + 1e-12  # The initial state is itself rounded.
    yield coeffs, error

    angle = terms.rotation_angle(times[0], times[-1])
    # Beyond three spins, integration is quicker unless the run is long.
    exponential_is_quicker = terms.num_spins <= 3 or angle > 1e3
    if can_exponentiate(terms) and exponential_is_quicker:
        generator = equation.matrix()
        norm = np.abs(generator).sum(axis=0).max()
        for elapsed in times[1:] - times[0]:
            rounding = 1e-15 * norm * elapsed
            yield scipy.linalg.expm(elapsed * generator) @ coeffs, error + rounding + MARGIN * tol
        return

    # The errors of the steps add up, and their number grows with the angle. The error is
    # estimated from a second integration that is 100 times finer, and must stay above rounding.
    accuracy = max(1e-3 * tol / (1 + angle), 1e-11)
    rough = fine = _to_flat_matrix(coeffs)
    for start, end in itertools.pairwise(times):
        edges = terms.timeline.edges(start, end)
        rough = _integrate(equation, rough, edges, accuracy)
        fine = _integrate(equation, fine, edges, accuracy / 100)
        coeffs = _to_coeffs(fine)
        distance = float(np.abs(coeffs - _to_coeffs(rough)).max())
        error += terms.timeline.unseen(start, end)
        yield coeffs, error + distance + MARGIN * tol


def _integrate(
    equation: MasterEquation, flat: np.ndarray, edges: np.ndarray, accuracy: float
) -> np.ndarray:
    """Take ρ from the first edge to the last, with a step that ends on each of them."""
    # The solver bounds a mean over the entries of ρ, and a word adds up √(their number) of them.
    atol = accuracy / np.sqrt(len(flat))
    for start, end in itertools.pairwise(edges):

        def derivative(elapsed: float, flat: np.ndarray, start: float = start) -> np.ndarray:
            return equation(start + elapsed, flat)

        # With about the least rtol that SciPy takes, atol decides.
        solver = scipy.integrate.DOP853(derivative, 0.0, flat, end - start, rtol=1e-13, atol=atol)
        while solver.status == "running":
            if problem := solver.step():
                raise ValueError(
                    f"The model cannot be integrated past t = {start + solver.t:g}: {problem}"
                )
        flat = solver.y
    return flat
