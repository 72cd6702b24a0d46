"""Fitted circuits on devices and chips, and fits that know the noise."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qp
import pytest
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

import pennylane_lindblad as qlb
from benchmarks.judges.spin_chains import words_of
from tests import channel_cases as cases
from tests.channel_cases import X, Y, Z, depolarising, with_ancillas
from tests.chip_cases import SmallJobs, Spy, manila, misreading, usage

pytestmark = pytest.mark.filterwarnings("ignore:The measured values may miss")

CASE, TIMES = cases.chain(2), [0, 0.5, 1]
OBSERVABLES = [Z(0), Z(0) @ Z(1) + 2 * qp.I(0), X(1) - 0.5 * Y(0) @ X(1), cases.lower(0)]
READOUT = qlb.Execution(mitigation="readout")


@functools.cache
def fitted():
    return CASE.compress(*OBSERVABLES, times=TIMES)


def assert_near(found, expect, slack=1e-7):
    assert np.all(np.abs(found.expect - expect) <= 4 * found.stderr + slack)


@pytest.mark.parametrize("shots", [None, 3000])
@pytest.mark.parametrize("name", ["default.mixed", "default.qubit", "lightning.qubit"])
def test_pennylanes_simulators_give_the_circuits_values(name, shots):
    device = qp.device(name, wires=["a", "b", "c", "d"] if shots else None)
    found, again = (fitted().measure(OBSERVABLES, device=device, shots=shots, seed=0) for _ in "ab")
    assert_near(found, fitted().expect)
    np.testing.assert_array_equal(found.expect, again.expect)
    assert found.times.tolist() == TIMES and found.labels == fitted().labels
    # ZZ, YX and X on the first spin.
    assert usage(found.resources) == (9, 9 * (shots or 0), 1)
    assert found.resources.cnots == fitted().cnots.max() and found.resources.wires == 3


@pytest.mark.parametrize("mitigation", [None, ["readout", "zne"]])
def test_default_mixed_needs_no_ancilla(mitigation):
    options = {"shots": None, "execution": qlb.Execution(mitigation=mitigation)}
    found = fitted().measure(OBSERVABLES, device=qp.device("default.mixed", wires=2), **options)
    assert_near(found, fitted().expect)


@pytest.mark.parametrize("name", ["qiskit.aer", "backend"])
def test_qiskits_simulators_run_resets(name):
    device = AerSimulator() if name == "backend" else qp.device(name, wires=3)
    assert_near(fitted().measure(OBSERVABLES, device=device, shots=3000, seed=0), fitted().expect)


@pytest.mark.parametrize("mitigation", [None, "readout", ["readout", "zne"]])
def test_stderr_is_the_spread_over_seeds(mitigation):
    short = cases.chain(2).compress(times=[0, 0.3], tol=0.1)
    options = {"device": misreading(0.1, 0.2), "execution": qlb.Execution(mitigation=mitigation)}
    runs = [short.measure(OBSERVABLES[:3], shots=300, seed=k, **options) for k in range(100)]
    stated = np.sqrt(np.mean([run.stderr**2 for run in runs], axis=0))
    np.testing.assert_allclose(np.std([run.expect for run in runs], axis=0), stated, rtol=0.25)


def test_mitigation_undoes_misreads_and_most_of_the_gates_noise():
    def miss(device, mitigation):
        execution = qlb.Execution(mitigation=mitigation)
        found = fitted().measure(OBSERVABLES, device=device, shots=None, execution=execution)
        return np.abs(found.expect - fitted().expect).max()

    noisy = qp.add_noise(qp.device("default.mixed"), depolarising(0.01))
    assert miss(misreading(), None) > 0.05 and miss(misreading(), "readout") < 1e-6
    assert miss(noisy, "zne") < miss(noisy, None) / 5


def test_many_wires_are_read_as_samples():
    model = qlb.Lindbladian(sum(0.1 * j * X(j) for j in range(14)))
    observables = [Z(13), qp.prod(*map(Z, range(14)))]
    short = qlb.compress(model, "0" * 14, [0, 0.4], observables)
    for device in qp.device("lightning.qubit"), AerSimulator():
        found = short.measure(observables, device=device, shots=2000, seed=0, execution=READOUT)
        assert_near(found, short.expect, 1e-3)


def test_a_chain_on_a_fake_chip_takes_one_job(monkeypatch):
    spy, case, observables = Spy(monkeypatch), cases.chain(3), [Z(0), Z(1), Z(2)]
    short = case.compress(*observables, times=[0, 1, 2], tol=0.02)
    found = short.measure(
        observables, device=FakeGuadalupeV2(), shots=8000, seed=0, execution=READOUT
    )
    assert usage(found.resources) == spy.usage == (5, 40_000, 1)
    assert {circuit.num_clbits for circuit in spy.jobs[0][:3]} == {3}
    assert np.abs(found.expect - short.expect).max() < 0.08
    np.testing.assert_array_equal(found.plot(0).lines[0].get_ydata(), found.expect[0])
    plt.close("all")
    assert "jobs=1" in repr(found) and "<td>40000</td>" in found._repr_html_()


@pytest.mark.parametrize(
    "settings", [{"initial_layout": [3, 4, 2]}, {"routing_method": "basic"}, {}], ids=str
)
def test_a_users_settings_and_transforms_leave_the_correction_right(settings):
    device = qp.device("qiskit.remote", wires=3, backend=manila(), **settings)
    device = device if settings else qp.transforms.cancel_inverses(device)
    both = qlb.Execution(mitigation=["readout", "zne"])
    found = fitted().measure(OBSERVABLES[:2], device=device, shots=5000, seed=0, execution=both)
    assert_near(found, fitted().expect[:2], 0.02)


def test_constants_take_no_circuit():
    found = fitted().measure([2 * qp.I(0), 0 * Z(0)], device=manila(), shots=10, execution=READOUT)
    assert found.expect.tolist() == [[2] * 3, [0] * 3] and not found.resources.jobs


@pytest.mark.parametrize("on_file", [False, True])
def test_finished_jobs_are_not_paid_for_again(on_file, monkeypatch, tmp_path):
    spy, short = Spy(monkeypatch), fitted()
    options = {"device": manila(SmallJobs), "shots": 200, "seed": 0}
    whole = short.measure(OBSERVABLES, **options)
    options["checkpoint"] = tmp_path / "jobs.npz" if on_file else None
    spy.forget(lambda k: k > 1)
    with pytest.raises(ConnectionError, match=r"2 job\(s\) with 1,600 shots have finished"):
        short.measure(OBSERVABLES, **options)
    if on_file:
        short._unfinished.clear()
        short.save(tmp_path / "short.npz")
        short = qlb.load(tmp_path / "short.npz")
    spy.forget()
    resumed = short.measure(OBSERVABLES, **options)
    assert spy.usage == (1, 200, 1) and resumed.resources == whole.resources
    np.testing.assert_array_equal(resumed.expect, whole.expect)


def test_bad_requests_are_refused_before_anything_runs():
    mixed, long = qp.device("default.mixed"), qlb.Lindbladian(None, qlb.models.decay(20))
    for short, change, message in (
        (fitted(), {"observables": []}, "at least one observable"),
        (fitted(), {"device": "default.mixed"}, "device must be"),
        (fitted(), {"device": qp.device("default.qubit", wires=2)}, "2 wires.*needs 3"),
        (fitted(), {"device": manila(), "shots": None}, "no analytic mode"),
        (fitted(), {"shots": 1}, "shots must be"),
        (fitted(), {"execution": "readout"}, "execution must be"),
        (
            fitted(),
            {"execution": qlb.Execution("grouped", "readout", max_circuits=4)},
            "5 circuits",
        ),
        (qlb.compress(long, "0" * 20, [0, 1]), {}, "21 wires for default.mixed"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            short.measure(**{"observables": [Z(0)], "device": mixed, "shots": 10} | change)


def noisy_error(case, result, noise):
    state = with_ancillas(functools.partial(result.template, -1), case.spins, ["ancilla"], noise)
    return np.abs(words_of(state - case.exact([0, case.end])[-1])).max()


@pytest.mark.filterwarnings("ignore::pennylane_lindblad.AccuracyWarning")
@pytest.mark.parametrize(("engine", "case"), [("dense", cases.ring(3)), ("chain", cases.chain(3))])
def test_a_fit_that_knows_the_noise_has_a_third_of_the_error(engine, case):
    noise = depolarising(0.01)
    blind, aware = (case.compress(noise=known, engine=engine) for known in (None, noise))
    assert noisy_error(case, aware, noise) <= aware.error[-1] < noisy_error(case, blind, noise) / 3


def test_noise_on_rotations_and_on_named_wires_is_modelled():
    noise = qp.NoiseModel(
        {
            qp.noise.op_in([qp.RX, qp.RY]): qp.noise.partial_wires(qp.AmplitudeDamping, 1e-3),
            qp.noise.op_eq(qp.CNOT) & qp.noise.wires_in([0, "ancilla"]): lambda op, **_: qp.RZ(
                0.1, op.wires[0]
            ),
        }
    )
    result = CASE.compress(Z(0), Z(1), noise=noise, tol=0.02)
    assert noisy_error(CASE, result, noise) == pytest.approx(result.error[-1], abs=1e-4)
    device = qp.add_noise(qp.device("default.mixed"), noise)
    assert_near(result.measure([Z(0), Z(1)], device=device, shots=None), result.expect, 1e-6)


def test_noise_that_keeps_the_fit_from_tol_warns():
    case, noise = cases.chain(3, 1)._replace(jumps=[]), depolarising(0.05)
    with pytest.warns(qlb.AccuracyWarning, match="Under this noise more layers do not help"):
        result = case.compress(noise=noise)
    assert (
        result.tol < noisy_error(case, result, noise) <= result.error[-1] and result.cnots[-1] < 20
    )


def after_cnot(function):
    return qp.NoiseModel({qp.noise.op_eq(qp.CNOT): function})


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (after_cnot(lambda op, **_: qp.BitFlip(0.1, 7)), "BitFlip on wire 7"),
        (
            qp.NoiseModel({qp.noise.op_eq(qp.RX): lambda op, **_: qp.RX(op.data[0] / 9, op.wires)}),
            "depends on the angle of RX",
        ),
        (qp.NoiseModel({qp.noise.op_eq(qp.CZ): lambda op, **_: None}), "no condition that holds"),
        (qp.NoiseModel({}, {qp.noise.meas_eq(qp.probs): lambda op, **_: None}), "meas_map"),
        (AerSimulator(), "'aer_simulator', which has no calibration"),
    ],
)
def test_noise_that_cannot_be_modelled_is_refused_by_name(noise, message):
    with pytest.raises(ValueError, match=message):
        CASE.compress(noise=noise)
