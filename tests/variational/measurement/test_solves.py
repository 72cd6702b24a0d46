"""Whole solves on devices, judged by QuTiP and by the simulator."""

import functools
import os
import signal
import warnings

import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from tests import device_cases as cases
from tests import reference

TIMES = np.linspace(0, 2, 6)
QUBIT = reference.ising(1)


def lightning():
    return qp.device("lightning.qubit")


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qlb.AccuracyWarning)
        return function(*args, **options)


def solve_qubit(times=TIMES, **options):
    """The driven qubit's result, the error of its ⟨Z⟩, and its true distance."""
    result = qlb.solve(QUBIT, "0", times, [qp.Z(0)], **{"tol": 0.1} | options)
    exact = reference.ising_states(1, times)[: len(result.times)]
    miss = np.abs(result.expect[0] - (exact[:, 0, 0] - exact[:, 1, 1]).real).max()
    return result, miss, reference.distance(result.states, exact)


@pytest.mark.parametrize("rate", [None, 0.5])
@pytest.mark.parametrize("adjoint", [False, True])
def test_mclachlan_on_lightning_equals_the_simulator(rate, adjoint):
    model = reference.ising(2, rate)
    ansatz = qlb.TrotterAnsatz(model, 2)
    params = np.random.default_rng(0).normal(size=ansatz.num_params)
    call = functools.partial(qlb.mclachlan, model, qp.Y(1) if adjoint else "00", ansatz, params)
    cases.assert_geometry(call(adjoint=adjoint, device=lightning()), call(adjoint=adjoint))


@pytest.mark.parametrize("adjoint", [False, True])
def test_a_two_spin_solve_on_lightning_equals_the_simulators(adjoint):
    model = reference.ising(2)
    function, start, probes = qlb.solve, "00", [qp.Z(0), reference.lower(1)]
    if adjoint:
        function, start, probes = qlb.solve_adjoint, qp.Z(0) + qp.Z(1), ["0+", cases.BELL]
    options = {"ansatz": qlb.TrotterAnsatz(model, 2), "method": qlb.TDVA(dt=0.05)}
    call = functools.partial(quietly, function, model, start, [0, 0.1, 0.3], probes, **options)
    device = lightning()
    with qp.Tracker(device) as tracker:
        measured, simulated = call(device=device), call()
    for name in ("expect", "params", "norms"):
        np.testing.assert_allclose(getattr(measured, name), getattr(simulated, name), atol=1e-6)
    assert measured.resources.circuits == tracker.totals["executions"]
    assert not measured.planned and not measured.stderr.any()


def test_steps_with_shots_shorten_in_a_strong_pulse():
    model = qlb.Lindbladian([(qp.X(0), lambda t: 10 * (1.2 < t < 1.35))])
    result = qlb.solve(model, "0", [0, 2], tol=0.1, device=lightning(), shots=10_000, seed=0)
    assert result.states[-1, 0, 0].real == pytest.approx(np.cos(1.5) ** 2, abs=0.02)


def test_a_results_template_prepares_its_state_at_the_stated_cost():
    result = qlb.solve(reference.ising(3), "000", np.linspace(0, 2, 5), tol=1e-2)
    for index in (0, 2, -1):
        tape = qp.tape.QuantumScript([result.template(index)], [qp.state()])
        (state,) = qp.execute([tape], qp.device("lightning.qubit", wires=6))
        np.testing.assert_allclose(state, reference.superstate(result.states[index]), atol=1e-9)
    (tape,), _ = qp.decompose(tape, gate_set={"CNOT", "RX", "RY", "RZ", "GlobalPhase"})
    counted = tape.specs["resources"]
    assert counted.depth == result.resources.depth
    assert counted.gate_types["CNOT"] == result.resources.cnots <= 120


def test_wire_labels_of_the_model_on_a_device():
    model, times = qlb.Lindbladian(qp.X("a"), [reference.lower("b")]), np.linspace(0, 1, 3)
    result = qlb.solve(model, "00", times, [qp.Z("a"), qp.Z("b")], device=lightning())
    np.testing.assert_allclose(
        result.expect, [np.cos(2 * times), 2 * np.exp(-times) - 1], atol=0.02
    )


def test_the_driven_qubit_with_shots():
    scores = []
    for seed in range(5):
        result, miss, distance = solve_qubit(device=lightning(), shots=10_000, seed=seed)
        assert miss < 0.06 and result.converged and result.planned
        assert np.all(result.error[1:] > distance[1:])
        held = (result.states[:, 0, 0] - result.states[:, 1, 1]).real
        scores.append((result.expect[0] - held) / result.stderr[0])
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.35


@pytest.mark.parametrize("layers", [1, 2])
def test_the_estimate_with_shots_needs_no_simulator(layers, monkeypatch):
    monkeypatch.delattr("pennylane_lindblad.variational.simulator.estimator.Simulator.build")
    options = {"ansatz": qlb.TrotterAnsatz(QUBIT, layers), "shots": 10_000, "seed": 0}
    result, _, distance = quietly(solve_qubit, device=lightning(), **options)
    assert np.all(result.error[1:] > distance[1:])


def test_few_shots_are_not_called_converged():
    with pytest.warns(qlb.AccuracyWarning, match="more shots"):
        result, _, distance = solve_qubit(device=lightning(), shots=100, seed=0, tol=0.01)
    assert not result.converged and np.all(result.error[1:] > distance[1:])


@pytest.mark.parametrize("overlap", ["hadamard", "swap", "uncompute"])
def test_compression_runs_on_lightning(overlap):
    method = qlb.VTC(dt=0.2, order=4, overlap=overlap)
    result, miss, distance = solve_qubit([0, 0.2, 0.4], device=lightning(), method=method)
    assert miss < 0.01 and np.all(result.error[1:] > distance[1:])


def test_a_noisy_device_is_reported_and_mitigation_helps():
    options = {"device": cases.noisy_device(0.01), "tol": 0.01, "method": qlb.TDVA(dt=0.02)}
    misses = []
    for mitigation in (None, "zne"):
        execution = qlb.Execution(mitigation=mitigation)
        with pytest.warns(qlb.AccuracyWarning, match="device is noisy"):
            result, miss, distance = solve_qubit([0, 0.2], execution=execution, **options)
        assert np.all(result.error > distance) and result.error.max() > miss / np.sqrt(2)
        misses.append(miss)
    assert misses[1] < misses[0] / 2


def test_the_driven_qubit_on_a_fake_chip():
    options = {"device": cases.fake_chip(), "shots": 2000, "seed": 0}
    result, miss, distance = quietly(solve_qubit, [0, 0.15], **options)
    assert len(result.times) == 2 and miss < 0.3 and np.all(result.error > distance)


def test_a_budget_returns_the_times_reached():
    options = {"device": lightning(), "shots": 10_000, "seed": 0}
    with pytest.warns(qlb.AccuracyWarning, match="max_circuits=60"):
        result, miss, _ = solve_qubit(execution=qlb.Execution(max_circuits=60), **options)
    assert 0 < len(result.times) < len(TIMES) and result.resources.circuits <= 60
    assert miss < 0.06 and not result.converged


@pytest.mark.parametrize(
    "options",
    [
        {"shots": 1000},
        {"shots": 1000, "execution": qlb.Execution(mitigation="zne")},
        {"shots": 1000, "method": qlb.VTC(dt=0.2, max_iterations=3)},
        {"tol": 0.01},
    ],
)
def test_the_forecast_executes_nothing_and_comes_true(options):
    device = qp.transforms.remove_barrier(lightning())
    arguments, options = (QUBIT, "0", [0, 0.2, 0.4], [qp.Z(0)]), options | {"device": device}
    with qp.Tracker(device) as tracker:
        forecast = qlb.forecast(*arguments, **options)
        assert not tracker.totals
        resources = quietly(qlb.solve, *arguments, **options).resources
    assert (forecast.wires, forecast.cnots) == (3, resources.cnots)
    assert (forecast.circuits, forecast.shots) == (resources.circuits, resources.shots)
    runs = tracker.history["resources"]
    assert forecast.longest_cnots == max(run.gate_types.get("CNOT", 0) for run in runs)


def test_a_forecast_past_the_simulators_reach():
    model = reference.ising(12)
    call = functools.partial(qlb.forecast, model, "0" * 12, [0, 0.01], [qp.Z(0)])
    forecast = call(shots=100, ansatz=qlb.TrotterAnsatz(model, 1))
    assert forecast.wires == 25 and forecast.shots == 100 * forecast.circuits > 0
    with pytest.raises(ValueError, match="fixed steps"):
        call()


def test_two_workers_equal_the_local_solve_though_one_is_killed(monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"times": [0, 0.2, 0.4], "device": lightning(), "shots": 10_000, "seed": 3}
    local = solve_qubit(**options)[0]
    loopback = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, gather, batches = next(iter(client.run(os.getpid).values())), client.gather, []

        def gather_and_kill(futures):
            batches.append(len(futures))
            if len(batches) == 4:
                os.kill(victim, signal.SIGKILL)
            return gather(futures)

        monkeypatch.setattr(client, "gather", gather_and_kill)
        spread = solve_qubit(execution=qlb.Execution(client=client), **options)[0]
        assert len(batches) > 4 and max(batches) > 1
        assert client.submit(abs, -1).result() == 1
    np.testing.assert_array_equal(spread.expect, local.expect)
    np.testing.assert_array_equal(spread.params, local.params)
