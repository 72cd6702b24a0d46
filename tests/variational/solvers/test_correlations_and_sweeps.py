"""Correlations and sweeps."""

import concurrent.futures
import threading

import numpy as np
import pennylane as qp
import pytest
import qutip

import pennylane_lindblad as qlb
from tests import reference as ref

TIMES = np.linspace(0, 2, 9)


@pytest.mark.parametrize("spins", [2, 3])
def test_correlation_of_the_ising_ring(spins):
    a, b = qp.X(0) + ref.lower(1), qp.Y(1)
    found = qlb.correlation(ref.ising(spins), "0" * spins, TIMES, a, b, tol=1e-3)
    hamiltonian, jumps, a, b = ref.in_qutip(spins, a, b)
    exact = qutip.correlation_2op_1t(hamiltonian, qutip.basis(2**spins, 0), TIMES, jumps, a, b)
    np.testing.assert_allclose(found, exact, atol=5e-3)


def test_correlation_in_the_steady_state():
    s = ref.lower(0)
    found = qlb.correlation(ref.ising(1), None, TIMES, qp.adjoint(s), s, tol=1e-3)
    hamiltonian, jumps, s = ref.in_qutip(1, s)
    exact = qutip.correlation_2op_1t(hamiltonian, None, TIMES, jumps, s.dag(), s)
    np.testing.assert_allclose(found, exact, atol=3e-3)


@pytest.mark.parametrize("occupation", [1e-2, 1e-5])
def test_a_faint_correlation_in_the_steady_state(occupation):
    s, excited = ref.lower(0), occupation / (2 * occupation + 1)
    model = qlb.Lindbladian(qp.Z(0), qlb.models.thermal(1, occupation=occupation))
    found = qlb.correlation(model, None, TIMES, qp.adjoint(s), s)
    exact = excited * np.exp((2j - occupation - 0.5) * TIMES)
    np.testing.assert_allclose(found, exact, atol=1e-2 * excited, rtol=0)


def test_the_vacuum_has_no_correlation():
    s = ref.lower(0)
    found = qlb.correlation(qlb.Lindbladian(qp.Z(0), s), None, TIMES, qp.adjoint(s), s)
    np.testing.assert_allclose(found, 0, atol=1e-10)


def test_a_correlation_warns_of_its_state():
    with pytest.warns(qlb.AccuracyWarning, match="state's own error.*not unique"):
        qlb.correlation(qlb.Lindbladian(None, qp.Z(0)), None, TIMES, qp.X(0), qp.X(0))
    with pytest.warns(qlb.AccuracyWarning, match="state's own error.*negative eigenvalues"):
        qlb.correlation(ref.ising(1), np.diag([1.02, -0.02]), TIMES, qp.X(0), qp.X(0))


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
        with pytest.warns(qlb.AccuracyWarning, match="exceeds tol"):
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
