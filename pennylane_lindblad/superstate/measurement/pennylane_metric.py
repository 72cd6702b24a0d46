"""A and C from PennyLane's own `metric_tensor` and `hadamard_grad`: slow, and a cross-check.

For a real state the Fubini–Study metric is A. The anti-Hermitian part of 𝓛 enters C through the
metric against a last layer at angle zero, and its Hermitian part S as ½ ∂⟨S⟩.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qp

from pennylane_lindblad.superstate.ansatz import preparation
from pennylane_lindblad.superstate.ansatz.damping import DampingLayer
from pennylane_lindblad.superstate.ansatz.gates import SITE_WORDS, Generator, site_matrix
from pennylane_lindblad.superstate.ansatz.synthesis import row_major
from pennylane_lindblad.superstate.measurement import sums
from pennylane_lindblad.superstate.measurement.circuits import BoundCircuit, Operations, Tape
from pennylane_lindblad.superstate.measurement.sums import WordSum
from pennylane_lindblad.synthesis.builder import Builder, Gate


def pennylane_tapes(
    circuit: BoundCircuit, generator: WordSum
) -> tuple[list[Tape], Callable[[Sequence[Any]], tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """Tapes, the map from their results to A and C, and each angle's slope by each parameter."""
    register, ancilla = circuit.register, 2 * circuit.layout.num_spins
    opening, rotations = _rotations(circuit)
    slopes = np.array([row for _, _, row in rotations])
    rest = generator.split_identity()[1]
    terms = [(*sums.on_wires(w), c) for w, c in zip(rest.words, rest.coeffs, strict=True)]
    virtual = [(word, -2 * sign * coeff.imag) for word, sign, coeff in terms if coeff.imag]

    def tape(turns: list[tuple[Any, float]], measured: Any) -> Tape:
        operations = opening + register.operations(
            Gate("PauliRot", tuple(word), (qp.numpy.array(angle), "".join(word.values())))
            for word, angle in turns
        )
        first = sum(op.num_params for op in opening)
        return Tape(operations, [measured], register.shots, range(first, first + len(turns)))

    turns = [(word, angle) for word, angle, _ in rotations]
    options = {"aux_wire": register.labels[ancilla]}
    everything = qp.probs(wires=list(register.labels[:ancilla]))
    extended = tape(turns + [(word, 0.0) for word, _ in virtual], everything)
    tapes, to_metric = qp.metric_tensor(extended, **options)
    count = len(tapes)
    symmetric = {
        qp.pauli.PauliWord({register.labels[k]: p for k, p in word.items()}): sign * coeff.real
        for word, sign, coeff in terms
        if coeff.real
    }
    if symmetric:
        observable = qp.pauli.PauliSentence(symmetric).operation()
        shifted, to_gradient = qp.gradients.hadamard_grad(
            tape(turns, qp.expval(observable)), mode="standard", **options
        )
        split, join = qp.transforms.split_non_commuting(shifted)
        tapes = [*tapes, *split]

    def combine(results: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        size = len(turns)
        metric = np.reshape(qp.math.toarray(to_metric(results[:count])), (size + len(virtual), -1))
        force = metric[:size, size:] @ np.array([weight for _, weight in virtual])
        if symmetric:
            force = force + np.array(to_gradient(join(results[count:])), dtype=float) / 2
        return slopes.T @ metric[:size, :size] @ slopes, slopes.T @ force

    return [qp.transforms.convert_to_numpy_parameters(t)[0][0] for t in tapes], combine, slopes


def _rotations(circuit: BoundCircuit) -> tuple[Operations, list[tuple[Any, float, np.ndarray]]]:
    """The fixed opening, and each word's rotation with its angle and that angle's gradient."""
    layout, params = circuit.layout, circuit.params
    ansatz, unit = layout.ansatz, np.eye(len(params))
    opening = Builder(range(2 * layout.num_spins))
    preparation.prepare(opening, layout.state)
    gates = []
    if ansatz.dampings:
        layer = DampingLayer.of(ansatz)
        matrices, rates = layer.rotations(params, layout.anchors)
        for site in sorted({gate.site for gate in ansatz.dampings}):
            opening.site(row_major(matrices[site]), site)
            for pair in SITE_WORDS:
                shares = (rates[:, site] @ matrices[site].T * site_matrix(*pair)).sum(axis=(1, 2))
                slope = shares @ unit[layer.params[:, site]] / 8
                gates.append((Generator((site,), *pair), 0.0, slope))
    gates += [(g, weight * params[k], weight * unit[k]) for g, k, weight in ansatz.rotations]
    rotations = []
    for generator, angle, slope in gates:
        operator = WordSum.of_generators([(generator, 1.0)], layout.num_spins)
        for row, coeff in zip(operator.words, operator.coeffs, strict=True):
            word, sign = sums.on_wires(row)
            factor = -2 * sign * coeff.imag
            rotations.append((word, float(factor * angle), factor * slope))
    return circuit.register.operations(opening.finish()), rotations
