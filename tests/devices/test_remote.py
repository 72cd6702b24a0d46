"""`lindblad.remote` on simulators, fake chips and a mock of IBM's service."""

import jax
import numpy as np
import pennylane as qp
import pytest
import torch
from pennylane import numpy as pnp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino

import pennylane_lindblad as qlb
from pennylane_lindblad.execution.chips import compiling, routing, submission
from tests.chip_cases import Cloud, Spy, manila, misreading, usage, waiting
from tests.devices.qnodes.draws import on_a_noisy_chip
from tests.evolution_cases import X, Y, Z

pytestmark = [
    pytest.mark.usefixtures("double_precision"),
    pytest.mark.filterwarnings("ignore:The measured values may miss"),
]

RING = qlb.Lindbladian(qlb.models.ising(3), qlb.models.decay(3, 0.5))
HERMITIAN = np.array([[1, 2 - 1j], [2 + 1j, 0]])


def remote(target="default.mixed", **options):
    target = qp.device(target) if isinstance(target, str) else target
    return qp.device("lindblad.remote", device=target, seed=0, **options)


def evolved_pair(angle, coupling, rate, **options):
    qp.RY(angle, "b")
    hamiltonian = qp.s_prod(coupling, Z("b") @ Z(0)) + X("b") + X(0)
    qlb.evolve(qlb.Lindbladian(hamiltonian, [qlb.models.lowering(0)], rate), 0.6, **options)


def pair(*numbers, **options):
    evolved_pair(*numbers, **options)
    return qp.expval(Y(0))


def readme(**options):
    qp.RY(0.3, 0)
    qlb.evolve(RING, 1.5, **options)
    return qp.expval(Z(0))


OPERATIONS = {
    "AmplitudeDamping": (0.3,),
    "GeneralizedAmplitudeDamping": (0.3, 0.2),
    "PhaseDamping": (0.3,),
    "BitFlip": (0.8,),
    "PhaseFlip": (0.5,),
    "DepolarizingChannel": (0.3,),
    "ResetError": (0.2, 0.3),
    "ThermalRelaxationError": (0.1, 1.0, 1.3, 0.4),
}


@pytest.mark.parametrize(
    "op",
    [
        *(getattr(qp, name)(*numbers, wires=1) for name, numbers in OPERATIONS.items()),
        qp.DepolarizingChannel(0.75, 1),
        qp.DepolarizingChannel(1.0, 1),
        qp.AmplitudeDamping(1.0, 1),
        qp.PauliError("YZ", 0.3, [1, 0]),
        qp.QubitChannel([0.6 * qp.H.compute_matrix(), 0.8 * qp.S.compute_matrix()], 1),
        qp.ops.MidMeasure(1, reset=True, meas_uid="a"),
        qp.Toffoli([0, 2, 1]),
        qp.IsingXY(0.4, [2, 1]),
        qp.StatePrep(np.array([1, 2j, 0, 2]) / 3, [3, 4]),
    ],
    ids=lambda op: op.name,
)
def test_gates_and_channels_become_cnots_rotations_and_resets(op):
    def circuit():
        qp.Rot(1, 2, 3, 1)
        qp.CRX(1.0, [1, 0])
        qp.H(2)
        qp.apply(op)
        qp.CRY(0.7, [op.wires[-1], 2])
        words = [a(op.wires[-1]) @ b(2) for a in (X, Y, Z) for b in (qp.I, X)]
        return *map(qp.expval, words), qp.probs([1, 0])

    expected = qp.QNode(circuit, qp.device("lindblad.mixed"))()
    found = qp.QNode(circuit, remote("lightning.qubit"))()
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-6)


def test_each_measurement_is_on_the_users_wires_with_its_errors():
    def circuit():
        evolved_pair(0.9, 1.0, 0.5, tol=1e-3)
        qp.X("c")
        return (
            qp.expval(qp.Hermitian(HERMITIAN, "b") @ Z(0) + 2 * qp.I(0)),
            qp.var(X(0) + Z("b") @ Z(0)),
            qp.probs(["c", 0]),
            qp.probs(op=Y(0) @ X("b")),
        )

    device = remote(AerSimulator(method="density_matrix"))
    found = np.hstack(qp.QNode(circuit, device, shots=20_000)())
    exact = np.hstack(qp.QNode(circuit, qp.device("lindblad.exact"))())
    (result,) = device.results
    np.testing.assert_array_equal(result.expect[:, 0], found)
    assert np.all(abs(found - exact) <= (result.expect_error + 4 * result.stderr)[:, 0] + 1e-12)
    assert result.converged and result.stderr.max() < 0.05 and result.resources.jobs == 1


def test_samples_and_counts():
    @qp.qnode(remote(AerSimulator(), wires=["a", 5, "idle"]), shots=2000)
    def circuit():
        qp.H(5)
        qp.X("a")
        return (
            qp.counts(),
            qp.sample(wires=[5, "a"]),
            qp.sample(X(5) - 3 * Z("a")),
            qp.counts(Z("a")),
        )

    counts, samples, eigenvalues, signs = circuit()
    assert set(counts) == {"100", "110"} and sum(counts.values()) == 2000
    assert samples.shape == (2000, 2) and samples[:, 1].all()
    # The shots come in no order.
    assert samples[:1000, 0].mean() == pytest.approx(0.5, abs=0.07)
    assert set(eigenvalues) == {4} and signs == {-1: 2000}


def test_mitigation_corrects_values_and_counts():
    def circuit():
        qp.X(0)
        return qp.expval(Z(0)), qp.counts(wires=[0])

    plain, corrected = (
        qp.QNode(circuit, remote(misreading(), execution=execution), shots=20_000)()
        for execution in (None, qlb.Execution(mitigation="readout"))
    )
    assert plain[0] == pytest.approx(-0.76, abs=0.02) and plain[1]["1"] < 18_000
    assert corrected[0] == pytest.approx(-1, abs=0.03) and corrected[1]["1"] > 19_600


@pytest.mark.parametrize("kind", [FakeManilaV2, FakeTorino])
def test_the_readmes_qnode_is_as_short_as_a_plan_and_shorter_with_a_fit(kind):
    chip, device = waiting(kind), remote(waiting(kind))
    plan = qlb.trotter(RING, [qp.RY(0.3, 0)], [0, 1.5], steps=qlb.evolve(RING, 1.5).steps)
    planned = plan.measure([Z(0)], device=chip, shots=100).resources
    exact = qp.QNode(readme, qp.device("lindblad.exact"))()
    for fit, share in (False, 1.1), (True, 0.7):
        value = qp.QNode(readme, device, shots=4000)(fit=fit)
        (found,) = device.results
        assert found.resources.cnots <= share * planned.cnots
        assert found.resources.duration <= 1.1 * planned.duration
        assert abs(value - exact) <= found.expect_error + 3 * found.stderr


@pytest.mark.parametrize("seed", range(6))
def test_values_on_a_noisy_chip_are_within_their_errors(seed):
    assert on_a_noisy_chip(seed, waiting(FakeTorino)).max() <= 1


def test_a_bias_above_tol_is_warned_of_and_an_unknown_one_is_infinite():
    with pytest.warns(qlb.AccuracyWarning, match="device's bias reaches"):
        qp.QNode(readme, remote(waiting(FakeManilaV2)), shots=4000)()

    @qp.qnode(remote(qp.add_noise(qp.device("lindblad.tensor"), qp.NoiseModel({}))), shots=100)
    def wide():
        qlb.evolve(qlb.Lindbladian(qlb.models.ising(11, ring=False)), 0.1)
        return qp.expval(Z(0))

    wide()
    (found,) = wide.device.results
    assert np.isinf(found.expect_error).all() and "bias is not known" in found.message


def test_the_error_of_the_steps_follows_the_later_gates_and_survives_a_gradient():
    def circuit(rate):
        qlb.evolve(qlb.Lindbladian(qlb.models.ising(3), qlb.models.decay(3, rate)), 1, steps=4)
        qp.CRY(1.0, [0, 1])
        qp.CRX(2.0, [2, 1])
        return qp.expval(Z(1))

    device, exact = remote("lindblad.mixed"), qp.QNode(circuit, qp.device("lindblad.exact"))(0.5)
    qnode = qp.QNode(circuit, device)
    for function in qnode, lambda x: jax.value_and_grad(qnode)(x)[0]:
        assert 1e-3 < abs(function(0.5) - exact) <= device.results[0].expect_error < 1
    jax.jit(qnode)(0.5).block_until_ready()
    assert np.isinf(device.results[0].expect_error) and not device.results[0].converged


def test_a_batch_and_a_curve_are_one_job_each_and_like_circuits_share_a_route(monkeypatch):
    spy, routes = Spy(monkeypatch), []
    best_route = routing.Router._best_route
    monkeypatch.setattr(
        routing.Router, "_best_route", lambda *a: routes.append(0) or best_route(*a)
    )
    device = remote(manila())
    angles = np.linspace(0, 3, 20)
    found = qp.QNode(pair, device, shots=1000)(angles, 1.0, 0.5, steps=2)
    assert spy.usage == usage(device.results[0].resources) == (20, 20_000, 1)
    assert len(routes) == 1 and len(device.results) == 20
    expected = qp.QNode(pair, qp.device("lindblad.mixed"))(angles, 1.0, 0.5, steps=2)
    np.testing.assert_allclose(found, expected, atol=0.25)

    @qp.qnode(device, shots=1000)
    def curve():
        qlb.evolve(qlb.Lindbladian(X(0)), [0, 0.4, 0.8], return_intermediate=True)
        return qp.expval(Z(0))

    np.testing.assert_allclose(curve(), np.cos([0, 0.8, 1.6]), atol=0.15)
    assert len(spy.jobs) == 2


class Noiseless(FakeManilaV2):
    """It has the chip's links and gates."""

    def run(self, run_input, **options):
        return AerSimulator(method="density_matrix").run(run_input, **options)


@pytest.mark.parametrize(
    "chip", [AerSimulator(method="density_matrix"), Noiseless()], ids=["all links", "routed"]
)
def test_a_gradient_by_a_gate_a_coupling_and_a_rate_is_one_job(chip, monkeypatch):
    def ring(angle, coupling, rate):
        qp.RY(angle, 0)
        model = qlb.Lindbladian(qlb.models.ising(3, coupling), qlb.models.decay(3, rate))
        qlb.evolve(model, 0.4, steps=3)
        return qp.expval(Y(0))

    spy, device = Spy(monkeypatch), remote(chip)
    found, expected = (
        jax.grad(qnode, argnums=(0, 1, 2))(0.9, 1.0, 0.5)
        for qnode in (
            qp.QNode(ring, device, shots=40_000),
            qp.QNode(ring, qp.device("lindblad.mixed")),
        )
    )
    np.testing.assert_allclose(found, expected, atol=0.025)
    assert len(spy.jobs) == 1 and len(spy.jobs[0]) > compiling._FEWEST_ALIKE
    assert len(device.results) == len(spy.jobs[0])


def by_torch(qnode, point):
    point = torch.tensor(point, requires_grad=True)
    return torch.autograd.grad(qnode(point), point)[0]


@pytest.mark.parametrize(
    "gradient",
    [lambda f, x: jax.jit(jax.grad(f))(x), lambda f, x: qp.grad(f)(pnp.array(x)), by_torch],
    ids=["jit", "autograd", "torch"],
)
def test_a_gradient_through_a_batch_a_variance_and_a_channel(gradient):
    def circuit(x):
        qp.RX(x[0] * qp.math.convert_like(np.array([0.5, 1]), x), 0)
        qp.DepolarizingChannel(x[3], 0)
        qp.measure("b", reset=True)
        evolved_pair(0.4, x[1], x[2], steps=2)
        return qp.var(X(0) + Z("b"))

    point = np.array([0.9, 1.0, 0.0, 0.1])
    ours, theirs = qp.QNode(circuit, remote()), qp.QNode(circuit, qp.device("lindblad.mixed"))
    expected = jax.grad(lambda x: theirs(x).sum())(point)
    np.testing.assert_allclose(gradient(lambda x: ours(x).sum(), point), expected, atol=1e-5)


def test_a_second_derivative_and_added_noise_see_the_shifted_gates():
    def circuit(angle):
        qp.RY(angle, 0)
        return qp.expval(Z(0))

    twice = jax.grad(jax.grad(qp.QNode(circuit, remote(), max_diff=2)))
    assert twice(0.4) == pytest.approx(-np.cos(0.4))
    noise = qp.NoiseModel({qp.noise.op_eq(qp.RY): lambda op, **_: qp.BitFlip(0.25, op.wires)})
    noisy = qp.QNode(circuit, qp.add_noise(remote(), noise))
    assert jax.grad(noisy)(0.4) == pytest.approx(-0.5 * np.sin(0.4))


def test_a_batch_past_its_budget_is_refused_with_its_count(monkeypatch):
    spy = Spy(monkeypatch)
    qnode = qp.QNode(pair, remote(manila(), execution=qlb.Execution(max_circuits=4)), shots=100)
    with pytest.raises(ValueError, match="Nothing was run.* 5 circuits, past max_circuits=4"):
        qnode(np.arange(5.0), 1.0, 0.5)
    assert not spy.calls


@pytest.fixture
def cloud(monkeypatch):
    yield Cloud(monkeypatch)
    submission._PENDING.clear()


@pytest.mark.parametrize("has_file", [False, True])
def test_after_a_lost_connection_the_same_call_pays_nothing_more(cloud, has_file, tmp_path):
    def gradient(device):
        qnode = qp.QNode(lambda angle: pair(angle, 1.0, 0.5, steps=2), device, shots=200)
        return qp.grad(qnode)(pnp.array(0.9))

    checkpoint = tmp_path / "jobs.npz" if has_file else None
    device = remote(cloud.backend, checkpoint=checkpoint)
    # The first job has the value, and the second the two shifts.
    cloud.break_at("queue", ConnectionError("lost"), calls=100, after_jobs=2)
    with pytest.raises(ConnectionError):
        gradient(device)
    cloud.mend()
    if has_file:
        submission._PENDING.clear()
        device = remote(cloud.backend, checkpoint=checkpoint)
    assert abs(gradient(device)) < 1
    assert cloud.usage == (3, 600, 2) and device.results[0].job_ids == ("job-1",)


REFUSED = {
    "outcome is read": lambda x: [qp.cond(qp.measure(0), qp.X)(1), qp.probs(1)][1],
    "takes no measurement": lambda x: qp.classical_shadow([0]),
    "reaches t = inf": lambda x: [qlb.evolve(RING, np.inf), qp.probs(1)][1],
    "has 5 wires, but this run needs 6": lambda x: qp.counts(wires=range(6)),
    "must be plain numbers": lambda x: [qlb.evolve(RING, x, fit=True), qp.expval(Z(0))][1],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_it_cannot_run_is_refused_before_a_job(cause, monkeypatch):
    spy = Spy(monkeypatch)
    with pytest.raises((ValueError, qp.exceptions.DeviceError), match=cause):
        qp.QNode(REFUSED[cause], remote(manila()), shots=10)(pnp.array(0.3))
    assert not spy.calls


@pytest.mark.parametrize(
    "gate",
    [
        lambda x: qp.AmplitudeDamping(x, 0),
        lambda x: qp.QubitUnitary(qp.RY.compute_matrix(x), 0),
        lambda x: qp.StatePrep(qp.RY.compute_matrix(x)[0], 0),
    ],
)
def test_what_has_no_shift_rule_is_not_differentiated(gate):
    @qp.qnode(remote(), shots=100)
    def circuit(x):
        gate(x)
        return qp.expval(X(0))

    with pytest.raises(qp.exceptions.DeviceError, match="has no shift rule"):
        jax.grad(circuit)(0.0)


@pytest.mark.parametrize(
    "device", [remote(), qp.device("lindblad.tensor")], ids=lambda own: own.name
)
def test_a_measurement_of_all_wires_has_them_in_the_order_of_the_users_circuit(device):
    def circuit(angle):
        qp.BasisState(np.array([0, 1, 0, 0]), ["a", "b", "c", "d"])
        qp.Toffoli(["d", "b", "a"])
        qp.RY(angle, "c")
        return qp.probs()

    ours, theirs = (qp.QNode(circuit, own) for own in (device, qp.device("default.qubit")))
    np.testing.assert_allclose(ours(0.5), theirs(0.5), atol=1e-7)
    np.testing.assert_allclose(jax.jacrev(ours)(0.5), jax.jacrev(theirs)(0.5), atol=1e-6)


def test_an_evolution_in_a_template_has_an_unknown_error_and_a_rare_outcome_a_stderr():
    @qp.qnode(remote(), shots=100)
    def circuit():
        qp.Select([qp.I(0), qlb.evolve(qlb.Lindbladian(X(0) + Z(0) @ Z(1)), 1)], [2])
        qp.RY(0.01, 3)
        return qp.expval(Z(0)), qp.expval(Z(3))

    assert circuit()[1] == 1
    (found,) = circuit.device.results
    assert np.isinf(found.expect_error[0]) and found.expect_error[1] == 0 < found.stderr[1]


@pytest.mark.parametrize("name", ["qiskit.remote", "qiskit.aer"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ancillas": [3]},
        {"ancillas": [3], "reset": False},
        {"ancillas": range(3, 60), "reset": False},
    ],
)
def test_qiskits_own_devices_name_it(name, options):
    device = qp.device(name, wires=5, **{"backend": manila()} if name == "qiskit.remote" else {})
    with pytest.raises((ValueError, qp.exceptions.DeviceError), match="lindblad.remote"):
        qp.QNode(readme, device, shots=10)(**options)


@pytest.mark.parametrize("name", ["lindblad.mixed", "lindblad.tensor", "default.mixed"])
def test_fitted_steps_are_those_of_trotter_on_every_device(name):
    plan = qlb.trotter(RING, None, [0, 1.5], fit=True)

    def circuit(angle, queue):
        qp.RY(angle, 0)
        queue()
        return qp.expval(Z(0))

    qnode = qp.QNode(circuit, qp.device(name))
    found = jax.value_and_grad(qnode)(0.3, lambda: qlb.evolve(RING, 1.5, fit=True))
    expected = jax.value_and_grad(qnode)(0.3, lambda: plan.template(-1))
    np.testing.assert_allclose(found, expected, atol=1e-9)
    op = qlb.evolve(RING, 1.5, fit=True)
    assert (op.steps, op.error) == (plan.steps[-1], plan.error[-1])


def test_a_fitted_curve_and_a_device_that_takes_no_steps():
    def circuit(end):
        qlb.evolve(RING, end * np.array([0, 0.5, 1]), fit=True, return_intermediate=True)
        return qp.expval(Y(0))

    exact = qp.QNode(circuit, qp.device("lindblad.exact"))
    for device in qp.device("lindblad.mixed"), remote("lindblad.mixed"):
        np.testing.assert_allclose(qp.QNode(circuit, device)(1.5), exact(1.5), atol=1e-2)
    assert np.isfinite(jax.jacfwd(exact)(1.5)).all()
    with pytest.raises(ValueError, match="broadcast_expand"):
        qp.QNode(circuit, qp.device("default.mixed"))(1.5)
