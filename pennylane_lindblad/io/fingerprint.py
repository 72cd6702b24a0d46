"""What tells one problem from another in a checkpoint, from format 4 on.

A fingerprint has an *aspect* for each argument. That is a digest, or a few numbers with the
distance within which they count as equal. The numbers are projections of what the user gave on
fixed weights. So they depend neither on the last bits of a processor's arithmetic, nor on how this
package splits a model or finds its pulses. A change to any of them is a new format.
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from pennylane_lindblad.io.archive import UnreadableError
from pennylane_lindblad.io.digest import digest
from pennylane_lindblad.model.algebra.liouvillian import Drive, Term
from pennylane_lindblad.model.algebra.pauli import PauliSum
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.time_dependence import drives

Aspect: TypeAlias = str | dict[str, Any]
Fingerprint: TypeAlias = dict[str, Aspect]

_WINDOWS = 16
"""The run is cut into so many, over each of which the functions of time are integrated."""


def _weights(name: str, count: int) -> np.ndarray:
    """Complex numbers of a size near 1, which depend on nothing but the name."""
    data = hashlib.shake_256(name.encode()).digest(8 * count)
    size, phase = np.frombuffer(data, "<u4").reshape(2, count) / 2**32
    return (0.5 + size) * np.exp(2j * np.pi * phase)


def _numbers(values: Any, within: float = 0.0) -> Aspect:
    """They count as equal within rounding, or within the given distance if that is larger."""
    values = np.asarray(values, complex).ravel()
    rounding = 1e-11 * np.abs(values).max(initial=0)
    return {"numbers": values.view(float).tolist(), "within": max(within, rounding)}


def _projection(operator: PauliSum) -> complex:
    weights = [_weights(word, 1)[0] for word in operator.words]
    return complex(np.dot(weights, np.asarray(operator.coeffs)))


def _state_projection(state: Superstate) -> list[complex]:
    """On a product of one vector for each spin, as a phase and a logarithm, and then the norm."""
    logarithm, spin = 0j, 0
    for factor, size in zip(state.factors, state.sizes, strict=True):
        for _ in range(size):
            factor = _weights(f"spin {spin}", 4) @ np.reshape(factor, (4, -1))
            spin += 1
        logarithm += np.log(factor[0])
    return [np.exp(1j * logarithm.imag), logarithm.real, state.norm]


def of_operators(operators: Iterable[PauliSum | Superstate]) -> Aspect:
    """Observables or states, in their order."""
    numbers: list[complex] = []
    for op in operators:
        numbers += [_projection(op)] if isinstance(op, PauliSum) else _state_projection(op)
    return _numbers(numbers)


def of_arrays(named: Iterable[tuple[Any, np.ndarray]]) -> Aspect:
    """Arrays, each after a plain value that says what it is."""
    projections = [_weights(digest(name), array.size) @ array.ravel() for name, array in named]
    return _numbers(projections)


def _along(model: Lindbladian, times: np.ndarray, is_driven: bool) -> np.ndarray:
    """The projections of H and of Σ γ L ⊗ L*, from either the driven or the constant terms.

    Returns:
        The shape is (2, times).
    """

    def sampled(drive: Drive | None) -> np.ndarray:
        return np.ones(len(times)) if drive is None else drives.sample(drive, times, "the model")

    def projected(terms: Sequence[Term]) -> np.ndarray:
        summands = (_projection(operator) * sampled(drive) for operator, drive in terms)
        return sum(summands, np.zeros(len(times), complex))

    hamiltonian = [term for term in model.hamiltonian_terms if bool(term.drive) == is_driven]
    dissipator = np.zeros(len(times), complex)
    for terms, rate, drive in model.jumps:
        if bool(drive or any(term.drive for term in terms)) == is_driven:
            dissipator += rate * sampled(drive) * np.abs(projected(terms)) ** 2
    return np.array([projected(hamiltonian), dissipator])


def of_model(model: Lindbladian, times: np.ndarray, stops: np.ndarray, tol: float) -> Fingerprint:
    """Its constant part, and its functions of time between the first and the last of `times`.

    Those are known by some samples and some integrals. The integrals show a pulse however short it
    is, and do not depend on which `stops` were found between the functions' smooth pieces.
    """
    constant = _along(model, np.zeros(1), is_driven=False)
    fingerprint = {"levels": digest(model.space.dims), "model": _numbers(constant)}
    if not model.is_time_dependent:
        return fingerprint | {"functions of time": _numbers([])}

    start, end = times[0], times[-1]
    borders = np.linspace(start, end, _WINDOWS + 1)
    cuts = np.union1d(np.linspace(start, end, 16 * _WINDOWS + 1), np.clip(stops, start, end))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half_widths = np.diff(cuts)[:, None] / 2
    points = np.clip(cuts[:-1, None] + half_widths * (1 + nodes), start, end).ravel()
    weighted = _along(model, points, is_driven=True) * (half_widths * weights).ravel()
    # In each window, the integrals of f and of f times the share of the window that has passed.
    position = np.interp(points, borders, np.arange(_WINDOWS + 1))
    is_within = np.floor(position)[:, None] == np.arange(_WINDOWS)
    integrals = [weighted @ is_within, (weighted * (position % 1)) @ is_within]
    # Multiples of the golden ratio never fall in step with a periodic function.
    shares = np.arange(1, 2 * _WINDOWS) * (5**0.5 - 1) / 2 % 1
    samples = _along(model, start + shares * (end - start), is_driven=True) * (end - start)
    numbers = np.concatenate([np.ravel(integrals), samples.ravel()])
    return fingerprint | {"functions of time": _numbers(numbers, 1e-3 * tol)}


def _is_same(stored: Aspect | None, present: Aspect) -> bool:
    if not (isinstance(stored, dict) and isinstance(present, dict)):
        return stored == present
    if len(stored["numbers"]) != len(present["numbers"]):
        return False
    return bool(
        np.all(np.abs(np.subtract(stored["numbers"], present["numbers"])) <= stored["within"])
    )


def require_same(stored: Fingerprint, present: Fingerprint) -> None:
    """Refuse a checkpoint that differs in any of these aspects."""
    changed = [name for name, aspect in present.items() if not _is_same(stored.get(name), aspect)]
    if changed:
        raise UnreadableError(
            f"it is of another problem, which differs in: {', '.join(changed)}. "
            "Give another path, or delete the file to start again"
        )
