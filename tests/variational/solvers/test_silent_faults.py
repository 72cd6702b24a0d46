"""Input that could give a wrong value or drop a derivative is handled, refused or warned of."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import pytest
import qutip
import scipy.interpolate
from qiskit.quantum_info import Operator, SparsePauliOp

import pennylane_lindblad as qlb
from tests.reference import lower

X, Y, Z = qp.X, qp.Y, qp.Z
QUBIT = qlb.Lindbladian(X(0), qlb.models.decay(1, 0.5))
BRICKS = qlb.BrickAnsatz(QUBIT)
MIXED = {"device": qp.device("default.mixed"), "shots": None}


def test_trotter_steps_has_a_derivative_by_both_times():
    @qp.qnode(qp.device("default.mixed"))
    def circuit(start, end):
        qlb.trotter_steps(qlb.Lindbladian([(X(0), np.cos)]), start, end, 2)
        return qp.expval(Z(0))

    # ⟨Z⟩ = cos(2 (sin end − sin start))
    slope = -2 * np.sin(2 * (np.sin(1.0) - np.sin(0.2)))
    with jax.enable_x64(True):
        found = jax.grad(circuit, (0, 1))(0.2, 1.0)
    np.testing.assert_allclose(found, [-slope * np.cos(0.2), slope * np.cos(1.0)], atol=1e-9)


TRACED = {
    "tol of solve": lambda x: qlb.solve(QUBIT, "0", [0, 1], tol=x, ansatz=BRICKS),
    "dt": lambda x: qlb.TDVA(dt=x),
    "strength": lambda x: qlb.Tikhonov(x),
    "times of solve": lambda x: qlb.solve(QUBIT, "0", [0.0, x], ansatz=BRICKS),
    "times of trotter": lambda x: qlb.trotter(QUBIT, "0", [0, x]),
    "tol of trotter": lambda x: qlb.trotter(QUBIT, "0", [0, 1], tol=x),
    "state of trotter": lambda x: qlb.trotter(QUBIT, [qp.RY(x, 0)], [0, 1]),
    "model of trotter": lambda x: qlb.trotter(qlb.Lindbladian(X(0) * x), "0", [0, 1]),
    "drive of trotter": lambda x: qlb.trotter(
        qlb.Lindbladian([(X(0), lambda t: x * t)]), "0", [0, 1]
    ),
    "times of compress": lambda x: qlb.compress(QUBIT, "0", [0, x]),
    "state of compress": lambda x: qlb.compress(QUBIT, [qp.RY(x, 0)], [0, 1]),
    "drive of compress": lambda x: qlb.compress(
        qlb.Lindbladian([(X(0), lambda t: x * t)]), "0", [0, 1]
    ),
    "observable of measure": lambda x: qlb.trotter(QUBIT, "0", [0]).measure([Z(0) * x], **MIXED),
    "model of steady_state": lambda x: qlb.steady_state(qlb.Lindbladian(X(0) * x, lower(0))),
    "times of gradient": lambda x: qlb.gradient(lambda p: QUBIT, 1.0, "0", [0, x], Z(0)),
    "tol of evolve": lambda x: qlb.evolve(QUBIT, 1, tol=x),
    "steps of evolve": lambda x: qlb.evolve(QUBIT, 1, steps=10 * x),
}


@pytest.mark.parametrize("name", TRACED)
@pytest.mark.parametrize("grad", [jax.grad, lambda f: qp.grad(f, argnums=0)], ids=["jax", "qp"])
def test_a_traced_value_that_has_no_derivative_is_refused(name, grad):
    def call(x):
        TRACED[name](x)
        return x

    with pytest.raises(
        (TypeError, ValueError), match="trace[ds]|concrete|differentiated|transform"
    ):
        grad(call)(0.1)


@pytest.mark.parametrize(
    ("jumps", "point", "expected"),
    [
        (lambda g: qlb.models.decay(2, g * jnp.array([1.0, 0.0])), 1.0, -2 / np.e),
        (lambda g: qlb.models.decay(1, g), 0.0, -2),
        (lambda n: qlb.models.thermal(1, 1.0, occupation=n), 0.0, 2 - 6 / np.e),
    ],
)
def test_stock_models_have_derivatives_at_a_rate_of_zero(jumps, point, expected):
    def build(p):
        return qlb.Lindbladian(None, jumps(p))

    found = qlb.gradient(build, point, "0" * build(point).num_spins, [0, 1], Z(0), tol=1e-3)
    assert np.ravel(found[1])[-1] == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize("jump", [lower(0), qp.matrix(lower(0))], ids=["operator", "matrix"])
def test_a_users_own_root_at_zero_names_rates(jump):
    def value(rate):
        model = qlb.Lindbladian(None, [jnp.sqrt(rate) * jump])
        return abs(model.liouvillian().parts[0].coeffs).sum()

    with pytest.warns(qlb.AccuracyWarning, match=r"Lindbladian\(rates="):
        jax.grad(value)(0.0)


def test_a_wire_that_is_not_the_subsystem_of_its_number_warns():
    with pytest.warns(UserWarning, match=r"subsystem 1 \(2 levels\) on wires \[2\]"):
        qlb.Lindbladian(qutip.num(3) & qutip.qeye(2), [Z(1)])


@pytest.mark.parametrize("solver", [qlb.solve, qlb.compress, qlb.trotter])
def test_a_spline_that_is_read_outside_its_knots_warns(solver):
    knots = np.linspace(0, 0.4, 5)
    model = qlb.Lindbladian([Z(0), [X(0), scipy.interpolate.CubicSpline(knots, knots)]])
    with pytest.warns(UserWarning, match="knots, which run from 0 to 0.4"):
        solver(model, "0", [0, 0.5])


def test_a_level_is_written_with_its_highest_bit_first():
    number = qp.bose.BoseWord({(0, 0): "+", (1, 0): "-"})
    mapped = qp.binary_mapping(number, n_states=4)
    observables = [number, mapped, qp.map_wires(mapped, {0: 1, 1: 0})]
    found = qlb.solve(qlb.Lindbladian(number, levels=4), "1", [0], observables)
    np.testing.assert_allclose(found.expect[:, 0], [1, 2, 1], atol=1e-9)


@pytest.mark.parametrize("op", [SparsePauliOp("XZ"), Operator(np.eye(2))])
def test_qiskits_operators_name_their_conversion(op):
    for args in (op,), (None, [op]), ([Z(0), op],):
        with pytest.raises(TypeError, match="qp.from_qiskit_op"):
            qlb.Lindbladian(*args)


def test_a_liouvillian_with_a_limit_on_the_excitations():
    a, _ = qutip.enr_destroy([2, 2], 1)
    model = qlb.Lindbladian(qutip.liouvillian(a.dag() * a, [a]))
    found = qlb.solve(model, qutip.enr_fock([2, 2], 1, [1, 0]), [0, 1], [a.dag() * a], tol=1e-3)
    assert found.expect[0, -1] == pytest.approx(1 / np.e, abs=1e-3)


def test_a_template_for_one_state_warns_after_other_gates():
    def circuit(result, wire):
        qp.H(wire)
        result.template(-1)

    record = qp.tape.make_qscript(circuit)
    for solver in qlb.compress, qlb.trotter:
        with pytest.warns(qlb.AccuracyWarning, match="qlb.evolve"):
            record(solver(QUBIT, "0", [0, 1]), 0)
        record(solver(QUBIT, "0", [0, 1]), "other")
    record(qlb.trotter(QUBIT, None, [0, 1]), 0)


def test_max_cnots_counts_the_gates_of_an_embedding():
    hopping = qlb.models.heisenberg(4, delta=0, ring=False)
    model = qlb.Lindbladian(hopping, qlb.models.dephasing(4, 0.1))
    for budget in 20, 40:
        with pytest.warns(qlb.AccuracyWarning, match="max_cnots"):
            assert qlb.solve(model, "1000", [0, 0.5], max_cnots=budget).resources.cnots <= budget
    assert qlb.solve(model, "1000", [0, 0.5], max_cnots=50).resources.cnots <= 50


def test_a_checkpoint_of_the_default_method_is_not_one_of_tdva(tmp_path):
    model = qlb.Lindbladian(qlb.models.ising(3), qlb.models.decay(3, 0.5))
    options = {"ansatz": qlb.BrickAnsatz(model), "checkpoint": tmp_path / "run"}
    qlb.solve(model, "000", [0, 0.1], **options)
    with pytest.raises(ValueError, match="differs in: method"):
        qlb.solve(model, "000", [0, 0.1], method=qlb.TDVA(), **options)


def test_a_circuit_that_no_depth_completes_is_told_so():
    def rows(params):
        for row in params:
            for wire, angle in enumerate(row):
                qp.RY(angle, wire)
            for k in range(3):
                qp.CZ([k, k + 1])

    model = qlb.Lindbladian(qlb.models.ising(2), qlb.models.decay(2, 0.5))
    ansatz = qlb.CircuitAnsatz(model, rows, np.random.default_rng(0).uniform(-3, 3, (8, 4)))
    with pytest.warns(qlb.AccuracyWarning, match="rank 10 of 15, and depth does not raise that"):
        qlb.solve(model, "00", [0, 1], ansatz=ansatz)


@pytest.mark.parametrize(
    "options",
    [
        {"execution": qlb.Execution(measurement="shadows")},
        {"execution": qlb.Execution(growth="device")},
        {"checkpoint": "jobs"},
    ],
)
def test_measure_says_which_options_have_no_effect(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match="has no effect"):
        qlb.trotter(QUBIT, "0", [0, 1]).measure(Z(0), **MIXED | {"shots": 10}, **options)
