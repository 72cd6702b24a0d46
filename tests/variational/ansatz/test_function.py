"""A user's own circuit as an ansatz, judged by PennyLane's matrices and by QuTiP."""

import pickle

import jax
import numpy as np
import optax
import pennylane as qp
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from tests import own_circuits as own
from tests import reference

MODEL = reference.ising(2)
TIMES = np.linspace(0, 2, 6)
EXACT = reference.ising_states(2, TIMES)
START = reference.random_density_matrix(np.random.default_rng(1), 4)
SHAPES = {own.entangler: (7, 4), own.strongly: (5, 4, 3)}


def final_state(template):
    tape = qp.tape.QuantumScript([template], [qp.state()])
    return qp.execute([tape], qp.device("default.qubit", wires=len(template.wires)))[0]


@pytest.mark.parametrize("circuit", SHAPES)
def test_pennylanes_templates_follow_two_spins(circuit):
    ansatz = own.with_random_angles(MODEL, circuit, SHAPES[circuit])
    result = qlb.solve(MODEL, "00", TIMES, [qp.Z(0)], ansatz=ansatz)
    distance = reference.distance(result.states, EXACT)
    assert result.converged and np.all(distance <= result.error)
    last = result.params[-1].reshape(ansatz.shape)
    expected = own.vector(circuit, last, EXACT[0])
    np.testing.assert_allclose(expected, reference.superstate(EXACT[-1]), atol=2e-2)
    np.testing.assert_allclose(final_state(result.template(-1)), expected, atol=1e-10)
    np.testing.assert_allclose(
        final_state(qlb.AnsatzState(last, ansatz, "00")), expected, atol=1e-10
    )


@pytest.mark.parametrize("optimizer", [None, "lbfgs"])
def test_compression_takes_a_users_circuit(optimizer):

    method = qlb.VTC(optimizer=optimizer and optax.lbfgs())
    ansatz = own.with_random_angles(MODEL, own.strongly, SHAPES[own.strongly])
    result = qlb.solve(MODEL, "00", TIMES[:3], ansatz=ansatz, method=method)
    assert np.all(reference.distance(result.states, EXACT[:3]) <= result.error)


def test_layers_on_the_models_wires_are_the_papers_closed_ansatz():
    def layers(params):
        for field, coupling in params:
            for j in range(3):
                qp.RX(2 * field, j)
            for j in range(3):
                qp.IsingZZ(2 * coupling, [j, (j + 1) % 3])

    model = reference.ising(3, None)
    ansatz = qlb.CircuitAnsatz(model, layers, np.zeros((4, 2)), doubled=False)
    found, paper = (
        qlb.solve(model, "000", TIMES, ansatz=one) for one in (ansatz, qlb.TrotterAnsatz(model, 4))
    )
    np.testing.assert_allclose(found.params, paper.params, atol=1e-5)
    assert found.resources.cnots == paper.resources.cnots
    exact = reference.ising_states(3, TIMES, rate=0)
    assert np.all(reference.distance(found.states, exact) <= found.error + 1e-9)


@pytest.mark.parametrize("name", own.MIXTURES)
def test_gates_of_many_kinds_keep_their_matrices(name):
    circuit, doubled = own.MIXTURES[name]
    ansatz = own.with_random_angles(MODEL, circuit, 4, doubled=doubled)
    assert ansatz.is_real == (name != "complex")
    params = np.random.default_rng(2).normal(size=4)
    expected = own.vector(circuit, params, START, doubled)
    for angles in (params, qp.numpy.array(params, requires_grad=True)):
        found = final_state(qlb.AnsatzState(angles, ansatz, START))
        np.testing.assert_allclose(found, expected, atol=1e-10)
    equation = own.equation(circuit, params, START, own.ising_generator(2), doubled)
    for found, exact in zip(qlb.mclachlan(MODEL, START, ansatz, params), equation, strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-7)


GATES = [
    *(qp.RX, qp.RZ, qp.U1, qp.U2, qp.U3, qp.SX, qp.CY, qp.CH, qp.ISWAP, qp.ECR, qp.CSWAP, qp.CCZ),
    *(qp.CRX, qp.CRZ, qp.CRot, qp.ControlledPhaseShift, qp.IsingXY, qp.IsingYY, qp.PSWAP),
    *(qp.SingleExcitation, qp.SingleExcitationPlus, qp.DoubleExcitation, qp.OrbitalRotation),
]


@given(st.lists(st.sampled_from(GATES), min_size=4, max_size=6), st.integers(0, 99))
def test_random_circuits_keep_their_matrices(gates, seed):
    rng = np.random.default_rng(seed)
    wires = [rng.permutation(4)[: gate.num_wires].tolist() for gate in gates]

    def circuit(params):
        qp.RY(params[0, 0], 0)
        for gate, angles, labels in zip(gates, params, wires, strict=True):
            gate(*angles[: gate.num_params], wires=labels)

    ansatz = own.with_random_angles(MODEL, circuit, (len(gates), 3), seed)
    params = rng.normal(size=ansatz.shape)
    found = qp.matrix(qlb.AnsatzLayers(params, ansatz), wire_order=range(4))
    np.testing.assert_allclose(found, qp.matrix(circuit, range(4))(params), atol=1e-9)


def test_other_forms_of_a_circuit_keep_their_matrices():
    unitary = np.linalg.qr(reference.random_matrix(np.random.default_rng(0), 4))[0]

    def circuit(p):
        qp.SimplifiedTwoDesign(p[:4], p[4:10].reshape(1, 3, 2), wires=range(4))
        qp.QubitUnitary(unitary, wires=[2, 0])
        qp.Barrier(range(4))
        qp.ApproxTimeEvolution(qp.X(0) @ qp.Y(3) + qp.Z(0), p[10], 2)
        qp.exp(qp.X(1) @ qp.X(2), 1j * p[11])
        qp.pow(qp.RY(p[0], 1), 3)
        qp.MultiRZ(p[1], [0, 1, 3])
        qp.GlobalPhase(p[2])
        return qp.QFT(range(3))

    ansatz = own.with_random_angles(MODEL, circuit, 12)
    params = np.random.default_rng(1).normal(size=12)
    found = qp.matrix(qlb.AnsatzLayers(params, ansatz), wire_order=range(4))
    np.testing.assert_allclose(found, qp.matrix(circuit, range(4))(params), atol=1e-9)


def test_the_models_own_wire_labels_and_a_single_parameter():
    model = qlb.Lindbladian(qp.X("a"))
    ansatz = qlb.CircuitAnsatz(model, lambda angle: qp.RX(angle, "a"), 0.3, doubled=False)
    result = qlb.solve(model, "0", [0, 1], [qp.Z("a")], ansatz=ansatz)
    np.testing.assert_allclose(result.params[:, 0], [0, 2], atol=1e-3)


@pytest.mark.parametrize("layers", [2, 3])
def test_a_weak_circuit_warns_with_an_estimate_above_the_truth(layers):
    ansatz = own.with_random_angles(MODEL, own.entangler, (layers, 4))
    with pytest.warns(qlb.AccuracyWarning, match="more layers"):
        result = qlb.solve(MODEL, "00", TIMES, ansatz=ansatz, max_steps=2000)
    distance = reference.distance(result.states, EXACT[: len(result.times)])
    assert not result.converged and np.all(distance <= result.error)


def test_a_miss_at_the_start_counts_in_the_error():
    def circuit(params):
        qp.RY(0.3, 3)
        qp.RY(params, 0)

    ansatz = qlb.CircuitAnsatz(MODEL, circuit, 0.1)
    with pytest.warns(qlb.AccuracyWarning, match="changes the initial state"):
        result = qlb.solve(MODEL, "00", [0], ansatz=ansatz)
    assert 0.1 < reference.distance(result.states, EXACT[:1])[0] <= result.error[0]


def test_a_phase_that_the_circuit_cannot_undo_counts_in_the_error():
    def circuit(params):
        own.entangler(params)
        qp.GlobalPhase(0.5)

    ansatz = own.with_random_angles(MODEL, circuit, (7, 4))
    with pytest.warns(qlb.AccuracyWarning, match="changes the initial state"):
        result = qlb.solve_adjoint(MODEL, qp.Z(0), [0], "00", ansatz=ansatz)
    assert 0.1 < abs(result.expect[0, 0] - 1) <= result.expect_error[0, 0]


def test_a_start_at_zero_angles_is_found_too():
    ansatz = qlb.CircuitAnsatz(MODEL, own.entangler, np.zeros((7, 4)))
    result = qlb.solve(MODEL, "00", [0], ansatz=ansatz)
    np.testing.assert_allclose(result.states[0], EXACT[0], atol=1e-9)


def test_jit_and_grad_with_a_traced_rate_and_state():
    ansatz = own.with_random_angles(MODEL, own.strongly, SHAPES[own.strongly])
    hamiltonian, jumps = reference.ising_terms(2)

    def ket(angle, xp):
        return xp.array([xp.cos(angle), 0, 0, xp.sin(angle)])

    def value(rate, angle):
        model = qlb.Lindbladian(hamiltonian, jumps, rate)
        return qlb.solve(model, ket(angle, jax.numpy), [0, 1], qp.Z(0), ansatz=ansatz).expect[0, -1]

    def exact(rate, angle):
        scaled = [rate**0.5 * jump for jump in jumps]
        state = reference.evolve(hamiltonian, scaled, ket(angle, np), [0, 1], 2)[-1]
        return np.trace(state @ reference.dense(qp.Z(0), 2)).real

    found, slopes = jax.jit(jax.value_and_grad(value, (0, 1)))(0.5, 0.3)
    differences = [exact(0.501, 0.3) - exact(0.499, 0.3), exact(0.5, 0.301) - exact(0.5, 0.299)]
    assert found == pytest.approx(exact(0.5, 0.3), abs=5e-3)
    np.testing.assert_allclose(slopes, np.array(differences) / 0.002, atol=1e-2)


@pytest.mark.parametrize("circuit", SHAPES)
def test_a_steady_state_with_a_users_circuit(circuit):
    ansatz = own.with_random_angles(MODEL, circuit, SHAPES[circuit])
    result = qlb.steady_state(MODEL, ansatz=ansatz)
    exact = reference.ising_states(2, [0, 100])[-1:]
    assert reference.distance(result.states, exact) <= result.error + 1e-8


def test_it_is_made_inside_a_qnode_without_a_trace_and_can_be_pickled():
    with qp.queuing.AnnotatedQueue() as queue:
        ansatz = own.with_random_angles(MODEL, own.strongly, (1, 4, 3))
    copy = pickle.loads(pickle.dumps(ansatz))
    assert not queue.queue and copy == ansatz and copy.shape == (1, 4, 3)


def test_past_the_simulator_only_gates_that_cancel_can_start():
    def circuit(params):
        qp.CZ([0, 21])
        qp.RY(params, 21)
        qp.CZ([0, 21])

    def turn(params):
        qp.CNOT([0, 21])
        qp.RY(params, 21)
        qp.CNOT([0, 21])

    model = qlb.Lindbladian(qp.X(0), wires=range(11))

    def forecast(function, angle):
        ansatz = qlb.CircuitAnsatz(model, function, angle)
        return qlb.forecast(model, "0" * 11, [0, 0.01], ansatz=ansatz, shots=10)

    assert forecast(turn, 0.0).wires == forecast(circuit, 0.0).wires == 23
    with pytest.raises(ValueError, match="gates cancel"):
        forecast(turn, 0.5)


def turned(other):
    def circuit(params):
        qp.RY(params[0], 0)
        return other(params)

    return circuit


@pytest.mark.parametrize(
    ("circuit", "error", "cause"),
    [
        (turned(lambda p: qp.expval(qp.Z(0))), ValueError, r"measurement expval\(Z"),
        (turned(lambda p: qp.measure(1)), ValueError, "mid-circuit measurement"),
        (turned(lambda p: qp.AmplitudeDamping(0.1, 0)), ValueError, "channel AmplitudeDamping"),
        (turned(lambda p: qp.StatePrep([0, 1], 0)), ValueError, "preparation StatePrep"),
        (turned(lambda p: qp.QubitUnitary(np.ones((2, 2)), 0)), ValueError, "not unitary"),
        (turned(lambda p: qp.Hermitian(np.diag([1, 2]), 0)), ValueError, "Hermitian"),
        (turned(lambda p: qp.X(0) + qp.Z(1)), ValueError, "Sum"),
        (turned(lambda p: qp.RX(p[0] * p[1], 0)), ValueError, "RX in circuit is not linear"),
        (turned(lambda p: qp.CRZ(abs(p[1]), [0, 1])), ValueError, "CRZ in circuit is not linear"),
        (turned(lambda p: qp.X(0) if p[1] > 0 else None), ValueError, "other gates for other"),
        (turned(lambda p: qp.RY(p, 0)), ValueError, "batch of angles"),
        (turned(lambda p: qp.RY(np.nan, 0)), ValueError, "must be real"),
        (turned(lambda p: qp.X(4)), ValueError, "wire 4, but the superstate has the wires 0 to 3"),
        (turned(lambda p: qp.X("a")), ValueError, "doubled=False"),
        (lambda p: qp.X(0), ValueError, "no gate that depends on params"),
        (qp.QNode(lambda p: qp.state(), qp.device("default.qubit")), TypeError, "QNode"),
        ("RY", TypeError, "quantum function"),
    ],
)
def test_what_cannot_be_an_ansatz_is_refused_by_name(circuit, error, cause):
    with pytest.raises(error, match=cause):
        qlb.CircuitAnsatz(MODEL, circuit, [0.5, 0.5])


def test_other_bad_input_names_its_cause():
    with pytest.raises(TypeError, match="CircuitAnsatz"):
        qlb.solve(MODEL, "00", TIMES, ansatz=own.entangler)
    with pytest.raises(ValueError, match="wire 2, which is not among the model's"):
        own.with_random_angles(MODEL, own.entangler, (1, 4), doubled=False)
    with pytest.raises(ValueError, match="NaN"):
        qlb.CircuitAnsatz(MODEL, own.entangler, np.full((1, 4), np.nan))
    with pytest.raises(TypeError, match="real numbers"):
        qlb.CircuitAnsatz(MODEL, own.entangler, np.full((1, 4), 1j))
    with pytest.raises(ValueError, match="above the limit"):
        qlb.CircuitAnsatz(MODEL, own.entangler, np.zeros((2000, 4)))
