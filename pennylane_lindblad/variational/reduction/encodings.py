"""The subspaces and the rotating frames in which a request could be solved."""

from collections.abc import Iterator, Sequence

import numpy as np

from pennylane_lindblad.circuits.synthesis import subspaces
from pennylane_lindblad.circuits.synthesis.builder import Gate
from pennylane_lindblad.circuits.synthesis.unitaries import rotation
from pennylane_lindblad.model import frames, reach
from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.algebra.space import qubits_for
from pennylane_lindblad.variational.ansatz.embedded import Encoding, binary_digits
from pennylane_lindblad.variational.reduction.reduced import FAINT, Restriction
from pennylane_lindblad.variational.request import Request


def subspaces_of(requests: Sequence[Request], tol: float) -> Iterator[Encoding]:
    """Encodings of the reached basis states, in two bases, and of the reached span itself."""
    first = requests[0]
    spins = first.model.num_spins
    for basis_change in _bases(first):
        unitaries = _inverse_unitaries(basis_change, spins)
        vectors = [pauli.conjugated(request.initial.vector(), unitaries) for request in requests]
        starts = [pauli.coeffs_to_matrix(vector) for vector in vectors]
        operators = reach.generators(first.model, first.adjoint, unitaries)
        occupied = reach.occupied(starts, FAINT * tol)
        levels = np.flatnonzero(reach.reached_levels(operators, occupied))
        gates, active = subspaces.gather_levels(
            binary_digits(levels, spins), qubits_for(len(levels))
        )
        by_levels = Encoding(spins, tuple(active), tuple(subspaces.inverse(gates)))
        if len(active) < spins:
            yield by_levels._replace(gates=(*by_levels.gates, *basis_change))
        # A subspace that is not made of basis states takes about 4^n / 2 CNOTs on n spins.
        if basis_change or not first.model.jumps or not 1 < len(active) <= 4:
            continue
        # The span itself is of use if it saves one more spin.
        columns = by_levels.isometry()
        inner = [columns.conj().T @ (operator @ columns) for operator in operators]
        start = np.hstack([columns.conj().T @ matrix for matrix in starts])
        span = reach.reached_span(inner, start, 2 ** (len(active) - 1))
        if span is not None:
            embedding = subspaces.spread_subspace(span, active)
            kept = active[-qubits_for(span.shape[1]) :]
            yield Encoding(spins, tuple(kept), (*embedding, *by_levels.gates))


def _inverse_unitaries(gates: list[Gate], num_spins: int) -> list[np.ndarray]:
    """The matrix on each spin that undoes these one-spin rotations. Empty if there are none."""
    if not gates:
        return []
    unitaries = [np.eye(2, dtype=complex)] * num_spins
    for name, (wire,), (angle,) in subspaces.inverse(gates):
        unitaries[wire] = rotation(name[1], angle) @ unitaries[wire]
    return unitaries


def _is_pure_spin(factor: np.ndarray) -> bool:
    """A pure spin's unit superstate has half of its weight on the identity."""
    return len(factor) == 4 and abs(factor[0] ** 2 - 0.5) < 1e-12


def _bases(request: Request) -> Iterator[list[Gate]]:
    """No change of basis, and the one that makes a pure product state of |0…0⟩."""
    yield []
    factors = request.initial.factors
    if request.is_density and all(map(_is_pure_spin, factors)):
        gates: list[Gate] = []
        for spin, factor in enumerate(factors):
            gates += subspaces.tilt(spin, factor[1:])
        if gates:
            yield gates


def fields_of(request: Request) -> np.ndarray:
    """The one-spin part of the constant Hamiltonian, as each spin's X, Y and Z."""
    fields = np.zeros((request.model.num_spins, 4))
    for operator, drive in request.model.hamiltonian_terms:
        one_spin = np.flatnonzero((operator.codes > 0).sum(axis=1) == 1)
        codes = operator.codes[one_spin]
        if drive is None:
            fields[codes.argmax(axis=1), codes.max(axis=1)] += operator.coeffs[one_spin].real
    return fields[:, 1:]


def best_frame(
    request: Request, restriction: Restriction
) -> tuple[tuple[float, float, float], ...]:
    """The best frame along the spins' own fields, or else along Z."""
    basis = restriction.basis
    fields = fields_of(request)
    if basis.shape[1] > 256:  # The search takes dense matrices.
        return ()
    sizes = np.linalg.norm(fields, axis=1, keepdims=True)
    along_z = np.tile([0.0, 0.0, 1.0], (len(fields), 1))
    field_axes = np.where(sizes > 0, fields / np.maximum(sizes, 1e-300), along_z)
    model = restriction.matrices(request)
    candidates = []
    start = pauli.coeffs_to_matrix(restriction.starts[0].vector())
    populations = np.linalg.norm(start[restriction.levels], axis=1) ** 2
    populations /= populations.sum()
    choices = [along_z]
    if not np.allclose(np.abs(field_axes), along_z, 0, 1e-14):
        choices.append(field_axes)
    for axes in choices:
        # Each spin's Pauli operator along its axis: within the reached levels, and out of them.
        spins = []
        leaks = []
        for spin, axis in enumerate(axes):
            image = pauli.on_spin(np.tensordot(axis, pauli.MATRICES[1:], 1), spin, basis)
            spins.append(basis.conj().T @ image)
            leaks.append((image - basis @ spins[-1]).ravel())
        lost = np.array(leaks)
        weights = frames.best_weights(model, spins, (lost.conj() @ lost.T).real, populations)
        if weights is not None:
            rotated = frames.rotated(model, np.tensordot(weights, spins, 1))
            assert rotated is not None
            candidates.append((rotated.step_rate(), (weights[:, None] * axes).tolist()))
    if not candidates:
        return ()
    _, slowest = min(candidates)
    return tuple(map(tuple, slowest))
