"""The dense engine: accuracy, length, honesty and refusals."""

import jax
import numpy as np
import pennylane as qp
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from benchmarks.compression.compress import compare
from benchmarks.judges import spin_chains
from benchmarks.judges.spin_chains import on_default_mixed
from tests import channel_cases as cases
from tests.channel_cases import KINDS, Case, X, Z
from tests.reference import TIGHT, lower, random_density_matrix, random_matrix


@pytest.mark.parametrize("spins", [3, 4, 5, 6])
def test_ising_rings_take_at_most_twenty_cnots_a_spin(spins):
    case = cases.ring(spins)
    result = case.compress()
    case.check(result)
    assert result.resources.cnots <= 20 * spins


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_model_meets_tol(name):
    case = KINDS[name]
    result = case.compress(Z(0), times=[0, case.end / 3, case.end])
    case.check(result)
    circuit = on_default_mixed(result, -1, case.spins)
    np.testing.assert_allclose(result.states[-1], circuit, atol=1e-9)
    value = np.trace(circuit @ qp.matrix(Z(0), range(case.spins))).real
    assert result.expect[0, -1] == pytest.approx(value, abs=1e-9)


def unit(size, row, column):
    return qutip.basis(size, row) * qutip.basis(size, column).dag()


def exciton():
    sites = [[0.0267, -0.0129, 0.000632], [-0.0129, 0.0273, 0.00404], [0.000632, 0.00404, 0]]
    jumps = [3e-3**0.5 * unit(5, i, i) for i in (1, 2, 3)]
    jumps += [5e-7**0.5 * unit(5, 0, i) for i in (1, 2, 3)] + [6.28e-3**0.5 * unit(5, 4, 3)]
    return qutip.Qobj(np.pad(sites, 1) / 0.6582), jumps, unit(5, 1, 1), 450


def lambda_atom():
    half = unit(3, 0, 2) + 0.7 * unit(3, 1, 2)
    return half + half.dag(), [unit(3, 0, 2), 0.5 * unit(3, 1, 2)], unit(3, 0, 0), 10


def unequal_sizes():
    a, b = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & qutip.destroy(2)
    return a.dag() * b + b.dag() * a + 0.3 * (b + b.dag()), [a, b], unit(3, 2, 2) & unit(2, 0, 0), 2


@pytest.mark.parametrize("system", [lambda_atom, exciton, unequal_sizes])
def test_systems_of_any_dimension(system):
    hamiltonian, jumps, state, end = system()
    times, observables = [0, end / 5, end], [state, hamiltonian]
    result = qlb.compress(qlb.Lindbladian(hamiltonian, jumps), state, times, observables)
    exact = qutip.mesolve(hamiltonian, state, times, jumps, e_ops=observables, options=TIGHT).expect
    assert result.converged and result.states.shape[1:] == state.shape
    assert np.all(np.abs(result.expect - exact) <= result.expect_error)
    assert result.expect_error[0].max() <= result.tol


@pytest.mark.parametrize("seed", [0, 1])
def test_random_chains_take_a_third_of_trotters_cnots(seed):
    result, true, _, trotter = compare(spin_chains.random_chain(seed), 5e-3)
    assert true <= result.error[-1] <= 5e-3 and result.cnots[-1] <= trotter / 3


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_random_dense_models(seed):
    rng = np.random.default_rng(seed)
    hamiltonian = qp.pauli_decompose(random_matrix(rng, 4, hermitian=True))
    jump = qp.pauli_decompose(0.5 * random_matrix(rng, 4), check_hermitian=False)
    case = Case(2, hamiltonian, [jump], random_density_matrix(rng, 4), 1.5)
    case.check(case.compress())


def test_a_narrow_pulse_is_not_stepped_over():
    def pulse(t):
        return np.pi**0.5 / 2 / 2e-3 * np.exp(-(((t - 1.2345) / 2e-3) ** 2))

    result = Case(1, 0 * Z(0), [], "0", 2, (X(0), pulse)).compress(Z(0))
    assert abs(result.expect[0, -1] + 1) <= result.error[-1] <= 1e-2


def test_rates_far_apart():
    case = Case(2, X(0) @ X(1), [300 * lower(0), 0.3 * lower(1)], "00", 2)
    generator = qutip.liouvillian(
        qutip.sigmax() & qutip.sigmax(),
        [qutip.Qobj(qp.matrix(op, [0, 1]), [[2, 2]] * 2) for op in case.jumps],
    )
    exact = (2 * generator).expm()(unit(2, 0, 0) & unit(2, 0, 0)).full()
    result = case.compress()
    assert np.abs(spin_chains.words_of(result.states[-1] - exact)).max() <= result.error[-1] <= 1e-2


def test_a_seed_gives_the_same_circuit():
    case = KINDS["pair jump"]
    first, again = (case.compress(seed=3).states for _ in range(2))
    np.testing.assert_array_equal(first, again)


def test_a_tighter_tol_takes_more_cnots():
    case = cases.chain(3)
    loose, tight = case.compress(tol=0.1), case.compress(tol=1e-4)
    case.check(tight)
    assert loose.cnots[-1] < tight.cnots[-1]


@pytest.mark.parametrize("most", [0, 8])
def test_a_spent_budget_warns_and_its_error_is_still_true(most):
    case = cases.ring(4)
    with pytest.warns(qlb.AccuracyWarning, match=f"max_cnots={most}"):
        result = case.compress(max_cnots=most)
    assert not result.converged and result.cnots[-1] <= most
    assert result.tol < case.true_errors(result)[-1] <= result.error[-1]


def test_named_wires_named_observables_and_repeated_times():
    model = qlb.Lindbladian(qlb.models.ising(["b", 7]), [lower("b")])
    result = qlb.compress(model, "01", [1, 2, 2], {"z": Z(7), "s": lower("b")})
    exact = qlb.solve(model, "01", [1, 2, 2], [Z(7), lower("b")], tol=1e-3)
    assert result.labels == ("z", "s") and result.cnots[1] == result.cnots[2]
    assert np.all(np.abs(result.expect - exact.expect) <= result.expect_error + exact.expect_error)


def test_a_returned_state_starts_another_run():
    case = cases.ring(2)
    middle = case.compress(times=[0, 1], tol=1e-3).states[-1]
    result = qlb.compress(case.model(), middle, [1, 2], tol=1e-3)
    np.testing.assert_allclose(result.states[-1], case.exact([0, 2])[-1], atol=3e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tol": 0}, "tol must be"),
        ({"tol": 1e-9}, "tol must be at least"),
        ({"max_cnots": -1}, "max_cnots must be"),
        ({"seed": "a"}, "seed must be"),
        ({"noise": 0.01}, "noise must be"),
        ({"engine": "mps"}, "engine must be"),
        ({"max_bond": 10**6}, "max_bond is 1,000,000"),
        ({"client": "local"}, "client must be"),
        ({"times": [1, 0]}, "times"),
        ({"times": np.linspace(0, 1, 20_000)}, "times has 20,000 entries"),
        ({"state": "000"}, "state"),
        ({"observables": [Z(5)]}, "observables"),
        ({"model": X(0)}, "model must be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    arguments = {"model": cases.ring(2).model(), "state": "00", "times": [0, 1]} | change
    with pytest.raises((TypeError, ValueError), match=message):
        qlb.compress(**arguments)


def test_tracers_are_refused():
    def value(rate):
        return qlb.compress(qlb.Lindbladian(X(0), [lower(0)], rate), "0", [0, 1]).error

    with pytest.raises(TypeError, match="concrete numbers"):
        jax.jit(value)(0.5)
