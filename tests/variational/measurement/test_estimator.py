import math

import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from pennylane_lindblad.model.algebra.pauli import PauliSum
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.variational.measurement import circuit_factory, statistics
from tests import device_cases as cases
from tests import reference
from tests.device_cases import CASES, ONE, assert_geometry

BASIC = {"CNOT", "RX", "RY", "RZ"}


def plain_device():
    """A transformed device is not known to be ideal, so it gets CNOTs and rotations."""
    return qp.transforms.remove_barrier(qp.device("lightning.qubit"))


@pytest.mark.parametrize("name", CASES)
def test_grouped_tests_give_the_exact_geometry(name):
    case = CASES[name]()
    found = case.estimator().geometry(case.params, ONE, case.active)
    assert_geometry(found, case.exact_geometry())


@pytest.mark.parametrize("name", ["qubit", "open", "entangled"])
def test_short_circuits_give_the_same(name):
    case, device = CASES[name](), plain_device()
    with qp.Tracker(device) as tracker:
        found = case.estimator(device).geometry(case.params, ONE, case.active)
    assert_geometry(found, case.exact_geometry())
    assert {gate for run in tracker.history["resources"] for gate in run.gate_types} <= BASIC


@pytest.mark.parametrize("route", ["simplified", "standard", "shadows", "stock"])
@pytest.mark.parametrize("adjoint", [False, True])
def test_every_route_gives_the_exact_geometry(route, adjoint):
    case = cases.ising(2, 2, None, observable=qp.Y(1)) if adjoint else cases.ising(2, 1)
    if route == "stock" and not adjoint:  # Its cost grows with the square of the gates.
        case = CASES["qubit"]()
    found = case.estimator(measurement=route).geometry(case.params, ONE, case.active)
    assert_geometry(found, case.exact_geometry())


def test_inactive_parameters_cost_nothing_and_come_back_as_zeros():
    case = CASES["open"]()
    active = np.arange(len(case.params)) < 5
    params, estimator = case.params * active, case.estimator()
    metric, force, *rest = case.exact_geometry(params)
    expected = metric * np.outer(active, active), force * active, *rest
    assert_geometry(estimator.geometry(params, ONE, active), expected)
    few = estimator.usage.circuits
    assert_geometry(
        estimator.geometry(0 * params, ONE, case.active), case.exact_geometry(0 * params)
    )
    assert estimator.usage.circuits - few > few


def test_channels_of_a_driven_model_share_one_plan(monkeypatch):
    model = qlb.Lindbladian([qp.Z(0), (qp.X(0), np.cos)], [reference.lower(0)], lambda t: t**2)
    plans, plan = [], circuit_factory.GramPlan
    monkeypatch.setattr(
        circuit_factory, "GramPlan", lambda *args: plans.append(args) or plan(*args)
    )
    case = CASES["qubit"]()._replace(liouvillian=model.liouvillian())
    estimator = case.estimator()
    for t in (0.3, 1.2):
        matrix = reference.liouvillian(qp.Z(0) + np.cos(t) * qp.X(0), [t * reference.lower(0)], 1)
        found = estimator.geometry(case.params, model.amplitudes_at(t), case.active)
        assert_geometry(found, case._replace(matrix=matrix).exact_geometry())
    assert len(plans) == 1


def test_the_papers_closed_example_takes_few_circuits_in_one_batch():
    case, device = cases.ising(3, 4, None, observable=qp.Y(1)), qp.device("lightning.qubit")
    estimator = case.estimator(device, shots=100, seed=0)
    with qp.Tracker(device) as tracker:
        estimator.geometry(case.params, ONE, case.active)
    assert tracker.totals["batches"] == 1
    assert tracker.totals["executions"] == estimator.usage.circuits <= 100
    assert tracker.totals["shots"] == estimator.usage.shots


@pytest.mark.parametrize("route", ["grouped", "shadows", "stock"])
def test_shots_agree_within_their_sampling_error(route):
    case = cases.ising(1 if route == "stock" else 2, 1)
    estimator = case.estimator(shots=2000, seed=1, measurement=route)
    found, replicas, *_ = estimator.sampled_geometry(case.params, ONE, case.active, 200)
    scores = [
        np.ravel((value - exact) / (np.std(draws, axis=0) + 1e-8))
        for value, exact, draws in zip(found, case.exact_geometry(), replicas, strict=True)
    ]
    assert 0.5 < np.abs(np.concatenate(scores)).max() < 4


def probes_for(spins):
    rng = np.random.default_rng(4)
    matrices = [reference.random_density_matrix(rng, size) for size in [2] * spins + [2**spins]]
    *singles, whole = map(Superstate.from_matrix, matrices)
    words = ("Y" * spins, "Z" + "I" * (spins - 1))
    sums = [PauliSum.identity(spins), PauliSum(words, np.array([0.5, -2.0]), spins)]
    vectors = [probe.dense() for probe in sums] + [Superstate.product(singles).vector()]
    return [*sums, Superstate.product(singles), whole], np.array([*vectors, whole.vector()])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("whole", [True, False])
def test_read_out_has_the_right_signs(name, whole):
    case = CASES[name]()
    probes, vectors = probes_for(case.ansatz.num_spins)
    values, covariance = case.estimator(None if whole else plain_device()).read(case.params, probes)
    np.testing.assert_allclose(values, vectors @ case.vector(), atol=1e-10)
    assert not covariance.any()


@pytest.mark.parametrize("mitigation", [None, "zne"])
def test_covariance_of_the_read_out_matches_its_spread(mitigation):
    case = CASES["qubit"]()
    estimator = case.estimator(shots=200, seed=0, mitigation=mitigation)
    probes = probes_for(1)[0][:2]
    values, covariances = zip(
        *(estimator.read(case.params, probes) for _ in range(150)), strict=True
    )
    expected = np.mean(covariances, axis=0)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(np.cov(np.transpose(values)) / scale, expected / scale, atol=0.3)


def test_wide_circuits_are_read_from_samples():
    model = reference.ising(7)
    ansatz = qlb.TrotterAnsatz(model, 1)
    start = Superstate.product([Superstate.from_matrix(np.diag([0.7, 0.3]))] * 7)
    case = cases.Case(model.liouvillian(), start, ansatz, None, np.zeros(ansatz.num_params))
    assert statistics.DENSE_WIRES < 2 * 7 + 1
    probes = [PauliSum.identity(7), PauliSum(("IIZIIII",), ONE, 7)]
    exact = case.estimator().read(case.params, probes).values
    values, covariance = case.estimator(shots=4000, seed=0).read(case.params, probes)
    np.testing.assert_allclose(exact, np.array([1, 0.4]) / 1.16**3.5, atol=1e-10)
    assert np.all(np.abs(values - exact) < 4 * np.sqrt(covariance.diagonal()))


@pytest.mark.parametrize("kind", ["hadamard", "swap", "uncompute"])
@pytest.mark.parametrize(
    ("name", "order", "move", "whole"),
    [("qubit", 3, 0.05, False), ("qubit", 2, 2.0, True), ("short", 2, 0.05, True)],
)
def test_overlaps_and_their_gradients(kind, name, order, move, whole):
    case = cases.ising(2, 1) if name == "short" else CASES[name]()
    estimator = case.estimator(None if whole else plain_device(), overlap=kind)
    terms = [
        np.linalg.matrix_power(0.1 * case.matrix, k) @ case.vector() / math.factorial(k)
        for k in range(order + 3)
    ]
    aim = sum(terms[: order + 1])
    target = estimator.target(case.params, np.array([[0.1]]), order)
    assert target.norm == pytest.approx(np.linalg.norm(aim), abs=1e-10)
    assert target.truncation == pytest.approx(np.linalg.norm(terms[-1] + terms[-2]), rel=1e-6)
    params = case.params + move * np.random.default_rng(3).normal(size=len(case.params))
    assert (case.vector(params) @ aim < 0) == (move > 1)
    assert estimator.overlap(params, target) == pytest.approx(case.vector(params) @ aim, abs=1e-9)
    gradient = estimator.overlap_gradient(params, target, case.active)
    np.testing.assert_allclose(gradient, aim @ case.tangents(params), atol=1e-8)


def test_the_truncation_of_a_larger_model_is_bounded_from_above():
    case = cases.ising(4, 1, None)
    step, vector = 0.02 * case.matrix, case.vector()
    target = case.estimator(overlap="hadamard").target(case.params, np.array([[0.02]]), 1)
    assert target.norm == pytest.approx(np.linalg.norm(vector + step @ vector))
    assert np.linalg.norm(step @ step @ (vector / 2 + step @ vector / 6)) < target.truncation < 0.1


@pytest.mark.parametrize("route", ["grouped", "simplified"])
def test_the_transform_on_a_qnode(route):
    case, model = cases.ising(2, 1), reference.ising(2)

    @qp.qnode(qp.device("lightning.qubit", wires=["a", "b", "c", "d", "aux"]))
    def circuit(params):
        qlb.AnsatzState(params, case.ansatz, "00", wires=list("abcd"))
        return qp.probs(wires="a")

    found = qlb.hadamard_tests(circuit, model, route, aux_wire="aux")(case.params)
    assert_geometry(found, case.exact_geometry()[:2])


def test_the_transform_refuses_other_tapes():
    with pytest.raises(ValueError, match="one AnsatzState"):
        qlb.hadamard_tests(qp.tape.QuantumScript([qp.X(0)]), reference.ising(1))
