"""`lindblad.variational` against QuTiP, on the simulator and on lightning."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from tests import evolution_cases as cases
from tests.evolution_cases import X, Y, Z

QUBIT = qlb.Lindbladian(X(0), qlb.models.decay(1, 0.5))


def in_turn(tol):
    qp.RY(0.7, "a")
    qp.CNOT(["a", "b"])
    qlb.evolve(QUBIT, 0.5, wires=["b"], tol=tol)
    qp.CRX(1.0, ["b", "a"])
    qlb.evolve(QUBIT, 0.4, wires=["a"], tol=tol)
    qp.H("b")
    return qp.expval(Z("a") + X("b")), qp.probs(["b"]), qp.var(Y("a"))


EXACT = np.hstack(qp.QNode(in_turn, qp.device("default.mixed"))(1e-5))


@pytest.mark.parametrize("method", [qlb.TDVA(), qlb.VTC()], ids=["TDVA", "VTC"])
def test_gates_and_evolutions_in_turn_and_their_errors_add_up(method):
    device = qp.device("lindblad.variational", wires=["b", "a"], method=method)
    miss = np.abs(np.hstack(qp.QNode(in_turn, device)(1e-2)) - EXACT).max()
    assert len(device.results) == 2 and all(own.converged for own in device.results)
    assert miss <= device.error <= 2e-2
    assert device.error == pytest.approx(sum(2 * own.error[-1] for own in device.results))


@pytest.mark.parametrize("case", [cases.random_case(3), cases.drives], ids=["random", "drives"])
def test_it_needs_no_ansatz_and_no_steps_under_jit_and_grad(case):
    circuit = case.qnode(qp.device("lindblad.variational", wires=2))
    value, gradient = jax.jit(jax.value_and_grad(circuit))(jnp.array(case.point))
    assert value == pytest.approx(case.exact(case.point), abs=1e-2)
    np.testing.assert_allclose(gradient, case.exact_gradient(), atol=1e-2)


def test_a_function_that_returns_an_operator_on_one_of_two_wires():
    def circuit():
        qp.H(1)
        qlb.evolve(qlb.Lindbladian(lambda t: np.array([[t > 0.77, t], [t, 0]])), 1)
        return qp.expval(Y(0) @ X(1))

    ours, theirs = (
        qp.QNode(circuit, qp.device(name))() for name in ("lindblad.variational", "default.mixed")
    )
    assert ours == pytest.approx(theirs, abs=0.02)


def test_lightning_measures_the_run_and_the_values():
    lightning = qp.device("lightning.qubit")
    device = qp.device("lindblad.variational", device=lightning, seed=0)

    def circuit():
        qp.RY(0.7, 0)
        qlb.evolve(QUBIT, 0.5, tol=0.1)
        qp.H(0)
        return qp.expval(X(0)), qp.probs(op=Y(0)), qp.counts(wires=0)

    with qp.Tracker(lightning) as tracker:
        value, probabilities, counts = qp.QNode(circuit, device, shots=20_000)()
    (result,) = device.results
    exact = qp.QNode(circuit, qp.device("default.mixed", seed=0), shots=10**6)()
    assert tracker.totals["executions"] == result.resources.circuits > 0
    assert value == pytest.approx(result.expect[0, -1]) and result.stderr[0, -1] > 0
    assert abs(value - exact[0]) <= result.expect_error[0, -1] + 3 * result.stderr[0, -1]
    np.testing.assert_allclose(probabilities, exact[1], atol=0.05)
    assert sum(counts.values()) == 20_000


def test_a_missed_tol_warns():
    case = cases.ising
    ansatz = qlb.BrickAnsatz(qlb.Lindbladian(qlb.models.ising(2)), layers=1)
    device = qp.device("lindblad.variational", wires=2, ansatz=ansatz)
    with pytest.warns(qlb.AccuracyWarning):
        value = case.qnode(device)(case.point)
    assert abs(value - case.exact(case.point)) <= device.error and device.error > 0.01


def test_what_it_cannot_differentiate_is_refused_by_name():
    point = jnp.array(cases.ising.point)
    simulated = qp.device("lindblad.variational")
    shifted = {"diff_method": "parameter-shift"}
    for given in (simulated, {"shots": 100}), (simulated, shifted):
        with pytest.raises(qp.exceptions.DeviceError, match="model or time only by backprop"):
            jax.grad(cases.ising.qnode(*given))(point)

    @qp.qnode(qp.device("lindblad.variational"))
    def wide(field):
        qlb.evolve(qlb.Lindbladian(qlb.models.ising(5, field=field)), 1)
        return qp.expval(Z(0))

    with pytest.raises(ValueError, match="ansatz"):
        jax.grad(wide)(1.0)
    with pytest.raises(TypeError, match="no option 'tol'. Give it to evolve"):
        qp.device("lindblad.variational", tol=0.1)


def decaying_for(t, device, **qnode_options):
    @qp.qnode(device, **qnode_options)
    def circuit(angle, measure=lambda: qp.expval(qp.Z(0))):
        qp.RY(angle, 0)
        qlb.evolve(qlb.Lindbladian(None, qlb.models.decay(1)), t)
        return measure()

    return circuit


def test_the_error_is_that_of_the_worst_entry_of_a_batch_and_is_unknown_under_jit():
    device = qp.device("lindblad.variational", wires=1)
    circuit = decaying_for(1, device)
    errors = [(circuit(angle), device.error)[1] for angle in (1.0, np.pi)]
    circuit(np.array([1.0, np.pi]))
    assert device.error == errors[0] > errors[1]
    compiled = jax.jit(circuit)
    for _ in range(2):
        circuit(1.0)
        compiled(0.3)
        assert np.isnan(device.error) and device.results == []


def test_added_noise_warns_that_it_misses_the_evolutions():
    noise = qp.NoiseModel({qp.noise.op_eq(qp.CNOT): qp.noise.partial_wires(qp.BitFlip, 0.1)})
    with pytest.warns(UserWarning, match="misses each evolution"):
        qp.add_noise(qp.device("lindblad.variational"), noise)


def test_a_long_decay_is_sampled_and_an_endless_one_is_refused():
    device = qp.device("lindblad.variational", seed=0)
    assert decaying_for(12, device, shots=100)(0.0, qp.counts)["1"] >= 98
    with pytest.raises(ValueError, match="above the limit.*np.inf"):
        decaying_for(1e9, device)(0.0)
