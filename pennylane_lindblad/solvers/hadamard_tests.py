"""The Hadamard tests as a PennyLane transform."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qp

from pennylane_lindblad.devices.execution import Execution
from pennylane_lindblad.devices.outcome import Outcome
from pennylane_lindblad.superstate.ansatz.templates import AnsatzState
from pennylane_lindblad.superstate.measurement.circuit_factory import CircuitFactory
from pennylane_lindblad.superstate.measurement.circuits import Register, Tape
from pennylane_lindblad.system.lindbladian import Lindbladian, check_model
from pennylane_lindblad.utils import checks


@functools.partial(qp.transform, final_transform=True)
def hadamard_tests(
    tape: Tape,
    model: Lindbladian,
    measurement: str = "grouped",
    *,
    aux_wire: Hashable | None = None,
    adjoint: bool = False,
    t: float | None = None,
    seed: int | None = None,
) -> tuple[list[Tape], Callable[[Sequence[Any]], tuple[np.ndarray, np.ndarray]]]:
    """Turn a tape or QNode that holds one `AnsatzState` into the circuits for its A and C.

    The new tapes have the old one's shots. Its measurements are not used.

    Args:
        tape: The tape or QNode.
        model: The model whose Liouvillian gives C.
        measurement: The route, as in `Execution`.
        aux_wire: The ancilla. By default it is the lowest integer that the template does not use.
        adjoint: Use 𝓛†, for a template that starts from an observable.
        t: The time, for a model that depends on it.
        seed: Draws the random bases of "shadows".

    Returns:
        Tapes, and the function that makes (A, C) from their results. For a QNode, a new QNode that
        returns (A, C).

    Examples:
        >>> import pennylane as qp
        >>> import pennylane_lindblad as qlb
        >>> model = qlb.Lindbladian(qp.X(0))
        >>> tape = qp.tape.QuantumScript([qlb.AnsatzState([0.3], qlb.TrotterAnsatz(model, 1), "0")])
        >>> tapes, combine = qlb.hadamard_tests(tape, model)
        >>> A, C = combine(qp.execute(tapes, qp.device("default.qubit")))
        >>> (C / A).round(6)
        array([[1.]])
    """
    if len(tape.operations) != 1 or not isinstance(tape.operations[0], AnsatzState):
        names = [op.name for op in tape.operations]
        raise ValueError(f"tape must hold one AnsatzState and no other operation, got {names}.")
    (template,) = tape.operations
    ansatz = template.hyperparameters["ansatz"]
    state = template.hyperparameters["state"]
    check_model(model)
    if model.num_spins != ansatz.num_spins:
        raise ValueError(f"model has {model.num_spins} spins, but ansatz has {ansatz.num_spins}.")
    checks.untraced(template.data, "The template's params")
    checks.untraced(state, "The template's state")
    checks.untraced(model, "model")
    checks.untraced(t, "t")
    wires = list(template.wires)
    if aux_wire is None:
        aux_wire = min(set(range(len(wires) + 1)) - set(wires))
    elif aux_wire in wires:
        raise ValueError(f"aux_wire {aux_wire!r} is one of the template's wires; give a free one.")
    model = model.at(t)
    register = Register([*wires, aux_wire], tape.shots.total_shots, whole=False)
    liouvillian = model.liouvillian().adjoint if adjoint else model.liouvillian()
    factory = CircuitFactory(liouvillian, state, ansatz, register, Execution(measurement))
    params = np.array(qp.math.toarray(template.data[0]), dtype=float)
    with qp.QueuingManager.stop_recording():
        circuit = factory.bind(params, np.ones(len(params), dtype=bool))
        tests = factory.measurement(circuit, model.amplitudes_at(t), seed)

    def combine(results: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        return tests.geometry([Outcome(result) for result in results])[:2]

    return tests.tapes, combine
