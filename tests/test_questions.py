"""Steady states, correlations and sweeps."""

import concurrent.futures
import threading

import numpy as np
import pennylane as qp
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from tests import reference as ref

TIMES = np.linspace(0, 2, 9)


def in_qutip(spins, *ops):
    hamiltonian, jumps = ref.ising_terms(spins)
    hamiltonian, *rest = (qutip.Qobj(ref.dense(op, spins)) for op in (hamiltonian, *jumps, *ops))
    return hamiltonian, [0.5**0.5 * jump for jump in rest[:spins]], *rest[spins:]


@pytest.mark.parametrize("spins", [2, 3])
def test_steady_state_of_the_ising_ring(spins):
    result = qlb.steady_state(ref.ising(spins), [qp.Z(0)], tol=1e-3)
    hamiltonian, jumps, z = in_qutip(spins, qp.Z(0))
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
        result = qlb.steady_state(qlb.Lindbladian(qp.X(0), ref.lower(0), 1e-4), max_steps=100)
    assert result.error[0] > 0.1


def test_models_with_no_steady_state_are_refused():
    with pytest.raises(ValueError, match="not unique"):
        qlb.steady_state(qlb.Lindbladian(qp.X(0)))
    with pytest.raises(ValueError, match="depends on time"):
        qlb.steady_state(qlb.Lindbladian([(qp.X(0), np.sin)], ref.lower(0)))


@pytest.mark.parametrize("spins", [2, 3])
def test_correlation_of_the_ising_ring(spins):
    a, b = qp.X(0) + ref.lower(1), qp.Y(1)
    found = qlb.correlation(ref.ising(spins), "0" * spins, TIMES, a, b, tol=1e-3)
    hamiltonian, jumps, a, b = in_qutip(spins, a, b)
    exact = qutip.correlation_2op_1t(hamiltonian, qutip.basis(2**spins, 0), TIMES, jumps, a, b)
    np.testing.assert_allclose(found, exact, atol=5e-3)


def test_correlation_in_the_steady_state():
    s = ref.lower(0)
    found = qlb.correlation(ref.ising(1), None, TIMES, qp.adjoint(s), s, tol=1e-3)
    hamiltonian, jumps, s = in_qutip(1, s)
    exact = qutip.correlation_2op_1t(hamiltonian, None, TIMES, jumps, s.dag(), s)
    np.testing.assert_allclose(found, exact, atol=3e-3)


def test_a_correlation_that_vanishes():
    found = qlb.correlation(ref.ising(1), "1", TIMES, qp.X(0), ref.lower(0))
    np.testing.assert_array_equal(found, np.zeros(len(TIMES), complex))


@pytest.mark.parametrize("device", [None, "lightning.qubit"])
def test_correlations_of_a_precessing_spin(device):
    model, options = (
        qlb.Lindbladian(qp.Z(0), ref.lower(0)),
        {"device": device and qp.device(device)},
    )
    found = qlb.autocorrelation(model, 3 * qp.X(0), TIMES, **options)
    np.testing.assert_allclose(found, np.cos(2 * TIMES) * np.exp(-TIMES / 2), atol=1e-2)
    found = qlb.correlation(model, "0", TIMES, qp.X(0), qp.X(0), **options)
    np.testing.assert_allclose(found, np.exp(2j * TIMES - TIMES / 2), atol=1.5e-2)


def test_a_sweep_reads_a_generator_of_observables_once():
    models = (qlb.Lindbladian(field * qp.X(0)) for field in (1, 2))
    results = qlb.sweep(models, "0", [0, 0.5], (op for op in [qp.Z(0)]))
    np.testing.assert_allclose([r.expect[0, -1] for r in results], np.cos([1, 2]), atol=1e-2)


def test_a_sweep_does_not_silence_a_solve_in_another_thread():
    inside, done = threading.Event(), threading.Event()

    def drive(t):
        inside.set()
        assert done.wait(60)
        return 1.0

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        with pytest.warns(qlb.AccuracyWarning, match="passes tol"):
            swept = pool.submit(qlb.sweep, [qlb.Lindbladian([(qp.X(0), drive)])], "0", [0, 1])
            assert inside.wait(60)
            try:
                qlb.solve(qlb.Lindbladian(qp.X(0)), "0", [0, 1], method=qlb.VTC(dt=1))
            finally:
                done.set()
        assert swept.result()[0].converged


def test_a_sweep_on_workers_equals_the_local_one():
    from distributed import Client, LocalCluster

    rates = [0.5, 1.0]
    models = [qlb.Lindbladian(None, ref.lower(0), lambda t, g=g: g) for g in rates]
    options = {"device": qp.device("lightning.qubit"), "shots": 4000, "seed": 5, "tol": 0.5}
    local = qlb.sweep(models, "0", [0, 0.5], qp.Z(0), **options)
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        remote = qlb.sweep(models, "0", [0, 0.5], qp.Z(0), client=client, **options)
        assert client.submit(abs, -1).result() == 1
    for rate, one, other in zip(rates, local, remote, strict=True):
        np.testing.assert_allclose(one.expect, other.expect, atol=1e-12)
        assert one.expect[0, -1] == pytest.approx(2 * np.exp(-rate / 2) - 1, abs=0.1)
