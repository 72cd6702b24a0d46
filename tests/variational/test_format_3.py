"""Files that hold a user's circuit, bricks, or the history of a multistep rule."""

import json
import pathlib
import shutil

import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from tests import own_circuits as own
from tests import reference
from tests.variational.test_storage import assert_same

DATA = pathlib.Path(__file__).parents[1] / "data"
"""Its files were written once, by the functions below. Never write them again."""

TIMES = np.linspace(0, 0.6, 4)
PAIR, QUBIT = reference.ising(2), reference.ising(1)


def with_bricks():
    return qlb.solve(PAIR, "00", [0, 1, 2], [qp.Z(0)])


def with_own_circuit():
    def circuit(params):
        qp.X(1)
        own.strongly(params)

    return qlb.solve(QUBIT, "0", TIMES, ansatz=own.with_random_angles(QUBIT, circuit, (3, 2, 3)))


def with_a_unitary():
    def circuit(params):
        qp.CNOT([0, 1])
        qp.RZ(params + 0.1, 1)
        qp.CNOT([0, 1])

    model = qlb.Lindbladian(qp.Z(0) @ qp.Z(1))
    return qlb.solve(model, "+0", TIMES, ansatz=qlb.CircuitAnsatz(model, circuit, 0, doubled=False))


def with_shots(path, budget=None):
    ansatz = qlb.CircuitAnsatz(QUBIT, own.entangler, np.arange(8).reshape(4, 2) * 0.7)
    options = {"device": qp.device("lightning.qubit"), "shots": 10_000, "seed": 0, "tol": 0.1}
    execution = qlb.Execution(max_circuits=budget)
    return qlb.solve(
        QUBIT, "0", TIMES, ansatz=ansatz, checkpoint=path, execution=execution, **options
    )


def header_of(path):
    with np.load(path) as file:
        return json.loads(file["header"].tobytes())


def exact_unitary():
    ket = np.array([1, 0, 1, 0]) / np.sqrt(2)
    return reference.evolve(qp.Z(0) @ qp.Z(1), [], ket, TIMES, 2)


RESULTS = {
    "bricks_3.npz": (with_bricks, lambda: reference.ising_states(2, [0, 1, 2])),
    "own_circuit_3.npz": (with_own_circuit, lambda: reference.ising_states(1, TIMES)),
    "own_unitary_3.npz": (with_a_unitary, exact_unitary),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_comes_back_whole_without_its_function(name, tmp_path):
    make, exact = RESULTS[name]
    result = make()
    result.save(tmp_path / name)
    assert header_of(tmp_path / name)["format"] == 3
    assert_same(qlb.load(tmp_path / name), result)

    old = qlb.load(DATA / name)
    assert np.all(reference.distance(old.states, exact()) <= old.error + 1e-9)
    assert old.resources.cnots == result.resources.cnots


def test_a_run_with_shots_resumes_to_the_same_numbers(tmp_path):
    whole = with_shots(None)
    with pytest.warns(qlb.AccuracyWarning, match="max_circuits"):
        with_shots(tmp_path / "run", whole.resources.circuits // 2)
    assert header_of(tmp_path / "run")["format"] == 4
    resumed = with_shots(tmp_path / "run")
    for name in ("params", "error"):
        np.testing.assert_allclose(getattr(resumed, name), getattr(whole, name), atol=1e-12)
    assert resumed.resources.circuits == whole.resources.circuits


def test_a_checkpoint_of_format_3_goes_on(tmp_path):
    """It is `with_shots(path, 100)`."""
    result = with_shots(shutil.copy(DATA / "checkpoint_3.npz", tmp_path))
    distance = reference.distance(result.states, reference.ising_states(1, TIMES))
    assert result.converged and np.all(distance <= result.error)


@pytest.mark.parametrize(
    "gate",
    [
        ["controlled x", [0, 0]],
        ["controlled x", [0, 2]],
        ["wire rotation", [0], "Q", 0, 1.0],
        ["wire rotation", [0], "Y", 99, 1.0],
        ["spin cnot", [0, 1]],
        ["swap", [0, 1]],
    ],
)
def test_a_gate_that_does_not_fit_is_refused(gate, tmp_path):
    header = header_of(DATA / "own_circuit_3.npz")
    header["ansatz"]["rotations"].append(gate)
    with np.load(DATA / "own_circuit_3.npz") as file:
        members = dict(file) | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    np.savez(tmp_path / "bad.npz", **members)
    with pytest.raises(ValueError, match="inconsistent"):
        qlb.load(tmp_path / "bad.npz")
