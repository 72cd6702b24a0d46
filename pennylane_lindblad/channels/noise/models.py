"""Reading a PennyLane noise model."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pennylane as qp

from pennylane_lindblad.channels.circuits.tensors import Noise, transfer_matrix
from pennylane_lindblad.channels.model.terms import Terms
from pennylane_lindblad.channels.noise.gates import (
    ANCILLA_LABEL,
    labels_with_ancilla,
    possible_gates,
)
from pennylane_lindblad.errors import brief
from pennylane_lindblad.synthesis.builder import Gate
from pennylane_lindblad.utils.arrays import is_traced

_ANGLES = (0.7, 0.0, -2.3)


def from_model(model: qp.NoiseModel, terms: Terms) -> Noise:
    """Ask a noise model about each gate, as `qp.add_noise` would."""
    if model.meas_map:
        raise ValueError(
            "noise has read-out noise (meas_map), which is no part of a state and cannot be "
            'fitted. Leave it out, and give measure Execution(mitigation="readout").'
        )
    labels = labels_with_ancilla(terms.timeline.model.space.wires)
    table = {}
    with qp.QueuingManager.stop_recording():
        reset = qp.ops.MidMeasure(qp.wires.Wires([labels[-1]]), reset=True)
        if others := [op for op in _noisy(model, reset) if op.name != reset.name]:
            raise ValueError(
                f"noise puts {others[0].name} on resets, which cannot be modelled. Let its "
                "conditions name the gates, as qp.noise.op_in([qp.CNOT, qp.RX, qp.RY, qp.RZ]) does."
            )
        for name, sites in possible_gates(terms):
            gates = [Gate(name, sites, (x,) * (name != "CNOT")) for x in _ANGLES]
            matrix = _after(model, gates[: 1 if name == "CNOT" else None], labels)
            if np.abs(matrix - np.eye(len(matrix))).max() > 1e-14:
                table[name, sites] = matrix
    if model.model_map and not table and not _matches(model, possible_gates(terms), labels):
        raise ValueError(
            "noise has no condition that holds for any gate of these circuits, which are CNOT, RX, "
            f"RY and RZ on the model's wires and on a wire named {ANCILLA_LABEL!r}."
        )
    return table


def _matches(model: qp.NoiseModel, gates: Iterable[Any], labels: Sequence[Hashable]) -> bool:
    with qp.QueuingManager.stop_recording():
        ops = [Gate(n, sites, _ANGLES[: n != "CNOT"]).operation(labels) for n, sites in gates]
    return any(condition(op) for condition in model.model_map for op in ops)


def _noisy(model: qp.NoiseModel, op: qp.operation.Operator) -> list[qp.operation.Operator]:
    (tape,), _ = qp.add_noise(qp.tape.QuantumScript([op]), model)
    return tape.operations


def _after(model: qp.NoiseModel, gates: list[Gate], labels: Sequence[Hashable]) -> np.ndarray:
    """The noise of one gate, which must be the same at each of its angles."""
    found = []
    for gate in gates:
        op = gate.operation(labels)
        ops, total = _noisy(model, op), np.eye(4 ** len(op.wires))
        if len(ops) > 1:
            for part in ops:
                total = _transfer(part, op) @ total
            total = total @ _transfer(op, op).T
        found.append((total, next((part.name for part in ops if part.name != op.name), op.name)))
    if any(np.abs(total - found[0][0]).max() > 1e-12 for total, _ in found):
        raise ValueError(
            f"noise has a {found[0][1]} whose effect depends on the angle of {gates[0].name}, "
            "which cannot be modelled. Use channels of a fixed strength, after the gate."
        )
    return found[0][0]


def _transfer(part: qp.operation.Operator, gate: qp.operation.Operator) -> np.ndarray:
    if outside := [wire for wire in part.wires if wire not in gate.wires]:
        raise ValueError(
            f"noise puts {part.name} on wire {brief(outside[0])} after a {gate.name} on wires "
            f"{brief(list(gate.wires))}. Crosstalk to other wires cannot be modelled."
        )
    is_channel = isinstance(part, qp.operation.Channel)
    if is_traced(part.data) or not (is_channel or part.has_matrix):
        raise ValueError(f"noise has {part.name}, which is no gate or channel with a known matrix.")
    kraus = [
        np.asarray(k, complex) for k in (part.kraus_matrices() if is_channel else [part.matrix()])
    ]
    if any(k.shape != (2 ** len(part.wires),) * 2 for k in kraus) and part.wires:
        raise ValueError(f"noise has {part.name}, which is no single channel on qubits.")
    return transfer_matrix([qp.math.expand_matrix(k, part.wires, gate.wires) for k in kraus])
