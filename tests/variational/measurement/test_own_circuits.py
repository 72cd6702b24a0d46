"""Hadamard tests of a user's circuit, against PennyLane's transforms and dense matrices."""

import itertools
import warnings

import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from pennylane_lindblad.model.reading.states import to_superstate
from pennylane_lindblad.utils.arrays import concrete_double_precision
from pennylane_lindblad.variational.measurement.estimator import DeviceEstimator
from pennylane_lindblad.variational.simulator.estimator import Simulator
from tests import own_circuits as own
from tests import reference

MODEL = reference.ising(2)
GENERATOR = own.ising_generator(2)
START = reference.random_density_matrix(np.random.default_rng(1), 4)
PARAMS = np.random.default_rng(2).normal(size=4)


def lightning():
    return qp.device("lightning.qubit")


def mixture(name):
    circuit, doubled = own.MIXTURES[name]
    return own.with_random_angles(MODEL, circuit, 4, doubled=doubled)


@pytest.mark.parametrize(("circuit", "shape"), [(own.entangler, (2, 4)), (own.strongly, (1, 4, 3))])
def test_a_and_c_are_those_of_pennylanes_transforms(circuit, shape):
    """`metric_tensor` leaves out the phase β, and C = Re⟨∂ψ|𝓛ψ⟩ is half a gradient."""
    ansatz = own.with_random_angles(MODEL, circuit, shape)
    params, start = ansatz.origin.reshape(shape), np.diag([1.0, 0, 0, 0])
    state = own.vector(circuit, params, start)
    device = qp.device("lightning.qubit", wires=5)

    def node(observable):
        @qp.qnode(device)
        def run(params):
            for wire in (0, 2):
                qp.Hadamard(wire)
                qp.CNOT([wire, wire + 1])
            circuit(params)
            return qp.expval(qp.Hermitian(observable + observable.conj().T, range(4)))

        return run

    trainable = qp.numpy.array(params, requires_grad=True)

    def gradient(observable):
        return np.ravel(qp.gradients.param_shift(node(observable))(trainable)) / 2

    force = gradient(np.outer(GENERATOR @ state, state.conj()))
    metric = qp.metric_tensor(node(np.eye(16)), aux_wire=4)(trainable).reshape(params.size, -1)
    shifts = 1e-6 * np.eye(params.size).reshape(-1, *shape)
    phases = [np.vdot(state, own.vector(circuit, params + s, start)).imag / 1e-6 for s in shifts]

    found = qlb.mclachlan(MODEL, "00", ansatz, params, device=lightning())
    np.testing.assert_allclose(found[0], metric + np.outer(phases, phases), atol=1e-6)
    np.testing.assert_allclose(found[1], force, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "route"),
    [
        *itertools.product(own.MIXTURES, ["grouped", "stock"]),
        *[("real", "shadows"), ("complex", "simplified"), ("on spins", "standard")],
    ],
)
def test_each_route_measures_gates_of_many_kinds(name, route):
    circuit, doubled = own.MIXTURES[name]
    start = START if route == "grouped" else np.diag([1.0, 0, 0, 0])
    execution = qlb.Execution(route, shadow_bases=1)
    found = qlb.mclachlan(
        MODEL, start, mixture(name), PARAMS, device=lightning(), execution=execution
    )
    exact = own.equation(circuit, PARAMS, start, GENERATOR, doubled)
    for value, expected in zip(found, exact, strict=True):
        np.testing.assert_allclose(value, expected, atol=1e-7)


@pytest.mark.parametrize("overlap", ["hadamard", "swap", "uncompute"])
@pytest.mark.parametrize("name", own.MIXTURES)
def test_all_other_numbers_equal_the_simulators(name, overlap):
    given = MODEL.liouvillian(), to_superstate("0+", MODEL.space), mixture(name)
    if name == "complex" and overlap != "hadamard":
        with pytest.raises(ValueError, match="cannot see the phase"):
            DeviceEstimator(*given, lightning(), overlap=overlap)
        return

    def numbers(estimator):
        old, new = estimator.padded(PARAMS), estimator.padded(PARAMS + 0.05)
        active = estimator.padded(np.ones(4, bool))
        target = estimator.target(old, np.array([[0.1]]), 1)
        probes = [to_superstate(state, MODEL.space) for state in ("1+", START)]
        return [
            *estimator.geometry(old, np.ones(1), active)[2:],
            *estimator.read(old, probes).values,
            target.norm,
            estimator.overlap(new, target),
            *estimator.overlap_gradient(new, target, active)[:4],
        ]

    with concrete_double_precision():
        measured = numbers(DeviceEstimator(*given, lightning(), overlap=overlap))
        np.testing.assert_allclose(measured, numbers(Simulator.build(*given)), atol=1e-8)


def test_the_transform_takes_a_users_circuit_in_basic_gates():
    tape = qp.tape.QuantumScript([qlb.AnsatzState(PARAMS, mixture("complex"), START)])
    tapes, combine = qlb.hadamard_tests(tape, MODEL)
    assert {op.name for one in tapes for op in one.operations} <= {"CNOT", "RX", "RY", "RZ"}
    exact = own.equation(own.complex_mixture, PARAMS, START, GENERATOR)
    for value, expected in zip(combine(qp.execute(tapes, lightning())), exact, strict=True):
        np.testing.assert_allclose(value, expected, atol=1e-7)


def test_a_driven_solve_with_shots_and_its_forecast():
    def drive(t):
        return 1 + np.sin(3 * t)

    model = qlb.Lindbladian([(qp.X(0), drive)], reference.lower(0), 0.5)
    ansatz = own.with_random_angles(model, own.strongly, (3, 2, 3))
    problem = model, "0", [0, 0.15, 0.3], [qp.Z(0)]
    options = {"ansatz": ansatz, "device": lightning(), "shots": 10_000, "seed": 0, "tol": 0.1}
    result, forecast = qlb.solve(*problem, **options), qlb.forecast(*problem, **options)
    exact = qlb.solve(*problem, tol=1e-5)
    assert np.all(reference.distance(result.states, exact.states) <= result.error + 1e-5)
    assert np.abs(result.expect - exact.expect).max() < 0.08
    assert forecast.circuits == result.resources.circuits and not result.planned


def test_a_weak_circuit_is_not_called_converged_with_shots():
    ansatz = own.with_random_angles(MODEL, own.entangler, (3, 4))
    options = {"ansatz": ansatz, "device": lightning(), "shots": 10_000, "seed": 0, "tol": 0.1}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = qlb.solve(MODEL, "00", [0, 0.25, 0.5], **options)
    distance = reference.distance(result.states, reference.ising_states(2, result.times))
    assert "more layers" in str(caught[-1].message) and distance[-1] > 0.1
    assert np.all(distance <= result.error)
