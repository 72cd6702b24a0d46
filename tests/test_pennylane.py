"""A short tour of what depends on PennyLane. `make next` runs it on the pre-release too."""

import jax
import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb

ANGLE, RATE = 0.3, 0.5
# ⟨Z⟩ = (1 + cos θ) e^(−γ) − 1, and its derivatives by θ and γ.
VALUE = (1 + np.cos(ANGLE)) * np.exp(-RATE) - 1
SLOPES = -np.sin(ANGLE) * np.exp(-RATE), -(1 + VALUE)


def decayed(angle, rate, **options):
    qp.RY(angle, 0)
    qlb.evolve(qlb.Lindbladian(qp.Z(0), qlb.models.decay(1, rate)), 1, **options)
    return qp.expval(qp.Z(0))


@pytest.mark.parametrize(
    "name",
    [
        "lindblad.exact",
        "lindblad.mixed",
        "lindblad.tensor",
        "lindblad.variational",
        "default.mixed",
    ],
)
def test_a_value_and_its_gradient_under_jit(name):
    circuit = qp.QNode(decayed, qp.device(name, wires=1))
    both = jax.value_and_grad(lambda *numbers: circuit(*numbers, steps=2), (0, 1))
    value, slopes = jax.jit(both)(ANGLE, RATE)
    np.testing.assert_allclose([value, *slopes], [VALUE, *SLOPES], atol=0.01)


def test_parameter_shifts_on_lightning_through_lindblad_remote():
    device = qp.device("lindblad.remote", device=qp.device("lightning.qubit"), seed=0)
    circuit = qp.QNode(decayed, device, shots=20_000)
    slopes = qp.grad(circuit)(qp.numpy.array(ANGLE), qp.numpy.array(RATE))
    np.testing.assert_allclose(slopes, SLOPES, atol=0.05)


@pytest.mark.parametrize("has_graph", [False, True])
def test_an_evolution_decomposes_with_ancillas(has_graph):
    circuit = qp.QNode(decayed, qp.device("lightning.qubit"))
    gates = qp.decompose(circuit, gate_set={"RX", "RY", "RZ", "CNOT", "GlobalPhase"})
    with qp.decomposition.toggle_graph_ctx(has_graph):
        assert gates(ANGLE, RATE, steps=1, ancillas=[1, 2], reset=False) == pytest.approx(VALUE)


def test_a_cache_tells_evolutions_apart():
    circuit = qp.QNode(decayed, qp.device("lindblad.mixed"), cache={})
    assert circuit(ANGLE, 0.0) == pytest.approx(np.cos(ANGLE))
    assert circuit(ANGLE, RATE) == pytest.approx(VALUE)


def test_templates_hash_by_their_states_and_angles():
    model = qlb.Lindbladian(qp.X(0))
    ansatz = qlb.TrotterAnsatz(model, 1)

    def hash_of(angle, state):
        return hash(qlb.AnsatzState(np.full(ansatz.num_params, angle), ansatz, state))

    assert hash_of(0.1, "0") == hash_of(0.1, "0")
    assert len({hash_of(0.1, "0"), hash_of(0.2, "0"), hash_of(0.1, "+")}) == 3


@pytest.mark.parametrize("measurement", ["grouped", "stock"])
def test_solve_on_a_device(measurement):
    model = qlb.Lindbladian(qp.Z(0), qlb.models.decay(1, RATE))
    options = {"device": qp.device("lightning.qubit"), "execution": qlb.Execution(measurement)}
    result = qlb.solve(model, [qp.RY(ANGLE, 0)], [0, 1], [qp.Z(0)], tol=0.05, **options)
    assert result.expect[0, -1] == pytest.approx(VALUE, abs=0.05)


@pytest.mark.parametrize("solver", [qlb.compress, qlb.trotter])
def test_circuits_with_resets_are_measured(solver):
    model = qlb.Lindbladian(qp.Z(0), qlb.models.decay(1, RATE))
    circuits = solver(model, [qp.RY(ANGLE, 0)], [0, 1])
    measured = circuits.measure([qp.Z(0)], device=qp.device("default.qubit"), shots=None)
    assert measured.expect[0, -1] == pytest.approx(VALUE, abs=0.01)
