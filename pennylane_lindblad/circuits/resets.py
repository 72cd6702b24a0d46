"""Resets. In a tape each is a channel, until a device needs it as a measurement."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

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


def on_fresh_wires(
    gates: Sequence[Sequence[Any]],
    candidates: Callable[[Any], Iterable[Any]],
    reserved: Iterable[Hashable] = (),
) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Replace each reset by a fresh wire. Yields the index and the new wires of every other gate.

    Args:
        gates: Each begins with its name, PennyLane's or Qiskit's, and its wires.
        candidates: The wires that may take over from a reset one. The first unused one is taken,
            once a gate needs it. A barrier needs none.
        reserved: Wires that are in use, though no gate acts on them.
    """
    taken = {wire for gate in gates for wire in gate[1]} | set(reserved)
    current = {wire: wire for wire in taken}
    was_reset: set[Any] = set()
    for index, (name, wires, *_) in enumerate(gates):
        if name.lower() == "reset":
            was_reset.update(wires)
            continue
        for wire in sorted(was_reset.intersection(wires)) if name.lower() != "barrier" else ():
            current[wire] = next(new for new in candidates(wire) if new not in taken)
            taken.add(current[wire])
            was_reset.remove(wire)
        yield index, tuple(current[wire] for wire in wires)


def without_resets(tape: Tape, fresh: Sequence[Hashable]) -> Tape:
    """The tape for a device that cannot reset. The first of the `fresh` wires is its ancilla."""
    gates = [("Reset" if is_reset(op) else op.name, op.wires) for op in tape.operations]
    operations = []
    for index, wires in on_fresh_wires(gates, lambda _: fresh):
        op = tape.operations[index]
        if fresh[0] in op.wires:
            op = op.map_wires(dict(zip(op.wires, wires, strict=True)))
        operations.append(op)
    return tape.copy(operations=operations)
