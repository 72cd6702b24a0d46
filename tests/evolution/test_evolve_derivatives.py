"""Derivatives of `evolve` where its steps, or the angles of its gates, would get them wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import pytest
from pennylane import numpy as pnp

import pennylane_lindblad as qlb
from tests import evolution_cases as cases
from tests.evolution_cases import KINDS, Case, X, Y, Z, constant
from tests.reference import lower

pytestmark = pytest.mark.usefixtures("double_precision")


def fields(p):
    return constant(X(0) @ X(1), Y(0) @ Y(1), p[0] * Z(0), p[1] * Z(1)), [], [], 2.0


def depolarising(p):
    return constant(X(0)), [X(0), Y(0), Z(0)], list(p), 2.0


def tilted_dephasing(p):
    return constant(2 * Z(0)), [Z(0) + p[0] * X(0)], [0.5], 2.0


def decay_and_heating(p):
    return constant(0.7 * X(0)), [lower(0) + p[0] * qlb.models.raising(0)], [0.5], 1.0


def moving_pulse(width):
    def terms(p):
        pulse = X(0), lambda t: 0.5 / width * jnp.exp(-(((t - p[0]) / width) ** 2))
        return [(Z(0), None), pulse], [lower(0)], [0.1], 2.0

    return terms


SYMMETRIC = {
    "equal fields": Case(2, fields, np.ones(2)),
    "no fields": Case(2, fields, np.zeros(2)),
    "equal rates": Case(1, depolarising, np.full(3, 0.1)),
    "tilted dephasing": Case(1, tilted_dephasing, np.zeros(1)),
    "decay and heating": Case(1, decay_and_heating, np.ones(1)),
}


@pytest.mark.parametrize("name", SYMMETRIC)
def test_steps_that_are_exact_for_the_value_are_refined_for_its_derivative(name):
    case = SYMMETRIC[name]
    expected = case.exact_gradient()
    assert np.abs(expected).min() > 0.02
    gradient = jax.grad(case.qnode(qp.device("lindblad.mixed"), tol=1e-3))(case.point)
    np.testing.assert_allclose(gradient, expected, atol=2e-3)


@pytest.mark.parametrize(("width", "expected"), [(0.03, -0.998), (0.001, -0.977)])
def test_a_pulse_that_moves_within_a_step(width, expected):
    def layer(_, k):
        qp.RY(k, 0)

    case = Case(1, moving_pulse(width), np.array([0.73]), layer)
    gradient = jax.grad(case.qnode(qp.device("lindblad.mixed")))(case.point)
    assert gradient[0] == pytest.approx(expected, abs=0.02)


def test_given_steps_warn_if_only_the_derivative_is_far_off():
    case = SYMMETRIC["equal fields"]
    circuit = case.qnode(qp.device("lindblad.mixed"), steps=1)
    assert jax.jit(circuit)(case.point) == pytest.approx(case.exact(case.point))
    for transform in jax.grad, lambda f: jax.jit(jax.grad(f)):
        with pytest.warns(qlb.AccuracyWarning, match="far too long"):
            transform(circuit)(case.point).block_until_ready()


@pytest.mark.parametrize("transform", [jax.jit, lambda f: lambda a: jax.vmap(f)(jnp.full(2, a))])
def test_steps_too_long_for_a_traced_drive_warn(transform):
    @qp.qnode(qp.device("lindblad.mixed"))
    def circuit(a):
        model = qlb.Lindbladian([2.5 * Z(0), (X(0), lambda t: a * jnp.cos(5 * t))])
        qlb.evolve(model, 3, steps=2)
        return qp.expval(Z(0))

    with pytest.warns(qlb.AccuracyWarning, match="far too long"):
        transform(circuit)(1.0).block_until_ready()


def test_a_weak_pulse_that_moves_within_a_given_step_warns():
    @qp.qnode(qp.device("lindblad.mixed"))
    def circuit(centre):
        pulse = X(0), lambda t: 5 * jnp.exp(-(((t - centre) / 0.01) ** 2))
        qlb.evolve(qlb.Lindbladian([Z(0), pulse]), 2, steps=8)
        return qp.expval(X(0))

    jax.jit(circuit)(0.6).block_until_ready()
    with pytest.warns(qlb.AccuracyWarning, match="far too long"):
        jax.jit(jax.grad(circuit))(0.6).block_until_ready()


def test_late_times_in_single_precision_warn():
    @qp.qnode(qp.device("lindblad.mixed"))
    def circuit(a):
        model = qlb.Lindbladian([Z(0), (X(0), lambda t: a * jnp.sin(3 * (t - 1e7)))])
        qlb.evolve(model, (1e7, 1e7 + 1), steps=10)
        return qp.expval(Z(0))

    with jax.enable_x64(False), pytest.warns(qlb.AccuracyWarning, match="too coarse"):
        jax.jit(circuit)(1.0).block_until_ready()


def decaying(device, **qnode_options):
    """⟨Z + X⟩ = (1 + cos θ) exp(−γt) − 1 + sin θ exp(−γt/2), with θ = 0.7."""

    @qp.qnode(device, **qnode_options)
    def circuit(rate, t):
        qp.RY(0.7, 0)
        qlb.evolve(qlb.Lindbladian(None, qlb.models.decay(1, rate)), t)
        return qp.expval(Z(0) + X(0))

    return circuit


def decay_derivative(rate, t, order):
    """By the rate."""
    along_z = (1 + np.cos(0.7)) * (-t) ** order * np.exp(-rate * t)
    return along_z + np.sin(0.7) * (-t / 2) ** order * np.exp(-rate * t / 2)


@pytest.mark.parametrize("name", ["lindblad.mixed", "default.mixed"])
@pytest.mark.parametrize("rate", [0.0, 0.5])
def test_a_gradient_by_a_rate_and_the_time_has_only_sampling_error(name, rate):
    circuit = decaying(qp.device(name, seed=0), shots=40_000)
    by_rate, by_time = qp.grad(circuit)(pnp.array(rate), pnp.array(1.2))
    assert by_rate == pytest.approx(decay_derivative(rate, 1.2, 1), abs=0.1)
    assert by_time == pytest.approx(by_rate * rate / 1.2)


@pytest.mark.filterwarnings("ignore:The steps are far too long")
@pytest.mark.parametrize(
    "kind", ["twisted bond", "jump of traced shape", "wide jump of traced shape", "turning jump"]
)
def test_shift_rules_are_exact_and_do_not_magnify_the_samples_noise(kind):
    case = KINDS[kind]
    device = qp.device("lindblad.mixed", seed=0)
    expected = jax.grad(case.qnode(device, steps=2))(case.point)
    for shots, atol in (None, 1e-6), (10**5, 0.1):
        circuit = case.qnode(device, {"diff_method": "parameter-shift", "shots": shots}, steps=2)
        np.testing.assert_allclose(jax.grad(circuit)(case.point), expected, atol=atol)


@pytest.mark.parametrize("order", [2, 3])
def test_higher_derivatives_at_a_rate_of_zero(order):
    function = decaying(qp.device("lindblad.mixed"))
    for _ in range(order):
        function = jax.jacfwd(function)
    assert function(0.0, 1.0) == pytest.approx(decay_derivative(0.0, 1.0, order))


@pytest.mark.filterwarnings("ignore:The steps are far too long")
@pytest.mark.parametrize("kind", ["twisted bond", "jump of traced shape", "long words"])
def test_the_hessian_at_a_degenerate_point(kind):
    case = KINDS[kind]
    gradient = jax.jit(jax.grad(case.qnode(qp.device("lindblad.mixed"), steps=2)))
    # No rate may become negative, so the difference is one-sided.
    shifts = 1e-7 * np.eye(len(case.point))
    expected = [(gradient(case.point + shift) - gradient(case.point)) / 1e-7 for shift in shifts]
    np.testing.assert_allclose(jax.jacfwd(gradient)(case.point), expected, atol=1e-5)


def test_elsewhere_a_second_derivative_is_right_or_refused():
    circuit = decaying(qp.device("default.mixed"))
    assert jax.hessian(circuit)(0.5, 1.0) == pytest.approx(decay_derivative(0.5, 1.0, 2))
    with pytest.warns(qlb.AccuracyWarning, match="second derivative.*lindblad.mixed"):
        assert np.isnan(jax.hessian(circuit)(0.0, 1.0))
    shifted = decaying(qp.device("default.mixed"), diff_method="parameter-shift", max_diff=2)
    second = qp.grad(qp.grad(lambda rate: shifted(rate, 1.0)))(pnp.array(0.0))
    assert second == pytest.approx(decay_derivative(0.0, 1.0, 2), abs=1e-5)


def test_second_derivatives_by_shifts_of_a_bond():
    def circuit(a):
        qp.RY(0.4, 0)
        bond = qp.s_prod(a, X(0) @ X(1)) + X(0) @ Y(1)
        qlb.evolve(qlb.Lindbladian(bond), 0.4, steps=1)
        return qp.expval(Z(1))

    device = qp.device("lindblad.mixed")
    expected = float(jax.hessian(qp.QNode(circuit, device))(0.7))
    shifted = qp.QNode(circuit, device, diff_method="parameter-shift", max_diff=2)
    assert qp.grad(qp.grad(shifted))(pnp.array(0.7)) == pytest.approx(expected, abs=1e-5)
    with pytest.raises(ValueError, match="param_shift_hessian cannot"):
        qp.gradients.param_shift_hessian(shifted)(pnp.array(0.7))


def test_a_singular_matrix_of_rates_has_a_first_derivative_and_refuses_a_second():
    @qp.qnode(qp.device("lindblad.mixed"))
    def circuit(rate):
        qlb.evolve(qlb.Lindbladian(None, [lower(0), Z(0)], jnp.diag(jnp.array([rate, 1]))), 1)
        return qp.expval(Z(0))

    assert jax.grad(circuit)(0.0) == pytest.approx(-2, abs=0.01)
    with pytest.raises(ValueError, match="matrix of rates is singular"):
        jax.hessian(circuit)(0.0)


def closed(device):
    @qp.qnode(device)
    def circuit(p):
        qp.RY(p[0], 0)
        qlb.evolve(qlb.Lindbladian(qlb.models.ising(2, p[1], p[2])), 0.5, steps=2)
        return qp.expval(Z(0))

    return circuit


def test_pennylanes_transforms_see_a_trainable_model():
    circuit = closed(qp.device("default.qubit", wires=3))
    point = pnp.array([0.3, 0.8, 0.6])
    np.testing.assert_allclose(qp.gradients.param_shift(circuit)(point), qp.grad(circuit)(point))

    def state(p):
        tape = qp.workflow.construct_tape(circuit)(p).copy(measurements=[qp.state()])
        return qp.execute([tape], circuit.device, diff_method="backprop")[0]

    psi, slopes = state(point.numpy()), jax.jacfwd(state)(point.numpy())
    overlaps = psi.conj() @ slopes
    expected = (slopes.conj().T @ slopes - np.outer(overlaps.conj(), overlaps)).real
    np.testing.assert_allclose(qp.metric_tensor(circuit, aux_wire=2)(point), expected, atol=1e-7)
    with pytest.raises(ValueError, match="qp.decompose to the QNode first"):
        qp.gradients.quantum_fisher(circuit)(point)
    gates = qp.decompose(circuit, gate_set={"RX", "RY", "RZ", "CNOT"})
    fisher = qp.gradients.quantum_fisher(gates)(point)
    np.testing.assert_allclose(fisher, 4 * expected, atol=1e-7)
    assert circuit(qp.QNGOptimizer(0.05, lam=0.01).step(circuit, point)) < circuit(point)


def test_param_shift_sees_a_trainable_rate():
    by_rate = qp.gradients.param_shift(decaying(qp.device("default.mixed")))(pnp.array(0.5), 1.2)
    assert by_rate == pytest.approx(decay_derivative(0.5, 1.2, 1))


@pytest.mark.parametrize("grad", [jax.grad, lambda f: qp.grad(f, argnums=0)])
def test_a_stock_hamiltonian_times_a_traced_number(grad):
    @qp.qnode(qp.device("lindblad.mixed"))
    def circuit(g):
        qlb.evolve(qlb.Lindbladian(qlb.models.ising(2) * g), 1, steps=10)
        return qp.expval(Z(0))

    expected = cases.differences(lambda p: circuit(float(p[0])), np.array([0.6]), 1e-5)
    assert grad(circuit)(0.6) == pytest.approx(expected[0], abs=1e-7)
