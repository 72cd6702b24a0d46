"""PennyLane operations as rotations about Pauli words and controlled X gates, phases included."""

import itertools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pennylane as qp


class BasicGate(NamedTuple):
    """exp(−i · angle · word), or with no `letters` an X on the last wire, which others control."""

    wires: tuple[Hashable, ...]
    letters: str | None = None
    angle: float = 0.0


def basic_gates(operation: qp.operation.Operator, *, keeps_phase: bool) -> Iterator[BasicGate]:
    """The gates of an operation, in order. One that is no unitary gate is refused by name.

    Args:
        operation: Any operation or template.
        keeps_phase: Whether the global phase matters. If so, real operations get real gates.
    """
    _check_is_gate(operation)
    wires = tuple(operation.wires)
    if isinstance(operation, qp.Identity | qp.Barrier | qp.Snapshot | qp.WireCut):
        return
    if isinstance(operation, qp.GlobalPhase):
        yield BasicGate((), "", _angle(operation))
    elif isinstance(operation, qp.CNOT) or (
        keeps_phase and isinstance(operation, qp.X | qp.Toffoli)
    ):
        yield BasicGate(wires)
    elif keeps_phase and isinstance(operation, qp.Z | qp.Hadamard):
        # Z = RY(−π) X and H = RY(−π/2) X. PennyLane would take complex gates for both.
        yield BasicGate(wires)
        yield BasicGate(wires, "Y", -np.pi / 2 if isinstance(operation, qp.Z) else -np.pi / 4)
    elif isinstance(operation, qp.CZ):
        # A CNOT between RY(π/2) and RY(−π/2) on its target, all of which are real.
        yield BasicGate(wires[1:], "Y", np.pi / 4)
        yield BasicGate(wires)
        yield BasicGate(wires[1:], "Y", -np.pi / 4)
    elif rotations := _from_generator(operation):
        yield from rotations
    else:
        for part in _decomposition(operation):
            yield from basic_gates(part, keeps_phase=keeps_phase)


def _check_is_gate(operation: qp.operation.Operator) -> None:
    name = operation.name
    if isinstance(operation, qp.ops.MidMeasure | qp.ops.PauliMeasure | qp.ops.Conditional):
        raise ValueError(
            f"circuit holds a mid-circuit measurement or depends on one ({name}), but an ansatz "
            "must be unitary. Remove qp.measure and qp.cond."
        )
    if isinstance(operation, qp.operation.Channel):
        raise ValueError(
            f"circuit holds the channel {name}, but an ansatz must be unitary. Dissipation belongs "
            "in the model's jumps, and a device's noise in the device."
        )
    if isinstance(operation, qp.operation.StatePrepBase | qp.QubitDensityMatrix):
        raise ValueError(
            f"circuit holds the state preparation {name}, but an ansatz acts on the initial "
            "state, which the solver prepares. Remove it."
        )
    if isinstance(operation, qp.Hermitian | qp.Projector | qp.ops.Sum):
        raise ValueError(
            f"circuit holds the observable {name}, which is no gate. If it describes one, as a "
            "Hamiltonian does, pass it to that gate or build it outside the circuit."
        )
    if operation.batch_size is not None:
        raise ValueError(f"circuit gives {name} a batch of angles; give each gate one number.")
    if isinstance(operation, qp.QubitUnitary | qp.DiagonalQubitUnitary | qp.ops.SProd):
        matrix = qp.math.toarray(qp.matrix(operation))
        # The tolerance lets single precision pass.
        if not np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), atol=1e-6):
            raise ValueError(f"circuit holds a {name} whose matrix is not unitary.")


def _angle(operation: qp.operation.Operator) -> float:
    value = complex(qp.math.toarray(operation.data[0]))
    if value.imag or not np.isfinite(value):
        raise ValueError(f"circuit gives {operation.name} the angle {value}; it must be real.")
    return value.real


def _from_generator(operation: Any) -> list[BasicGate]:
    """The rotations of an operation exp(iφG), if that is the best way to take it apart.

    A named gate with several Pauli words in G has a decomposition with fewer CNOTs. That of
    `qp.ctrl` or `qp.evolve` need not be linear in φ, so there G is used if its words commute.
    """
    is_evolution = isinstance(operation, qp.ops.Evolution)
    has_one_angle = operation.num_params == 1 and np.ndim(operation.data[0]) == 0
    if not (is_evolution or has_one_angle) or not operation.has_generator:
        return []
    if isinstance(operation, qp.ops.Exp) and not is_evolution:
        return []
    terms = _pauli_terms(operation.generator())
    if terms is None:
        return []
    words = [word for word in terms if word]
    is_generic = is_evolution or type(operation) in (qp.ops.Controlled, qp.ops.ControlledOp)
    commute = all(a.commutes_with(b) for a, b in itertools.combinations(words, 2))
    if len(words) > 1 and not (is_generic and commute):
        return []
    angle = _angle(operation)
    return [
        BasicGate(tuple(word), "".join(word.values()), -angle * float(np.real(coeff)))
        for word, coeff in terms.items()
    ]


def _pauli_terms(generator: qp.operation.Operator) -> qp.pauli.PauliSentence | None:
    """A generator as Pauli words. That of a controlled gate has to be expanded from its matrix."""
    if generator.pauli_rep is not None or len(generator.wires) > 6:  # k wires take 2^k words.
        return generator.pauli_rep
    matrix = qp.matrix(generator, wire_order=generator.wires)
    return qp.pauli_decompose(matrix, wire_order=generator.wires, pauli=True)


def _decomposition(operation: qp.operation.Operator) -> list[qp.operation.Operator]:
    try:
        return operation.decomposition()
    except qp.exceptions.DecompositionUndefinedError:
        raise ValueError(
            f"circuit holds {operation.name}, which PennyLane cannot decompose into gates."
        ) from None
