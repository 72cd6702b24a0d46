"""What the devices look for in a circuit before they run it."""

from collections.abc import Callable
from typing import Any

import pennylane as qp
from pennylane.devices import ExecutionConfig, preprocess
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.channels.operation.evolution import Evolution
from pennylane_lindblad.plugin import feedback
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
