"""Brick circuits, and the solver's choice between them and the model's layers."""

import jax
import numpy as np
import pennylane as qp
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from benchmarks.variational import everyday
from tests import reference

TIMES = np.linspace(0, 2, 5)
MODEL = reference.ising(2)


def test_the_layers_are_rows_of_ry_between_neighbouring_cnots():
    ansatz = qlb.BrickAnsatz(MODEL, 2, seed=3)

    def circuit():
        for row, angles in enumerate(ansatz.origin.reshape(3, 4)):
            for wire in (0, 2, 1) if row else ():
                qp.CNOT([wire, wire + 1])
            qp.AngleEmbedding(angles, range(4), "Y")

    found = qp.matrix(qlb.AnsatzLayers(ansatz.origin, ansatz))
    np.testing.assert_allclose(found, qp.matrix(circuit, range(4))(), atol=1e-10)
    assert ansatz == qlb.BrickAnsatz(MODEL, 2, seed=3) != qlb.BrickAnsatz(MODEL, 2)


@given(st.integers(1, 3), st.integers(0, 10**6), st.booleans())
def test_the_default_depth_follows_random_models(spins, seed, adjoint):
    rng = np.random.default_rng(seed)
    hamiltonian = reference.random_matrix(rng, 2**spins, hermitian=True)
    jumps = [reference.random_matrix(rng, 2**spins)]
    start = reference.random_density_matrix(rng, 2**spins)
    model = qlb.Lindbladian(hamiltonian, jumps)
    solver, scale = qlb.solve, 1.0
    if adjoint:
        solver, start = qlb.solve_adjoint, reference.random_matrix(rng, 2**spins, hermitian=True)
        scale = np.linalg.norm(start)
    result = solver(model, start, TIMES, ansatz=qlb.BrickAnsatz(model, seed=seed))
    exact = reference.evolve(hamiltonian, jumps, start, TIMES, adjoint=adjoint)
    assert np.all(reference.distance(result.states, exact) <= scale * result.error + 1e-9)


@pytest.mark.parametrize(
    ("model", "end", "is_brick", "most_cnots"),
    [
        (reference.ising(2), 2, True, 17),
        (reference.ising(3), 2, True, 68),
        (reference.ising(3), 0.1, False, 30),
        (reference.ising(3, None), 2, False, 60),
        (qlb.Lindbladian(qp.X(0) + qp.X(1), qlb.models.decay(2)), 2, False, 2),
    ],
)
def test_the_solver_takes_the_shorter_kind(model, end, is_brick, most_cnots):
    result = qlb.solve(model, "0" * model.num_spins, [0, end])
    assert result.ansatz.is_complete == is_brick and result.resources.cnots <= most_cnots


@pytest.mark.parametrize("budget", [{"max_cnots": 14}, {"max_params": 20}])
def test_bricks_are_not_taken_past_a_budget(budget):
    resources = qlb.solve(MODEL, "00", TIMES, tol=0.1, **budget).resources
    assert resources.cnots <= budget.get("max_cnots", 99)
    assert resources.parameters <= budget.get("max_params", 99)


def test_the_chosen_bricks_start_at_zero_and_serve_other_states():
    result = qlb.solve(MODEL, "00", TIMES)
    assert not result.params[0].any() and not result.ansatz.origin.any()
    at_zero = qp.matrix(qlb.AnsatzLayers(result.params[0], result.ansatz), wire_order=range(4))
    np.testing.assert_allclose(at_zero, np.eye(16), atol=1e-10)
    hamiltonian, jumps = reference.ising_terms(2)
    jumps = [0.5**0.5 * jump for jump in jumps]
    ket = np.array([1, 1j, 0, 1]) / np.sqrt(3)
    exact = reference.evolve(hamiltonian, jumps, ket, TIMES, 2)

    def states(ket):
        return qlb.solve(MODEL, ket, TIMES, ansatz=result.ansatz).states

    for function in (states, jax.jit(states)):
        assert reference.distance(function(ket), exact).max() < 1e-2


def test_the_compressing_default_works_under_grad():
    hamiltonian, jumps = reference.ising_terms(3)
    ansatz = qlb.solve(reference.ising(3), "000", TIMES).ansatz

    def value(rate):
        model = qlb.Lindbladian(hamiltonian, jumps, rate)
        return qlb.solve(model, "000", [0, 2], qp.Z(0), ansatz=ansatz).expect[0, -1]

    ends = [reference.ising_states(3, [0, 2], rate)[-1] for rate in (0.499, 0.501)]
    slope = np.trace((ends[1] - ends[0]) @ reference.dense(qp.Z(0), 3)).real / 0.002
    found = jax.value_and_grad(value)(0.5)
    np.testing.assert_allclose(found, [-0.22684266, slope], atol=5e-3)


def test_a_kerr_cavity_takes_half_the_cnots_of_its_layers():
    model = everyday.kerr()
    result = model.solve()
    assert result.resources.cnots <= 317 and np.all(model.true_error(result) <= result.error + 1e-9)


def test_bad_depths_are_refused_at_once():
    with pytest.raises(ValueError, match="6 spins, above the limit of 5. Give layers"):
        qlb.BrickAnsatz(reference.ising(6))
    with pytest.raises(ValueError, match="parameters, above the limit"):
        qlb.BrickAnsatz(MODEL, 10**9)
    with pytest.raises(ValueError, match="layers must be a whole number"):
        qlb.BrickAnsatz(MODEL, 0)
