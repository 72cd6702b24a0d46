"""Parameter shifts of a variance, which PennyLane 0.45 gets wrong for a sum of operators.

Its rule takes the square of an observable for a constant, unless that is a `qp.Hermitian` or a
projector. So any other whose square may vary is first made a `qp.Hermitian`.
"""

from typing import Any

import pennylane as qp
from pennylane.measurements import MeasurementProcess, VarianceMP
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.plugin.measurements import matrix_of
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.interfaces import is_trainable


def needs_matrix(mp: MeasurementProcess) -> bool:
    """Whether it is the variance of an observable that PennyLane's rule would mistake."""
    if not isinstance(mp, VarianceMP) or mp.obs is None or isinstance(mp.obs, qp.Hermitian):
        return False
    is_word = mp.obs.pauli_rep is not None and len(mp.obs.pauli_rep) == 1
    return not is_word and not any(map(qp.math.requires_grad, mp.obs.data))


@qp.QueuingManager.stop_recording()
def _with_matrix(mp: MeasurementProcess) -> MeasurementProcess:
    if not needs_matrix(mp):
        return mp
    what = "For parameter shifts, a variance would need a matrix on {} wires"
    advice = "Measure qp.expval(O @ O) and qp.expval(O) instead."
    limits.check_limit(len(mp.wires), limits.MIXED_WIRES, what, advice)
    return qp.var(qp.Hermitian(matrix_of(mp.obs), mp.obs.wires))


def _expanded(tape: Tape, *args: Any, **options: Any) -> Any:
    """PennyLane calls this again with plain numbers, and then the tape must stay as it is."""
    is_trained = any(is_trainable(x) for op in tape.operations for x in op.data)
    if is_trained and any(map(needs_matrix, tape.measurements)):
        tape = tape.copy(measurements=list(map(_with_matrix, tape.measurements)))
        parameters = tape.get_parameters(trainable_only=False)
        tape.trainable_params = qp.math.get_trainable_indices(parameters)
    return qp.gradients.param_shift.expand_transform(tape, *args, **options)


param_shift = qp.transform(qp.gradients.param_shift.tape_transform, expand_transform=_expanded)
