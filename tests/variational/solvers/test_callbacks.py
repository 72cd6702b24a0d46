"""A user's functions within a solve: the callback, and the rule that solves for θ'."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from tests import reference

TIMES = np.linspace(0, 1, 6)
QUBIT = reference.ising(1)


@pytest.mark.parametrize("model", [QUBIT, reference.ising(2), reference.ising(3, None)])
def test_each_time_is_shown_once_and_the_result_is_unchanged(model):
    problem, seen = (model, "0" * model.num_spins, TIMES, [qp.Z(0)]), []
    result = qlb.solve(*problem, callback=seen.append)
    assert [part.times[-1] for part in seen] == list(TIMES) and all(p.converged for p in seen)
    np.testing.assert_array_equal(result.expect, qlb.solve(*problem).expect)
    np.testing.assert_allclose(seen[2].states, result.states[:3], atol=2e-2)


@pytest.mark.parametrize("device", [None, "lightning.qubit"])
def test_true_ends_the_run_without_a_warning_and_a_checkpoint_goes_on(device, tmp_path):
    options = {"device": device and qp.device(device), "checkpoint": tmp_path / "run"}
    problem, seen = (QUBIT, "0", TIMES, [qp.Z(0)]), []
    part = qlb.solve(*problem, callback=lambda result: result.expect[0, -1] < 0.3, **options)
    assert len(part.times) == 4 and part.converged and part.message is None
    whole = qlb.solve(*problem, callback=lambda r: seen.append(r.times[-1]) or "done", **options)
    assert seen == list(TIMES[4:]) and len(whole.times) == 6


def test_an_early_end_still_warns_of_a_missed_tolerance():
    model = reference.ising(2)
    options = {"ansatz": qlb.TrotterAnsatz(model, 1), "callback": lambda r: len(r.times) == 4}
    with pytest.warns(qlb.AccuracyWarning, match="cannot follow"):
        assert not qlb.solve(model, "00", TIMES, **options).converged


def test_a_callback_sees_both_parts_of_an_observable_and_the_users_space():
    model, seen = qlb.Lindbladian(50 * qp.Z(0), reference.lower(0)), []
    qlb.solve_adjoint(model, reference.lower(0), TIMES, "+", callback=seen.append)
    assert [len(part.times) for part in seen] == [1, 2, 3, 4, 5, 6]
    exact = np.exp(-(100j + 0.5) * TIMES) / 2
    np.testing.assert_allclose(seen[-1].expect[0], exact, atol=1e-2)


def test_a_callbacks_error_keeps_the_finished_times():
    def fail(result):
        return 1 / (len(result.times) - 3) > 1

    with pytest.raises(ZeroDivisionError) as caught:
        qlb.solve(QUBIT, "0", TIMES, callback=fail)
    assert len(caught.value.result.times) == 3


def test_bad_callbacks_are_refused():
    with pytest.raises(TypeError, match="callback must be a function"):
        qlb.solve(QUBIT, "0", TIMES, callback=True)
    options = {"ansatz": qlb.TrotterAnsatz(QUBIT, 2), "callback": print}
    with pytest.raises(ValueError, match="callback cannot be used under a JAX transform"):
        jax.jit(lambda ket: qlb.solve(QUBIT, ket, TIMES, **options))(np.array([1.0, 0]))


def ridge(xp):
    return lambda metric, force: xp.linalg.solve(metric + 1e-6 * xp.eye(len(force)), force)


@pytest.mark.parametrize(
    ("spins", "options"),
    [
        (2, {}),
        (3, {"max_params": 60}),
        (1, {"device": qp.device("lightning.qubit")}),
        (1, {"device": qp.device("lightning.qubit"), "shots": 10_000, "seed": 0, "tol": 0.1}),
    ],
)
def test_a_numpy_function_solves_for_the_velocity(spins, options):
    shapes = set()

    def least_squares(metric, force):
        shapes.add((type(metric), metric.dtype, metric.shape))
        return np.linalg.lstsq(metric, force, rcond=0.02 if "shots" in options else 1e-7)[0]

    method = qlb.TDVA(regularization=least_squares)
    result = qlb.solve(reference.ising(spins), "0" * spins, TIMES, method=method, **options)
    distance = reference.distance(result.states, reference.ising_states(spins, TIMES))
    assert np.all(distance <= result.error)
    assert (np.ndarray, np.dtype(float), (result.ansatz.num_params,) * 2) in shapes or spins != 2


def test_a_function_that_returns_a_wrong_velocity_is_found_out():
    method = qlb.TDVA(regularization=lambda metric, force: 0.5 * ridge(np)(metric, force))
    with pytest.warns(qlb.AccuracyWarning, match="regularization"):
        result = qlb.solve(QUBIT, "0", TIMES, method=method, ansatz=qlb.BrickAnsatz(QUBIT))
    distance = reference.distance(result.states, reference.ising_states(1, TIMES))
    assert distance[-1] > 0.1 and np.all(distance <= result.error)


def test_a_jax_function_is_traced_and_a_numpy_one_says_so():
    def states(xp):
        options = {"ansatz": qlb.BrickAnsatz(QUBIT), "method": qlb.TDVA(regularization=ridge(xp))}
        return jax.jit(lambda ket: qlb.solve(QUBIT, ket, TIMES, **options).states)(np.eye(2)[0])

    assert reference.distance(states(jnp), reference.ising_states(1, TIMES)).max() < 1e-2
    with pytest.raises(TypeError, match="Write it with jax.numpy"):
        states(np)


@pytest.mark.parametrize("function", [np.linalg.lstsq, lambda a, c: a, lambda a, c: None])
def test_a_function_must_return_one_vector(function):
    with pytest.raises(ValueError, match="must return θ' as one array of shape"):
        qlb.solve(QUBIT, "0", TIMES, method=qlb.TDVA(regularization=function))
