"""What the devices look for in a circuit, and change in it, before they run it.

PennyLane's shift rule for a variance takes the square of an observable for a constant, unless that
is a `qp.Hermitian` or a projector. So any other whose square may vary is first made a Hermitian.
"""

from collections.abc import Callable
from typing import Any

import pennylane as qp
from pennylane.devices import ExecutionConfig, preprocess
from pennylane.measurements import MeasurementProcess, VarianceMP
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.devices import feedback
from pennylane_lindblad.devices.measurements import matrix_of
from pennylane_lindblad.evolution.operation import Evolution
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.interfaces import is_trainable, is_varying


def evolutions_in(op: qp.operation.Operator) -> list[Evolution]:
    """The operation itself, or those in it under a condition, a power, a product and the like."""
    if isinstance(op, qp.ops.SymbolicOp):
        return evolutions_in(op.base)
    if isinstance(op, qp.ops.CompositeOp):
        return [inner for operand in op.operands for inner in evolutions_in(operand)]
    return [op] if isinstance(op, Evolution) else []


def evolutions(tape: Tape | None) -> list[Evolution]:
    return [] if tape is None else [inner for op in tape.operations for inner in evolutions_in(op)]


def has_traced_evolution(tape: Tape | None, is_varied: Callable[[Any], bool] = is_varying) -> bool:
    return any(is_varied(value) for op in evolutions(tape) for value in op.data)


@qp.transform
def unread_measurements_as_channels(tape: Tape) -> tuple[list[Tape], Any]:
    """A reset whose outcome nothing uses is then one operation on the state."""
    read = set(feedback.outcomes_read_by(tape.circuit))

    def replaced(op: qp.operation.Operator) -> qp.operation.Operator:
        is_unread = isinstance(op, qp.ops.MidMeasure) and op.meas_uid not in read
        if not is_unread or op.postselect is not None:
            return op
        return qp.ResetError(1.0, 0.0, op.wires) if op.reset else qp.PhaseFlip(0.5, op.wires)

    if any(isinstance(op, qp.ops.MidMeasure) for op in tape.operations):
        tape = tape.copy(operations=list(map(replaced, tape.operations)))
    return [tape], preprocess.null_postprocessing


@qp.transform
def one_circuit_for_each_fit(tape: Tape) -> tuple[list[Tape], Any]:
    """The entries of a batch cannot share fitted steps."""
    if any(op.schedule.is_fitted and op.batch_size for op in evolutions(tape)):
        return qp.transforms.broadcast_expand(tape)
    return [tape], preprocess.null_postprocessing


def without_ancillas(op: qp.operation.Operator) -> qp.operation.Operator:
    """An evolution, also under a condition, on its spins alone. Any other operation as it is."""
    if isinstance(op, qp.ops.Conditional):
        return qp.ops.Conditional(op.meas_val, without_ancillas(op.base))
    return op.without_ancillas() if isinstance(op, Evolution) else op


def is_postselection(op: qp.operation.Operator) -> bool:
    is_measurement = isinstance(op, qp.ops.MidMeasure) and op.postselect is not None
    return is_measurement or isinstance(op, qp.Projector)


def check_postselection(tape: Tape | None, config: ExecutionConfig, name: str) -> None:
    """Refuse what a device of this name would get wrong after a postselection."""
    operations = [] if tape is None else tape.operations
    places = [k for k, op in enumerate(operations) if is_postselection(op)]
    if not places:
        return
    if tape is not None and tape.shots and config.mcm_config.postselect_mode == "hw-like":
        raise qp.exceptions.DeviceError(
            f"After postselection, {name} gives all the shots that you asked for. Leave "
            "out postselect_mode='hw-like', or sample the outcome and select the shots."
        )
    method = getattr(config.gradient_method, "__name__", "")
    is_trained = any(is_trainable(x) for op in operations[: places[-1]] for x in op.data)
    if is_trained and method in ("param_shift", "hadamard_grad"):
        raise qp.exceptions.DeviceError(
            "A postselected value is a ratio, for which parameter shifts give a wrong "
            "derivative. Use backpropagation without shots, or diff_method=None for the value."
        )


def is_variance_of_sum(mp: MeasurementProcess) -> bool:
    """Whether it is the variance of an observable that PennyLane's rule would mistake."""
    if not isinstance(mp, VarianceMP) or mp.obs is None or isinstance(mp.obs, qp.Hermitian):
        return False
    is_word = mp.obs.pauli_rep is not None and len(mp.obs.pauli_rep) == 1
    return not is_word and not any(map(qp.math.requires_grad, mp.obs.data))


@qp.QueuingManager.stop_recording()
def _with_matrix(mp: MeasurementProcess) -> MeasurementProcess:
    if not is_variance_of_sum(mp):
        return mp
    what = "For parameter shifts, a variance would need a matrix on {} wires"
    advice = "Measure qp.expval(O @ O) and qp.expval(O) instead."
    limits.check_limit(len(mp.wires), limits.MIXED_WIRES, what, advice)
    return qp.var(qp.Hermitian(matrix_of(mp.obs), mp.obs.wires))


def _expanded(tape: Tape, *args: Any, **options: Any) -> Any:
    """PennyLane calls this again with plain numbers, and then the tape must stay as it is."""
    is_trained = any(is_trainable(x) for op in tape.operations for x in op.data)
    if is_trained and any(map(is_variance_of_sum, tape.measurements)):
        tape = tape.copy(measurements=list(map(_with_matrix, tape.measurements)))
        parameters = tape.get_parameters(trainable_only=False)
        tape.trainable_params = qp.math.get_trainable_indices(parameters)
    return qp.gradients.param_shift.expand_transform(tape, *args, **options)


param_shift = qp.transform(qp.gradients.param_shift.tape_transform, expand_transform=_expanded)


def kind_of(mp: qp.measurements.MeasurementProcess) -> str:
    """Its name in a message, such as "Variance"."""
    return type(mp).__name__.removesuffix("MP")
