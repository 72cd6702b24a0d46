"""`lindblad.mixed` against `default.mixed` and QuTiP."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from benchmarks.judges import lattices
from pennylane_lindblad.devices import mixed
from tests import evolution_cases as cases
from tests.evolution_cases import KINDS, X, Y, Z

PAIR = qlb.Lindbladian(qlb.models.ising(2), qlb.models.decay(2, 0.5))
WIRES = [2, "a", 0, 1, 7]
HERMITIAN = np.array([[1, 2 - 1j], [2 + 1j, 0]])


def body(angle):
    qp.StatePrep(np.array([1, 2j, 0, 2]) / 3, [1, "a"])
    qp.RY(angle, 0)
    qp.QFT([2, 0, "a", 1])
    qp.GeneralizedAmplitudeDamping(0.2, 0.3, 2)
    qlb.evolve(PAIR, 0.4, wires=[0, "a"])
    qp.Toffoli([0, 2, 1])
    qp.IsingXY(0.3, ["a", 2])


MEASUREMENTS = {
    "word": lambda: qp.expval(Y(0) @ X("a")),
    "sum": lambda: qp.expval(qp.Hamiltonian([0.5, 2], [Z(2) @ X(1), qp.H(0) @ qp.I(1)])),
    "matrix": lambda: qp.expval(qp.Hermitian(HERMITIAN, 1) @ qp.Projector([1], [0])),
    "variance": lambda: qp.var(qp.Hermitian(HERMITIAN, "a") + X(0)),
    "probabilities": lambda: qp.probs([1, "a", 0]),
    "all probabilities": qp.probs,
    "turned probabilities": lambda: qp.probs(op=X(1) @ Y(2)),
    "state": qp.state,
    "density matrix": lambda: qp.density_matrix([0, 2]),
    "purity": lambda: qp.purity(["a", 1]),
    "entropy": lambda: qp.vn_entropy([0]),
    "information": lambda: qp.mutual_info([0], [2, 1]),
}


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_each_measurement_is_that_of_default_mixed_also_in_a_batch(name):
    def circuit(angle):
        body(angle)
        return MEASUREMENTS[name]()

    ours, theirs = (
        qp.QNode(circuit, qp.device(own, wires=WIRES))
        for own in ("lindblad.mixed", "default.mixed")
    )
    np.testing.assert_allclose(ours(0.3), theirs(0.3), atol=1e-10)
    np.testing.assert_allclose(ours(np.array([0.3, 1])), [ours(0.3), ours(1.0)], atol=1e-10)


def test_samples_follow_the_state_and_the_seed():
    def circuit():
        body(0.3)
        return qp.expval(Y(0) @ X("a")), qp.probs([1, 0]), qp.sample(wires=[2]), qp.counts(wires=7)

    first, second = (
        qp.QNode(circuit, qp.device("lindblad.mixed", wires=WIRES, seed=1), shots=20_000)()
        for _ in range(2)
    )
    np.testing.assert_equal(first, second)
    exact = qp.QNode(lambda: (body(0.3), qp.probs([1, 0]))[1], qp.device("default.mixed"))()
    np.testing.assert_allclose(first[1], exact, atol=0.015)
    assert first[2].shape == (20_000, 1) and first[3] == {"0": 20_000}


def test_resets_take_no_wire_and_outcomes_can_be_used():
    @qp.qnode(qp.device("lindblad.mixed", wires=3))
    def circuit():
        for _ in range(20):
            qp.H(0)
            qp.measure(0, reset=True)
        qp.RY(1.0, 0)
        qp.cond(qp.measure(0), qp.X)(1)
        return qp.expval(Z(1))

    assert circuit() == pytest.approx(np.cos(1.0))


@pytest.mark.parametrize(
    "kind", ["Ising", "twisted bond", "jump of traced shape", "long words", "drive of height zero"]
)
def test_gradients_at_singular_points_match_qutips_differences(kind):
    case = KINDS[kind]
    circuit = case.qnode(qp.device("lindblad.mixed"), tol=3e-3)
    value, gradient = jax.value_and_grad(circuit)(jnp.array(case.point))
    assert value == pytest.approx(case.exact(case.point), abs=3e-3)
    np.testing.assert_allclose(gradient, case.exact_gradient(), atol=6e-3)


def test_models_that_differ_only_in_plain_numbers_share_no_numbers():
    @jax.value_and_grad
    @qp.qnode(qp.device("lindblad.mixed"))
    def circuit(angle, field, rate):
        qp.RY(angle, 0)
        qlb.evolve(qlb.Lindbladian(field * qp.Z(0), [qp.Z(0)], rates=rate), 1)
        return qp.expval(qp.X(0))

    for field, rate in (1.0, 0.1), (2.0, 0.1), (2.0, 0.4):
        expected = np.cos(2 * field) * np.exp(-2 * rate) * np.array([np.sin(0.5), np.cos(0.5)])
        np.testing.assert_allclose(circuit(0.5, field, rate), expected, atol=1e-6)


@pytest.mark.parametrize("case", [cases.random_case(1), cases.drives], ids=["random", "drives"])
def test_jit_and_vmap(case, monkeypatch):
    monkeypatch.setattr(mixed, "_KEPT_ENTRIES", 0)
    circuit = case.qnode(qp.device("lindblad.mixed"), steps=20)
    points = np.array([case.point, case.point + 0.1])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(circuit)))(points)
    np.testing.assert_allclose(values, list(map(circuit, points)), atol=1e-5)
    np.testing.assert_allclose(gradients[0], case.exact_gradient(), atol=3e-3)


def test_the_compiled_program_does_not_grow_with_the_steps():
    def length(count):
        circuit = cases.ising.qnode(qp.device("lindblad.mixed"), steps=count)
        return str(jax.make_jaxpr(circuit)(cases.ising.point)).count("\n")

    with jax.enable_x64(True):
        assert length(300) <= length(3) + 5


def test_measure_can_use_it():
    case = lattices.square(1, 3, end=1)
    plan = case.plan()
    found, expected = (
        plan.measure([Z(0), Y(1)], device=qp.device(name, wires=3), shots=None)
        for name in ("lindblad.mixed", "default.mixed")
    )
    np.testing.assert_allclose(found.expect, expected.expect, atol=1e-10)
    np.testing.assert_allclose(found.expect_error, expected.expect_error, atol=1e-10)
    options = {"device": qp.device("lindblad.mixed"), "shots": 4000, "seed": 0}
    first, second = (plan.measure([Z(0), Y(1)], **options) for _ in range(2))
    np.testing.assert_equal(first.expect, second.expect)
    assert np.all(np.abs(first.expect - found.expect) <= 4 * first.stderr + 1e-9)


@pytest.mark.parametrize(("name", "most"), [("lindblad.mixed", 12), ("lindblad.variational", 10)])
def test_too_many_wires_are_refused(name, most):
    for wires in most + 1, 10**12, range(most + 1):
        with pytest.raises(ValueError, match=f"above the limit of {most}"):
            qp.device(name, wires=wires)

    @qp.qnode(qp.device(name))
    def circuit():
        qlb.evolve(qlb.Lindbladian(qlb.models.ising(40)), 1)
        return qp.expval(Z(0))

    with pytest.raises(ValueError, match=f"40 wires, above the limit of {most}"):
        circuit()
