import itertools

import jax
import numpy as np
import pennylane as qp
import pytest
import scipy.stats

import pennylane_lindblad as qlb
from pennylane_lindblad.circuits.synthesis.builder import Builder
from pennylane_lindblad.model.reading.states import to_superstate
from pennylane_lindblad.variational.ansatz.gates import SITE_WORDS, Generator, Rotation
from pennylane_lindblad.variational.ansatz.synthesis import (
    apply_rotation,
    circuit_cost,
    generator_cnots,
    row_major,
)
from tests import gate_counts, reference

BASIC = {"CNOT", "RX", "RY", "RZ", "GlobalPhase"}
RNG = np.random.default_rng(0)
GHZ = np.array([1, 0, 0, 0, 0, 0, 0, 1]) / np.sqrt(2)
KET = scipy.stats.unitary_group.rvs(8, random_state=1)[0]
MIXED = reference.random_density_matrix(RNG, 8)


def prepared(op):
    device = qp.device("lightning.qubit", wires=op.wires)
    return qp.execute([qp.tape.QuantumScript([op], [qp.state()])], device)[0]


def counted(op):
    (tape,), _ = qp.decompose(qp.tape.QuantumScript([op]), gate_set=BASIC)
    resources = tape.specs["resources"]
    return resources.gate_types.get("CNOT", 0), resources.depth


def matrix_of(circuit, wires):
    ops = [gate.operation(range(wires)) for gate in circuit.finish()]
    tape = qp.tape.QuantumScript([qp.Identity(0), *ops])
    return np.exp(1j * circuit.phase) * qp.matrix(tape, wire_order=range(wires))


def cnots(circuit):
    return sum(gate.name == "CNOT" for gate in circuit.finish())


@pytest.mark.parametrize(
    ("state", "matrix", "most_cnots"),
    [
        ("010", np.diag(np.eye(8)[2]), 3),
        (np.eye(8) / 8, np.eye(8), 0),
        (GHZ, np.outer(GHZ, GHZ), 13),
        (KET, np.outer(KET, KET.conj()), 29),
        (MIXED, MIXED, 57),
    ],
)
def test_preparation_of_states(state, matrix, most_cnots):
    op = qlb.SuperstatePrep(reference.ising(3), state, wires=list("abcdef"))
    np.testing.assert_allclose(prepared(op), reference.superstate(matrix), atol=1e-11)
    assert counted(op)[0] <= most_cnots


@pytest.mark.parametrize(
    "observable",
    [-1 * qp.Y(1), qp.Z(0) + qp.Z(1) - 2 * qp.X(2), -np.outer(KET, KET.conj()), -np.eye(8)],
)
def test_preparation_of_observables_keeps_the_sign(observable):
    op = qlb.SuperstatePrep(reference.ising(3), observable=observable)
    expected = reference.superstate(reference.dense(observable, 3))
    np.testing.assert_allclose(prepared(op), expected, atol=1e-11)


def test_operators_that_describe_the_start_are_not_applied():
    model = reference.ising(1)
    with qp.queuing.AnnotatedQueue() as queue:
        qlb.SuperstatePrep(model, observable=qp.Y(0))
        qlb.SuperstatePrep(model, [qp.Hadamard(0), qp.S(0)])
    assert [op.name for op in queue.queue] == ["SuperstatePrep"] * 2


@pytest.mark.parametrize("state", ["0+1", GHZ, MIXED])
@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("scale", [0, 1e-9, 1])
def test_ansatz_state_equals_the_dense_circuit(state, trainable, scale):
    model = reference.ising(3)
    ansatz = qlb.TrotterAnsatz(model, 2)
    params = scale * np.random.default_rng(2).normal(size=qlb.AnsatzState.shape(ansatz))
    op = qlb.AnsatzState(qp.numpy.array(params, requires_grad=trainable), ansatz, state)
    start = to_superstate(state, model.space)
    expected = gate_counts.ansatz_vector(ansatz, params, start)
    np.testing.assert_allclose(prepared(op), expected, atol=1e-10)
    if not trainable:
        assert circuit_cost(ansatz, start, params) == counted(op)


@pytest.mark.parametrize("seed", range(3))
def test_layers_equal_the_dense_circuit_for_any_generators(seed):
    rng = np.random.default_rng(seed)
    ansatz, params = gate_counts.random_ansatz(rng, 3, 12, 5), rng.normal(size=5)
    matrix = qp.matrix(qlb.AnsatzLayers(params, ansatz), wire_order=range(6))
    np.testing.assert_allclose(matrix, gate_counts.ansatz_matrix(ansatz, params), atol=1e-10)


def test_any_two_qubit_gate_takes_three_cnots_and_a_site_gate_two():
    special = [qp.matrix(op([0, 1])) for op in (qp.SWAP, qp.CNOT, qp.ISWAP, qp.SISWAP)]
    general = [*special, *scipy.stats.unitary_group.rvs(4, 20, random_state=0)]
    real = map(row_major, scipy.stats.special_ortho_group.rvs(4, 20, random_state=0))
    bloch = row_major(scipy.linalg.block_diag(1, scipy.stats.special_ortho_group.rvs(3, 1, 0)))
    for matrices, most in ((general, 3), (real, 2), ([bloch, -np.eye(4)], 0)):
        for matrix in matrices:
            circuit = Builder()
            circuit.site(matrix, 0)
            np.testing.assert_allclose(matrix_of(circuit, 2), matrix, atol=1e-11)
            assert cnots(circuit) <= most


def test_generator_cnots_is_the_length_of_the_circuit():
    assert generator_cnots(Generator((0, 1), "ZZ", "II")) == 4
    assert [generator_cnots(Generator((0,), *pair)) for pair in SITE_WORDS] == [2, 2, 2, 0, 0, 0]
    rng = np.random.default_rng(0)
    for spins in (2, 3, 4, 6) * 20:
        generator, circuit = gate_counts.random_generator(rng, spins), Builder()
        apply_rotation(circuit, Rotation(generator, 0), 0.3)
        assert cnots(circuit) == generator_cnots(generator) <= 4 * (generator.weight - 1)


def test_three_open_layers_and_a_closing_gate_take_sixty_cnots():
    model = reference.ising(3)
    layers = qlb.TrotterAnsatz(model, 3)
    closing = tuple(
        Rotation(Generator((site,), *pair), layers.num_params + k)
        for site, (k, pair) in itertools.product(range(3), enumerate(SITE_WORDS))
    )
    ansatz = qlb.Ansatz(3, layers.rotations + closing, layers.starts + (0.0,) * 6, layers.dampings)
    assert counted(qlb.AnsatzState(RNG.normal(size=ansatz.num_params), ansatz, "000"))[0] == 60


def test_a_product_of_many_spins_compiles():
    ansatz = qlb.TrotterAnsatz(reference.ising(30), 1)
    op = qlb.AnsatzState(RNG.normal(size=ansatz.num_params), ansatz, "0" * 30)
    assert counted(op)[0] == 30 * (1 + 4 + 2)  # Preparation, a bond, the change of basis.


@pytest.mark.parametrize("scale", [0, 0.5])
@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("framework", ["autograd", "jax"])
def test_gradients_in_a_qnode(scale, name, framework):
    model = reference.ising(2)
    ansatz, start = qlb.TrotterAnsatz(model, 2), to_superstate("0+", model.space)
    params = scale * np.random.default_rng(3).normal(size=ansatz.num_params)
    observable = qp.X(0) + qp.Z(1) @ qp.X(3) + qp.X(1) @ qp.X(2) + qp.Z(0)

    @qp.qnode(qp.device(name, wires=4))
    def circuit(params):
        qlb.AnsatzState(params, ansatz, "0+")
        return qp.expval(observable)

    with jax.enable_x64(True):
        if framework == "jax":
            gradient = jax.grad(circuit)(jax.numpy.array(params))
        else:
            gradient = qp.grad(circuit)(qp.numpy.array(params))
    image = reference.dense(observable, 4).real @ gate_counts.ansatz_vector(ansatz, params, start)
    expected = 2 * image @ gate_counts.ansatz_tangents(ansatz, params, start)
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(gradient, expected, atol=1e-7)


def test_layers_after_a_preparation_equal_the_whole_and_draw():
    model = qlb.Lindbladian(qp.X("a") @ qp.X("b"), [reference.lower("b")])
    ansatz = qlb.TrotterAnsatz(model, 2)
    params = RNG.normal(size=ansatz.num_params)

    @qp.qnode(qp.device("default.qubit", wires=4))
    def circuit():
        qlb.AnsatzLayers(params, ansatz, state=qlb.SuperstatePrep(model, [qp.Hadamard("b")]))
        return qp.state()

    whole = qlb.AnsatzState.from_model(params, ansatz, model, [qp.Hadamard("b")])
    np.testing.assert_allclose(circuit(), prepared(whole), atol=1e-11)
    assert "AnsatzLayers" in qp.draw(circuit)()


def test_templates_are_valid_operations():
    model = reference.ising(2)
    closed, damped = qlb.TrotterAnsatz(reference.ising(2, None), 1), qlb.TrotterAnsatz(model, 1)
    for op in (
        qlb.SuperstatePrep(model, "0+"),
        qlb.AnsatzLayers(RNG.normal(size=closed.num_params), closed, list("abcd")),
        qlb.AnsatzState(RNG.normal(size=damped.num_params), damped, "0+"),
    ):
        qp.ops.functions.assert_valid(op, skip_capture=True)


def test_bad_input_names_the_argument():
    model = reference.ising(2)
    ansatz = qlb.TrotterAnsatz(model, 1)
    params = np.zeros(ansatz.num_params)
    for call, message in (
        (lambda: qlb.AnsatzLayers(params, ansatz), "damping gates"),
        (lambda: qlb.AnsatzState(params[1:], ansatz, "00"), "params has shape"),
        (lambda: qlb.AnsatzState(params * np.nan, ansatz, "00"), "params holds NaN"),
        (lambda: qlb.AnsatzState(params, model, "00"), "ansatz must be"),
        (lambda: qlb.AnsatzState(params, ansatz, "00", wires=[0, 1]), "wires must name 4"),
        (lambda: qlb.SuperstatePrep(model), "either state or observable"),
        (lambda: qlb.SuperstatePrep(model, observable=reference.lower(0)), "Hermitian"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
