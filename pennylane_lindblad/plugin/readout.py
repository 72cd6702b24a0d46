"""What a further device measures for `lindblad.variational`, at the end of the last evolution.

An operator is the vector of its Pauli coefficients, so its value is its product with the state.
The gates after that evolution are not run on that device, but are applied to the operators.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import pennylane as qp
import scipy.linalg
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.wires import Wires

from pennylane_lindblad.plugin import state as states
from pennylane_lindblad.system.algebra import pauli
from pennylane_lindblad.system.algebra.space import Space
from pennylane_lindblad.system.reading.operators import to_pauli_sum
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array
from pennylane_lindblad.utils.interfaces import is_varying, primal


def operators_for(measurements: Sequence[MeasurementProcess], wires: Wires) -> np.ndarray:
    """Operators whose expectation values give the measurements, as the columns of a matrix."""
    return np.hstack([_operators_of(mp, wires) for mp in measurements])


def _operators_of(mp: MeasurementProcess, wires: Wires) -> np.ndarray:
    if mp.obs is not None and any(map(is_varying, mp.obs.data)):
        return _words_on(mp.wires, wires, "IXYZ")
    if isinstance(mp, ExpectationMP | VarianceMP) and mp.obs is not None:
        space = Space.of_qubits(wires.labels)
        operators = [mp.obs, mp.obs @ mp.obs] if isinstance(mp, VarianceMP) else [mp.obs]
        sums = [to_pauli_sum(op, space, "The observable") for op in operators]
        return np.transpose([pauli_sum.dense().real for pauli_sum in sums])
    # A sample or a probability needs the words of I and Z, after any change of basis.
    letters = "IZ" if isinstance(mp, qp.measurements.SampleMeasurement) else "IXYZ"
    words = _words_on(mp.wires or wires, wires, letters)
    return moved_back(words, mp.diagonalizing_gates() if mp.obs else [], wires)


def _words_on(measured: Wires, wires: Wires, letters: str) -> np.ndarray:
    """All words of these letters on the measured wires, but for the identity."""
    advice = "Measure fewer wires, or expectation values of observables that are not traced."
    count = len(letters) ** len(measured)
    limits.check_limit(count, 256, "A measurement takes {} Pauli words", advice)
    codes = list(map(pauli.LETTERS.index, letters))
    choices = [codes if wire in measured else [0] for wire in wires]
    words = pauli.to_index(np.array(list(itertools.product(*choices))[1:]))
    columns = np.zeros((4 ** len(wires), len(words)))
    columns[words, np.arange(len(words))] = 1
    return columns


def moved_back(
    columns: np.ndarray, operations: Sequence[qp.operation.Operator], wires: Wires
) -> Array:
    """The operators before some gates and channels, in the Heisenberg picture."""
    tensor = columns.reshape((4,) * len(wires) + (-1,))
    for op in reversed(operations):
        if op.name not in states.IDLE:
            matrices = states.transfer_matrices(op)
            matrices = matrices if is_varying(matrices) else primal(matrices)
            transposed = qp.math.transpose(matrices, (0, 2, 1))
            tensor = states.transformed(tensor, transposed, wires.indices(op.wires))
    return qp.math.reshape(tensor, columns.shape)


def with_values(state: Array, columns: np.ndarray, values: Array) -> Array:
    """The nearest state of the same trace in which the operators have the measured values.

    With W for the operators' matrix, it is r + (values − r W) W⁺. The pseudoinverse W⁺ is taken
    without the identity's row, since that entry of r is the trace.
    """
    inverse = scipy.linalg.pinv(columns[1:])
    inverse = np.pad(inverse, ((0, 0), (1, 0)))
    state = states.like(state, values)
    simulated = qp.math.reshape(state, (-1,)) @ states.like(columns, state)
    misses = states.like(values, state) - simulated
    return state + qp.math.reshape(misses @ states.like(inverse, misses), state.shape)
