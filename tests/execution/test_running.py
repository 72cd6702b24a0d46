"""Seeds, budgets, noise, and hardware, below the level of a whole solve."""

import functools

import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from pennylane_lindblad.errors import BudgetSpent
from tests import device_cases as cases
from tests.device_cases import CASES, ONE, assert_geometry


def metric(case, estimator):
    return estimator.geometry(case.params, ONE, case.active).metric


@pytest.mark.parametrize("name", ["lightning.qubit", "default.qubit", "default.mixed"])
def test_a_seed_repeats_a_run_and_leaves_the_device_alone(name):
    case, device = CASES["qubit"](), qp.device(name, wires=3, seed=0)
    before = device._rng.bit_generator.state
    whole, again, resumed, other = (case.estimator(device, shots=100, seed=s) for s in (1, 1, 1, 2))
    first, usage, second = metric(case, whole), whole.usage, metric(case, whole)
    resumed.restore(usage)
    np.testing.assert_array_equal(metric(case, again), first)
    np.testing.assert_array_equal(metric(case, resumed), second)
    assert not np.allclose(first, second) and not np.allclose(first, metric(case, other))
    assert device._rng.bit_generator.state == before


def test_runs_without_a_seed_differ():
    case, device = CASES["qubit"](), qp.device("lightning.qubit")
    assert not np.allclose(*(metric(case, case.estimator(device, shots=100)) for _ in range(2)))


def test_shots_on_the_device_count():
    with pytest.warns(qp.exceptions.PennyLaneDeprecationWarning):
        device = qp.device("lightning.qubit", shots=50)
    assert CASES["qubit"]().estimator(device).shots == 50


def test_fixed_wire_labels_and_spare_wires():
    case = cases.ising(2, 1)
    estimator = case.estimator(qp.device("lightning.qubit", wires=["q", 7, "a", 0, "z", 3]))
    assert_geometry(estimator.geometry(case.params, ONE, case.active), case.exact_geometry())


@pytest.mark.parametrize("budget", [{"max_circuits": 8}, {"max_shots": 800}])
def test_a_budget_stops_before_the_batch_that_would_pass_it(budget):
    case, device = CASES["qubit"](), qp.device("lightning.qubit")
    estimator = case.estimator(device, shots=100, **budget)
    with qp.Tracker(device) as tracker, pytest.raises(BudgetSpent, match=next(iter(budget))):
        for _ in range(9):
            metric(case, estimator)
    assert 0 < tracker.totals["executions"] == estimator.usage.circuits <= 8


def test_bad_devices_and_options_are_refused_at_once():
    case = CASES["open"]()
    for call, message in (
        (lambda: case.estimator(qp.device("lightning.qubit", wires=4)), "4 wires.*needs 5"),
        (lambda: case.estimator(qp.device("default.qubit", wires=5), overlap="swap"), "needs 9"),
        (lambda: case.estimator("lightning.qubit"), "device must be a PennyLane device"),
        (lambda: case.estimator(shots=0), "shots must be"),
        (lambda: case.estimator(seed=-1), "seed must be"),
        (lambda: case.estimator(max_shots=10), "max_shots needs shots"),
        (lambda: case.estimator(mitigation=lambda tape: tape), "mitigation must map"),
        (lambda: qlb.Execution(measurement="fast"), "measurement must be one of"),
        (lambda: qlb.Execution(mitigation=3), "mitigation must be"),
        (lambda: qlb.Execution(client="local"), "client must be"),
        (lambda: qlb.Execution(max_circuits=0), "max_circuits must be"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_noise_model_sees_the_cnots_and_extrapolation_undoes_most_of_it():
    case, device = CASES["qubit"](), cases.noisy_device(0.01)
    quadratic = functools.partial(
        qp.noise.mitigate_with_zne,
        scale_factors=[1, 3, 5],
        folding=qp.noise.fold_global,
        extrapolate=qp.noise.richardson_extrapolate,
    )
    estimators = [case.estimator(device, mitigation=m) for m in (None, "zne", quadratic)]
    errors = [np.abs(metric(case, e) - case.exact_geometry()[0]).max() for e in estimators]
    assert errors[0] > 0.01 and errors[0] > 3 * max(errors[1:])
    levels = [estimator.noise_level(case.params) for estimator in estimators]
    assert levels[0] > 2 * max(levels[1:]) and np.all(np.greater(levels, errors))


def test_a_noiseless_device_shows_no_noise():
    case = CASES["open"]()
    assert case.estimator(qp.device("default.mixed"), shots=100).noise_level(case.params) < 1e-9
    assert case.estimator(qp.device("default.mixed")).noise_level(case.params) < 1e-9


def test_the_fake_chip_needs_shots_and_repeats_with_a_seed():
    case, device = CASES["qubit"](), cases.fake_chip()
    with pytest.raises(ValueError, match="no analytic mode"):
        case.estimator(device)
    first, second = (
        case.estimator(device, shots=500, seed=0).noise_level(case.params) for _ in range(2)
    )
    assert 0.02 < first == second < 0.4
