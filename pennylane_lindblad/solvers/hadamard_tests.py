"""The Hadamard tests as a PennyLane transform."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qp

from pennylane_lindblad.devices.execution import Execution
from pennylane_lindblad.devices.outcome import Outcome
from pennylane_lindblad.errors import brief
from pennylane_lindblad.solvers.measuring_qnode import MeasuringQNode, with_ancilla
from pennylane_lindblad.superstate.ansatz import prepared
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
    """Turn a QNode or a tape that prepares a superstate into the circuits for its A and C.

    A QNode may open with any preparation, and then apply the gates that a `CircuitAnsatz` takes,
    or one of this library's ansätze. A and C are by its first argument, flattened. The new QNode
    works under `jit`, `vmap` and `lax.scan` as `mclachlan` does.

    The doubled wires are those of a `SuperstatePrep` or an `AnsatzState`. Without one they are 0
    to 2N − 1, or for other labels the device's first 2N.

    A tape must hold one `AnsatzState`, by whose parameters A and C then are. So they are for a
    QNode of one `AnsatzState` that does not depend on the first argument, and with a warning for
    one that does not depend on it linearly. That last is refused if the argument is traced.

    The new circuits have the old one's shots. Its measurements are not used.

    Args:
        tape: The tape or QNode.
        model: The model whose Liouvillian gives C.
        measurement: The route, as in `Execution`.
        aux_wire: The ancilla. By default the lowest free integer, or the device's first free wire.
        adjoint: Use 𝓛†, for a circuit that starts from an observable.
        t: The time, for a model that depends on it.
        seed: Draws the random bases of "shadows". For a QNode it also fixes the samples.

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
    checks.untraced([op.data for op in tape.operations], "A tape's parameter")
    circuit = prepared.lone_template(tape.operations)
    if circuit is None:
        names = [op.name for op in tape.operations]
        raise ValueError(
            f"tape must hold one AnsatzState and no other operation, got {brief(names)}. For gates "
            "of your own, give a QNode and call it. To draw its tests, make it a CircuitAnsatz."
        )
    ansatz, state, wires, params, _ = circuit
    check_model(model)
    if model.num_spins != ansatz.num_spins:
        raise ValueError(f"model has {model.num_spins} spins, but ansatz has {ansatz.num_spins}.")
    checks.untraced(state.factors, "The template's state")
    checks.untraced(model, "model")
    checks.untraced(t, "t")
    model = model.at(t)
    register = Register(with_ancilla(wires, aux_wire), tape.shots.total_shots, whole=False)
    liouvillian = model.liouvillian().adjoint if adjoint else model.liouvillian()
    factory = CircuitFactory(liouvillian, state, ansatz, register, Execution(measurement))
    with qp.QueuingManager.stop_recording():
        bound = factory.bind(params, np.ones(len(params), dtype=bool))
        tests = factory.measurement(bound, model.amplitudes_at(t), seed)

    def combine(results: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        return tests.geometry([Outcome(result) for result in results])[:2]

    return tests.tapes, combine


@hadamard_tests.custom_qnode_transform
def _on_qnode(transform: Any, qnode: qp.QNode, args: Any, kwargs: Any) -> qp.QNode:
    measuring = transform.default_qnode_transform(qnode, args, kwargs)
    return MeasuringQNode.of(measuring, position=len(qnode.compile_pipeline))
