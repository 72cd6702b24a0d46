"""`mclachlan`, the regularisers and `overlap` as parts of a caller's own JAX program."""

import functools
import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import pytest
import scipy.linalg

import pennylane_lindblad as qlb
from benchmarks.variational.own_loops import tdva, vtc
from pennylane_lindblad.variational.tracing import host
from tests import reference as ref

QUBIT = ref.ising(1)
SMALL = qlb.TrotterAnsatz(QUBIT, 1)
THETA = np.array([0.1, 0.2, 0.3, -0.1])
PAIR = ref.ising(2)
LAYERS = qlb.TrotterAnsatz(PAIR, 2)
DEVICES = pytest.mark.parametrize("name", [None, "lightning.qubit"])


def on(name):
    return {} if name is None else {"device": qp.device(name)}


def vector(params, ansatz=SMALL, state="0"):
    return qp.matrix(qlb.AnsatzState(np.array(params, float), ansatz, state))[:, 0].real


def distance_at_one(params, ansatz):
    spins = ansatz.num_spins
    density = np.tensordot(vector(params, ansatz, "0" * spins), ref.pauli_basis(spins), 1)
    return np.linalg.norm(density / np.trace(density) - ref.ising_states(spins, [0, 1])[-1])


def driven(field, rate, shape=jnp.cos):
    terms = [0.3 * qp.Z(0), (qp.X(0), lambda t: field * shape(t))]
    return qlb.Lindbladian(terms, ref.lower(0), rate)


def generator(field, rate, t):
    hamiltonian = 0.3 * qp.Z(0) + field * np.cos(t) * qp.X(0)
    return ref.liouvillian(hamiltonian, [rate**0.5 * ref.lower(0)], 1).real


def tangents(params):
    return np.array([vector(params + h) - vector(params - h) for h in 1e-6 * np.eye(4)]) / 2e-6


def test_a_scan_of_tdva_on_lightning_follows_two_spins():
    assert distance_at_one(tdva(PAIR, LAYERS, 50, 1e-4, **on("lightning.qubit"))(), LAYERS) < 0.02


@pytest.mark.parametrize(
    ("model", "ansatz", "name", "iterations"),
    [(QUBIT, SMALL, "lightning.qubit", 8), (PAIR, LAYERS, None, 30)],
    ids=["one spin on lightning", "two spins"],
)
def test_a_scan_of_vtc(model, ansatz, name, iterations):
    """Two spins on lightning take minutes, so the benchmark runs those."""
    with jax.enable_x64():
        last = vtc(model, ansatz, 5, iterations, **on(name))()
    assert distance_at_one(last, ansatz) < 0.02


def test_lightning_gives_the_overlap_of_two_spins_and_its_gradient():
    previous, theta = np.random.default_rng(0).normal(size=(2, 12)) / 3
    target = vector(previous, LAYERS, "00")
    hamiltonian, jumps = ref.ising_terms(2)
    target += 0.1 * ref.liouvillian(hamiltonian, [0.5**0.5 * x for x in jumps], 2).real @ target
    target /= np.linalg.norm(target)
    direction = np.linspace(-1, 1, 12)
    below, above = (vector(theta + h * direction, LAYERS, "00") @ target for h in (-1e-5, 1e-5))

    def overlap(x):
        return qlb.overlap(PAIR, "00", LAYERS, x, previous, 0.1, order=1, **on("lightning.qubit"))

    exact = (below + above) / 2, (above - below) / 2e-5
    np.testing.assert_allclose(jax.jvp(overlap, [theta], [direction]), exact, atol=1e-5)


def test_tdva_with_shots_follows_one_spin_and_a_seed_repeats_the_run():
    run = functools.partial(tdva, QUBIT, SMALL, 50, 0.03, shots=10_000, **on("lightning.qubit"))
    compiled = run(seed=0)
    first, again, anew, other = compiled(), compiled(), run(seed=0)(), run(seed=1)()
    assert max(distance_at_one(first, SMALL), distance_at_one(other, SMALL)) < 0.05
    assert np.array_equal(first, again) and np.array_equal(first, anew)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("seed", [None, 3])
@pytest.mark.parametrize("part", ["mclachlan", "overlap"])
def test_each_call_draws_new_samples_even_for_plain_angles(part, seed):
    def samples():
        options = {"device": qp.device("lightning.qubit", seed=1), "shots": 1000, "seed": seed}

        def step(*_):
            if part == "overlap":
                return None, qlb.overlap(QUBIT, "0", SMALL, THETA, 0 * THETA, 0.1, **options)
            return None, qlb.mclachlan(QUBIT, "0", SMALL, THETA, **options)[1][0]

        return np.array(jax.lax.scan(step, None, length=4)[1])

    values = samples()
    assert len(set(values)) == 4 and np.array_equal(values, samples())


def test_a_seed_may_be_traced_and_gives_unrelated_noise_to_the_steps_of_a_plain_loop():
    def force(theta, seed):
        options = {"shots": 1000, "seed": seed, **on("lightning.qubit")}
        return qlb.mclachlan(QUBIT, "0", SMALL, theta, **options)[1]

    mapped = jax.vmap(lambda seed: force(THETA, seed))(jnp.arange(2))
    np.testing.assert_allclose(mapped, [force(THETA, 0), force(THETA, 1)], rtol=1e-5)
    assert np.abs(force(THETA, 0) - force(THETA + 1e-9, 0)).max() > 1e-3


@DEVICES
@pytest.mark.parametrize("adjoint", [False, True])
def test_the_angles_the_time_and_the_models_numbers_may_be_traced(name, adjoint):
    def equation(theta, t, field, rate):
        start = qp.Projector([0], 0) if adjoint else "0"
        model = driven(field, rate)
        return qlb.mclachlan(model, start, SMALL, theta, t=t, adjoint=adjoint, **on(name))

    points = np.array([THETA, 0 * THETA]), [0.4, 0.0], [1.2, 0.0], [0.5, 0.0]
    with jax.enable_x64():
        batch = jax.jit(jax.vmap(equation))(*map(jnp.array, points))
    for metric, force, theta, t, field, rate in zip(*map(np.array, batch), *points, strict=True):
        matrix = generator(field, rate, t).T if adjoint else generator(field, rate, t)
        np.testing.assert_allclose(metric, tangents(theta) @ tangents(theta).T, atol=1e-8)
        np.testing.assert_allclose(force, tangents(theta) @ matrix @ vector(theta), atol=1e-8)


@DEVICES
@pytest.mark.parametrize(
    "model",
    [
        driven(1.2, 0.5, math.cos),
        qlb.Lindbladian(lambda t: 0.3 * qp.Z(0) + 1.2 * np.cos(t) * qp.X(0), ref.lower(0), 0.5),
    ],
    ids=["a number", "an operator"],
)
def test_functions_of_time_that_jax_cannot_trace(name, model):
    force = jax.jit(lambda t: qlb.mclachlan(model, "0", SMALL, THETA, t=t, **on(name))[1])(0.4)
    exact = tangents(THETA) @ generator(1.2, 0.5, 0.4) @ vector(THETA)
    np.testing.assert_allclose(force, exact, atol=1e-5)


@DEVICES
def test_a_tracer_in_a_pulse_or_in_the_state_alone(name):
    def force(field, state):
        return qlb.mclachlan(driven(field, 0.5), state, SMALL, THETA, t=0.4, **on(name))[1]

    ket = np.array([0.6, 0.8j])
    np.testing.assert_allclose(jax.jit(lambda x: force(x, ket))(1.2), force(1.2, ket), atol=1e-5)
    np.testing.assert_allclose(jax.jit(lambda x: force(1.2, x))(ket), force(1.2, ket), atol=1e-5)


@pytest.mark.parametrize("rule", [qlb.Tikhonov(0.1), qlb.LCurve(), qlb.TruncatedSVD(0.1)])
def test_a_regulariser_is_a_function_and_the_one_that_solve_runs(rule):
    theta = np.zeros(4)
    for _ in range(2):
        A, C = qlb.mclachlan(QUBIT, "0", SMALL, theta)
        theta = theta + 0.1 * rule(A, C)
    method = qlb.TDVA(0.1, regularization=rule)
    result = qlb.solve(QUBIT, "0", [0, 0.2], ansatz=SMALL, method=method, tol=1)
    assert theta.dtype == float
    np.testing.assert_allclose(theta, result.params[-1], atol=1e-9)
    mapped = jax.jit(jax.vmap(rule))(jnp.array([A, A]), jnp.array([C, 2 * C]))
    np.testing.assert_allclose(mapped, [rule(A, C), rule(A, 2 * C)], atol=1e-4)


def test_a_metric_that_is_not_symmetric_is_refused():
    equation = np.array([[1, 0.5], [0, 2]]), np.ones(2)
    with pytest.raises(ValueError, match="must be symmetric"):
        qlb.Tikhonov(0.1)(*equation)
    assert np.isnan(jax.jit(qlb.Tikhonov(0.1))(*equation)).all()


def test_the_regularisers_values_and_derivatives_where_eigenvalues_repeat():
    def total(rule, x):
        return rule(jnp.diag(jnp.array([x, x, 0])), [1, 2, 0]).sum()

    for rule, exact in (qlb.Tikhonov(1.0), (1.2, -0.36)), (qlb.TruncatedSVD(), (1.5, -0.75)):
        np.testing.assert_allclose(jax.value_and_grad(total, 1)(rule, 2.0), exact, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "circuit"),
    [(None, "hadamard"), *(("lightning.qubit", c) for c in ("hadamard", "swap", "uncompute"))],
)
@pytest.mark.parametrize("previous", [THETA, 0 * THETA], ids=["generic", "zero"])
def test_the_overlap_and_its_gradient(name, circuit, previous):
    def overlap(theta, dt, rate):
        options = {"order": 2, "circuit": circuit, **on(name)}
        return qlb.overlap(ref.ising(1, rate), "0", SMALL, theta, previous, dt, **options)

    step = 0.2 * ref.liouvillian(qp.X(0), [0.5**0.5 * ref.lower(0)], 1).real
    target = (np.eye(4) + step + step @ step / 2) @ vector(previous)
    target /= np.linalg.norm(target)
    points = np.array([previous, previous + 0.2])
    with jax.enable_x64():
        mapped = jax.vmap(jax.value_and_grad(jax.jit(overlap)), (0, None, None))
        values, gradients = map(np.array, jax.jit(mapped)(points, 0.2, 0.5))
    np.testing.assert_allclose(values, [vector(theta) @ target for theta in points], atol=1e-9)
    np.testing.assert_allclose(gradients, [tangents(theta) @ target for theta in points], atol=1e-8)
    assert overlap(points[1], 0.2, 0.5) == pytest.approx(values[1], abs=1e-9)


@DEVICES
@pytest.mark.parametrize("dt", [0.2, 0.0])
def test_the_overlap_of_a_driven_model(name, dt):
    target = vector(THETA)
    for t in 0.4 + dt * (np.arange(40) + 0.5) / 40:
        target = scipy.linalg.expm(dt / 40 * generator(1.2, 0.5, t)) @ target

    def overlap(theta, t):
        return qlb.overlap(driven(1.2, 0.5), "0", SMALL, theta, THETA, dt, order=6, t=t, **on(name))

    gradient = jax.jit(jax.jacfwd(overlap))(0 * THETA, 0.4)
    target /= np.linalg.norm(target)
    assert overlap(0 * THETA, 0.4) == pytest.approx(vector(0 * THETA) @ target, abs=1e-5)
    np.testing.assert_allclose(gradient, tangents(0 * THETA) @ target, atol=2e-5)


def test_the_overlaps_gradient_with_shots():
    def overlap(theta, **options):
        return qlb.overlap(QUBIT, "0", SMALL, theta, 0 * THETA, 0.1, order=2, **options)

    sampled = functools.partial(overlap, shots=100_000, seed=0, **on("lightning.qubit"))
    miss = np.abs(jax.jit(jax.grad(sampled))(THETA) - jax.grad(overlap)(THETA)).max()
    assert 1e-5 < miss < 0.03


@DEVICES
def test_derivatives_that_do_not_exist_are_refused(name):
    def overlap(theta=THETA, previous=THETA, dt=0.1, field=1.0):
        return qlb.overlap(driven(field, 0.5), "0", SMALL, theta, previous, dt, t=0, **on(name))

    for key, value in {"previous": THETA, "dt": 0.1, "field": 1.0}.items():
        with pytest.raises(NotImplementedError, match="only by params"):
            jax.grad(lambda x, key=key: overlap(**{key: x}))(value)
    with pytest.raises(NotImplementedError, match="only a first derivative"):
        jax.hessian(overlap)(THETA)
    with pytest.raises(NotImplementedError, match="A and C have no derivatives"):
        jax.grad(lambda x: qlb.mclachlan(QUBIT, "0", SMALL, x, **on(name))[1].sum())(THETA)


def test_bad_traced_numbers_give_nan_on_the_simulator_and_their_own_message_on_a_device():
    def force(field, rate, theta, **options):
        model = qlb.Lindbladian(field * qp.X(0), ref.lower(0), rate)
        return qlb.mclachlan(model, "0", SMALL, theta, **options)[1]

    measured = jax.jit(functools.partial(force, **on("lightning.qubit")))
    cases = {"negative": (1, -1, THETA), "Hermitian": (1j, 1, THETA), "NaN": (1, 1, THETA * np.nan)}
    for text, point in cases.items():
        assert np.isnan(jax.jit(force)(*point)).all()
        with pytest.raises(jax.errors.JaxRuntimeError, match=text):
            measured(*point).block_until_ready()
    np.testing.assert_allclose(measured(1, 1, THETA), force(1, 1, THETA), atol=1e-5)


def test_a_budget_limits_each_call():
    device = qp.device("lightning.qubit")
    with qp.Tracker(device) as tracker:
        qlb.mclachlan(QUBIT, "0", SMALL, THETA, device=device)
    count = tracker.totals["executions"]
    with qp.Tracker(device) as tracker:
        tdva(QUBIT, SMALL, 3, 0.1, device=device, execution=qlb.Execution(max_circuits=count))()
    assert tracker.totals["executions"] == 3 * count
    too_few = qlb.Execution(max_circuits=count - 1)
    with pytest.raises(jax.errors.JaxRuntimeError, match="past max_circuits"):
        tdva(QUBIT, SMALL, 3, 0.1, device=device, execution=too_few)().block_until_ready()


def test_a_qnode_keeps_its_gates_while_a_loop_runs_in_the_background(monkeypatch):
    """JAX lets the caller go on while a program waits for its arguments."""
    device = qp.device("lightning.qubit")
    slow_zero = jax.jit(lambda x: 0 * (x @ x @ x)[0, :4])

    def step(theta, _):
        return theta, qlb.mclachlan(QUBIT, "0", SMALL, theta, device=device)[1]

    @qp.qnode(device)
    def circuit(angles):
        for _ in range(10):
            time.sleep(0.005)
            qp.RX(float(angles[0]), 0)
        return qp.expval(qp.Z(0))

    loop = jax.jit(lambda theta: jax.lax.scan(step, theta, length=30)[1])
    matrix = jnp.ones((700, 700))
    expected = np.array(loop(slow_zero(matrix)))
    forces = loop(slow_zero(matrix))
    np.testing.assert_allclose([circuit([0.1]) for _ in range(6)], np.cos(1))
    np.testing.assert_allclose(forces, expected)

    monkeypatch.setattr(host, "_LONGEST_WAIT", 0.1)
    fails = pytest.raises(jax.errors.JaxRuntimeError, match="block_until_ready")
    with fails, qp.queuing.AnnotatedQueue():
        loop(slow_zero(matrix)).block_until_ready()
    np.testing.assert_allclose(loop(slow_zero(matrix)), expected)  # The failure is not repeated.


@pytest.mark.parametrize("circuit", ["swap", "uncompute"])
@pytest.mark.parametrize(("angle", "shots"), [(np.pi / 2, None), (1.5707, None), (1.3, 10_000)])
def test_an_overlap_far_from_the_previous_state(circuit, angle, shots, double_precision):
    model = qlb.Lindbladian(qp.X(0))
    problem = model, "0", qlb.TrotterAnsatz(model, 1)
    options = {"circuit": circuit, "device": qp.device("lightning.qubit", seed=1), "shots": shots}

    def overlap(theta):
        return qlb.overlap(*problem, theta, np.zeros(1), 0.1, order=6, **options)

    value, gradient = jax.value_and_grad(overlap)(np.array([angle]))
    expected = np.cos(angle - 0.1) ** 2, -np.sin(2 * (angle - 0.1))
    np.testing.assert_allclose([value, gradient[0]], expected, atol=0.08 if shots else 1e-6)


@pytest.mark.parametrize("matrix", [np.diag([1.5, -0.5]), np.array([[0.5, 0.4], [0, 0.5]])])
def test_a_traced_matrix_that_is_no_state_is_noticed(matrix):
    model = ref.ising(1)
    ansatz = qlb.TrotterAnsatz(model, 1)

    def force(state, **options):
        return qlb.mclachlan(model, state, ansatz, np.full(ansatz.num_params, 0.3), **options)[1]

    assert np.isnan(jax.jit(force)(matrix)).all()
    with pytest.raises(jax.errors.JaxRuntimeError, match="density matrix"):
        jax.jit(lambda x: force(x, device=qp.device("lightning.qubit")))(matrix).block_until_ready()
    with pytest.warns(qlb.AccuracyWarning, match="no density matrix"):
        jax.jit(lambda x: qlb.solve(model, x, [0, 0.1], ansatz=ansatz).error)(matrix)
        jax.effects_barrier()


def test_a_key_as_seed_and_gates_after_a_template_name_their_cause():
    model = ref.ising(1)
    ansatz = qlb.TrotterAnsatz(model, 1)
    device, theta = qp.device("lightning.qubit"), np.full(ansatz.num_params, 0.3)
    for key in jax.random.key(0), jax.random.PRNGKey(0):
        with pytest.raises(TypeError, match="jax.random.randint"):
            qlb.mclachlan(model, "0", ansatz, theta, device=device, shots=10, seed=key)

    @qp.qnode(device)
    def circuit(theta):
        qlb.AnsatzState(theta, ansatz, "0")
        qp.H(0)
        return qp.state()

    with pytest.raises(ValueError, match="damping gates"):
        qlb.hadamard_tests(circuit, model)(theta)
