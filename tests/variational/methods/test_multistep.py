"""One measurement a step with shots, and its error estimate on models that could fool it."""

import warnings

import diffrax
import numpy as np
import pennylane as qp
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from tests import reference


def sampled(model, state, times, *observables, **options):
    options = {"device": qp.device("lightning.qubit"), "shots": 10_000, "seed": 0} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qlb.AccuracyWarning)
        return qlb.solve(model, state, times, observables, **{"tol": 0.1} | options)


def test_each_step_takes_one_batch_and_a_given_solver_keeps_its_own():
    def jobs(solver):
        method = qlb.TDVA(dt=0.1, solver=solver)
        result = sampled(reference.ising(1), "0", [0, 1], method=method)
        assert reference.distance(result.states, reference.ising_states(1, [0, 1]))[-1] < 0.03
        return result.resources.jobs

    first_measurement, readouts = 1, 2
    assert jobs(None) == first_measurement + 10 + readouts
    assert jobs(diffrax.Heun()) == first_measurement + 3 * 10 + readouts


def test_two_spins_take_short_circuits_and_few_of_them():
    model, times = reference.ising(2), np.linspace(0, 2, 11)
    forecast = qlb.forecast(model, "00", times, [qp.Z(0)], shots=10_000, tol=0.1)
    assert forecast.cnots <= 32 and forecast.circuits <= 12_000
    result = sampled(model, "00", times[:3], qp.Z(0))
    distance = reference.distance(result.states, reference.ising_states(2, times[:3]))
    assert result.converged and distance.max() < 0.03 and np.all(distance <= result.error)


@pytest.mark.parametrize("dt", [0.1, 0.3, 0.7, np.pi / 2])
@pytest.mark.parametrize("shots", [300, 10**6])
def test_the_estimate_sees_steps_that_are_too_long(dt, shots):
    times = [0, np.pi / 2, np.pi]
    result = sampled(reference.ising(1), "0", times, method=qlb.TDVA(dt=dt), shots=shots)
    distance = reference.distance(result.states, reference.ising_states(1, times))
    assert np.all(distance <= result.error)
    assert result.error.max() < 20 * distance.max()
    assert result.converged == (dt == 0.1 and shots > 300)


def test_uneven_times_do_not_magnify_the_noise():
    times = np.array([0, 1e-6, 0.3, 0.3 + 1e-9, 0.31, 0.8, 0.8, 1.5])
    result = sampled(reference.ising(1), "0", times)
    distance = reference.distance(result.states, reference.ising_states(1, times))
    assert result.converged and np.all(distance <= result.error)


def test_a_circuit_of_full_rank_on_each_spin_does_not_hide_a_coupling():
    model = reference.ising(2)
    ansatz = qlb.solve(qlb.Lindbladian(qp.X(0) + qp.X(1), qlb.models.decay(2)), "00", [0, 1]).ansatz
    result = sampled(model, "00", [0, 0.5, 1], ansatz=ansatz)
    distance = reference.distance(result.states, reference.ising_states(2, result.times))
    assert distance[-1] > 0.2 and np.all(distance <= result.error)


@given(st.integers(0, 10**6), st.sampled_from([1000, 100_000]))
def test_the_estimate_is_above_the_truth_on_random_qubits(seed, shots):
    rng = np.random.default_rng(seed)
    hamiltonian = reference.random_matrix(rng, 2, hermitian=True)
    jumps, state = [reference.random_matrix(rng, 2)], reference.random_density_matrix(rng, 2)
    times = [0, 0.5, 1]
    result = sampled(qlb.Lindbladian(hamiltonian, jumps), state, times, shots=shots, seed=seed)
    exact = reference.evolve(hamiltonian, jumps, state, times)
    assert np.all(reference.distance(result.states, exact) <= result.error + 1e-9)
    assert result.error.max() < 15 / shots**0.5 + 0.05
