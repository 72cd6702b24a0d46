import diffrax
import jax
import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from tests import reference as ref

TIMES = np.linspace(0, 2, 11)
QUBIT = qlb.Lindbladian(qp.X(0), ref.lower(0), 0.5)
QUBIT_STATES = ref.evolve(qp.X(0), [0.5**0.5 * ref.lower(0)], "0", TIMES, 1)


def closed_infidelity(result):
    exact = ref.evolve(ref.ising_terms(3)[0], [], qp.Y(0), TIMES, 3, adjoint=True)
    pairs = zip(result.states, exact, strict=True)
    return np.array([1 - (ref.superstate(a) @ ref.superstate(b)) ** 2 for a, b in pairs])


@pytest.mark.parametrize("method", [qlb.TDVA(), qlb.TDVA(dt=0.002), qlb.VTC()], ids=repr)
def test_closed_ising_with_four_layers(method):
    model = ref.ising(3, None)
    ansatz = qlb.TrotterAnsatz(model, 4)
    result = qlb.solve_adjoint(model, qp.Y(0), TIMES, ansatz=ansatz, method=method, tol=0.04)
    assert closed_infidelity(result).max() < 1e-3


def test_layers_can_be_added_part_way():
    model = ref.ising(3, None)
    ansatz = qlb.TrotterAnsatz(model, 4, starts=[0, 0, 0.5, 0.5])
    with pytest.warns(qlb.AccuracyWarning):
        result = qlb.solve_adjoint(model, qp.Y(0), TIMES, ansatz=ansatz)
    assert not result.params[TIMES < 0.5, 4:].any()
    assert np.abs(result.params[-1, 4:]).min() > 0.01
    assert closed_infidelity(result)[5] < 0.05  # Two layers alone give 0.27.


def test_open_ising_with_three_layers():
    model, exact = ref.ising(3), ref.ising_states(3, TIMES)
    with pytest.warns(qlb.AccuracyWarning):
        result = qlb.solve(model, "000", TIMES, qp.Z(0), ansatz=qlb.TrotterAnsatz(model, 3))
    wanted = np.einsum("tij,ji->t", exact, ref.dense(qp.Z(0), 3)).real
    np.testing.assert_allclose(result.expect[0], wanted, atol=0.05)
    np.testing.assert_allclose(result.norms, np.linalg.norm(exact, axis=(1, 2)), atol=0.05)


@pytest.mark.parametrize(
    ("solver", "order"), [(None, 1), (diffrax.Heun(), 2), (diffrax.Bosh3(), 3)]
)
def test_fixed_steps_have_the_solvers_order_and_an_honest_estimate(solver, order):
    errors = []
    for dt in (0.04, 0.02):
        result = qlb.solve(QUBIT, "0", TIMES, method=qlb.TDVA(dt, solver), tol=1)
        errors.append(ref.distance(result.states, QUBIT_STATES))
        assert np.all(result.error >= errors[-1])
    assert np.log2(errors[0].max() / errors[1].max()) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(
    "method",
    [
        qlb.TDVA(solver=diffrax.Tsit5()),
        qlb.TDVA(regularization=qlb.LCurve()),
        qlb.TDVA(regularization=qlb.TruncatedSVD()),
        qlb.TDVA(regularization=qlb.Tikhonov(1e-4)),
    ],
    ids=repr,
)
def test_each_choice_meets_the_tolerance(method):
    result = qlb.solve(QUBIT, "0", TIMES, method=method, tol=1e-4)
    assert result.converged
    assert np.all(ref.distance(result.states, QUBIT_STATES) <= result.error + 1e-10)


def test_filters_act_on_singular_values():
    values = np.array([1, 1e-2, 1e-4, 0])
    with jax.enable_x64(True):
        tikhonov = qlb.Tikhonov(1e-3).solve(np.diag(values), np.ones(4), 1.0)
        truncated = qlb.TruncatedSVD(1e-3).solve(np.diag(values), np.ones(4), 1.0)
    np.testing.assert_allclose(tikhonov, values / (values**2 + 1e-6))
    np.testing.assert_allclose(truncated, [1, 100, 0, 0])


def test_the_corner_of_the_l_curve_filters_noise():
    values, rng = np.geomspace(1, 1e-9, 30), np.random.default_rng(0)
    truth = values**0.5
    force = values * truth + 1e-5 * rng.normal(size=30)
    with jax.enable_x64(True):
        found = np.asarray(qlb.LCurve(1e-9, 1.0, 60).solve(np.diag(values), force, 1.0))
    ends = [values * force / (values**2 + strength**2) for strength in (1e-9, 1.0)]
    assert np.linalg.norm(found - truth) < 0.5 * min(np.linalg.norm(end - truth) for end in ends)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"dt": 0}, ValueError, "dt must be positive"),
        ({"solver": diffrax.Kvaerno3()}, TypeError, "solver must be an explicit"),
        ({"regularization": 1e-4}, TypeError, "regularization must be Tikhonov"),
    ],
)
def test_bad_options(options, error, text):
    with pytest.raises(error, match=text):
        qlb.TDVA(**options)
