import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pennylane as qp
import pytest
import qutip
import scipy.integrate

import pennylane_lindblad as qlb
from tests import reference as ref

TIMES = np.linspace(0, 2, 5)
POINT = np.array([0.5, 1.0, 1.0])
DECAY = qlb.Lindbladian(qp.X(0), ref.lower(0))
SITE_GATE = qlb.TrotterAnsatz(DECAY, 2)


def ring(spins, p):
    return qlb.Lindbladian(*ref.ising_terms(spins, p[1], p[2]), p[0])


def exact_curve(spins, p, times=TIMES):
    hamiltonian, jumps = ref.ising_terms(spins, p[1], p[2])
    ops = [qutip.Qobj(ref.dense(op, spins)) for op in (hamiltonian, qp.Z(0), *jumps)]
    rates = np.broadcast_to(p[0], spins)
    loss = sum(g * qutip.lindblad_dissipator(op) for g, op in zip(rates, ops[2:], strict=True))
    start = qutip.fock_dm(2**spins, 0)
    generator = qutip.liouvillian(ops[0]) + loss
    return qutip.mesolve(generator, start, times, e_ops=[ops[1]], options=ref.TIGHT).expect[0].real


def differences(function, point):
    return (
        np.array([function(point + d) - function(point - d) for d in 1e-4 * np.eye(len(point))])
        / 2e-4
    )


def assert_close(found, wanted, share):
    assert np.linalg.norm(np.asarray(found) - wanted) <= share * np.linalg.norm(wanted)


@pytest.mark.parametrize(("spins", "method"), [(2, qlb.TDVA()), (3, qlb.TDVA()), (2, qlb.VTC())])
def test_gradients_with_a_circuit_grown_nearby(spins, method):
    options = {"tol": 1e-3, "method": method}
    grown = qlb.solve(ring(spins, POINT * [1.1, 0.95, 1.05]), "0" * spins, TIMES, **options).ansatz

    def final(p):
        result = qlb.solve(ring(spins, p), "0" * spins, TIMES, qp.Z(0), ansatz=grown, **options)
        return result.expect[0, -1]

    wanted = differences(lambda p: exact_curve(spins, p)[-1], POINT)
    both = jax.jit(lambda p: (jax.grad(final)(p), jax.jacfwd(final)(p)))(POINT)
    for found in both:
        assert_close(found, wanted, 0.03)


def test_gradient_at_zero_rates_that_breaks_the_circuits_symmetry():
    grown = qlb.solve(ring(2, [0, 1, 1]), "00", TIMES, tol=1e-3).ansatz

    def final(rates):
        return qlb.solve(ring(2, [rates, 1, 1]), "00", TIMES, qp.Z(0), ansatz=grown).expect[0, -1]

    wanted = differences(lambda rates: exact_curve(2, [rates, 1, 1])[-1], np.zeros(2))
    assert_close(jax.grad(final)(jnp.zeros(2)), wanted, 0.03)


def test_a_derivative_that_the_circuit_cannot_follow_is_reported():
    only_x = qlb.TrotterAnsatz(qlb.Lindbladian(qp.X(0)), 1)

    def final(tilt):
        model = qlb.Lindbladian(qp.X(0) + tilt * qp.Z(0))
        return qlb.solve(model, "0", TIMES, qp.X(0), ansatz=only_x).expect[0, -1]

    with pytest.warns(qlb.AccuracyWarning, match="cannot follow every derivative"):
        jax.block_until_ready(jax.grad(final)(0.0))
        jax.effects_barrier()


def test_derivatives_by_the_initial_state_in_double_precision():
    def final(angle):
        model = qlb.Lindbladian(qp.Z(0), ref.lower(0))
        result = qlb.solve(model, qp.RY(angle, 0), TIMES, ref.lower(0), ansatz=SITE_GATE, tol=1e-5)
        return jnp.stack([result.expect[0, -1], result.states[-1, 0, 1]])

    with jax.enable_x64(True):
        found = jax.jacfwd(final)(0.7)
    assert found.dtype == np.complex128
    np.testing.assert_allclose(found, np.cos(0.7) / 2 * np.exp(-4j - 1), atol=1e-5)


def test_gradient_of_a_time_dependent_adjoint_solve():
    def build(p):
        return qlb.Lindbladian([qp.Z(0), (qp.X(0), lambda t: p[0] * t)], ref.lower(0), p[1])

    def final(p):
        result = qlb.solve_adjoint(build(p), qp.Z(0), [1, 2], "0", ansatz=SITE_GATE, tol=1e-3)
        return result.expect[0, -1]

    def exact(p):
        hamiltonian = [qutip.sigmaz(), [qutip.sigmax(), lambda t: p[0] * t]]
        arguments = hamiltonian, qutip.basis(2, 0), [1, 2], [p[1] ** 0.5 * qutip.sigmam()]
        return qutip.mesolve(*arguments, e_ops=[qutip.sigmaz()], options=ref.TIGHT).expect[0][-1]

    point = np.array([0.8, 0.4])
    assert_close(jax.grad(final)(point), differences(exact, point), 0.01)
    assert_close(
        qlb.gradient(build, point, "0", [1, 2], qp.Z(0))[1], differences(exact, point), 0.02
    )


def test_fitting_recovers_the_model_and_compiles_once():
    times, traces = np.linspace(0, 2, 9), []
    data = exact_curve(2, POINT, times)
    grown = qlb.solve(ring(2, [0.4, 1, 0.9]), "00", times, tol=1e-3).ansatz
    optimizer = optax.adam(optax.cosine_decay_schedule(0.04, 80), b1=0.6)

    def loss(p):
        traces.append(p)
        model = ring(2, [p[0], 1.0, p[1]])
        return jnp.sum((qlb.solve(model, "00", times, qp.Z(0), ansatz=grown).expect[0] - data) ** 2)

    @jax.jit
    def step(p, state):
        updates, state = optimizer.update(jax.grad(loss)(p), state)
        return p + updates, state

    p = jnp.array([0.3, 0.8])
    state = optimizer.init(p)
    for _ in range(80):
        p, state = step(p, state)
    np.testing.assert_allclose(p, [0.5, 1.0], rtol=0.02)
    assert len(traces) == 1


def test_a_shaped_pulse_inverts_a_decaying_qubit():
    def shape(p, t):
        return p[0] * jnp.sin(np.pi * t) + p[1] * jnp.sin(2 * np.pi * t)

    @jax.jit
    @jax.grad
    def slope(p):
        model = qlb.Lindbladian(shape * qp.X(0), ref.lower(0), 0.05, params=[p])
        return qlb.solve(model, "1", [0, 1], qp.Z(0), ansatz=SITE_GATE).expect[0, -1]

    optimizer, p = optax.adam(0.1, b1=0.6), jnp.array([1.0, 0.0])
    state = optimizer.init(p)
    for _ in range(40):
        updates, state = optimizer.update(-slope(p), state)
        p += updates
    hamiltonian = [[qutip.sigmax(), lambda t: float(shape(np.asarray(p), t))]]
    arguments = hamiltonian, qutip.basis(2, 1), [0, 1], [0.05**0.5 * qutip.sigmam()]
    assert qutip.mesolve(*arguments, e_ops=[qutip.sigmaz()]).expect[0][-1] > 0.95


def test_vmap_over_rates_equals_the_loop():
    def run(rate):
        return qlb.solve(
            qlb.Lindbladian(qp.X(0), ref.lower(0), rate), "0", TIMES, qp.Z(0), ansatz=SITE_GATE
        )

    rates = np.linspace(0, 2, 32)
    batch = jax.vmap(jax.jit(run))(rates)
    assert batch.converged.all()
    np.testing.assert_allclose(batch.expect, [run(rate).expect for rate in rates], atol=1e-5)


def test_models_are_pytrees_and_a_miss_comes_out_of_jit():
    short = qlb.TrotterAnsatz(qlb.Lindbladian(qp.X(0)), 1)
    run = jax.jit(lambda model, times: qlb.solve(model, "0", times, qp.Z(0), ansatz=short))
    assert run(qlb.Lindbladian(qp.X(0), ref.lower(0), 0.0), TIMES).converged
    with pytest.warns(qlb.AccuracyWarning, match="more layers"):
        result = jax.block_until_ready(run(DECAY, TIMES))
        jax.effects_barrier()
    assert not result.converged
    exact = ref.evolve(qp.X(0), [ref.lower(0)], "0", TIMES, 1)
    assert np.all(result.error >= ref.distance(result.states, exact) - 1e-6)
    with pytest.warns(qlb.AccuracyWarning, match="negative rate"):
        assert not run(jax.tree.map(lambda leaf: -leaf, DECAY), TIMES).converged
        jax.effects_barrier()
    assert run._cache_size() == 1


def test_a_short_pulse_that_jax_cannot_trace():
    def run(rate):
        pulse = [(qp.X(0), lambda t: 5 * np.pi if 5.03 <= t < 5.13 else 0.0)]
        model = qlb.Lindbladian(pulse, ref.lower(0), rate)
        return qlb.solve(model, "0", [0, 10], qp.Z(0), ansatz=SITE_GATE).expect[0, -1]

    assert jax.jit(run)(0.0) == pytest.approx(-1, abs=1e-2)


@pytest.mark.parametrize("traced_centre", [False, True])
def test_a_pulse_far_shorter_than_the_scan(traced_centre):
    def run(area, centre):
        def pulse(t):
            shifted = (t - (centre if traced_centre else 3.3)) / 1e-5
            return area * jnp.exp(-(shifted**2)) / (1e-5 * np.pi**0.5)

        model = qlb.Lindbladian([(qp.X(0), pulse)])
        return qlb.solve(model, "0", [0, 10], qp.Z(0), ansatz=SITE_GATE).expect[0, -1]

    value, slope = jax.jit(jax.value_and_grad(run))(0.6, 3.3)
    assert (value, slope) == pytest.approx((np.cos(1.2), -2 * np.sin(1.2)), abs=1e-2)


@pytest.mark.parametrize("way", ["jax.grad", "qlb.gradient"])
def test_the_gradient_by_pulses_of_height_zero(way):
    edges = np.array([0.3, 0.301, 0.7, 0.75, 1.9])

    def build(heights):
        def pulse(t):
            return heights @ ((edges[:-1] <= t) & (t < edges[1:]))

        return qlb.Lindbladian([qp.Z(0), (qp.X(0), pulse)], ref.lower(0), 0.3)

    def final(heights):
        return qlb.solve(build(heights), "0", [0, 2], qp.Y(0), ansatz=SITE_GATE).expect[0, -1]

    # X turns ⟨Z⟩ = 2 exp(−γt) − 1 into −⟨Y⟩, which then precesses and fades.
    def response(t):
        return -2 * (2 * np.exp(-0.3 * t) - 1) * np.cos(2 * (2 - t)) * np.exp(-0.15 * (2 - t))

    exact = [scipy.integrate.quad(response, *span)[0] for span in itertools.pairwise(edges)]
    if way == "jax.grad":
        found = jax.grad(final)(np.zeros(4))
    else:
        found = qlb.gradient(build, np.zeros(4), "0", [0, 2], qp.Y(0), tol=1e-3)[1]
    np.testing.assert_allclose(found, exact, rtol=0.03)


def pulse_gradient(way, shape, point):
    def build(p):
        return qlb.Lindbladian([(qp.X(0), lambda t: shape(t, p))])

    def final(p):
        return qlb.solve(build(p), "0", [0, 1], qp.Z(0), ansatz=SITE_GATE).expect[0, -1]

    if way == "qlb.gradient":
        return qlb.gradient(build, np.array(point), "0", [0, 1], qp.Z(0), tol=1e-3)[1]
    found = jax.grad(final)(np.array(point))
    jax.effects_barrier()
    return found


@pytest.mark.parametrize("way", ["jax.grad", "qlb.gradient"])
def test_an_input_that_moves_an_edge_warns_unless_the_edge_is_smooth(way):
    with pytest.warns(qlb.AccuracyWarning, match="sudden step"):
        pulse_gradient(way, lambda t, p: jnp.where(t < p[1], p[0], 0), [1.0, 0.5])
    found = pulse_gradient(way, lambda t, p: p[0] * jax.nn.sigmoid((p[1] - t) / 1e-3), [1.0, 0.5])
    np.testing.assert_allclose(found, -np.sin(1) * np.array([1, 2]), rtol=0.02)


COUNTS = np.array([1, 2])
SHAPES = {  # Each has the area p[0] + p[1].
    "where": lambda t, p: jnp.where(t < 0.5, 2 * p[0], 2 * p[1]),
    "pwc": lambda t, p: qp.pulse.pwc(1)(2 * p, t),
    "interp": lambda t, p: jnp.interp(t, np.array([0, 1]), 2 * p),
    "polyval": lambda t, p: jnp.polyval(p * COUNTS[::-1], t),
    "integers": lambda t, p: jnp.where(t < 2, COUNTS, 0) * p @ t ** (COUNTS - 1),
    "cond": lambda t, p: jax.lax.cond(t < 0.5, lambda: 2 * p[0], lambda: 2 * p[1]),
}


@pytest.mark.parametrize("form", SHAPES)
def test_pulses_of_a_single_precision_array(form):
    found = pulse_gradient("jax.grad", SHAPES[form], [0.2, 0.4])
    np.testing.assert_allclose(found, -2 * np.sin(1.2), rtol=0.01)


def test_what_cannot_be_differentiated_says_what_to_do():
    with pytest.raises(TypeError, match="JAX cannot differentiate build"):
        qlb.gradient(lambda p: qlb.Lindbladian(float(p) * qp.X(0)), 1.0, "0", [0, 1], qp.Z(0))
    builds = (
        lambda p: qlb.Lindbladian(p * qp.X(0)),
        lambda p: qlb.Lindbladian(qp.s_prod(p, qp.X(0))),
        lambda p: qlb.Lindbladian(p * np.eye(2)),
        lambda p: qlb.Lindbladian(None, ref.lower(0), p),
    )
    for build in builds:
        with pytest.raises(TypeError, match="traced by qp.grad"):
            qp.grad(lambda p, build=build: qlb.solve(build(p), "0", TIMES))(qp.numpy.array(0.5))


def test_concrete_input_may_grow_a_circuit_under_jit():
    scaled = jax.jit(lambda x: x * qlb.solve(qlb.Lindbladian(qp.X(0)), "0", TIMES, qp.Z(0)).expect)
    np.testing.assert_allclose(scaled(2.0)[0], 2 * np.cos(2 * TIMES), atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"device": qp.device("lightning.qubit")}])
def test_what_cannot_be_traced_says_what_to_do(options):
    with pytest.raises(ValueError, match="Grow one first"):
        jax.jit(lambda h: qlb.solve(qlb.Lindbladian(h * qp.X(0)), "0", TIMES, **options))(1.0)


def test_gradient_on_lightning_from_integer_parameters():
    device = qp.device("lightning.qubit")
    arguments = lambda p: ring(2, p), [0.5, 1, 1], "00", [0, 2], qp.Z(0)
    value, found = qlb.gradient(*arguments, device=device, tol=0.05)
    assert value == pytest.approx(exact_curve(2, POINT)[-1], abs=0.02)
    assert_close(found, differences(lambda p: exact_curve(2, p)[-1], POINT), 0.05)
