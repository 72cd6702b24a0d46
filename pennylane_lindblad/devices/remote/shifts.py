"""Parameter shifts on `lindblad.remote`, and the notes that tell it what a circuit was.

For a gradient, PennyLane decomposes an evolution before the device sees it. So each evolution is
followed by an operation that does nothing, but keeps what is known of its error.
"""

import uuid
from collections.abc import Sequence
from typing import Any

import pennylane as qp
from pennylane.devices import preprocess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.devices import feedback, tapes
from pennylane_lindblad.evolution.operation import Evolution
from pennylane_lindblad.evolution.schedule import Schedule
from pennylane_lindblad.utils.interfaces import is_trainable, is_varying


class Note(qp.operation.Operation):
    """An operation that does nothing."""

    num_params = 0

    @staticmethod
    def compute_decomposition(*_: Any, **__: Any) -> list[Operator]:
        return []


class EndOfSteps(Note):
    """Follows an evolution on its spins. The schedule is None under a control, a power or so."""

    def __init__(self, wires: Any, schedule: Schedule | None) -> None:
        self._hyperparameters = {"schedule": schedule}
        super().__init__(wires=wires)

    @property
    def schedule(self) -> Schedule | None:
        return self.hyperparameters["schedule"]


class AllWires(Note):
    """Begins a circuit with its wires in their order, which a decomposition may change."""


class Unshiftable(Note):
    """Follows a traced matrix or state. The angles of its gates are not smooth in its entries."""

    def __init__(self, wires: Any, cause: str) -> None:
        self._hyperparameters = {"cause": cause}
        super().__init__(wires=wires)


class Shifted(Note):
    """Stands for all operations of one shifted circuit of a gradient.

    PennyLane's checks and conversions of each operation, in each of hundreds of circuits, would
    take far longer than all else.
    """

    def __init__(self, wires: Any, operations: Sequence[Operator]) -> None:
        self._hyperparameters = {"circuit": _Hidden(operations)}
        super().__init__(wires=wires)


class _Hidden:
    """PennyLane hashes the text of a hyperparameter. That of this one is short, and its own."""

    def __init__(self, operations: Sequence[Operator]) -> None:
        self.operations = operations
        self._name = uuid.uuid4().hex

    def __repr__(self) -> str:
        return self._name


def is_shifted(tape: Tape) -> bool:
    """Whether it is a circuit of a gradient."""
    return any(isinstance(op, Shifted) for op in tape.operations[:1])


def operations_of(tape: Tape) -> Sequence[Operator]:
    """With those that a `Shifted` stands for."""
    return tape[0].hyperparameters["circuit"].operations if is_shifted(tape) else tape.operations


def _with_own_ancillas(op: Operator) -> Operator:
    """Ancillas that are reset end in |0⟩, so the device may choose others."""
    is_reset = isinstance(op, Evolution) and op.hyperparameters["reset"]
    return tapes.without_ancillas(op) if is_reset else op


def _holds_evolution(op: Operator) -> bool:
    """Also within a template. PennyLane's own gates hold none."""
    if tapes.evolutions_in(op):
        return True
    is_gate = type(op).__module__.startswith(("pennylane.ops.qubit", "pennylane_lindblad"))
    if is_gate or op.name == "CNOT" or not op.has_decomposition:
        return False
    return any(map(_holds_evolution, op.decomposition()))


def _has_traced_entries(op: Operator) -> bool:
    while isinstance(op, qp.ops.SymbolicOp):
        op = op.base
    kinds = qp.QubitUnitary | qp.DiagonalQubitUnitary | qp.BlockEncode
    kinds |= qp.StatePrep | qp.MottonenStatePreparation
    return isinstance(op, kinds) and any(map(is_varying, op.data))


def _noted(op: Operator) -> list[Operator]:
    if isinstance(op, Evolution):
        return [_with_own_ancillas(op), EndOfSteps(op.wires[: op.schedule.num_spins], op.schedule)]
    if _has_traced_entries(op):
        return [op, Unshiftable(op.wires, op.name)]
    return [op, EndOfSteps(op.wires, None)] if _holds_evolution(op) else [op]


@qp.transform
@qp.QueuingManager.stop_recording()
def with_notes(tape: Tape) -> tuple[list[Tape], Any]:
    """A circuit that has its notes stays as it is."""
    if any(isinstance(op, AllWires | Shifted) for op in tape.operations[:1]):
        return [tape], preprocess.null_postprocessing
    is_whole = any(map(feedback.reads_all_wires, tape.measurements))
    operations = [AllWires(wires=Tape(tape.operations).wires if is_whole else [])]
    operations += [noted for op in tape.operations for noted in _noted(op)]
    noted_tape = tape.copy(operations=operations, trainable_params=tape.trainable_params)
    return [noted_tape], preprocess.null_postprocessing


def _expanded(tape: Tape, *args: Any, **options: Any) -> Any:
    """PennyLane shifts no parameter that has a batch, so each entry gets a circuit of its own."""

    @qp.transform
    def expand(entry: Tape) -> Any:
        return tapes.param_shift.expand_transform(entry, *args, **options)

    pipeline = qp.CompilePipeline()
    if tape.batch_size and any(is_trainable(x) for op in tape.operations for x in op.data):
        pipeline.add_transform(qp.transforms.broadcast_expand)
    if any(isinstance(op, qp.ops.MidMeasure) for op in tape.operations):
        pipeline.add_transform(tapes.unread_measurements_as_channels)
    if pipeline:
        pipeline.add_transform(_with_trainable_indices)
    pipeline.add_transform(with_notes)
    pipeline.add_transform(expand)
    entries, join = pipeline([tape])
    return entries, lambda results: join(results)[0]


@qp.transform
def _with_trainable_indices(tape: Tape) -> tuple[list[Tape], Any]:
    parameters = tape.get_parameters(trainable_only=False)
    tape.trainable_params = qp.math.get_trainable_indices(parameters)
    return [tape], preprocess.null_postprocessing


def _shifted(tape: Tape, *args: Any, **options: Any) -> Any:
    trained = (tape.get_operation(place)[0] for place in range(len(tape.trainable_params)))
    causes = [op.name for op in trained if getattr(op, "grad_method", None) == "F"]
    causes += [op.hyperparameters["cause"] for op in tape.operations if isinstance(op, Unshiftable)]
    if causes:
        raise qp.exceptions.DeviceError(
            f"{causes[0]} has no shift rule, so lindblad.remote cannot differentiate by it. Write "
            "a gate with rotations, a channel as an evolution, and an observable with Pauli words."
        )
    return qp.gradients.param_shift.tape_transform(tape, *args, **options)


@qp.QueuingManager.stop_recording()
def _shifted_and_hidden(tape: Tape, *args: Any, **options: Any) -> Any:
    shifted, combine = _shifted(tape, *args, **options)
    wires = Tape(tape.operations).wires
    hidden = [
        Tape([Shifted(wires, shift.operations)], shift.measurements, shift.shots)
        for shift in shifted
    ]
    return hidden, combine


param_shift = qp.transform(_shifted, expand_transform=_expanded)

quick_param_shift = qp.transform(_shifted_and_hidden, expand_transform=_expanded)
"""Its circuits show no gates, so they can neither be differentiated again nor get noise."""
