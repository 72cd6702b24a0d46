"""What the results of all solvers have in common."""

import dataclasses
import pathlib
import threading

import numpy as np
import pennylane as qp
import pytest
import threadpoolctl
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

import pennylane_lindblad as qlb
from pennylane_lindblad.compression.execute import threads
from tests.chip_cases import SmallJobs, Spy, usage

PAIR = qlb.Lindbladian(qlb.models.ising(2), qlb.models.decay(2, 0.5))
QUBIT = qlb.Lindbladian(qp.X(0), qlb.models.decay(1))


def test_the_route_names_the_method_and_the_device_and_is_saved(tmp_path):
    assert "TDVA on the built-in simulator" in qlb.solve(PAIR, "00", [0, 1]).route
    assert "VTC on the built-in" in qlb.solve(QUBIT, "0", [0, 1], method=qlb.VTC()).route
    measured = qlb.solve(QUBIT, "0", [0, 0.1], device=qp.device("lightning.qubit"))
    measured.save(tmp_path / "result.npz")
    assert "TDVA on lightning.qubit" in qlb.load(tmp_path / "result.npz").route
    older = qlb.load(pathlib.Path(__file__).parents[2] / "data" / "format_2.npz")
    assert "its file does not name" in older.route


@pytest.mark.parametrize("ansatz", [None, qlb.BrickAnsatz(PAIR)], ids=["layers", "bricks"])
def test_a_solves_openqasm_is_its_template(ansatz):
    result = qlb.solve(PAIR, "0+", [0, 1], ansatz=ansatz)
    circuit = QuantumCircuit.from_qasm_str(result.to_openqasm(-1))
    amplitudes = Statevector(circuit).reverse_qargs().data
    assert abs(np.vdot(amplitudes, qp.matrix(result.template(-1))[:, 0])) == pytest.approx(1)
    assert circuit.count_ops()["cx"] == result.cnots[-1] == result.resources.cnots


@pytest.mark.filterwarnings("ignore:The measured values may miss")
@pytest.mark.parametrize("solver", [qlb.compress, qlb.trotter])
def test_forecast_counts_what_measure_sends(solver, monkeypatch):
    spy = Spy(monkeypatch)
    result = solver(QUBIT, "0", [0, 0.5], tol=0.1)
    options = {"device": SmallJobs(), "shots": 50, "execution": qlb.Execution(mitigation="readout")}
    counts = result.forecast([qp.X(0), qp.Z(0)], **options)
    assert not spy.calls
    result.measure([qp.X(0), qp.Z(0)], **options)
    assert usage(counts) == spy.usage


def measured(device, result=None):
    result = result or qlb.compress(PAIR, "00", [0, 1])
    return result.measure([qp.Z(0)], device=device, shots=None)


NOISE = qp.NoiseModel({qp.noise.op_eq(qp.CNOT): lambda op, **_: qp.BitFlip(0.1, op.wires[0])})
MIXED = qp.device("default.mixed")
RUNS = {
    "solve": lambda ok: qlb.solve(QUBIT, "0", [0, 1], **{} if ok else {"max_steps": 1}),
    "compress": lambda ok: qlb.compress(PAIR, "00", [0, 1], max_cnots=None if ok else 0),
    "trotter": lambda ok: qlb.trotter(PAIR, "00", [0, 1], steps=None if ok else 1),
    "measure": lambda ok: measured(MIXED if ok else qp.add_noise(MIXED, NOISE)),
}


@pytest.mark.parametrize("name", RUNS)
def test_converged_means_that_there_is_no_message_and_no_warning(name, tmp_path):
    good = RUNS[name](True)
    assert good.converged is True and good.message is None
    with pytest.warns(qlb.AccuracyWarning) as caught:
        bad = RUNS[name](False)
    bad.save(tmp_path / "bad.npz")
    for result in bad, qlb.load(tmp_path / "bad.npz"):
        assert result.converged is False and [result.message] == [str(w.message) for w in caught]


def test_a_measurement_of_an_unfinished_run_keeps_its_message():
    whole = qlb.compress(PAIR, "00", [0, 1])
    found = measured(MIXED, dataclasses.replace(whole, message="The run stopped before t = 2."))
    assert not found.converged and found.message == "The run stopped before t = 2."


def test_a_fit_keeps_to_the_limit_on_threads():
    def worker(_):
        threading.Event().wait(0.01)
        return threading.get_ident()

    with threadpoolctl.threadpool_limits(1), threads() as spread:
        assert len(set(spread(worker, range(8)))) == 1
