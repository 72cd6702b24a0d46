"""Resets. In a tape each is a channel, until a device needs it as a measurement."""

from collections.abc import Hashable, Sequence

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


def on_fresh_wires(tape: Tape, fresh: Sequence[Hashable]) -> Tape:
    """The tape for a device that cannot reset. The first of the `fresh` wires is its ancilla."""
    used = 0
    operations = []
    for op in tape.operations:
        if is_reset(op):
            used += 1
        elif fresh[0] in op.wires:
            # After the last reset there may be a barrier, which stays on the last ancilla.
            operations.append(op.map_wires({fresh[0]: fresh[min(used, len(fresh) - 1)]}))
        else:
            operations.append(op)
    return tape.copy(operations=operations)
