"""Named observables, subsystems of unequal size, and results that start another solve."""

import dataclasses

import jax
import numpy as np
import pennylane as qp
import pytest
import qutip

import pennylane_lindblad as qlb
from tests import reference as ref

TIMES = np.linspace(0, 2, 5)
A, B = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & qutip.destroy(2)
H, NUMBER = A.dag() * B + B.dag() * A + 0.3 * (B + B.dag()), A.dag() * A
CAVITY = qlb.Lindbladian(H, [A, B])
KETS = [np.eye(3)[2], np.eye(2)[0]]
START = qutip.basis([3, 2], [2, 0])


def test_named_observables(tmp_path):
    model, named = ref.ising(1), {"z": qp.Z(0), "$x$": qp.X(0), 3: ref.lower(0)}
    result = qlb.solve(model, "0", TIMES, named)
    np.testing.assert_array_equal(
        result.expect, qlb.solve(model, "0", TIMES, [*named.values()]).expect
    )
    result.save(tmp_path / "named.npz")
    others = qlb.steady_state(model, named), *qlb.sweep([model], "0", [0], named)
    for found in (result, qlb.load(tmp_path / "named.npz"), *others):
        assert found.labels == ("z", "$x$", "3")
    adjoint = qlb.solve_adjoint(model, qp.Z(0), TIMES, {"up": "0", "down": [0, 1]})
    assert adjoint.labels == ("up", "down")
    np.testing.assert_allclose(adjoint.expect[:, 0], [1, -1])


def test_expect_error_covers_each_value():
    model, ops = ref.ising(2), [5 * qp.Z(0), ref.lower(1), qp.I(0)]
    exact = np.einsum("oij,tji->ot", [ref.dense(op, 2) for op in ops], ref.ising_states(2, TIMES))
    result = qlb.solve(model, "00", TIMES, ops, tol=0.1)
    assert result.expect_error.shape == result.expect.shape
    assert np.all(np.abs(result.expect - exact) <= result.expect_error + 1e-10)
    np.testing.assert_allclose(result.expect_error[[0, 2]], [10 * result.error, 0 * TIMES])
    adjoint = qlb.solve_adjoint(model, ops[1], TIMES, "00", tol=0.1)
    assert np.all(np.abs(adjoint.expect - exact[1]) <= adjoint.expect_error)


def test_expect_error_of_a_batch():
    ansatz = qlb.solve(ref.ising(1), "0", TIMES).ansatz
    batch = jax.vmap(lambda g: qlb.solve(ref.ising(1, g), "0", TIMES, qp.Z(0), ansatz=ansatz))
    result = batch(np.array([0.4, 0.5]))
    np.testing.assert_allclose(result.expect_error, 2**0.5 * result.error[:, None], rtol=1e-6)


def test_the_steady_state_of_unequal_subsystems():
    result = qlb.steady_state(CAVITY, NUMBER, tol=1e-4)
    assert abs(result.expect[0, 0] - 0.056976) <= result.expect_error[0, 0] + 1e-6


def test_the_dynamics_of_unequal_subsystems():
    result = qlb.solve(CAVITY, KETS, [0, 2], NUMBER)
    assert abs(result.expect[0, -1] - 0.13446) <= min(result.expect_error[0, -1], 1e-2)


@pytest.mark.parametrize(
    "state",
    [
        KETS,
        tuple(ket.tolist() for ket in KETS),
        [np.diag(ket) for ket in KETS],
        [KETS[0], np.diag(KETS[1])],
        ["2", KETS[1]],
        [qutip.basis(3, 2), qutip.basis(2, 0)],
    ],
)
def test_a_state_for_each_subsystem_in_every_entry_point(state):
    short, expected = [0, 0.01], pytest.approx(2, abs=0.05)
    assert qlb.sweep([CAVITY], state, short, NUMBER)[0].expect[0, -1] == expected
    for states in (state, [state]):
        assert qlb.solve_adjoint(CAVITY, NUMBER, short, states).expect[:, -1] == expected
    assert qlb.correlation(CAVITY, state, short, A.dag(), A)[-1] == expected
    prepared = [qlb.SuperstatePrep(CAVITY, form) for form in (state, START)]
    np.testing.assert_allclose(*(qp.matrix(op)[:, 0] for op in prepared), atol=1e-12)


def test_unequal_subsystems_in_the_other_entry_points():
    ansatz, delays = qlb.TrotterAnsatz(CAVITY, 1), [0, 0.1]
    found = (qlb.mclachlan(CAVITY, s, ansatz, np.zeros(ansatz.num_params)) for s in (KETS, "20"))
    np.testing.assert_allclose(*(force for _, force in found), atol=1e-12)
    assert qlb.forecast(CAVITY, KETS, [0], NUMBER).wires == 7
    assert qlb.autocorrelation(CAVITY, NUMBER, [0])[0] == pytest.approx(1)
    exact = qutip.correlation_2op_1t(H, None, delays, [A, B], A.dag(), A)
    np.testing.assert_allclose(qlb.correlation(CAVITY, None, delays, A.dag(), A), exact, atol=1e-3)
    value, slope = qlb.gradient(lambda g: qlb.Lindbladian(0 * H, A, g), 1.0, KETS, delays, NUMBER)
    np.testing.assert_allclose([value, slope], np.exp(-0.1) * np.array([2, -0.2]), atol=1e-2)


@pytest.mark.parametrize(
    "wrap", [np.asarray, qutip.Qobj, lambda m: qp.QubitDensityMatrix(m, [0, 1])]
)
def test_a_returned_state_starts_another_solve(wrap):
    hamiltonian, jump = qlb.models.heisenberg(2, ring=False), 0.5**0.5 * ref.lower(0)
    model = qlb.Lindbladian(hamiltonian, jump)
    states = qlb.solve(model, "01", np.linspace(0, 2, 21)).states
    lowest = np.linalg.eigvalsh(states)[:, 0]
    state = states[lowest.argmin()]
    assert lowest.min() < -1e-5
    result = qlb.solve(model, wrap(state), TIMES)
    assert np.linalg.eigvalsh(result.states[0])[0] > -1e-12
    assert np.all(
        ref.distance(result.states, ref.evolve(hamiltonian, [jump], state, TIMES, 2))
        <= result.error
    )


def test_the_repair_of_a_state_counts_even_where_the_dynamics_gather_it():
    state = np.diag([0.504, 0.504, -0.004, -0.004])
    jump = ref.dense(ref.lower(1), 2)
    result = qlb.solve(qlb.Lindbladian(None, jump), state, [0, 8], tol=0.02)
    exact = ref.evolve(0 * jump, [jump], state, [0, 8])
    true = ref.distance(result.states, exact)
    assert true[1] > 1.4 * true[0] and np.all(true <= result.error)


def test_a_repair_past_the_tolerance_warns():
    model, state = ref.ising(1), np.diag([1.02, -0.02])
    with pytest.warns(qlb.AccuracyWarning, match="negative eigenvalues"):
        assert not qlb.solve(model, state, [0, 1]).converged
    with pytest.warns(qlb.AccuracyWarning, match="negative eigenvalues"):
        result = qlb.solve_adjoint(model, qp.Z(0), [0], [state])
    assert abs(result.expect[0, 0] - 1.04) <= result.expect_error[0, 0]


@pytest.mark.parametrize("name", ["params", "expect", "error", "times", "norms"])
def test_a_file_that_holds_nan_is_refused(name, tmp_path):
    result = qlb.solve(ref.ising(1), "0", [0, 1], qp.Z(0))
    dataclasses.replace(result, **{name: np.nan * getattr(result, name)}).save(tmp_path / "bad.npz")
    with pytest.raises(ValueError, match=f"{name}.* NaN"):
        qlb.load(tmp_path / "bad.npz")
