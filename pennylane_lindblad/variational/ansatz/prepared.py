"""A user's whole circuit, from |0…0⟩, as an initial superstate and an ansatz that acts on it."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qp

from pennylane_lindblad.errors import brief
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.function import linear_gates, on_wires
from pennylane_lindblad.variational.ansatz.gates import AnyGate
from pennylane_lindblad.variational.ansatz.templates import (
    AnsatzLayers,
    AnsatzState,
    Operations,
    SuperstatePrep,
)

OperationsAt = Callable[[np.ndarray], Operations]
"""Gives the circuit's operations for a vector x of arguments."""


class PreparedCircuit(NamedTuple):
    """`ansatz` on `state`, with the parameters `offsets` + `jacobian` · x for the arguments x."""

    ansatz: Ansatz
    state: Superstate
    wires: tuple[Hashable, ...]
    offsets: np.ndarray
    jacobian: np.ndarray


def lone_template(operations: Operations) -> PreparedCircuit | None:
    """The circuit at fixed parameters, if it is one of our ansätze on its state and no more."""
    kinds = list(map(type, operations))
    if kinds not in ([AnsatzState], [SuperstatePrep, AnsatzLayers]):
        return None
    first, last = operations[0], operations[-1]
    state = first.hyperparameters["state"]
    if first.wires != last.wires or last.hyperparameters["state"] not in (None, state):
        return None
    params = np.array(qp.math.toarray(last.data[0]), dtype=float)
    no_arguments = np.zeros((len(params), 0))
    ansatz = last.hyperparameters["ansatz"]
    return PreparedCircuit(ansatz, state, tuple(last.wires), params, no_arguments)


def read_template(operations_at: OperationsAt, point: np.ndarray) -> PreparedCircuit:
    """A `lone_template` whose parameters are linear in the arguments, of which `point` is one."""
    circuit = lone_template(operations_at(point))
    assert circuit is not None

    def change(shift: np.ndarray) -> np.ndarray:
        moved = lone_template(operations_at(point + shift))
        if moved is None or moved[:3] != circuit[:3]:
            raise ValueError("The QNode's first argument changes its ansatz, state or wires.")
        return moved.offsets - circuit.offsets

    jacobian = np.zeros((len(circuit.offsets), len(point)))
    for index, shift in enumerate(np.eye(len(point))):
        jacobian[:, index] = change(shift)
    far = 30 * np.random.default_rng(0).normal(size=len(point))
    for shift in (far, -far):
        if not np.allclose(change(shift), jacobian @ shift, rtol=1e-8, atol=1e-8):
            raise ValueError("The template's params are not linear in the QNode's first argument.")
    return circuit._replace(offsets=circuit.offsets - jacobian @ point, jacobian=jacobian)


def read_gates(
    operations_at: OperationsAt,
    point: np.ndarray,
    model: Lindbladian,
    device_wires: Sequence[Hashable] | None,
) -> PreparedCircuit:
    """Any preparation, and then gates whose angles are linear in the arguments."""
    operations = operations_at(point)
    wires = _doubled_wires(operations, 2 * model.num_spins, device_wires)
    state, _ = _split_start(operations, wires)

    def gates_at(arguments: np.ndarray) -> Operations:
        start, gates = _split_start(operations_at(arguments), wires)
        if start != state:
            raise ValueError("The QNode's first argument changes the state that it prepares.")
        return _expanded(gates)

    rotations: list[AnyGate] = []
    with _naming_damping_gates(operations):
        gates = list(linear_gates(gates_at, point, keeps_phase=True))
    for gate, terms in gates:
        numbered = gate._replace(wires=tuple(map(wires.index, gate.wires)))
        rotations += on_wires(numbered, terms, model)
    ansatz = Ansatz(model.num_spins, tuple(rotations), (0.0,) * len(point))
    if state is None:
        state = Superstate((np.eye(4)[0],) * model.num_spins, 1.0)  # |0…0⟩
    return PreparedCircuit(ansatz, state, wires, np.zeros(len(point)), np.eye(len(point)))


@contextlib.contextmanager
def _naming_damping_gates(operations: Operations) -> Iterator[None]:
    """An angle that is not linear may be in one of our own templates."""
    try:
        yield
    except ValueError as error:
        has_template = any(isinstance(op, AnsatzState | AnsatzLayers) for op in operations)
        if has_template and "not linear" in str(error):
            raise ValueError(
                f"{error} The damping gates of this library's ansätze have such angles, so a "
                "template that holds them must be the only operation after the preparation."
            ) from None
        raise


def _doubled_wires(
    operations: Operations, count: int, device_wires: Sequence[Hashable] | None
) -> tuple[Hashable, ...]:
    """Those of one of our templates, or else 0 to 2N − 1, or else the first ones of the device."""
    used = {wire for op in operations for wire in op.wires}
    templates = [
        op for op in operations if isinstance(op, SuperstatePrep | AnsatzState | AnsatzLayers)
    ]
    candidates = [tuple(op.wires) for op in templates if len(op.wires) == count][:1]
    for wires in candidates or [tuple(range(count)), tuple(device_wires or ())[:count]]:
        if len(wires) == count and used <= set(wires):
            return wires
    raise ValueError(
        f"The QNode acts on the wires {brief(sorted(used, key=str))}, but the model's superstate "
        f"has {count}, two for each spin. Use the wires 0 to {count - 1}, or name others by "
        "opening with qlb.SuperstatePrep(model, state, wires=...)."
    )


def _split_start(
    operations: Operations, wires: tuple[Hashable, ...]
) -> tuple[Superstate | None, Operations]:
    """The state of an opening `SuperstatePrep` on all wires, if there is one, and what follows."""
    if operations and isinstance(operations[0], SuperstatePrep):
        first, *rest = operations
        if tuple(first.wires) == wires:
            return first.hyperparameters["state"], rest
    return None, operations


def _expanded(operations: Operations) -> Operations:
    """With gates for each preparation of fresh wires, and for each of our ansätze."""
    expanded = []
    used: set[Hashable] = set()
    for op in operations:
        if isinstance(op, qp.operation.StatePrepBase) and used.isdisjoint(op.wires):
            expanded += op.decomposition()
        elif isinstance(op, AnsatzState | AnsatzLayers):
            # Only for trainable parameters are the gates the same at all values.
            trainable = qp.numpy.array(op.data[0], dtype=float, requires_grad=True)
            expanded += op.compute_decomposition(trainable, op.wires, **op.hyperparameters)
        else:
            expanded.append(op)
        used.update(op.wires)
    return expanded
