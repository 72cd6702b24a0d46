"""A circuit as OpenQASM 2 text. PennyLane's own exporter refuses a reset."""

from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.circuits.synthesis.builder import Gate

QISKIT_NAMES = {"CNOT": "cx", "RX": "rx", "RY": "ry", "RZ": "rz", "Reset": "reset"}
"""The names of the gates in OpenQASM, which are those of Qiskit too."""


def to_openqasm(gates: Sequence[Gate], num_spins: int) -> str:
    """CNOTs, rotations and resets, on one register that holds the spins and any ancillas."""
    width = max([num_spins, *(max(gate.wires) + 1 for gate in gates)])
    lines = ["OPENQASM 2.0;", 'include "qelib1.inc";', f"qreg q[{width}];"]
    for gate in gates:
        # The standard wants a decimal point in every real number, which 1e-05 lacks.
        angle = "".join(f"({np.format_float_positional(arg, trim='0')})" for arg in gate.args)
        qubits = ",".join(f"q[{wire}]" for wire in gate.wires)
        lines.append(f"{QISKIT_NAMES[gate.name]}{angle} {qubits};")
    return "\n".join(lines) + "\n"
