"""Reading a PennyLane noise model, as the transfer matrix of the noise after each gate."""

import itertools
from collections.abc import Hashable, Sequence

import numpy as np
import pennylane as qp
from pennylane.operation import Operator

from pennylane_lindblad.channels.circuits.blocks import ANCILLA, Block
from pennylane_lindblad.channels.circuits.template import labels_with_ancilla
from pennylane_lindblad.channels.circuits.tensors import Noise, transfer_matrix
from pennylane_lindblad.channels.model.terms import Terms
from pennylane_lindblad.errors import brief
from pennylane_lindblad.synthesis.builder import Gate
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import is_traced


def from_model(model: qp.NoiseModel, terms: Terms, start: Sequence[Block]) -> Noise:
    """Ask a noise model about each gate, as `qp.add_noise` would."""
    if model.meas_map:
        raise ValueError(
            "noise has read-out noise (meas_map), which is no part of a state and cannot be "
            'fitted. Leave it out, and give measure Execution(mitigation="readout").'
        )
    labels = labels_with_ancilla(terms.timeline.model.space.wires)
    noise = {}
    examples = []
    with qp.QueuingManager.stop_recording():
        _check_resets(model, labels[-1])
        for name, sites in _possible_gates(terms, start):
            probes = _probes(name, sites, labels)
            examples.append(probes[0])
            matrix = _common_noise(model, probes)
            if np.abs(matrix - np.eye(len(matrix))).max() > 1e-14:
                noise[name, sites] = matrix
    if model.model_map and not noise and not _applies_to_any(model, examples):
        raise ValueError(
            "noise has no condition that holds for any gate of these circuits, which are CNOT, RX, "
            "RY and RZ on the model's wires and on a wire named 'ancilla'."
        )
    return noise


def _possible_gates(terms: Terms, start: Sequence[Block]) -> list[tuple[str, tuple[int, ...]]]:
    """The name and the sites of every gate that a fit may use."""
    spins = range(terms.num_spins)
    # The dense engine may join any two spins, and the chain engine those of a term or a gate.
    if terms.num_spins <= limits.SIMULATOR_SPINS:
        pairs = list(itertools.combinations(spins, 2))
    else:
        supports = [part.sites for part in terms.parts] + [block.sites for block in start]
        joined = (itertools.combinations(sorted(sites), 2) for sites in supports)
        pairs = sorted(set(itertools.chain.from_iterable(joined)))
    pairs += [(spin, ANCILLA) for spin in spins]

    gates: list[tuple[str, tuple[int, ...]]] = []
    for site in (*spins, ANCILLA):
        gates += [("RX", (site,)), ("RY", (site,)), ("RZ", (site,))]
    for first, second in pairs:
        gates += [("CNOT", (first, second)), ("CNOT", (second, first))]
    return gates


def _check_resets(model: qp.NoiseModel, ancilla: Hashable) -> None:
    reset = qp.ops.MidMeasure(qp.wires.Wires([ancilla]), reset=True)
    if added := [op for op in _with_noise(model, reset) if op.name != reset.name]:
        raise ValueError(
            f"noise puts {added[0].name} on resets, which cannot be modelled. Let its "
            "conditions name the gates, as qp.noise.op_in([qp.CNOT, qp.RX, qp.RY, qp.RZ]) does."
        )


def _probes(name: str, sites: tuple[int, ...], labels: Sequence[Hashable]) -> list[Operator]:
    """A CNOT, or a rotation at three arbitrary angles, to see if its noise depends on them."""
    if name == "CNOT":
        return [Gate(name, sites).operation(labels)]
    return [Gate(name, sites, (angle,)).operation(labels) for angle in (0.7, 0.0, -2.3)]


def _applies_to_any(model: qp.NoiseModel, gates: list[Operator]) -> bool:
    return any(condition(gate) for condition in model.model_map for gate in gates)


def _with_noise(model: qp.NoiseModel, gate: Operator) -> list[Operator]:
    (tape,), _ = qp.add_noise(qp.tape.QuantumScript([gate]), model)
    return tape.operations


def _common_noise(model: qp.NoiseModel, probes: list[Operator]) -> np.ndarray:
    """The noise of one gate, which must be the same at each of its angles."""
    noisy = [_with_noise(model, probe) for probe in probes]
    matrices = list(map(_noise_after, probes, noisy))
    if any(np.abs(matrix - matrices[0]).max() > 1e-12 for matrix in matrices):
        name = probes[0].name
        culprit = next((op.name for op in noisy[0] if op.name != name), name)
        raise ValueError(
            f"noise has a {culprit} whose effect depends on the angle of {name}, "
            "which cannot be modelled. Use channels of a fixed strength, after the gate."
        )
    return matrices[0]


def _noise_after(gate: Operator, noisy: list[Operator]) -> np.ndarray:
    """The transfer matrix N for which the `noisy` operations together are N · gate."""
    total = np.eye(4 ** len(gate.wires))
    if len(noisy) <= 1:
        return total
    for op in noisy:
        total = _on_wires_of(gate, op) @ total
    # A unitary's transfer matrix is orthogonal, so the transpose undoes the gate.
    return total @ _on_wires_of(gate, gate).T


def _on_wires_of(gate: Operator, op: Operator) -> np.ndarray:
    """The transfer matrix of `op`, on the wires of the gate that it comes with."""
    if outside := [wire for wire in op.wires if wire not in gate.wires]:
        raise ValueError(
            f"noise puts {op.name} on wire {brief(outside[0])} after a {gate.name} on wires "
            f"{brief(list(gate.wires))}. Crosstalk to other wires cannot be modelled."
        )
    is_channel = isinstance(op, qp.operation.Channel)
    if is_traced(op.data) or not (is_channel or op.has_matrix):
        raise ValueError(f"noise has {op.name}, which is no gate or channel with a known matrix.")
    matrices = op.kraus_matrices() if is_channel else [op.matrix()]
    kraus = [np.asarray(matrix, complex) for matrix in matrices]
    dimension = 2 ** len(op.wires)
    if op.wires and any(k.shape != (dimension, dimension) for k in kraus):
        raise ValueError(f"noise has {op.name}, which is no single channel on qubits.")
    return transfer_matrix([qp.math.expand_matrix(k, op.wires, gate.wires) for k in kraus])
