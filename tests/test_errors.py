"""Whatever is put in an argument, the error is the library's own, and short."""

import traceback
import warnings

import numpy as np
import pennylane as qp
import pytest
import qutip

import pennylane_lindblad as qlb

X, Z, S = qp.X(0), qp.Z(0), qlb.models.lowering(0)
QUBIT = qlb.Lindbladian(X, S)
PAIR = qlb.Lindbladian(qutip.tensor(qutip.num(3), qutip.sigmax()), qutip.destroy(3) & qutip.qeye(2))
DRIVEN = qlb.Lindbladian([(X, np.cos)], S)
ANSATZ = qlb.TrotterAnsatz(QUBIT, 2)
ZEROS = np.zeros(ANSATZ.num_params)
T = [0, 0.01]

JUNK = [
    object(),
    "word" * 500,
    b"01",
    -1.5,
    2j,
    np.nan,
    {1, 2},
    {"a": None},
    [],
    [[]],
    [None, "a"],
    [[1, 0], [1]],
    [np.ones(3), np.ones(2)],
    [np.eye(3), np.eye(2), np.eye(2)],
    ["a", "b"],
    [["a", "b"], ["c", "d"]],
    list(range(5000)),
    np.ones(5000),
    np.ones((2, 2, 2)),
    np.zeros((0, 0)),
    np.array("a"),
    np.array([["a", "b"], ["c", "d"]]),
    np.array([None, None]),
    lambda: 0,
    lambda t: "a",
    qp.X,
    qp.expval(Z),
    qp.Barrier(0),
    qutip.basis(5),
    qutip.basis(2).dag(),
    qutip.to_choi(qutip.sigmax()),
    qutip.QobjEvo(qutip.basis(2)),
    QUBIT,
]


def result():
    return qlb.solve(QUBIT, "0", [0], [Z])


CALLS = {
    "hamiltonian": lambda x: qlb.Lindbladian(x),
    "coefficient": lambda x: qlb.solve(qlb.Lindbladian([Z, (X, x)]), "0", [0]),
    "QuTiP's coefficient": lambda x: qlb.solve(qlb.Lindbladian([[qutip.sigmax(), x]]), "0", [0]),
    "jump_ops": lambda x: qlb.Lindbladian(X, x),
    "a jump": lambda x: qlb.Lindbladian(X, [x]),
    "rates": lambda x: qlb.solve(qlb.Lindbladian(X, [S, Z], x), "0", [0]),
    "wires": lambda x: qlb.Lindbladian(X, wires=x),
    "params of a pulse": lambda x: qlb.Lindbladian(qp.pulse.constant * X, params=x),
    "args": lambda x: qlb.Lindbladian(X, args=x),
    "t": lambda x: DRIVEN.superoperator(t=x),
    "doubled wires": lambda x: QUBIT.superoperator(x),
    "model": lambda x: qlb.solve(x, "0", [0]),
    "state": lambda x: qlb.solve(QUBIT, x, [0]),
    "state of two subsystems": lambda x: qlb.solve(PAIR, x, [0]),
    "state of one subsystem": lambda x: qlb.solve(PAIR, [x, "0"], [0]),
    "times": lambda x: qlb.solve(QUBIT, "0", x, max_steps=1),
    "observables": lambda x: qlb.solve(QUBIT, "0", [0], x),
    "an observable": lambda x: qlb.solve(PAIR, "00", [0], {"name": x}),
    "observable": lambda x: qlb.solve_adjoint(QUBIT, x, [0]),
    "states": lambda x: qlb.solve_adjoint(QUBIT, Z, [0], x),
    "a": lambda x: qlb.correlation(QUBIT, "0", [0], x, Z),
    "models": lambda x: qlb.sweep(x, "0", [0]),
    "build": lambda x: qlb.gradient(None if callable(x) else x, 1.0, "9", T, Z),
    "params of build": lambda x: qlb.gradient(lambda p: QUBIT, x, "9", T, Z),
    "params": lambda x: qlb.mclachlan(QUBIT, "0", ANSATZ, x),
    "t of mclachlan": lambda x: qlb.mclachlan(DRIVEN, "0", ANSATZ, ZEROS, t=x),
    "previous": lambda x: qlb.overlap(QUBIT, "0", ANSATZ, ZEROS, x, 0.1),
    "dt of overlap": lambda x: qlb.overlap(QUBIT, "0", ANSATZ, ZEROS, ZEROS, x),
    "A": lambda x: qlb.Tikhonov()(x, [1.0]),
    "params of a template": lambda x: qlb.AnsatzState(x, ANSATZ, "0"),
    "ansatz of a template": lambda x: qlb.AnsatzState.shape(x),
    "state of a template": lambda x: qlb.AnsatzState(ZEROS, ANSATZ, x),
    "layers": lambda x: qlb.TrotterAnsatz(QUBIT, x),
    "starts": lambda x: qlb.TrotterAnsatz(QUBIT, 2, starts=x),
    "spins": lambda x: qlb.models.ising(x),
    "field": lambda x: qlb.models.ising(2, field=x),
    "wire": lambda x: qlb.models.lowering(x),
    "dt": lambda x: qlb.TDVA(x),
    "solver": lambda x: qlb.TDVA(solver=x),
    "order": lambda x: qlb.VTC(order=x),
    "measurement": lambda x: qlb.Execution(x),
    "i": lambda x: result().template(x),
    "rows": lambda x: result().plot(x, ax=1),
    "labels": lambda x: result().plot(labels=x, ax=1),
    "tape": lambda x: qlb.hadamard_tests(qp.tape.QuantumScript([]), x),
} | {
    name: lambda x, name=name: qlb.solve(QUBIT, "9", [0], **{name: x})
    for name in ("tol", "ansatz", "method", "device", "shots", "seed", "progress", "max_steps")
}


def fault(call, junk):
    """What is wrong with the way in which a call refuses an argument, if it does."""
    try:
        with warnings.catch_warnings(action="ignore"):
            call(junk)
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        if frame.filename == __file__:  # The function that was handed in has failed by itself.
            return None
        if "pennylane_lindblad" not in frame.filename or not frame.line.startswith("raise"):
            return f"{type(error).__name__} in {frame.name}: {error}"[:200]
        if len(str(error)) > 350 or not isinstance(error, TypeError | ValueError | IndexError):
            return f"{type(error).__name__} of {len(str(error))} characters: {error}"[:200]
    return None


@pytest.mark.parametrize("argument", CALLS)
def test_errors_are_the_librarys_own(argument):
    faults = {k: fault(CALLS[argument], junk) for k, junk in enumerate(JUNK)}
    assert not {k: text for k, text in faults.items() if text}
