"""Finding the Hamiltonian and the jumps of QuTiP's superoperators.

Any linear map is Σ χ_ab E_a ρ E_b† for the matrix units E_a. Split off the identity, and it is
Gρ + ρG' + Σ K_ab E_a ρ E_b†, where K acts on traceless operators. The map has Lindblad form if K is
positive, G' = G†, and the trace is kept. Then H = i(G − G')/2, and the jumps are the factors of K.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.csgraph

from pennylane_lindblad.errors import import_extra
from pennylane_lindblad.system import drives, rates
from pennylane_lindblad.system.drives import Bundle, Drive
from pennylane_lindblad.system.operators import is_qutip
from pennylane_lindblad.system.terms import RawTerm
from pennylane_lindblad.utils import checks, limits

_ROUNDING = 1e-14
_SLACK = 1e-11


class _Parts(NamedTuple):
    """H, K, the map's effect on the trace, and its largest entry. All but that are linear in it."""

    hamiltonian: np.ndarray
    rates: np.ndarray
    leak: np.ndarray
    size: float

    @property
    def is_commutator(self) -> bool:
        return max(np.abs(self.rates).max(), np.abs(self.leak).max()) <= _ROUNDING * self.size


def is_super(value: Any) -> bool:
    """Whether `value` is a constant superoperator of QuTiP."""
    return is_qutip(value) and value.issuper


def blank_operator(superoperator: Any, matrix: np.ndarray | None = None) -> Any:
    """An operator, by default zero, on the space that a superoperator acts on."""
    size = round(superoperator.shape[0] ** 0.5)
    matrix = np.zeros((size, size)) if matrix is None else matrix.reshape(size, size)
    return import_extra("qutip", "qutip").Qobj(matrix, dims=superoperator.dims[0])


def decompose(
    pieces: Sequence[tuple[str, Any, Drive | None]],
) -> tuple[list[RawTerm], list[list[RawTerm]]]:
    """The terms of H and of each jump, for named superoperators and their coefficients.

    Only their sum needs Lindblad form, since cross terms between two jumps come one by one.
    """
    names = list(dict.fromkeys(name for name, _, _ in pieces))
    what = names[0] if len(names) == 1 else f"The sum of the superoperators from {names[0]} on"
    first = pieces[0][1]
    matrices = [(_matrix(op, name, first), drive) for name, op, drive in pieces]
    zero = np.zeros(first.shape, complex)
    constant = _split(sum((matrix for matrix, drive in matrices if drive is None), zero))
    driven = [(_split(matrix), drive) for matrix, drive in matrices if drive is not None]

    hamiltonian: list[RawTerm] = [(constant.hamiltonian, None)]
    hamiltonian += [(parts.hamiltonian, drive) for parts, drive in driven if parts.is_commutator]
    varying = [(parts, drive) for parts, drive in driven if not parts.is_commutator]
    if varying:
        more, jumps = _Varying(constant, varying, what).terms()
        hamiltonian += more
    else:
        jumps = _constant_jumps(constant, what)
    return (
        [(blank_operator(first, matrix), drive) for matrix, drive in hamiltonian],
        [[(blank_operator(first, matrix), drive) for matrix, drive in jump] for jump in jumps],
    )


def _matrix(superoperator: Any, name: str, first: Any) -> np.ndarray:
    if superoperator.superrep != "super":
        raise ValueError(
            f"{name} is a superoperator in the {superoperator.superrep} form; use qutip.to_super."
        )
    (rows, columns), inputs = superoperator.dims
    if rows != columns or [rows, columns] != inputs or superoperator.shape != first.shape:
        raise ValueError(
            f"{name} is a superoperator with dims {superoperator.dims}, but must take the model's "
            "density matrices to matrices of the same size."
        )
    levels, what = round(superoperator.shape[0] ** 0.5), f"{name} is a superoperator on {{}} levels"
    limits.check_limit(levels, limits.SUPEROPERATOR_LEVELS, what, "Give H and the jumps instead.")
    checks.finite(matrix := superoperator.full(), name)
    return matrix


def _split(matrix: np.ndarray) -> _Parts:
    """QuTiP stacks columns, so AρB† is B* ⊗ A. Here operators are flattened by rows."""
    levels, size = round(len(matrix) ** 0.5), float(np.abs(matrix).max())
    chi = matrix.reshape((levels,) * 4).transpose(1, 3, 0, 2).reshape(matrix.shape)
    one = np.eye(levels).ravel()
    share = one @ chi @ one / (2 * levels**2) * one
    left, right = chi @ one / levels - share, one @ chi / levels - share
    hamiltonian = 0.5j * (left.reshape(levels, levels) - right.reshape(levels, levels).T)
    traceless = chi - np.outer(left, one) - np.outer(one, right)
    cleaned = (np.where(np.abs(x) > _ROUNDING * size / 4, x, 0) for x in (hamiltonian, traceless))
    return _Parts(next(cleaned), next(cleaned), one @ matrix, size)


def _refuse(what: str, reason: str) -> ValueError:
    return ValueError(f"{what} is a superoperator that lacks Lindblad form: {reason}.")


def _checked_spectrum(
    matrices: np.ndarray, slack: np.ndarray, what: str
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of a stack of K, which must be Hermitian and positive."""
    if np.any(np.abs(matrices - matrices.conj().swapaxes(1, 2)).max(axis=(1, 2)) > slack):
        raise _refuse(what, "it does not keep ρ Hermitian")
    values, vectors = np.linalg.eigh(matrices)
    if np.any(values[:, 0] < -slack):
        raise _refuse(what, f"it has the negative rate {values.min():.3g}")
    return values, vectors


def _check_trace(leaks: np.ndarray, slack: np.ndarray, what: str) -> None:
    if np.any(np.abs(leaks).max(axis=1) > slack):
        raise _refuse(what, "it changes the trace of ρ")


def _constant_jumps(parts: _Parts, what: str) -> list[list[RawTerm]]:
    slack = np.array([_SLACK * parts.size])
    _check_trace(parts.leak[None], slack, what)
    _checked_spectrum(parts.rates[None], slack, what)
    if np.abs(parts.hamiltonian - parts.hamiltonian.conj().T).max() > slack:
        raise _refuse(what, "it does not keep ρ Hermitian")
    factor = rates.factorize(parts.rates, _ROUNDING * parts.size)
    return [[(column, None)] for column in factor.T]


class _Varying:
    """A K(t) that changes. Its jumps are the columns of its square root, in a fixed basis.

    That basis makes K block diagonal, so rates that change but do not mix keep one term each.
    """

    def __init__(self, constant: _Parts, driven: list[tuple[_Parts, Drive]], what: str) -> None:
        self._parts = [constant, *(parts for parts, _ in driven)]
        self.drives, self._what = [drive for _, drive in driven], what
        scaled = np.array([p.rates / (np.abs(p.rates).max() or 1) for p in self._parts])
        adjoints = scaled.conj().swapaxes(1, 2)
        stacked = np.hstack([*scaled, *adjoints])
        span, weights, _ = np.linalg.svd(stacked, full_matrices=False)
        span = span[:, weights > 1e-13]
        mix = np.random.default_rng(0).normal(size=(len(scaled), 2)) @ [1, 1j]
        generic = span.conj().T @ np.tensordot(mix, scaled, 1) @ span
        self._basis = span @ np.linalg.eigh(generic + generic.conj().T)[1]
        self._rates = np.array([self._turned(parts.rates) for parts in self._parts])
        coupled = np.abs(self._turned(scaled)).max(axis=0) > _SLACK
        count, labels = scipy.sparse.csgraph.connected_components(coupled, directed=False)
        self._blocks = [np.flatnonzero(labels == label) for label in range(count)]
        widest = max(map(len, self._blocks), default=0)
        advice = "Give H and the jumps instead."
        limits.check_limit(widest, limits.MIXED_JUMPS, f"{what} mixes {{}} jumps in time", advice)
        # Only the rank of the leaks matters, which is far below their length.
        self._leaks = np.transpose(np.linalg.qr(np.array([p.leak for p in self._parts]).T, "r"))

    def _turned(self, matrix: np.ndarray) -> np.ndarray:
        return self._basis.conj().T @ matrix @ self._basis

    def terms(self) -> tuple[list[RawTerm], list[list[RawTerm]]]:
        """The driven terms of H, and the jumps. Calling their drives checks the form."""
        bundle = Bundle(self._values, self.drives)
        hamiltonian = [(p.hamiltonian, bundle.drive(k)) for k, p in enumerate(self._parts[1:])]
        index = iter(range(len(self.drives), 2**31))
        return list(hamiltonian), [
            [(self._basis[:, row], bundle.drive(next(index))) for row in block]
            for block in self._blocks
            for _ in block
        ]

    def _values(self, times: np.ndarray) -> np.ndarray:
        """The coefficients, and then the square root of each block, column by column."""
        found = [drives.sample(drive, times, self._what) for drive in self.drives]
        weights = np.stack([np.ones(len(times)), *found], axis=1)
        slack = _SLACK * np.abs(weights) @ [parts.size for parts in self._parts]
        _check_trace(weights @ self._leaks, slack, self._what)
        columns = [weights[:, 1:]]
        for block in self._blocks:
            matrices = np.tensordot(weights, self._rates[:, block][:, :, block], 1)
            values, vectors = _checked_spectrum(matrices, slack, self._what)
            scaled = vectors * np.sqrt(np.maximum(values, 0))[:, None]
            columns.append((vectors.conj() @ scaled.swapaxes(1, 2)).reshape(len(times), -1))
        return np.hstack(columns)
