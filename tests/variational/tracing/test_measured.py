"""`solve` on a device under `jit`, `vmap` and `grad`, against QuTiP."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import pytest
import qutip

import pennylane_lindblad as qlb
from tests import reference as ref

ANSATZ = qlb.solve(ref.ising(1), "0", [0, 1]).ansatz
TIMES = np.array([0, 0.4, 0.4, 1.0])
LIGHTNING = qp.device("lightning.qubit")


def solve(field=1.0, rate=0.5, times=TIMES, **options):
    model = qlb.Lindbladian(field * qp.X(0), ref.lower(0), rate)
    options = {"ansatz": ANSATZ, "device": LIGHTNING} | options
    return qlb.solve(model, "0", times, [qp.Z(0), qp.Y(0)], **options)


def exact_curves(field, rate):
    states = ref.evolve(field * qp.X(0), [rate**0.5 * ref.lower(0)], "0", TIMES, 1)
    return np.einsum("tij,kji->kt", states, np.array(ref.PAULI)[[3, 2]]).real


def differences(function, point):
    """One-sided, since a rate may be zero."""
    steps = 1e-6 * np.eye(len(point))
    return np.array([function(point + step) - function(point) for step in steps]) / 1e-6


def test_under_jit_it_is_the_plain_solve_and_runs_each_circuit_once():
    options = {"shots": 2000, "seed": 1, "tol": 0.5}
    plain = solve(**options)
    with qp.Tracker(LIGHTNING) as tracker:
        traced = jax.block_until_ready(jax.jit(lambda *args: solve(*args, **options))(1.0, 0.5))
    assert tracker.totals["executions"] == traced.resources.circuits == plain.resources.circuits
    for name in ("expect", "stderr", "error", "params", "norms", "states", "expect_error"):
        np.testing.assert_allclose(getattr(traced, name), getattr(plain, name), atol=1e-5)
    assert traced.converged and traced.route == plain.route


def test_vmap_and_traced_times_and_seeds():
    curves = jax.vmap(lambda rate: solve(rate=rate, times=jnp.asarray(TIMES) + rate).expect)
    exact = [exact_curves(1, 0), exact_curves(1, 0.75)]
    np.testing.assert_allclose(curves(jnp.array([0, 0.75])), exact, atol=0.01)
    first, second = jax.vmap(lambda seed: solve(shots=2000, tol=1, seed=seed).expect)(jnp.arange(2))
    assert 1e-4 < np.abs(first - second).max() < 0.3


@pytest.mark.parametrize("point", [[1.0, 0.5], [0.0, 0.0]], ids=["generic", "zeros"])
def test_the_gradient_of_a_loss_over_several_times(point):
    def loss(curves):
        return ((curves - np.array([0.2, 0.1, -0.3, 0.5])) ** 2).sum()

    value, gradient = jax.jit(jax.value_and_grad(lambda p: loss(solve(*p).expect)))(np.array(point))
    exact = differences(lambda p: loss(exact_curves(*p)), np.array(point))
    assert value == pytest.approx(loss(exact_curves(*point)), abs=0.01)
    np.testing.assert_allclose(gradient, exact, atol=0.005 * np.abs(exact).max())


@pytest.mark.parametrize("height", [1.0, 0.0])
def test_the_gradient_by_a_pulse_a_jump_the_state_and_an_observable(height):
    def parts(p, xp):
        def pulse(t):
            return p[0] * xp.exp(-(((t - 1.5) / p[1]) ** 2))

        jump = xp.array([[0, 0.3j * p[2]], [1, 0.2 * p[2]]])
        ket = xp.array([xp.cos(p[3]), xp.exp(1j * p[3]) * xp.sin(p[3])])
        return pulse, jump, ket, xp.array([[1, p[4]], [0.5j, 0]])

    def loss(value, state):
        return (value * (1 + 2j)).real + state[0, 1].imag

    def ours(p):
        pulse, jump, ket, observable = parts(p, jnp)
        model = qlb.Lindbladian([(qp.Z(0), np.cos), (qp.X(0), pulse)], [jump], 0.5)
        result = qlb.solve(model, ket, [1, 2], [observable], ansatz=ansatz, device=LIGHTNING)
        return loss(result.expect[0, -1], result.states[-1]) + result.norms[-1]

    def theirs(p):
        pulse, jump, ket, observable = parts(p, np)
        hamiltonian = [[qutip.sigmaz(), lambda t: np.cos(t)], [qutip.sigmax(), pulse]]
        jumps = [0.5**0.5 * qutip.Qobj(jump)]
        result = qutip.mesolve(hamiltonian, qutip.Qobj(ket), [1, 2], jumps, options=ref.TIGHT)
        state = result.states[-1].full()
        return loss(np.trace(observable @ state), state) + np.linalg.norm(state)

    ansatz = qlb.BrickAnsatz(ref.ising(1))
    point = np.array([height, 0.1, 0.7, 0.4, 0.3])
    np.testing.assert_allclose(jax.grad(ours)(point), differences(theirs, point), atol=5e-3)


def test_the_edge_of_a_square_pulse_warns(capfd):
    def final(length):
        pulse = (qp.X(0), lambda t: jnp.where(t < length, 1.0, 0))
        model = qlb.Lindbladian([pulse], ref.lower(0), 0.5)
        return qlb.solve(model, "0", [0, 1], qp.Z(0), ansatz=ANSATZ, device=LIGHTNING).expect[0, -1]

    with pytest.warns(qlb.AccuracyWarning, match="edge"):
        jax.grad(final)(0.5)
    assert not capfd.readouterr().err


def test_the_gradient_by_a_coupling_of_two_spins():
    def final(coupling):
        model = qlb.Lindbladian(*ref.ising_terms(2, coupling), 0.5)
        result = qlb.solve(
            model, "00", [0, 0.4], qp.X(0), ansatz=ansatz, device=LIGHTNING, tol=0.05
        )
        return result.expect[0, -1]

    def exact(p):
        hamiltonian, jumps = ref.ising_terms(2, p[0])
        state = ref.evolve(hamiltonian, [0.5**0.5 * jump for jump in jumps], "00", [0, 0.4], 2)[-1]
        return np.trace(state @ ref.dense(qp.X(0), 2)).real

    ansatz = qlb.TrotterAnsatz(ref.ising(2), 2)
    assert jax.grad(final)(1.0) == pytest.approx(differences(exact, np.ones(1))[0], rel=0.03)


def test_the_gradient_with_shots():
    gradient = jax.grad(lambda p: solve(*p, shots=20_000, seed=0, tol=0.2).expect[0, -1])
    point = np.array([1.0, 0.5])
    exact = differences(lambda p: exact_curves(*p)[0, -1], point)
    np.testing.assert_allclose(jax.jit(gradient)(point), exact, atol=0.05)


def test_a_budget_cuts_off_the_values_and_covers_both_passes_of_a_gradient():
    def final(rate, most):
        result = solve(rate=rate, execution=qlb.Execution(max_circuits=most))
        return result.expect[0, -1], result

    most = solve().resources.circuits - 5
    with pytest.warns(qlb.AccuracyWarning, match=f"max_circuits={most}"):
        value, result = jax.block_until_ready(jax.jit(final, static_argnums=1)(0.5, most))
    assert np.isnan(value) and np.isinf(result.error[-1]) and not result.converged
    assert np.isfinite(result.expect[:, :3]).all() and 0 < result.resources.circuits <= most

    gradient = jax.jit(jax.grad(final, has_aux=True), static_argnums=1)
    with qp.Tracker(LIGHTNING) as tracker:
        _, result = jax.block_until_ready(gradient(0.5, None))
    forwards, both = result.resources.circuits, tracker.totals["executions"]
    assert forwards < both < 2.5 * forwards
    for most in (forwards - 1, both - 1):
        stops = pytest.raises(jax.errors.JaxRuntimeError, match="past max_circuits")
        with qp.Tracker(LIGHTNING) as tracker, stops:
            jax.block_until_ready(gradient(0.5, most))
        assert tracker.totals["executions"] <= most


def test_warnings_and_failures_keep_their_messages_under_jit():
    class Broken(qp.devices.DefaultQubit):
        def execute(self, *_):
            raise ConnectionError("The fridge is warm.")

    def run(rate, **options):
        return jax.jit(lambda x: solve(rate=x, **options).expect)(rate).block_until_ready()

    with pytest.warns(qlb.AccuracyWarning, match="shots"):
        run(0.5, shots=100, seed=0)
    with pytest.raises(jax.errors.JaxRuntimeError, match="The fridge is warm"):
        run(0.5, device=Broken())
    with pytest.raises(jax.errors.JaxRuntimeError, match="must not be negative"):
        run(-0.5)


def test_a_backward_solve_that_misses_tol_warns():
    # The state |1⟩ stays as it is, so only the observable's long steps err.
    def final(rate):
        model = qlb.Lindbladian([(qp.Z(0), jnp.cos)], ref.lower(0), rate)
        options = {"ansatz": ANSATZ, "device": LIGHTNING, "method": qlb.TDVA(1.0)}
        return qlb.solve(model, "1", [0, 2], qp.X(0), **options).expect[0, -1]

    with pytest.warns(qlb.AccuracyWarning, match="backward solve"):
        jax.grad(final)(0.5)


def test_the_adjoint_solver_has_values_and_other_derivatives_are_refused():
    def moved(rate):
        options = {"ansatz": qlb.BrickAnsatz(ref.ising(1)), "device": LIGHTNING}
        return qlb.solve_adjoint(ref.ising(1, rate), ref.lower(0), [0, 0.4], ["0"], **options)

    exact = -0.5j * exact_curves(1, 0.5)[1, 1]
    assert jax.jit(moved)(0.5).expect[0, -1] == pytest.approx(exact, abs=0.01)
    refused = {
        "only solve": lambda x: moved(x).expect[0, -1].real,
        "params have no": lambda x: solve(x).params.sum(),
        "times cannot": lambda x: solve(times=x * TIMES).expect.sum(),
        "first derivatives only": jax.grad(lambda x: solve(x).expect[0, -1]),
    }
    for text, function in refused.items():
        with pytest.raises((NotImplementedError, ValueError), match=text):
            jax.jit(jax.grad(function))(0.5)
