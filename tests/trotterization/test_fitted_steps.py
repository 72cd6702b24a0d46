"""`trotter(..., fit=True)`, against QuTiP and state vectors."""

import networkx as nx
import numpy as np
import pennylane as qp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from benchmarks.judges import fooling, lattices, spin_chains
from benchmarks.judges.lattices import Lattice, X, Z, decay
from benchmarks.trotterization.fitted import Judge

CHAIN = lattices.ising_on(nx.path_graph(3))


def true_error(case, plan):
    return np.abs(case.circuit_values(plan) - case.exact()).max()


@pytest.mark.parametrize("rng", [None, np.random.default_rng(0)], ids=["uniform", "disordered"])
def test_a_chain_for_any_state_takes_far_fewer_cnots_and_resets(rng):
    chain = spin_chains.ising(6, ring=False, rng=rng)
    plain, fitted = (qlb.trotter(chain.model(), None, [0, 2], fit=fit) for fit in (False, True))
    assert Judge(chain).error(spin_chains.emitted(fitted.template, -1)) <= fitted.error[-1] <= 1e-2
    assert fitted.cnots[-1] <= 0.65 * plain.cnots[-1]
    assert fitted.resources.resets <= 0.5 * plain.resources.resets


@settings(max_examples=4)
@given(st.integers(0, 10_000))
def test_random_models_with_drives_and_wide_jumps(seed):
    case = lattices.random_lattice(seed, spins=3)
    plan = case.plan(fit=True, tol=0.02)
    assert true_error(case, plan) <= plan.error[-1] <= 0.02
    assert plan.cnots[-1] <= case.plan(tol=0.02).cnots[-1]


@pytest.mark.parametrize("seed", [1006, 1007, 1022])
def test_the_error_holds_on_models_that_are_larger_than_the_fit_and_built_to_fool_it(seed):
    case = fooling.fooling_model(seed)
    plan = case.plan(fit=True)
    true = np.abs(fooling.planned_values(case, plan) - fooling.exact_values(case)).max()
    assert true <= plan.error[-1] <= 1e-2
    assert plan.cnots[-1] < 0.8 * case.plan().cnots[-1]


def test_the_error_holds_for_many_repetitions():
    case = lattices.ising_on(nx.path_graph(4), rate=0.02, end=15)
    plan = case.plan(fit=True)
    assert plan.steps[-1] > 48 and true_error(case, plan) <= plan.error[-1] <= 1e-2


@pytest.mark.parametrize(
    "case",
    [
        lattices.echo(),
        Lattice(Z(0) @ Z(1), decay(2, 0.1), "+0", 1, ((X(0), lambda t: 9 * np.sin(90 * t)),), 1e-3),
        Lattice(X(0), [], "0", 1),
        Lattice(X(0), [qp.sum(*decay(4, 0.1))], "0000", 0.2),
    ],
    ids=["pulse", "fast drive", "no CNOT", "wide jump"],
)
def test_where_a_fit_does_not_help_it_is_no_longer_than_the_plain_plan(case):
    plan = case.plan(fit=True)
    assert plan.cnots[-1] <= case.plan().cnots[-1]
    assert true_error(case, plan) <= plan.error[-1] + 1e-7 <= 1.01e-2


def test_it_repeats_and_is_measured_and_saved_like_any_plan(tmp_path, capsys):
    arguments = CHAIN.model(), CHAIN.start, [0, 0.1, 2]
    plan = qlb.trotter(*arguments, fit=True, progress=True)
    assert "%" in capsys.readouterr().err
    assert plan.to_openqasm(-1) == qlb.trotter(*arguments, fit=True).to_openqasm(-1)
    plan.save(tmp_path / "plan.npz")
    loaded = qlb.load(tmp_path / "plan.npz")
    found = loaded.measure(Z(1), device=qp.device("lindblad.mixed"), shots=None)
    exact = np.trace(qp.matrix(Z(1), range(3)) @ CHAIN.exact_state()).real
    assert abs(found.expect[0, -1] - exact) <= found.expect_error[0, -1] <= 1e-2


def test_measure_finds_an_error_that_the_plan_has_missed():
    plan = CHAIN.plan(fit=True, tol=0.05)
    object.__setattr__(plan, "_plans", tuple(own._replace(error=0.0) for own in plan._plans))
    observables = [pauli(j) for pauli in (qp.Y, Z) for j in range(3)]
    found = plan.measure(observables, device=qp.device("lindblad.mixed"), shots=None)
    exact = [np.trace(qp.matrix(op, range(3)) @ CHAIN.exact_state()).real for op in observables]
    true = np.abs(found.expect[:, -1] - exact)
    assert found.expect_error.max() == pytest.approx(true.max(), rel=0.3)


def test_given_steps_are_the_layers():
    plain, fitted = (CHAIN.plan(steps=14, fit=fit, tol=0.05) for fit in (False, True))
    assert fitted.steps[-1] == 14 and fitted.cnots[-1] <= plain.cnots[-1]
    assert true_error(CHAIN, fitted) <= fitted.error[-1] <= plain.error[-1]


def test_given_steps_keep_a_fit_that_is_as_long_but_more_accurate():
    closed = CHAIN._replace(jumps=[])
    plain, fitted = (closed.plan(steps=10, fit=fit, tol=1) for fit in (False, True))
    assert fitted.cnots[-1] == plain.cnots[-1]
    assert true_error(closed, fitted) <= fitted.error[-1] < plain.error[-1] / 2


def test_refusals_name_the_way():
    with pytest.raises(ValueError, match="fit and extrapolate"):
        CHAIN.plan(fit=True, extrapolate=True)
    with pytest.raises(TypeError, match=r"trotter\(model, None, times, fit=True\)"):
        qlb.compress(CHAIN.model(), None, [0, 1])
