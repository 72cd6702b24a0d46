"""`lindblad.variational` with a further `device=`, under `jit`, `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from tests import evolution_cases as cases
from tests.evolution_cases import X, Y, Z

LIGHTNING = qp.device("lightning.qubit")
DAMPING = qlb.TrotterAnsatz(qlb.Lindbladian(None, qlb.models.decay(1)), 1)


def on_lightning(**options):
    return qp.device("lindblad.variational", **{"device": LIGHTNING} | options)


def decay(rate, tol=0.01):
    qlb.evolve(qlb.Lindbladian(None, qlb.models.decay(1, rate)), 1.0, tol=tol)
    return qp.expval(Z(0))


def decay_on_lightning(shots=None, **options):
    """This ansatz takes far fewer circuits than the default one."""
    return qp.QNode(decay, on_lightning(ansatz=DAMPING, **options), shots=shots)


def exact_decay(rate):
    return 2 * np.exp(-rate) - 1


def test_optax_learns_a_rate():
    circuit = decay_on_lightning()
    optimizer = optax.sgd(0.25)

    def loss(rate):
        return (circuit(rate) - exact_decay(0.5)) ** 2

    @jax.jit
    def step(rate, state):
        update, state = optimizer.update(jax.grad(loss)(rate), state)
        return optax.apply_updates(rate, update), state

    rate = jnp.array(1.0)
    state = optimizer.init(rate)
    for _ in range(7):
        rate, state = step(rate, state)
    assert rate == pytest.approx(0.5, rel=0.02)


@cases.case(1, 0.9, 2.0, 0.3, 0.5, 0.8)
def pulse_rate_and_times(p):
    terms = [(Z(0), None), (X(0), lambda t: p[0] * jnp.sin(p[1] * t))]
    return terms, [cases.lower(0)], [p[2]], (p[3], p[4])


@cases.case(1, 0.0, 0.0)
def zeros(p):
    return [(p[0] * X(0), None)], [cases.lower(0)], [p[1]], 0.5


@cases.case(2, 0.8)
def coupling(p):
    return [(p[0] * Z(0) @ Z(1), None)], [cases.lower(0)], [0.3], 0.05


@pytest.mark.parametrize(
    "case", [pulse_rate_and_times, zeros, coupling], ids=["pulse", "zeros", "coupling"]
)
def test_the_gradient_by_a_model_against_qutip(case):
    circuit = case.qnode(on_lightning(), tol=0.05)
    value, gradient = jax.jit(jax.value_and_grad(circuit))(jnp.array(case.point))
    assert value == pytest.approx(case.exact(case.point), abs=0.01)
    exact = case.exact_gradient()
    np.testing.assert_allclose(gradient, exact, atol=0.02 * np.abs(exact).max())


def in_turn(p, **options):
    qp.RY(p[0], 0)
    qlb.evolve(qlb.Lindbladian(X(0), qlb.models.decay(1, p[1])), 0.1, **options)
    qp.RZ(p[2], 0)
    qlb.evolve(qlb.Lindbladian(Y(0), qlb.models.decay(1, p[1])), 0.1, **options)
    qp.RX(p[3], 0)
    weighted = qp.sum(qp.s_prod(p[4], X(0)), Z(0))
    return qp.expval(weighted), qp.var(Y(0)), qp.probs(0)


@pytest.mark.parametrize("library", ["jax", "autograd", "torch"])
def test_gates_evolutions_and_observables_are_differentiated_together(library):
    def loss(p, device=None, **options):
        value, variance, probabilities = qp.QNode(in_turn, device or on_lightning())(p, **options)
        return value + 2 * variance + 3 * probabilities[1]

    point = np.array([0.7, 0.5, 0.4, 0.9, 0.0])
    mixed = qp.device("default.mixed")
    exact = cases.differences(lambda p: loss(p, mixed, steps=20), point, 1e-4)
    if library == "jax":
        gradient = jax.grad(jax.jit(loss))(point)
    elif library == "autograd":
        gradient = qp.grad(loss)(qp.numpy.array(point))
    else:
        tensor = pytest.importorskip("torch").tensor(point, requires_grad=True)
        loss(tensor).backward()
        gradient = tensor.grad
    np.testing.assert_allclose(gradient, exact, atol=0.003)


def test_each_call_and_each_member_draws_new_samples_and_a_seed_repeats_them():
    def samples():
        circuit = decay_on_lightning(5000, seed=1)
        compiled = jax.jit(lambda rate: circuit(rate, 0.3))
        in_a_row = [float(compiled(0.5)) for _ in range(2)]
        return np.r_[in_a_row, jax.vmap(circuit, (0, None))(jnp.array([0.5, 0.5]), 0.3)]

    values = samples()
    assert len(set(values)) == 4 and np.array_equal(values, samples())
    np.testing.assert_allclose(values, exact_decay(0.5), atol=0.1)


def test_a_traced_key_fixes_the_samples_and_the_gradient_with_shots():
    @jax.jit
    def slope(rate, key):
        return jax.grad(decay_on_lightning(20_000, seed=key))(rate, 0.2)

    first, again, other = (slope(0.5, jax.random.key(seed)) for seed in (0, 0, 1))
    assert first == again != other
    np.testing.assert_allclose([first, other], -2 * np.exp(-0.5), atol=0.05)


def test_each_circuit_runs_once_and_a_budget_covers_both_passes():
    circuit = decay_on_lightning()
    with qp.Tracker(LIGHTNING) as tracker:
        jax.grad(circuit)(0.5)
    forwards, both = circuit.device.results[0].resources.circuits, tracker.totals["executions"]
    assert forwards < both < 2.5 * forwards

    def limited(most):
        return decay_on_lightning(execution=qlb.Execution(max_circuits=most))

    with qp.Tracker(LIGHTNING) as tracker:
        jax.block_until_ready(jax.jit(jax.value_and_grad(limited(both)))(0.5))
    assert tracker.totals["executions"] == both
    with pytest.raises(jax.errors.JaxRuntimeError, match="past max_circuits"):
        jax.jit(jax.grad(limited(both - 1)))(0.5).block_until_ready()
    with pytest.warns(qlb.AccuracyWarning, match="max_circuits=10"):
        assert np.isnan(jax.jit(limited(10))(0.5))


def test_a_failure_keeps_its_message_under_jit():
    class Broken(qp.devices.DefaultQubit):
        def execute(self, *_):
            raise ConnectionError("The fridge is warm.")

    with pytest.raises(jax.errors.JaxRuntimeError, match="The fridge is warm"):
        jax.jit(decay_on_lightning(device=Broken()))(0.5).block_until_ready()


def test_gates_alone_are_shifted_and_samples_need_no_derivative():
    def turned(angle):
        qp.RY(angle, 0)
        return decay(0.5, tol=0.1)

    device = on_lightning()
    circuit = qp.QNode(turned, device)
    assert qp.workflow.get_best_diff_method(circuit)(0.3) == "parameter-shift"
    exact = -np.sin(1) * np.exp(-0.5)
    for method in ("best", "backprop"):
        slope = jax.jit(jax.grad(circuit.update(diff_method=method)))(1.0)
        assert slope == pytest.approx(exact, abs=0.01)

    def sampled(rate):
        model = qlb.Lindbladian(None, qlb.models.decay(1, rate))
        qlb.evolve(model, 1.0, tol=0.5)
        return qp.sample(Z(0))

    with pytest.raises(qp.exceptions.DeviceError, match="diff_method=None"):
        jax.jit(qp.QNode(sampled, device, shots=2000))(0.5)
    samples = jax.jit(qp.QNode(sampled, on_lightning(seed=0), shots=2000, diff_method=None))(0.5)
    assert samples.mean() == pytest.approx(exact_decay(0.5), abs=0.15)
