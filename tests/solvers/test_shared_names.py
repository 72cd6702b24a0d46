"""What the results of all solvers have in common."""

import pathlib
import threading

import numpy as np
import pennylane as qp
import pytest
import threadpoolctl
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

import pennylane_lindblad as qlb
from pennylane_lindblad.channels.execute import threads
from tests.chip_cases import SmallJobs, Spy, usage

PAIR = qlb.Lindbladian(qlb.models.ising(2), qlb.models.decay(2, 0.5))
QUBIT = qlb.Lindbladian(qp.X(0), qlb.models.decay(1))


def test_the_route_names_the_method_and_the_device_and_is_saved(tmp_path):
    assert "TDVA on the built-in simulator" in qlb.solve(PAIR, "00", [0, 1]).route
    assert "VTC on the built-in" in qlb.solve(QUBIT, "0", [0, 1], method=qlb.VTC()).route
    measured = qlb.solve(QUBIT, "0", [0, 0.1], device=qp.device("lightning.qubit"))
    measured.save(tmp_path / "result.npz")
    assert "TDVA on lightning.qubit" in qlb.load(tmp_path / "result.npz").route
    older = qlb.load(pathlib.Path(__file__).parents[1] / "data" / "format_2.npz")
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


def test_a_fit_keeps_to_the_limit_on_threads():
    def worker(_):
        threading.Event().wait(0.01)
        return threading.get_ident()

    with threadpoolctl.threadpool_limits(1), threads() as spread:
        assert len(set(spread(worker, range(8)))) == 1
