"""Fits that know a chip, judged by Qiskit's schedule and Aer's noise, and against QuTiP."""

import functools
import pathlib
import shutil

import numpy as np
import pennylane as qp
import pytest
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeManilaV2, FakeTorino

import pennylane_lindblad as qlb
from pennylane_lindblad.execution.chips.compiling import measured_qubits
from tests import channel_cases as cases
from tests.chip_cases import Spy, manila, waiting, without_reset

pytestmark = pytest.mark.filterwarnings("ignore::pennylane_lindblad.AccuracyWarning")

DATA = pathlib.Path(__file__).parents[1] / "data"
OPTIONS = {"shots": 100_000, "seed": 0, "execution": qlb.Execution(mitigation="readout")}


def observables(spins):
    return [pauli(j) for pauli in (qp.Y, qp.Z) for j in range(spins)]


def exact_values(case, times):
    matrices = [qp.matrix(op, range(case.spins)) for op in observables(case.spins)]
    return np.einsum("oij,tji->ot", matrices, case.exact(times)).real


@functools.cache
def weakly_damped():
    return cases.chain(4)._replace(jumps=cases.decay(4, 0.1))


# The chain's fit errs by 0.017, so its sampling error must be well below the rest of 0.02.
@pytest.mark.parametrize(("engine", "shots"), [("dense", 100_000), ("chain", 400_000)])
def test_a_fit_that_knows_the_waiting_is_as_near_as_it_says(engine, shots, monkeypatch, tmp_path):
    spy, chip, case = Spy(monkeypatch), waiting(FakeTorino), weakly_damped()
    fitted = case.compress(*observables(4), noise=chip, engine=engine)
    fitted.save(tmp_path / "short.npz")
    aware = qlb.load(tmp_path / "short.npz")
    np.testing.assert_array_equal(aware.states, fitted.states)
    found = aware.measure(observables(4), device=chip, **OPTIONS | {"shots": shots})
    true_errors = np.abs(found.expect - exact_values(case, aware.times))
    assert true_errors.max() < 0.02
    assert np.all(np.abs(found.expect - aware.expect) < 0.003 + 3 * found.stderr)
    assert np.all(true_errors <= found.expect_error + 3 * found.stderr)
    assert found.expect_error.max() < 4 * true_errors.max()
    patch = {qubit for link in aware._places.links for qubit in link}
    assert set(measured_qubits(spy.jobs[0][0])) <= patch


def test_a_fit_that_knows_nothing_is_told_of_its_bias():
    case = weakly_damped()
    # At the default tol, some fits are so short that the chip's bias is within their own error.
    short = case.compress(tol=3e-3)
    with pytest.warns(qlb.AccuracyWarning, match="is the device's bias"):
        found = short.measure(observables(4), device=waiting(FakeTorino), **OPTIONS)
    true_errors = np.abs(found.expect - exact_values(case, found.times))
    assert np.all(true_errors <= found.expect_error + 3 * found.stderr)
    assert 0.015 < found.expect_error.max() < 4 * true_errors.max()


@pytest.mark.parametrize("kind", ["pair jump", "driven chain", "star"])
def test_the_model_follows_a_chip_with_slow_resets_and_few_qubits(kind):
    """Here waiting takes a tenth or more off the values, so a wrong schedule would show."""
    chip, case = waiting(FakeManilaV2), cases.KINDS[kind]._replace(end=0.7)
    aware = case.compress(*observables(case.spins), noise=chip, tol=0.1)
    # One spin alone is read on the same schedule as all of them.
    for count in (2 * case.spins, 1):
        found = aware.measure(observables(case.spins)[:count], device=chip, **OPTIONS)
        assert np.all(np.abs(found.expect - aware.expect[:count]) < 0.015 + 3 * found.stderr)


def test_resets_run_side_by_side_where_there_is_room():
    chip = waiting(FakeTorino)
    model = qlb.Lindbladian(sum(qp.X(j) for j in range(4)), qlb.models.decay(4, 0.5))
    short = qlb.compress(model, "0000", [0, 1])
    spent = short.measure(qp.Z(0), device=chip, shots=10).resources
    # A measurement lasts 1.56 µs, and a reset 1.7 µs. An ancilla's last reset is not waited for.
    assert short.resources.resets == 4 and 1.56e-6 < spent.duration < 3e-6


def test_a_chip_with_no_reset_takes_fresh_ancillas(monkeypatch):
    spy, chip, case = Spy(monkeypatch), without_reset(FakeGuadalupeV2), cases.chain(2)
    for noise in None, chip:
        short = case.compress(*observables(2), noise=noise, tol=0.02)
        found = short.measure(observables(2), device=chip, **OPTIONS | {"shots": 20_000})
        assert found.resources.wires >= 2 + short.resources.resets > 3
        assert np.abs(found.expect - exact_values(case, short.times)).max() < 0.07
    assert not any("reset" in circuit.count_ops() for job in spy.jobs for circuit in job)


def test_too_few_fresh_ancillas_are_refused_before_any_job(monkeypatch):
    spy, short = Spy(monkeypatch), cases.chain(3).compress()
    with pytest.raises(ValueError, match=f"needs {3 + short.resources.resets} qubits.*are 5"):
        short.measure(qp.Z(0), device=without_reset(FakeManilaV2), shots=10)
    assert not spy.calls


def test_files_of_format_3_open_and_resume(tmp_path):
    case, saved = cases.chain(2), qlb.load(DATA / "compressed_3.npz")
    simulated = np.trace(saved.states[-1] @ qp.matrix(qp.Z(0), range(2)))
    assert simulated == pytest.approx(saved.expect[0, -1], abs=1e-10)
    assert abs(simulated - exact_values(case, saved.times)[2, -1]) <= saved.error[-1]
    path = shutil.copy(DATA / "compress_checkpoint_3.npz", tmp_path)
    resumed = case.compress(qp.Z(0), noise=manila(), tol=0.03, checkpoint=path)
    np.testing.assert_array_equal(resumed.states, saved.states)


def test_circuits_that_were_fitted_without_waiting_still_open_and_resume(tmp_path):
    case, old = cases.chain(2), qlb.load(DATA / "compressed_2_chip.npz")
    found = old.measure(qp.Z(0), device=manila(), **OPTIONS)
    assert np.abs(found.expect - old.expect).max() < 0.04
    path = shutil.copy(DATA / "compress_checkpoint_2_chip.npz", tmp_path)
    resumed = case.compress(qp.Z(0), noise=manila(), tol=0.03, checkpoint=path)
    found = resumed.measure(qp.Z(0), device=waiting(FakeManilaV2), **OPTIONS)
    assert np.all(np.abs(found.expect - resumed.expect) < 0.005 + 3 * found.stderr)
