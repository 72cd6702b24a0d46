"""Steady states, also of models with slow and conserved modes."""

import numpy as np
import pennylane as qp
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from benchmarks.variational import steady_states
from pennylane_lindblad.variational.stationary import search
from tests import reference as ref


def unit(j, k):
    return qutip.projection(3, j, k)


HIDDEN = [unit(1, 0), unit(2, 0), unit(1, 1) - unit(2, 2)]
"""Jumps that conserve the difference of two populations, which a symmetric start does not show."""


@pytest.mark.parametrize("spins", [2, 3])
def test_steady_state_of_the_ising_ring(spins):
    result = qlb.steady_state(ref.ising(spins), [qp.Z(0)], tol=1e-3)
    hamiltonian, jumps, z = ref.in_qutip(spins, qp.Z(0))
    exact = qutip.steadystate(hamiltonian, jumps)
    assert result.converged
    assert np.linalg.norm(result.states[0] - exact.full()) <= result.error[0] <= 1e-3
    np.testing.assert_allclose(result.expect, [[qutip.expect(z, exact)]], atol=3e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_steady_state_of_a_driven_qubit_in_any_units(unit):
    result = qlb.steady_state(
        qlb.Lindbladian(unit * qp.X(0), ref.lower(0), unit), qp.Z(0), tol=1e-3
    )
    assert result.expect[0, 0] == pytest.approx(-1 / 9, abs=1.5e-3)


def test_steady_state_of_three_levels():
    ket = [qutip.basis(3, k) for k in range(3)]
    coupling = ket[0] * ket[2].dag() + 0.7 * ket[1] * ket[2].dag()
    terms = coupling + coupling.dag(), [ket[0] * ket[2].dag(), 0.5 * ket[1] * ket[2].dag()]
    result = qlb.steady_state(qlb.Lindbladian(*terms))
    assert np.linalg.norm(result.states[0] - qutip.steadystate(*terms).full()) <= result.error[0]


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), size=st.integers(2, 4))
def test_steady_states_of_random_models(seed, size):
    rng = np.random.default_rng(seed)
    terms = [qutip.Qobj(ref.random_matrix(rng, size, hermitian)) for hermitian in (True, False)]
    result = qlb.steady_state(qlb.Lindbladian(*terms))
    exact = qutip.steadystate(terms[0], terms[1:]).full()
    assert np.linalg.norm(result.states[0] - exact) <= result.error[0] <= 1e-2


def test_steady_state_on_a_device():
    device = qp.device("lightning.qubit")
    result = qlb.steady_state(qlb.Lindbladian(None, ref.lower(0)), qp.Z(0), device=device, tol=0.03)
    assert result.expect[0, 0] == pytest.approx(-1, abs=0.03)
    assert result.resources.circuits > 0


@pytest.mark.parametrize("jump", [qp.Z(0), ref.lower(0) + ref.lower(1)], ids=["dephasing", "dark"])
def test_a_steady_state_that_is_not_unique(jump):
    with pytest.warns(qlb.AccuracyWarning, match="not unique"):
        assert not qlb.steady_state(qlb.Lindbladian(None, jump)).converged


def test_a_steady_state_that_is_not_reached():
    with pytest.warns(qlb.AccuracyWarning, match="not reached.*max_steps"):
        result = qlb.steady_state(ref.ising(3), max_steps=1)
    assert result.error[0] > 0.1


def test_models_with_no_steady_state_are_refused():
    with pytest.raises(ValueError, match="not unique"):
        qlb.steady_state(qlb.Lindbladian(qp.X(0)))
    with pytest.raises(ValueError, match="depends on time"):
        qlb.steady_state(qlb.Lindbladian([(qp.X(0), np.sin)], ref.lower(0)))


def test_a_conserved_quantity_that_no_start_shows():
    with pytest.warns(qlb.AccuracyWarning, match="not unique"):
        result = qlb.steady_state(qlb.Lindbladian(None, HIDDEN))
    assert not result.converged
    np.testing.assert_allclose(result.states[0], np.diag([0, 0.5, 0.5]), atol=1e-2)


def test_a_state_that_is_not_unique_is_the_one_that_the_mixed_state_reaches():
    jumps = [unit(1, 0), 2 * unit(2, 0)]
    with pytest.warns(qlb.AccuracyWarning, match="not unique"):
        result = qlb.steady_state(qlb.Lindbladian(None, jumps))
    np.testing.assert_allclose(result.states[0], np.diag([0, 0.4, 0.6]), atol=1e-2)


def test_a_slow_mode_that_no_start_shows():
    result = qlb.steady_state(qlb.Lindbladian(None, [*HIDDEN, 0.01 * unit(1, 2)]), unit(1, 1))
    assert result.converged
    assert abs(result.expect[0, 0] - 1) <= result.expect_error[0, 0] <= 1e-2


@pytest.mark.parametrize("device", [None, "lightning.qubit"])
def test_weak_decay_beside_strong_dephasing(device):
    hamiltonian = qp.X(0) + 0.34 * qp.Z(0)
    model = qlb.Lindbladian(hamiltonian, [hamiltonian, 0.01 * ref.lower(0)])
    result = qlb.steady_state(model, qp.X(0), device=device and qp.device(device))
    assert result.converged and result.planned == bool(device)
    assert result.expect[0, 0] == pytest.approx(-0.55229, abs=1e-2)


def test_a_frequency_far_above_the_rates():
    terms = 1e4 * qutip.sigmaz() + 3e3 * qutip.sigmax(), [qutip.sigmam()]
    result = qlb.steady_state(qlb.Lindbladian(*terms))
    assert np.linalg.norm(result.states[0] - qutip.steadystate(*terms).full()) <= result.error[0]


@pytest.mark.parametrize("seed", range(30))
def test_models_built_to_fool_it(seed):
    problem = steady_states.draw(seed)
    verdict = steady_states.judge(problem)
    assert verdict.converged == problem.is_unique
    assert not verdict.estimate < verdict.true


def test_a_nearly_pure_state_of_many_spins():
    result = qlb.steady_state(qlb.Lindbladian(None, qlb.models.decay(7)), qp.Z(3))
    assert abs(result.expect[0, 0] + 1) <= result.expect_error[0, 0]


@pytest.mark.parametrize("weak", [1.0, 0.1, 1e-6, 0.0])
def test_lanczos_bounds_the_least_singular_value_from_below(weak):
    jumps = [*qlb.models.dephasing(4), weak**0.5 * ref.lower(0)]
    hamiltonian = qlb.models.heisenberg(4, ring=False)
    exact = np.linalg.svdvals(ref.liouvillian(hamiltonian, jumps, 4)[1:, 1:])[-1]
    matrix = search.sparse_matrix(qlb.Lindbladian(hamiltonian, jumps).liouvillian())[1:, 1:]
    assert 0.8 * exact * (weak > 0.5) <= search._lanczos(matrix).least <= exact


def test_what_could_not_be_checked_is_said():
    model = qlb.Lindbladian(None, qlb.models.decay(7, [1e-7] + [1] * 6))
    with pytest.warns(qlb.AccuracyWarning, match="not checked"):
        assert not qlb.steady_state(model, max_steps=20).converged


@pytest.mark.parametrize("shots", [None, 100_000])
def test_a_given_ansatz_relaxes_on_the_device(shots):
    model, tol = qlb.Lindbladian(qp.X(0), ref.lower(0), 2.0), 0.3 if shots else 1e-2
    options = {"device": qp.device("lightning.qubit"), "shots": shots, "seed": 0, "tol": tol}
    result = qlb.steady_state(model, ansatz=qlb.solve(model, "0", [0, 1]).ansatz, **options)
    exact = qutip.steadystate(qutip.sigmax(), [2**0.5 * qutip.sigmam()]).full()
    assert not result.planned
    assert np.linalg.norm(result.states[0] - exact) <= result.error[0] <= tol


def test_a_given_ansatz_that_is_too_short():
    model = ref.ising(3)
    with pytest.warns(qlb.AccuracyWarning, match="given ansatz"):
        result = qlb.steady_state(model, ansatz=qlb.TrotterAnsatz(model, 2))
    exact = qutip.steadystate(*ref.in_qutip(3)).full()
    assert np.linalg.norm(result.states[0] - exact) <= result.error[0]
