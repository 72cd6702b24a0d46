"""`solve` on Qiskit's backends: jobs, failures, seeds, and corrected read-out."""

import functools

import numpy as np
import pennylane as qp
import pytest
import qiskit_ibm_runtime
from qiskit_aer import AerSimulator

import pennylane_lindblad as qlb
from pennylane_lindblad.execution.chips.compiling import measured_qubits
from tests import device_cases
from tests.chip_cases import FewShots, SmallJobs, Spy, manila, misreading, usage
from tests.device_cases import CASES, ONE, assert_geometry
from tests.reference import distance, ising, ising_states

MODEL, READOUT = ising(1), qlb.Execution(mitigation="readout")
SHORT = MODEL, "0", [0, 0.2, 0.4], [qp.Z(0)]
OPTIONS = {"shots": 500, "seed": 0, "tol": 5, "method": qlb.TDVA(dt=0.2)}


@pytest.fixture
def spy(monkeypatch):
    return Spy(monkeypatch)


def test_the_driven_qubit_with_corrected_readout(spy):
    problem = MODEL, "0", np.linspace(0, 2, 11), [qp.Z(0)]
    options = {"device": manila(), "shots": 8000, "seed": 0, "tol": 0.3, "execution": READOUT}
    cost, result = qlb.forecast(*problem, **options), qlb.solve(*problem, **options)
    exact = ising_states(1, result.times)
    assert np.abs(result.expect[0] - (exact[:, 0, 0] - exact[:, 1, 1]).real).max() < 0.05
    assert np.all(distance(result.states, exact) <= result.error) and result.error.max() < 0.3
    assert usage(cost) == usage(result.resources) == spy.usage


@pytest.mark.parametrize(
    ("backend", "execution"),
    [
        (manila, None),
        (lambda: manila(SmallJobs), qlb.Execution(mitigation=["zne", "readout"])),
        (lambda: manila(FewShots), None),
        (manila, qlb.Execution(measurement="stock")),
    ],
    ids=["plain", "small jobs", "few shots", "stock"],
)
def test_jobs_are_those_of_the_forecast(backend, execution, spy):
    problem, options = (MODEL, "0", [0, 0.2], [qp.Z(0)]), OPTIONS | {"execution": execution}
    cost = qlb.forecast(*problem, device=backend(), **options)
    assert not spy.calls
    result = qlb.solve(*problem, device=backend(), **options)
    assert usage(cost) == usage(result.resources) == spy.usage
    assert max(map(len, spy.jobs)) <= (backend().max_circuits or np.inf)
    assert np.abs(result.states[-1] - ising_states(1, [0, 0.2])[-1]).max() < 0.1
    if execution is None:
        device = device_cases.noisy_device(0.01)
        with qp.Tracker(device) as tracker:
            noisy = qlb.solve(*problem, device=device, **options)
        assert tracker.totals["batches"] == noisy.resources.jobs == cost.jobs


@pytest.mark.parametrize("shots", [None, 2000])
@pytest.mark.parametrize("mitigation", [None, "zne", "readout"])
def test_the_forecast_counts_a_noisy_run(shots, mitigation):
    options = OPTIONS | {"device": device_cases.noisy_device(0.01), "shots": shots}
    options["execution"] = qlb.Execution(mitigation=mitigation)
    assert usage(qlb.forecast(*SHORT, **options)) == usage(qlb.solve(*SHORT, **options).resources)


@functools.cache
def unbroken():
    return qlb.solve(*SHORT, device=manila(SmallJobs), **OPTIONS)


def test_a_job_that_fails_once_is_tried_again(spy):
    whole = unbroken()
    spy.forget(lambda k: k == 3)
    result = qlb.solve(*SHORT, device=manila(SmallJobs), **OPTIONS)
    np.testing.assert_array_equal(result.expect, whole.expect)
    assert usage(result.resources) == usage(whole.resources) == spy.usage
    assert spy.calls == result.resources.jobs + 1


@pytest.mark.parametrize("share", [0.07, 0.6, 0.7, 0.95])
def test_after_a_job_fails_for_good_no_finished_one_is_repeated(share, spy, tmp_path):
    options = OPTIONS | {"device": manila(SmallJobs)}
    whole = unbroken()
    done, options["checkpoint"] = int(share * whole.resources.jobs), tmp_path / "run.npz"
    spy.forget(lambda k: k >= done)
    with pytest.raises(ConnectionError) as caught:
        qlb.solve(*SHORT, **options)
    assert len(spy.jobs) == done
    if share > 0.1:  # Before that, no time is finished.
        assert usage(caught.value.result.resources) == spy.usage
    spy.forget()
    resumed = qlb.solve(*SHORT, **options)
    assert usage(resumed.resources) == usage(whole.resources)
    assert done + len(spy.jobs) == whole.resources.jobs
    np.testing.assert_array_equal(resumed.expect, whole.expect)


def test_a_lost_connection_does_not_pay_for_a_job_twice(spy, monkeypatch):
    kind, asked = qiskit_ibm_runtime.fake_provider.local_runtime_job.LocalRuntimeJob, []

    def result(job, fetch=kind.result):
        asked.append(job)
        if len(asked) == 1:
            raise ConnectionError
        return fetch(job)

    monkeypatch.setattr(kind, "result", result)
    case = CASES["qubit"]()
    assert case.estimator(manila(), shots=100).noise_level(case.params) < 1
    assert (spy.calls, len(asked)) == (1, 2)


def test_the_users_session_and_settings_are_kept(spy):
    case, session = CASES["qubit"](), qiskit_ibm_runtime.Session(backend=manila())
    settings = {
        "initial_layout": [4, 3, 2, 1, 0],
        "optimization_level": 0,
        "max_execution_time": 77,
    }
    device = qp.device("qiskit.remote", wires=5, backend=manila(), session=session, **settings)
    with qp.Tracker(device) as tracker:
        case.estimator(device, shots=100).noise_level(case.params)
    (sampler,), ((circuit,),) = spy.samplers, spy.jobs
    assert sampler.mode is session and sampler.options.max_execution_time == 77
    assert set(measured_qubits(circuit)) == {2, 3, 4} and tracker.totals["executions"] == 1


@pytest.mark.parametrize("name", ["qiskit.aer", "qiskit.basicsim", "backend"])
def test_a_seed_repeats_on_qiskits_simulators(name):
    case = CASES["qubit"]()
    device = AerSimulator() if name == "backend" else qp.device(name, wires=20)
    first, again, other = (
        case.estimator(device, shots=2000, seed=seed).geometry(case.params, ONE, case.active)
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first.metric, again.metric)
    assert not np.allclose(first.metric, other.metric)
    assert_geometry(first[:2], case.exact_geometry()[:2], atol=0.15)


def test_misreads_are_undone_exactly_without_shots():
    case = CASES["open"]()
    plain, corrected = (
        case.estimator(misreading(), mitigation=mitigation).geometry(case.params, ONE, case.active)
        for mitigation in (None, "readout")
    )
    assert np.abs(plain.metric - case.exact_geometry()[0]).max() > 0.05
    assert_geometry(corrected, case.exact_geometry(), atol=1e-6)


@pytest.mark.parametrize("mitigation", ["readout", ["readout", "zne"]])
def test_stderr_is_the_spread_of_corrected_values(mitigation):
    case = CASES["qubit"]()
    estimator = case.estimator(misreading(0.1, 0.2), shots=400, seed=0, mitigation=mitigation)
    probes = [qlb.Lindbladian(qp.Z(0)).hamiltonian_terms[0].operator]
    reads = [estimator.read(case.params, probes) for _ in range(150)]
    stated = np.mean([read.covariance[0, 0] for read in reads]) ** 0.5
    assert np.std([read.values[0] for read in reads]) == pytest.approx(stated, rel=0.18)


def test_mitigation_takes_lists_in_any_order_and_refuses_the_rest():
    for given, same in (["zne", "readout"], ("readout", "zne")), (["zne"], "zne"), ([], None):
        assert qlb.Execution(mitigation=given) == qlb.Execution(mitigation=same)
    for options, message in (
        ({"mitigation": "m3"}, "mitigation must be one of"),
        ({"mitigation": ["zne", print]}, "one other item"),
        ({"mitigation": "readout", "measurement": "stock"}, "Choose another measurement"),
    ):
        with pytest.raises(ValueError, match=message):
            qlb.Execution(**options)
    with pytest.raises(ValueError, match="cannot be corrected"):
        qlb.solve(*SHORT, device=misreading(0.5, 0.5), execution=READOUT)
