import numpy as np
import pennylane as qp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from benchmarks.judges.random_models import draw
from benchmarks.variational.error_estimate import judge
from benchmarks.variational.tolerance import spin_cases
from tests import reference as ref

TIMES = np.linspace(0, 2, 11)


def assert_honest(result, true, tol):
    assert result.converged
    assert np.all(true <= result.error + 1e-10)
    assert result.error.max() <= tol


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("case", spin_cases(), ids=lambda case: case.name)
def test_reference_models_meet_the_tolerance(case, tol):
    result, true = judge(case._replace(tol=tol))
    assert_honest(result, true, tol)
    states = result.states
    np.testing.assert_allclose(states, states.conj().swapaxes(1, 2), atol=1e-14)
    np.testing.assert_allclose(np.trace(states, axis1=1, axis2=2), 1, atol=1e-13)
    assert np.all(np.linalg.eigvalsh(states)[:, 0] >= -result.error)


@settings(max_examples=18)
@given(seed=st.integers(1000, 10**6))
def test_random_models(seed):
    case = draw(seed)
    assert_honest(*judge(case), case.tol)


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_random_adjoint_problems(seed):
    case = draw(seed, spins=2)
    observable = 7 * ref.random_matrix(np.random.default_rng(seed), 4, hermitian=True)
    model = qlb.Lindbladian(case.hamiltonian, case.jumps)
    result = qlb.solve_adjoint(model, observable, case.times, [case.state], tol=case.tol)
    exact = ref.evolve(case.hamiltonian, case.jumps, observable, case.times, adjoint=True)
    size = np.linalg.norm(observable)
    assert_honest(result, ref.distance(result.states, exact) / size, case.tol)
    wanted = np.einsum("tij,ji->t", exact, case.state).real
    np.testing.assert_allclose(result.expect[0], wanted, atol=case.tol * size)


def test_a_grown_circuit_is_short_and_can_be_used_again():
    model = ref.ising(3)
    first = qlb.solve(model, "000", TIMES)
    again = qlb.solve(model, "000", np.linspace(0, 2, 7), ansatz=first.ansatz)
    assert first.resources.cnots == first.resources["cnots"] <= 120
    assert again.converged
    assert again.ansatz is first.ansatz


def test_gates_that_never_move_are_dropped():
    result = qlb.solve(qlb.Lindbladian(qp.X(0)), "0", TIMES, qp.Z(0))
    assert result.ansatz.num_params == 1
    np.testing.assert_allclose(result.expect[0], np.cos(2 * TIMES), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"ansatz": qlb.TrotterAnsatz(ref.ising(3), 2)}, "more layers"),
        ({"max_params": 14}, "raise max_params"),
        ({"max_cnots": 30}, "raise max_cnots"),
        ({"method": qlb.TDVA(dt=0.2), "ansatz": qlb.TrotterAnsatz(ref.ising(3), 2)}, "lower dt"),
    ],
)
def test_a_miss_is_reported_and_still_bounded(options, text):
    with pytest.warns(qlb.AccuracyWarning, match=f"exceeds tol=0.01 at t = .*{text}") as caught:
        result = qlb.solve(ref.ising(3), "000", TIMES, **options)
    assert caught[0].filename == __file__
    assert not result.converged
    assert np.all(ref.distance(result.states, ref.ising_states(3, TIMES)) <= result.error + 1e-10)
    assert result.resources.parameters <= options.get("max_params", 600)
    assert result.resources.cnots <= options.get("max_cnots", 600)


def test_a_billion_turns_of_one_spin_take_few_steps():
    result = qlb.solve(qlb.Lindbladian(1e9 * qp.X(0)), "0", [0, 1e-9, 1], qp.Z(0), max_steps=50)
    np.testing.assert_allclose(result.expect, [np.cos([0, 2, 2e9])], atol=1e-5)


def test_no_solve_runs_without_end():
    model = qlb.Lindbladian(1e9 * qp.X(0) @ qp.X(1))
    with pytest.warns(qlb.AccuracyWarning, match="stopped before t = 1 because max_steps=50"):
        result = qlb.solve(model, "00", [0, 1e-9, 1], qp.Z(0), max_steps=50)
    assert not result.converged
    np.testing.assert_allclose(result.expect, [[1, np.cos(2)]], atol=1e-2)


def test_the_bar_is_quiet_unless_asked_for(capsys):
    model = qlb.Lindbladian(qp.X(0))
    qlb.solve(model, "0", TIMES)
    assert capsys.readouterr().err == ""
    qlb.solve(model, "0", TIMES, progress=True)
    assert "100%" in capsys.readouterr().err
