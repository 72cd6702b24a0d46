"""Correcting read-out errors, for qubits that are misread independently of each other.

Each job has two more circuits, which read its qubits in |0…0⟩ and in |1…1⟩. So the correction
follows a drift, and the calibration's own sampling error is independent from job to job.

A qubit's confusion matrix C takes the true frequencies of 0 and 1 to those that are read. With the
error rates p (a 0 reads as 1) and q (a 1 reads as 0), it is C = [[1 − p, q], [p, 1 − q]].

mthree inverts C only among the strings of bits that were read. With p = 0.01, q = 0.03 and 4,000
shots, its mean Z agreed with this one on 6 qubits. On 20 it left three quarters of the bias, and on
40 all of it, where this left less than a tenth.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qp
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.errors import brief
from pennylane_lindblad.model.algebra.pauli import on_spin

_CONFUSION_BY_RATE = np.array([[[-1.0, 0], [1, 0]], [[0, 1], [0, -1]]])
"""The derivative of a qubit's confusion matrix by each of its two error rates."""


class ReadoutErrors(NamedTuple):
    """The read-out errors of the bits of a circuit.

    Attributes:
        rates: For each bit, a row with its error rates p and q.
        shots: The shots from which they are known.
        sources: A name for each bit's calibration. Bits with the same one share its error.
    """

    rates: np.ndarray
    shots: int | None
    sources: tuple[Hashable, ...]

    @property
    def inverses(self) -> np.ndarray:
        """For each bit, C⁻¹: the map from the frequencies that are read to the true ones."""
        return np.linalg.inv(np.eye(2) + np.tensordot(self.rates, _CONFUSION_BY_RATE, 1))

    @property
    def error_maps(self) -> np.ndarray:
        """For each bit and rate, how one standard error σ in that rate moves corrected frequencies.

        C⁻¹ changes by −σ C⁻¹ (∂C) C⁻¹, which applies −σ C⁻¹ (∂C) to those frequencies.
        """
        shots = self.shots or np.inf
        # The binomial variance, and a little more, since a rate that was measured as 0 is not sure.
        sigma = np.sqrt((self.rates * (1 - self.rates) + 1 / shots) / shots)
        return -sigma[:, :, None, None] * (self.inverses[:, None] @ _CONFUSION_BY_RATE)

    def correct(self, probabilities: np.ndarray) -> np.ndarray:
        """Undo the read-out errors. Entries may come out negative, which keeps means unbiased."""
        return _on_each_bit(self.inverses, np.asarray(probabilities)[:, None])[:, 0]

    def rescore(self, scores: np.ndarray) -> np.ndarray:
        """s C⁻¹ for each observable's values s. Its mean over the raw outcomes is unbiased."""
        return _on_each_bit(self.inverses.mT, scores.T).T

    def shifts(self, probabilities: np.ndarray) -> np.ndarray:
        """Shape (bits, 2, outcomes): how each of the `error_maps` moves corrected probabilities."""
        column = probabilities[:, None]
        moved = [
            [on_spin(matrix, bit, column) for matrix in by_rate]
            for bit, by_rate in enumerate(self.error_maps)
        ]
        return np.array(moved)[..., 0]


def _on_each_bit(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    for bit, matrix in enumerate(matrices):
        columns = on_spin(matrix, bit, columns)
    return columns


def tabulate(result: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Samples or probabilities, as rows of bits and the frequency of each row."""
    result = np.asarray(result)
    if result.ndim == 2:
        return result.astype(np.uint8), np.full(len(result), 1 / len(result))
    outcomes = np.flatnonzero(result)
    num_bits = len(result).bit_length() - 1
    bits = (outcomes[:, None] >> np.arange(num_bits)[::-1]) & 1
    return bits.astype(np.uint8), result[outcomes]


class Calibration:
    """The error rates of some `qubits`, from what was read of them in |0…0⟩ and in |1…1⟩."""

    def __init__(self, qubits: Sequence[Hashable], results: Sequence, shots: int | None) -> None:
        # How often each qubit read as 1, in each of the two circuits.
        from_zero, from_one = (frequencies @ bits for bits, frequencies in map(tabulate, results))
        self._rows = {qubit: row for row, qubit in enumerate(qubits)}
        self._rates = np.clip(np.stack([from_zero, 1 - from_one], axis=1), 0, 1)
        self._shots = shots
        # The correction and its error are divided by the contrast |1 − p − q|.
        contrasts = np.abs(from_one - from_zero)
        worst = contrasts.argmin()
        if contrasts[worst] < 0.05:
            raise ValueError(
                f"Qubit {brief(qubits[worst])} reads nearly the same in |0⟩ as in |1⟩, so its "
                "read-out cannot be corrected. Use other qubits, or more shots."
            )

    def of(self, qubits: Sequence[Hashable]) -> ReadoutErrors:
        """The read-out errors of a circuit that measures these qubits, in this order."""
        rows = [self._rows[qubit] for qubit in qubits]
        return ReadoutErrors(self._rates[rows], self._shots, tuple((self, row) for row in rows))


def calibration_tapes(tapes: Sequence[Tape]) -> list[Tape]:
    """The two circuits for the wires that these tapes measure, with the same kind of read-out."""
    measurements = [tape.measurements[0] for tape in tapes]
    widest = max(measurements, key=lambda measurement: len(measurement.wires))
    wires = qp.wires.Wires.all_wires([measurement.wires for measurement in measurements])
    with qp.QueuingManager.stop_recording():
        measurement = type(widest)(wires=wires)
        flips = [qp.RX(np.pi, wire) for wire in wires]
    return [Tape(gates, [measurement], tapes[0].shots) for gates in ([], flips)]
