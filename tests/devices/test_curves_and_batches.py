"""A curve of times, and a batch of coefficients, on every kind of device."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import pytest
import qutip
import torch

import pennylane_lindblad as qlb
from benchmarks.judges import hard_for_trotter
from tests import reference
from tests.evolution_cases import differences
from tests.reference import lower

X, Y, Z = qp.X, qp.Y, qp.Z

pytestmark = pytest.mark.usefixtures("double_precision")

TOLERANCES = {"lindblad.exact": 1e-7, "lindblad.mixed": 1e-2}
TIMES = np.array([0.2, 0.3, 0.3, 0.9, 1.0, 1.7])


def model_of(field, rate, is_driven):
    drive = [(Y(1), lambda t: jnp.cos(3 * t) * (t < 1.2))] if is_driven else []
    return qlb.Lindbladian([Z(0) @ Z(1), qp.s_prod(field, X(0)), *drive], [lower(0)], rates=rate)


def in_qutip(field, rate, times, is_driven):
    operators = Z(0) @ Z(1), X(0), Y(1), lower(0), Z(0)
    bond, x, y, jump, observable = (qutip.Qobj(reference.dense(op, 2)) for op in operators)
    drive = [y, lambda t: np.cos(3 * t)]
    state, values = qutip.basis(4, 0), {times[0]: 1.0}
    # QuTiP starts anew where the drive stops.
    for span in itertools.pairwise(np.union1d(times, np.clip(1.2, times[0], times[-1]))):
        hamiltonian = [bond + field * x] + [drive] * bool(is_driven and span[0] < 1.2)
        given = hamiltonian, state, span, [np.sqrt(rate) * jump]
        state = qutip.mesolve(*given, options=hard_for_trotter.TIGHT).final_state
        values[span[1]] = qutip.expect(observable, state).real
    return np.array([values[t] for t in times])


def curve(device, is_driven=False, **options):
    @qp.qnode(qp.device(device))
    def circuit(field, rate, times):
        qlb.evolve(model_of(field, rate, is_driven), times, return_intermediate=True, **options)
        return qp.expval(Z(0))

    return circuit


@pytest.mark.parametrize("is_driven", [False, True])
@pytest.mark.parametrize("device", [*TOLERANCES, "default.mixed", "lindblad.variational"])
def test_a_curve_has_an_entry_for_each_time(device, is_driven):
    found = curve(device, is_driven)(0.8, 0.5, TIMES)
    expected = in_qutip(0.8, 0.5, TIMES, is_driven)
    np.testing.assert_allclose(found, expected, atol=TOLERANCES.get(device, 1e-2))


def test_a_curve_on_lightning_takes_one_circuit_for_each_time():
    circuit = curve("lightning.qubit", tol=0.05, ancillas=range(2, 8), reset=False)
    with qp.Tracker(circuit.device) as tracker:
        found = circuit(0.8, 0.5, [0, 0.4, 1])
    np.testing.assert_allclose(found, in_qutip(0.8, 0.5, [0, 0.4, 1], False), atol=0.05)
    assert tracker.totals["executions"] == 3


@pytest.mark.parametrize("is_driven", [False, True])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
@pytest.mark.parametrize("device", TOLERANCES)
def test_a_curve_is_differentiated_by_its_model_and_by_its_times(device, transform, is_driven):
    weights = np.array([0.3, -1, 0.5, 0.7])
    point = np.array([0.8, 0.5, 0.1, 0.4, 1.0, 1.6])
    circuit = curve(device, is_driven, steps=None if transform is not jax.jit else 120)

    def loss(values, p):
        return weights @ values(p[0], p[1], p[2:])

    found = transform(jax.grad(lambda p: loss(circuit, p)))(point)
    expected = differences(lambda p: loss(lambda *x: in_qutip(*x, is_driven), p), point, 1e-4)
    np.testing.assert_allclose(found, expected, atol=max(3 * TOLERANCES[device], 2e-6))


def test_the_steps_of_a_curve_serve_its_early_times_too():
    """The late state is steady, and would need few steps."""
    times = np.linspace(0, 30, 16)
    found = curve("lindblad.mixed")(3.0, 0.5, times)
    np.testing.assert_allclose(found, in_qutip(3.0, 0.5, times, False), atol=1e-2)


@pytest.mark.parametrize("device", [*TOLERANCES, "default.mixed"])
def test_two_curves_share_their_axis_as_in_an_echo(device):
    times = np.array([0, 0.3, 1.0])

    @qp.qnode(qp.device(device))
    def echo():
        model = qlb.Lindbladian(2 * Z(0), [Z(0)], rates=0.25)
        qp.H(0)
        for _ in range(2):
            qlb.evolve(model, times, return_intermediate=True)
            qp.X(0)
        return qp.expval(X(0))

    np.testing.assert_allclose(echo(), np.exp(-times), atol=1e-8)


@pytest.mark.parametrize("device", TOLERANCES)
def test_snapshots_take_one_pass(device):
    @qp.snapshots
    @qp.qnode(qp.device(device))
    def circuit(rate):
        for _ in range(3):
            qlb.evolve(qlb.Lindbladian(None, [lower(0)], rates=rate), 0.5, steps=1)
            qp.Snapshot("z", qp.expval(Z(0)))
        qp.Snapshot()
        return qp.expval(Z(0))

    times = 0.5 * np.arange(1, 4)
    taken = circuit(1.0)
    np.testing.assert_allclose(taken["z"], 2 * np.exp(-times) - 1, atol=1e-8)
    np.testing.assert_allclose(np.diagonal(taken[3]), [np.exp(-1.5), 1 - np.exp(-1.5)], atol=1e-8)
    slopes = jax.jit(jax.jacrev(lambda rate: circuit(rate)["z"]))(1.0)
    np.testing.assert_allclose(slopes, -2 * times * np.exp(-times), atol=1e-8)


FIELDS = np.array([0.0, -0.4, 2.5])


def batch(device, is_driven=False, **options):
    @qp.qnode(qp.device(device))
    def circuit(fields, rate):
        qlb.evolve(model_of(fields, rate, is_driven), 1.5, **options)
        return qp.expval(Z(0))

    return circuit


def batch_in_qutip(fields, rate, is_driven=False):
    return np.array([in_qutip(field, rate, [0, 1.5], is_driven)[-1] for field in fields])


@pytest.mark.parametrize("is_driven", [False, True])
@pytest.mark.parametrize("device", [*TOLERANCES, "default.mixed", "lindblad.variational"])
def test_a_batch_of_coefficients(device, is_driven):
    found = batch(device, is_driven)(FIELDS, 0.5)
    expected = batch_in_qutip(FIELDS, 0.5, is_driven)
    np.testing.assert_allclose(found, expected, atol=TOLERANCES.get(device, 1e-2))


@pytest.mark.parametrize("device", [*TOLERANCES, "default.mixed"])
def test_a_batch_is_differentiated_by_torch_and_by_jax(device):
    point = np.append(FIELDS, 0.5)
    expected = differences(lambda p: batch_in_qutip(p[:3], p[3], True).sum(), point, 1e-4)
    tolerance = 5 * TOLERANCES.get(device, 1e-2)
    p = torch.tensor(point, requires_grad=True)
    batch(device, True)(p[:3], p[3]).sum().backward()
    np.testing.assert_allclose(p.grad, expected, atol=tolerance)
    if device in TOLERANCES:
        found = jax.jit(jax.grad(lambda p: batch(device, True, steps=40)(p[:3], p[3]).sum()))(point)
        np.testing.assert_allclose(found, expected, atol=tolerance)


@pytest.mark.parametrize(
    "hamiltonian",
    [
        lambda x: x * X(0),
        lambda x: qp.sum(x / 2 * X(0), 0.0 * Z(0), x / 2 * X(0)),
        lambda x: qp.s_prod(x, X(0)) @ Z(1),
        lambda x: qp.s_prod(x, qp.Hermitian(qp.matrix(X(0)), 0)),
        lambda x: [(qp.s_prod(x, X(0)), lambda t: 2 * t)],
    ],
)
def test_the_forms_of_a_batch(hamiltonian):
    @qp.qnode(qp.device("lindblad.exact"))
    def circuit():
        qp.RX(FIELDS / 2, 0)
        qlb.evolve(qlb.Lindbladian(hamiltonian(FIELDS)), 1)
        return qp.expval(Z(0))

    np.testing.assert_allclose(circuit(), np.cos(2.5 * FIELDS), atol=1e-8)


@pytest.mark.parametrize("device", TOLERANCES)
def test_a_reservoir_is_a_plain_loop(device):
    inputs = np.random.default_rng(0).uniform(size=(3, 2))
    circuit = hard_for_trotter.reservoir(qp.device(device), steps=30)

    def expected(rate):
        values = []
        for sequence in inputs.T:
            state = np.diag(np.eye(16)[0])
            for x in sequence:
                terms = hard_for_trotter.reservoir_hamiltonian(x), qlb.models.decay(4, rate[0])
                state = reference.evolve(*terms, state, [0, 1], 4)[-1]
            values.append(np.trace(reference.dense(Z(0), 4) @ state).real)
        return sum(values)

    found = jax.jit(jax.value_and_grad(lambda rate: circuit(rate, inputs).sum()))(0.5)
    slope = differences(expected, np.array([0.5]), 1e-3)[0]
    np.testing.assert_allclose(found, [expected([0.5]), slope], atol=max(TOLERANCES[device], 1e-5))


def test_what_cannot_be_a_batch_is_refused():
    model = qlb.Lindbladian(FIELDS * X(0))
    with pytest.raises(ValueError, match="Only qlb.evolve takes a batch"):
        qlb.solve(model, "0", [0, 1])
    with pytest.raises(ValueError, match="would share one axis"):
        qlb.evolve(model, [0, 1, 2], return_intermediate=True)
    with pytest.raises(ValueError, match="flat batch of the same length"):
        qlb.Lindbladian([FIELDS * X(0), (np.ones(2) * Z(0), np.cos)])
    with pytest.raises(ValueError, match="Hermitian"):
        qlb.Lindbladian(np.array([1, 1j]) * X(0))
    with pytest.raises(ValueError, match="array as a coefficient"):
        qlb.Lindbladian(None, [FIELDS * X(0)])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 2, 1], "must not go back"),
        ([0, np.inf], "finite"),
        ([1], "two times"),
        ([0, np.nan], "finite"),
    ],
)
def test_bad_times_of_a_curve_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        qlb.evolve(reference.ising(1), times, return_intermediate=True)


@pytest.mark.parametrize("device", TOLERANCES)
@pytest.mark.parametrize(
    ("hamiltonian", "times"),
    [(None, [0, 1, 2]), (3 * qp.I(0), [0, 1]), (X(0), [1, 1]), ([(X(0), np.cos)], [1, 1, 1])],
)
def test_nothing_happens_without_a_term_or_without_time(device, hamiltonian, times):
    @qp.qnode(qp.device(device))
    def circuit(angle):
        qp.RY(angle, 0)
        qlb.evolve(qlb.Lindbladian(hamiltonian, wires=[0]), times, return_intermediate=True)
        return qp.expval(Z(0))

    np.testing.assert_allclose(circuit(0.4), [np.cos(0.4)] * len(times))
    np.testing.assert_allclose(jax.jacrev(circuit)(0.4), [-np.sin(0.4)] * len(times))
