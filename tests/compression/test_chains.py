"""The matrix-product engine, judged by QuTiP, by closed equations and by a plain simulation."""

import numpy as np
import pennylane as qp
import pytest
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from benchmarks.judges import spin_chains
from benchmarks.judges.plain_mps import windows_after
from benchmarks.judges.spin_chains import emitted, run_dense, words_of
from pennylane_lindblad.circuits.blocks import Block, Circuit
from pennylane_lindblad.circuits.mps.line import Chain
from pennylane_lindblad.compression.chain.target import ChainTarget
from pennylane_lindblad.model.local.terms import read_terms
from tests import channel_cases as cases
from tests.channel_cases import KINDS, Case, X, Y, Z
from tests.reference import lower


def word_errors(case, result, exact=None):
    """For the last time, the error of each Pauli word. `exact` is the state, if it is known."""
    fitted = run_dense(emitted(result.template, -1), "0" * case.spins)
    if exact is None:
        exact = case.exact([0, result.times[-1]])[-1]
    return np.abs(fitted - words_of(exact)).reshape((4,) * case.spins)


def window_error(case, result, exact=None):
    errors, spins = word_errors(case, result, exact), case.spins
    firsts = range(max(spins - 5, 1))
    return max(
        errors[tuple(slice(None) if (j - first) % spins < 6 else 0 for j in range(spins))].max()
        for first in firsts
    )


def test_the_engines_agree_at_eight_spins():
    case, observables = cases.chain(8, end=0.5), [Z(0), X(3) @ Y(4), Z(0) @ Z(7)]
    dense, chain = (case.compress(*observables, engine=name) for name in ("dense", "chain"))
    exact = case.exact([0, case.end])[-1]
    for result in dense, chain:
        assert window_error(case, result, exact) <= result.error[-1] <= 1e-2
    assert np.all(np.abs(dense.expect - chain.expect) <= dense.expect_error + chain.expect_error)
    end_to_end = word_errors(case, chain, exact)[3, 0, 0, 0, 0, 0, 0, 3]
    assert end_to_end <= chain.expect_error[2, -1] < 0.05


MIXED = np.kron(np.kron(np.diag([0.8, 0.2]), np.full((2, 2), 0.5)), np.eye(2) / 2)
VARYING = Case(
    3,
    cases.chain(3).hamiltonian,
    cases.decay(3),
    "010",
    1,
    (Y(0) @ Z(1) + X(2), lambda t: np.cos(t)),
)


@pytest.mark.parametrize(
    "case",
    [KINDS[name] for name in ("driven qubit", "pair jump", "several jumps", "nothing happens")]
    + [VARYING, cases.chain(3, 1)._replace(state=MIXED), cases.ring(5)._replace(end=0.7)],
    ids=["one spin", "pair jump", "several jumps", "nothing", "drive", "mixed", "ring"],
)
def test_each_kind_of_chain(case):
    case.check(case.compress(engine="chain"))


@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_random_chains_in_any_order_of_wires(seed):
    rng = np.random.default_rng(seed)
    order = rng.permutation(4).tolist()
    hamiltonian = qlb.models.ising(order, rng.uniform(-1, 1, 3), rng.uniform(0, 1, 4), ring=False)
    case = Case(4, hamiltonian, [rng.uniform(0, 1) * lower(j) for j in range(4)], "0110", 0.8)
    result = qlb.compress(case.model(), case.state, [0, case.end], engine="chain")
    case.check(result)


def test_a_ring_that_is_unrolled_meets_tol_across_its_seam():
    spins, end = 14, 0.4
    seam = [Z(13) @ Z(0), Y(13) @ Z(0), Y(0), Z(12) @ Y(13) @ X(0) @ Z(1)]
    model = qlb.Lindbladian(qlb.models.ising(spins), qlb.models.decay(spins, 0.5))
    result = qlb.compress(model, "0" * spins, [0, end], seam)
    # In this time, a ring of eight is as good as endless.
    state = cases.ring(8).exact([0, end])[-1]
    moved = [qp.matrix(op.map_wires({12: 6, 13: 7}), range(8)) for op in seam]
    exact = [np.trace(state @ matrix).real for matrix in moved]
    assert result.converged and np.abs(result.expect[:, -1] - exact).max() <= result.error[-1]


def test_the_target_follows_the_closed_equations_of_fifty_dephased_xx_spins():
    spins, rate, times, rng = 50, 0.4, np.array([0, 0.4, 0.8]), np.random.default_rng(0)
    hops, bits = rng.uniform(0.3, 0.7, spins - 1), rng.integers(2, size=spins)
    hamiltonian = qlb.models.heisenberg(spins, hops, delta=0, ring=False)
    model = qlb.Lindbladian(hamiltonian, [rate**0.5 * Z(j) for j in range(spins)])
    terms = read_terms(model, times, 1e-2, "test")
    start = Circuit(tuple(Block("XYZ", (j,), (np.pi * bit, 0, 0)) for j, bit in enumerate(bits)))
    words = 3 * np.eye(spins, dtype=np.uint8)
    pairs = (np.eye(spins, k=1) + np.eye(spins, k=0) * 2)[:-1].astype(np.uint8)
    target = ChainTarget(terms, Chain.of(terms), start, [*words, *pairs], 1e-2, 256)
    # C_jk = ⟨c_j† c_k⟩ of free fermions, whose off-diagonal entries decay at four times the rate.
    h, one = 2 * (np.diag(hops, 1) + np.diag(hops, -1)), np.eye(spins)
    generator = scipy.sparse.csr_array(
        1j * (np.kron(h, one) - np.kron(one, h)) - 4 * rate * np.diag(1 - one.ravel())
    )
    for t, found in zip(times, target.at(times), strict=True):
        c = scipy.sparse.linalg.expm_multiply(t * generator, np.diag(bits).ravel() + 0j)
        c = c.reshape(spins, spins)
        exact = [*(1 - 2 * c.diagonal().real), *(-2 * c.diagonal(1).imag)]
        assert np.abs(found.words - exact).max() <= found.error + 1e-12 < 3e-3


@pytest.mark.parametrize("rng", [None, np.random.default_rng(0)], ids=["uniform", "disordered"])
def test_a_long_chain_by_a_plain_simulation_of_its_gates(rng):
    chain = spin_chains.ising(25, ring=False, rng=rng, end=0.6)
    wide = qp.prod(*map(Z, range(8)))
    result = qlb.compress(chain.model(), chain.start, [0, chain.end], [Z(12) + 2 * Z(0), wide])
    trotter = spin_chains.Trotter(chain)
    rough, fine = (
        windows_after(trotter.steps(trotter.orders[0], n), chain.start, 24) for n in (6, 12)
    )
    fitted = windows_after(emitted(result.template, -1), chain.start, 24)
    assert np.abs(fitted - (4 * fine - rough) / 3).max() <= result.error[-1] <= 1e-2
    assert result.expect[0, -1] == pytest.approx(fitted[12, 3072] + 2 * fitted[0, 3072], abs=1e-3)
    assert result.expect_error[:, -1].tolist() == [pytest.approx(3 * result.error[-1]), np.inf]
    with pytest.raises(ValueError, match="Give compress the observables"):
        _ = result.states


def test_a_closed_chain_that_runs_too_long_stops_and_warns():
    case = Case(8, qlb.models.heisenberg(8, ring=False), [], "01" * 4, 3)
    with pytest.warns(qlb.AccuracyWarning, match="outgrows max_bond=24. Raise max_bond"):
        result = case.compress(times=[0, 0.1, 0.2, 3], engine="chain", max_bond=24)
    assert not result.converged and result.times.tolist() == [0, 0.1, 0.2]
    assert window_error(case, result) <= result.error[-1]


@pytest.mark.filterwarnings("ignore::pennylane_lindblad.AccuracyWarning")
@pytest.mark.parametrize("bond", [4, 10])
def test_a_starved_bond_dimension_never_hides_its_error(bond):
    case = cases.chain(7, 1)._replace(jumps=[])
    result = case.compress(times=np.linspace(0, 1, 6), engine="chain", max_bond=bond, tol=0.05)
    assert len(result.times) > 1 and window_error(case, result) <= result.error[-1]


def test_the_dense_engine_is_refused_for_a_long_chain():
    with pytest.raises(ValueError, match="Use the chain engine"):
        qlb.compress(cases.chain(12).model(), "0" * 12, [0, 1], engine="dense")


def test_a_spike_too_faint_to_end_a_step_counts_in_the_targets_error():
    height, width = 2e-4, 0.01

    def field(t):
        return 1 + height * np.exp(-(((t - 0.5) / width) ** 2))

    times = np.array([0.0, 1.0])
    timeline = read_terms(qlb.Lindbladian([(Z(0), field)]), times, 1e-2, "test").timeline
    weights, values = timeline.quadrature(*times)
    # The spin's phase is twice the integral of its field.
    missed_phase = 2 * abs(weights @ values[:, -1] - (1 + height * width * np.pi**0.5))
    assert 1e-7 < missed_phase <= timeline.unseen(*times)
