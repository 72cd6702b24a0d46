"""`evolve` as a PennyLane operation: on other people's devices, and with each library."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pennylane import numpy as pnp

import pennylane_lindblad as qlb
from tests import evolution_cases as cases
from tests.evolution_cases import KINDS, X, Y, Z
from tests.reference import lower

PAIR = qlb.Lindbladian(qlb.models.ising(2), qlb.models.decay(2, 0.5))
GATES = {"CNOT", "RX", "RY", "RZ"}

pytestmark = pytest.mark.usefixtures("double_precision")


def relaxing(device, qnode_options=None, **options):
    """⟨Z⟩ = (1 + cos θ) exp(−γt) − 1."""

    @qp.qnode(device, **qnode_options or {})
    def circuit(angle, rate, t):
        qp.RY(angle, 0)
        qlb.evolve(qlb.Lindbladian(None, qlb.models.decay(1, rate)), t, **options)
        return qp.expval(Z(0))

    return circuit


def relaxed(angle, rate, t):
    """The value and the gradient."""
    decayed = np.exp(-rate * t)
    height = (1 + np.cos(angle)) * decayed
    return height - 1, [-np.sin(angle) * decayed, -t * height, -rate * height]


@given(st.integers(0, 10**6))
def test_random_models_between_gates_meet_tol_on_both_simulators(seed):
    case = cases.random_case(seed)
    names = "default.mixed", "lindblad.mixed"
    theirs, ours = (case.qnode(qp.device(name), tol=0.02)(case.point) for name in names)
    assert abs(theirs - case.exact(case.point)) < 0.02 and abs(theirs - ours) < 1e-10


@pytest.mark.filterwarnings("ignore:The steps are far too long")
@pytest.mark.parametrize("kind", KINDS)
def test_traced_gates_make_the_channel_of_the_plain_ones_and_its_derivative(kind):
    case = KINDS[kind]
    circuit = case.qnode(qp.device("default.mixed"), steps=3)
    # Away from zero, no term is missing from the plain circuit.
    point = case.point + 0.05
    direction = np.linspace(0.5, 1, len(point))
    value, slope = jax.jvp(circuit, [jnp.array(point)], [jnp.array(direction)])
    expected = cases.differences(lambda s: circuit(point + s * direction), np.zeros(1), 1e-5)
    assert value == pytest.approx(circuit(point), abs=1e-7)
    assert slope == pytest.approx(expected[0], abs=1e-4)


@pytest.mark.parametrize("method", ["adjoint", "parameter-shift"])
@pytest.mark.parametrize("reset", [True, False])
def test_lightning_gives_the_value_and_the_gradient(method, reset):
    case = cases.ising._replace(point=np.array([0.8, 0.5, 0.0, 0.5]))
    options = {"ancillas": [2] if reset else range(2, 10), "reset": reset, "steps": 3}
    circuit = case.qnode(qp.device("lightning.qubit"), {"diff_method": method}, **options)
    value, gradient = jax.value_and_grad(circuit)(jnp.array(case.point))
    assert value == pytest.approx(case.exact(case.point), abs=3e-3)
    np.testing.assert_allclose(gradient, case.exact_gradient(), atol=1e-2)


@pytest.mark.parametrize(
    ("name", "wires", "qnode_options"),
    [
        ("default.mixed", 2, {}),
        ("lindblad.mixed", 2, {}),
        ("lindblad.variational", 2, {}),
        ("default.qubit", None, {}),
        ("lightning.qubit", 2, {"mcm_method": "tree-traversal", "diff_method": "parameter-shift"}),
    ],
)
def test_one_ancilla_with_resets_serves_two_evolutions(name, wires, qnode_options):
    @qp.qnode(qp.device(name, wires=wires), **qnode_options)
    def circuit():
        for turn in (0.5, 0.0):
            qlb.evolve(qlb.Lindbladian(None, qlb.models.decay(1)), 0.5, ancillas=[1], tol=1e-3)
            qp.RX(turn, 0)
        return qp.expval(Z(0))

    halfway = (2 / np.e**0.5 - 1) * np.cos(0.5)
    assert circuit() == pytest.approx((halfway + 1) / np.e**0.5 - 1, abs=1e-3)


def test_qiskit_gives_the_value_and_shifts_and_says_what_it_lacks():
    device = qp.device("qiskit.aer", wires=2, seed_simulator=0)
    circuit = qp.set_shots(relaxing(device, ancillas=[1], reset=False), 20_000)
    point = pnp.array([0.7, 0.5, 1.2])
    value, gradient = relaxed(*point)
    assert circuit(*point) == pytest.approx(value, abs=0.03)
    np.testing.assert_allclose(qp.grad(circuit)(*point), gradient, atol=0.05)
    with pytest.raises(qp.exceptions.DeviceError, match="no reset.*lindblad.remote"):
        qp.set_shots(relaxing(device, ancillas=[1]), 10)(0.7, 0.5, 1.2)


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("transform", [lambda circuit: circuit, jax.grad])
def test_a_device_without_channels_names_ancillas(name, transform):
    circuit = relaxing(qp.device(name, wires=1))
    with pytest.raises(qp.exceptions.DeviceError, match="ancillas"):
        transform(lambda rate: circuit(0.3, rate, 1.0))(0.5)


def gradient_by(library, circuit, point):
    if library == "jax":
        return jax.grad(circuit, (0, 1, 2))(*point)
    if library == "autograd":
        return qp.grad(circuit)(*map(pnp.array, point))
    tensors = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in point]
    return torch.autograd.grad(circuit(*tensors), tensors)


@pytest.mark.parametrize("library", ["jax", "autograd", "torch"])
@pytest.mark.parametrize("rate", [0.0, 0.5])
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("default.mixed", "backprop"),
        ("default.mixed", "parameter-shift"),
        ("lindblad.mixed", "backprop"),
        ("lindblad.variational", "backprop"),
        ("lightning.qubit", "adjoint"),
    ],
)
def test_each_library_differentiates_by_a_gate_a_rate_and_the_time(library, rate, name, method):
    options = {"ancillas": [1], "reset": False} if name == "lightning.qubit" else {}
    circuit = relaxing(qp.device(name), {"diff_method": method}, **options)
    found = gradient_by(library, circuit, (0.7, rate, 1.2))
    atol = 1e-2 if name == "lindblad.variational" else 1e-5
    np.testing.assert_allclose(found, relaxed(0.7, rate, 1.2)[1], atol=atol)


@pytest.mark.parametrize("library", ["autograd", "torch"])
def test_stock_models_operators_and_pulses_take_numbers_of_any_library(library):
    @qp.qnode(qp.device("lindblad.mixed"))
    def circuit(a, b, c):
        hamiltonian = qlb.models.heisenberg(2, a, delta=b), qp.s_prod(b, Y(0))
        pulse = qp.pulse.pwc(1.0) * X(1)
        jumps = [qlb.models.thermal([0], 0.5, occupation=a), qp.s_prod(c, Z(1))]
        params = [qp.math.stack([a, c])]
        qlb.evolve(qlb.Lindbladian([*hamiltonian, pulse], jumps, params=params), 1, steps=6)
        return qp.expval(Z(1))

    point = np.array([0.4, 0.7, 0.3])
    expected = cases.differences(lambda p: circuit(*p), point, 1e-4)
    np.testing.assert_allclose(gradient_by(library, circuit, point), expected, atol=1e-5)


def test_second_derivatives():
    circuit = relaxing(qp.device("lindblad.mixed"))
    expected = (1 + np.cos(0.7)) * 1.2**2 * np.exp(-0.6)
    by_rate = lambda rate: circuit(0.7, rate, 1.2)  # noqa: E731
    assert qp.grad(qp.grad(by_rate))(pnp.array(0.5)) == pytest.approx(expected)
    with jax.enable_x64(False):
        assert jax.hessian(by_rate)(0.5) == pytest.approx(expected, rel=1e-5)


def test_a_torch_layer_trains_a_rate():
    @qp.qnode(qp.device("lindblad.mixed", wires=1))
    def circuit(inputs, rate):
        qp.AngleEmbedding(inputs, [0], rotation="Y")
        qlb.evolve(qlb.Lindbladian(None, [lower(0)], rates=rate), 1.0)
        return qp.expval(Z(0))

    layer = qp.qnn.TorchLayer(circuit, {"rate": ()}, {"rate": torch.tensor(0.2)})
    angles = torch.linspace(0, 2, 5)[:, None]
    wanted = (1 + torch.cos(angles[:, 0])) * np.exp(-0.7) - 1
    optimiser = torch.optim.SGD(layer.parameters(), lr=0.4)
    for _ in range(20):
        optimiser.zero_grad()
        torch.mean((layer(angles) - wanted) ** 2).backward()
        optimiser.step()
    assert layer.rate.item() == pytest.approx(0.7, abs=1e-3)
    with torch.no_grad():
        assert torch.allclose(layer(angles), wanted, atol=1e-3)


def test_it_is_a_valid_operation():
    for options in {}, {"ancillas": ["a"]}, {"ancillas": range(2, 20), "reset": False}:
        op = qlb.evolve(PAIR, 0.3, **options)
        qp.ops.functions.assert_valid(op, skip_capture=True)
    assert qp.equal(qlb.evolve(PAIR, 1), qlb.evolve(PAIR, (0, 1.0)))
    assert hash(qlb.evolve(PAIR, 1)) != hash(qlb.evolve(PAIR, 2))


def test_it_is_one_box_that_can_be_moved_counted_and_made_noisy():
    @qp.qnode(qp.device("default.mixed"))
    def circuit():
        qlb.evolve(PAIR, 1, steps=4)
        return qp.expval(Z(0))

    assert qp.draw(circuit)().count("Evolution") == 2
    assert qp.specs(circuit, level="top")().resources.num_gates == 1
    assert qp.map_wires(circuit, {0: "a", 1: 0})() == pytest.approx(circuit())
    gates = qp.decompose(circuit, gate_set=GATES | {"QubitChannel"})
    assert qp.specs(gates, level="user")().resources.gate_types["CNOT"] == 8

    flips = qp.noise.partial_wires(qp.DepolarizingChannel, 0.05)
    noise = qp.NoiseModel({qp.noise.op_eq(qp.CNOT): lambda op, **_: flips(op.wires[0])})
    noisy = qp.add_noise(gates, noise)()
    assert abs(noisy - circuit()) > 0.02
    for name in "default.mixed", "lindblad.mixed":
        assert circuit.update(device=qp.add_noise(qp.device(name), noise))() == pytest.approx(noisy)


def test_the_estimator_counts_the_form_without_resets():
    def circuit():
        qlb.evolve(PAIR, 1, steps=4, ancillas=range(2, 12), reset=False)

    assert qp.estimator.estimate(circuit)().gate_counts["CNOT"] == 8 + 2 * 10


def test_steps_and_error_are_those_of_a_plan_for_any_state():
    op, plan = qlb.evolve(PAIR, 1.5, tol=3e-3), qlb.trotter(PAIR, None, [0, 1.5], tol=3e-3)
    assert (op.steps, op.error) == (plan.steps[-1], plan.error[-1])
    assert op.error < qlb.evolve(PAIR, 1.5, steps=op.steps // 2).error
    assert qlb.evolve(PAIR, 0).decomposition() == []
    assert np.isnan(jax.jit(lambda t: qlb.evolve(PAIR, t).error)(1.0))


def test_jit_asks_for_steps():
    circuit = relaxing(qp.device("lindblad.mixed"))
    with pytest.raises(ValueError, match=r"qlb.evolve\(model, t\).steps"):
        jax.jit(circuit)(0.7, 0.5, 1.2)
    assert jax.jit(lambda x: circuit(x, 0.5, 1.2))(0.7) == pytest.approx(relaxed(0.7, 0.5, 1.2)[0])


@pytest.mark.parametrize("point", [(-0.5, 1.0), (0.5, -1.0), (np.nan, 1.0)])
def test_unsound_traced_input_is_refused_or_warned_of(point):
    circuit = relaxing(qp.device("lindblad.mixed"), steps=2)
    with pytest.raises(ValueError, match="negative|before|NaN"):
        jax.grad(circuit, (1, 2))(0.7, *point)
    with pytest.warns(qlb.AccuracyWarning, match="unsound"):
        jax.jit(circuit)(0.7, *point).block_until_ready()


def test_long_steps_and_moving_edges_warn_when_traced():
    @qp.qnode(qp.device("lindblad.mixed"))
    def circuit(field, edge):
        pulse = Y(0), lambda t: 1.0 * (t < edge)
        qlb.evolve(qlb.Lindbladian([field * X(0), pulse], [lower(0)]), 1, steps=8)
        return qp.expval(Z(0))

    with pytest.warns(qlb.AccuracyWarning, match="far too long"):
        jax.jit(circuit)(25.0, 0.5).block_until_ready()
    with pytest.warns(qlb.AccuracyWarning, match="moves a sudden step"):
        jax.grad(circuit, 1)(1.0, 0.5)


def slope_by_pulse(pulse, x, unit):
    """`pulse` takes the time and x in the `unit` of time."""

    @qp.qnode(qp.device("lindblad.mixed"))
    def circuit(x):
        qlb.evolve(qlb.Lindbladian([(X(0), lambda t: pulse(t / unit, x) / unit)]), unit, steps=8)
        return qp.expval(Z(0))

    return jax.jit(jax.grad(circuit))(x).block_until_ready()


@pytest.mark.parametrize(
    ("pulse", "x", "unit"),
    [
        (lambda t, x: 1.0 * (t < 0.5 + x), 0.0, 1),
        (lambda t, x: 1.0 * (t < 0.5 + x), 1e-6, 1),
        (lambda t, x: jax.numpy.cos(t - x) * (t < 0.5 + x), 0.0, 1),
        (lambda t, x: 1.0 * (abs(t - 0.5 - x / 1e-7) < 0.1), 0.0, 1e-7),
        (lambda t, x: jax.numpy.sign(jax.numpy.sin(4 * t + x)), 0.0, 1e-7),
        (lambda t, x: 1.0 * (t > 0.5) * (t < 0.5 + x / 1e3), 0.0, 1e3),
    ],
)
def test_an_edge_that_moves_from_zero_warns_in_any_units(pulse, x, unit):
    with pytest.warns(qlb.AccuracyWarning, match="moves a sudden step"):
        slope_by_pulse(pulse, x, unit)


@pytest.mark.parametrize("unit", [1, 1e-7, 1e3])
def test_a_smooth_input_at_zero_does_not_warn_beside_a_fixed_edge(unit):
    found = slope_by_pulse(lambda t, x: jax.numpy.sin(1 + x) * (t < 0.5), 0.0, unit)
    assert found == pytest.approx(-np.sin(np.sin(1)) * np.cos(1), abs=1e-3)


def test_a_branch_on_a_traced_value_names_the_cure():
    def circuit(edge):
        qlb.evolve(qlb.Lindbladian([(X(0), lambda t: 1.0 if t < edge else 0.0)]), 1)
        return qp.expval(Z(0))

    with pytest.raises(TypeError, match="jnp.where"):
        jax.grad(qp.QNode(circuit, qp.device("lindblad.mixed")))(0.5)


def test_a_short_pulse_that_has_changed_is_refused():
    class Settings:
        height = 20.0

    def pulse(t):
        return Settings.height if 0.403 < t < 0.413 else 0.0

    def circuit():
        qlb.evolve(qlb.Lindbladian([(X(0), pulse)]), 1)
        Settings.height = 50.0
        return qp.expval(Z(0))

    with pytest.raises(ValueError, match="has changed"):
        qp.QNode(circuit, qp.device("lindblad.mixed"))()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": [0, 1, 2]}, "duration or a pair"),
        ({"t": -1}, "cannot be undone"),
        ({"t": "1"}, "t must be"),
        ({"t": np.inf}, "No circuit of steps reaches"),
        ({"steps": 0}, "steps must be"),
        ({"steps": 10**12}, "above the limit"),
        ({"t": 1e300}, "above the limit"),
        ({"tol": 0}, "tol must be"),
        ({"wires": [0]}, "2 labels"),
        ({"ancillas": [1]}, "also holds a spin"),
        ({"ancillas": [2], "reset": False}, "fresh ancilla"),
        ({"model": X(0)}, "must be a Lindbladian"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qlb.evolve(**{"model": PAIR, "t": 1} | change).decomposition()


def test_autograd_takes_the_constant_angles_of_a_traced_jump():
    def circuit(shape):
        jump = lower(0) + qp.s_prod(shape, lower(1))
        model = qlb.Lindbladian(0.2 * Y(1), [jump], rates=qp.numpy.array(0.3) * shape)
        qlb.evolve(model, 0.1, steps=1, ancillas=[2, 3], reset=False)
        return qp.expval(Z(1))

    slopes = [
        qp.grad(qp.QNode(circuit, qp.device(name)))(qp.numpy.array(1.0))
        for name in ("default.qubit", "lindblad.mixed")
    ]
    assert slopes[0] == pytest.approx(slopes[1], abs=1e-6)
    # To first order in time, ⟨Z₁⟩ = 1 − 2γx²t with γ = 0.3 x.
    assert slopes[0] == pytest.approx(-0.18, abs=0.02)
