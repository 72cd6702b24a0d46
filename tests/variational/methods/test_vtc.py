import numpy as np
import optax
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from tests import reference as ref

TIMES = np.linspace(0, 2, 11)
QUBIT = qlb.Lindbladian(qp.X(0), ref.lower(0), 0.5)
QUBIT_STATES = ref.evolve(qp.X(0), [0.5**0.5 * ref.lower(0)], "0", TIMES, 1)


@pytest.mark.parametrize("norm", ["trace", "purity"])
@pytest.mark.parametrize("spins", [2, 3])
def test_open_ising_meets_the_tolerance(spins, norm):
    result = qlb.solve(ref.ising(spins), "0" * spins, TIMES, method=qlb.VTC(norm=norm))
    exact = ref.ising_states(spins, TIMES)
    assert result.converged
    assert np.all(ref.distance(result.states, exact) <= result.error + 1e-10)
    np.testing.assert_allclose(result.norms, np.linalg.norm(exact, axis=(1, 2)), atol=1e-2)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_halving_the_step_lowers_the_error_at_the_order(order):
    errors = []
    for dt in (0.1, 0.05):
        result = qlb.solve(QUBIT, "0", TIMES, method=qlb.VTC(dt, order), tol=1)
        errors.append(ref.distance(result.states, QUBIT_STATES))
        assert np.all(result.error >= errors[-1])
    assert np.log2(errors[0].max() / errors[1].max()) == pytest.approx(order, abs=0.3)


def test_time_dependence():
    model = qlb.Lindbladian([(qp.X(0), lambda t: t)])
    result = qlb.solve(model, "0", [1, 2], qp.Z(0), method=qlb.VTC(), tol=1e-3)
    assert result.expect[0, -1] == pytest.approx(np.cos(3), abs=1e-3)


def test_any_optax_optimizer():
    method = qlb.VTC(optimizer=optax.sgd(0.1, momentum=0.5))
    result = qlb.solve(QUBIT, "0", TIMES, method=method)
    assert ref.distance(result.states, QUBIT_STATES).max() < 1e-2


def test_a_failed_optimisation_shows_in_the_estimate_and_the_warning():
    method = qlb.VTC(dt=0.1, optimizer=optax.sgd(1e-4), max_iterations=3)
    with pytest.warns(qlb.AccuracyWarning, match="optimizer did not converge"):
        result = qlb.solve(QUBIT, "0", TIMES, method=method, ansatz=qlb.TrotterAnsatz(QUBIT, 2))
    assert not result.converged
    assert np.all(result.error >= ref.distance(result.states, QUBIT_STATES))


@pytest.mark.parametrize(
    ("name", "value"),
    [("order", 0), ("dt", -1), ("norm", "mass"), ("overlap", "bell"), ("optimizer", "adam")],
)
def test_bad_options(name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} must"):
        qlb.VTC(**{name: value})
