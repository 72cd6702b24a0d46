"""Resets. In a tape each is a channel, until a device needs it as a measurement."""

from collections.abc import Hashable

import pennylane as qp
from pennylane.tape import QuantumScript as Tape


def reset(wire: Hashable) -> qp.operation.Operator:
    """Put a wire in |0⟩."""
    return qp.ResetError(1.0, 0.0, wires=[wire])


def is_reset(op: qp.operation.Operator) -> bool:
    """Whether `reset` could have made it."""
    return op.name == "ResetError" and op.data[0] == 1


def as_measurements(tape: Tape) -> Tape:
    """The tape for a device that has no channels."""
    if not any(map(is_reset, tape.operations)):
        return tape
    operations = [
        qp.ops.MidMeasure(op.wires, reset=True, meas_uid=str(k)) if is_reset(op) else op
        for k, op in enumerate(tape.operations)
    ]
    return tape.copy(operations=operations)
