"""Steady states that depend on the start, or lie behind a mode that is very slow."""

import numpy as np
import pennylane as qp
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from benchmarks.judges import constrained, stiff
from benchmarks.judges.constrained import Constrained, excited, neighbours
from benchmarks.judges.fooling import hopping
from benchmarks.judges.lattices import X, Z
from benchmarks.judges.spin_chains import words_of
from benchmarks.judges.steady import upper
from pennylane_lindblad.compression.dense import steady as dense_steady
from tests.reference import lower

may_warn = pytest.mark.filterwarnings("ignore::pennylane_lindblad.AccuracyWarning")


def facilitated(spins):
    """The empty chain is frozen, and every other basis state tends to an even mixture of them."""
    return qlb.Lindbladian(None, [excited(j) @ X(k) for j, k in neighbours(spins)])


def leak(detuning):
    """However slowly, the excitation on the last spin reaches the first one, and decays."""
    return Constrained(hopping([1, 1]), [lower(0)], "110", (0, detuning, 2.7 * detuning))


@pytest.mark.parametrize(("engine", "spins"), [("dense", 4), ("chain", 9)])
def test_a_frozen_start_stays(engine, spins):
    short = qlb.compress(facilitated(spins), "1" * spins, [0, np.inf], Z(0), engine=engine)
    assert abs(short.expect[0, -1] + 1) <= short.error[-1] <= 1e-5
    assert short.cnots[-1] == 0


@pytest.mark.parametrize("engine", ["dense", "chain"])
def test_an_entangled_dark_start_stays(engine):
    singlet = [qp.X(0), qp.H(0), qp.X(1), qp.CNOT([0, 1])]
    model = qlb.Lindbladian(300 * (Z(0) + Z(1)), [lower(0) + lower(1)])
    short = qlb.compress(model, singlet, [0, np.inf], X(0) @ X(1), engine=engine)
    assert abs(short.expect[0, -1] + 1) <= short.error[-1] <= 1e-2
    assert short.cnots[-1] == 1


@pytest.mark.parametrize("overlap", [0, 9e-4])
def test_the_error_counts_a_small_overlap_with_a_frozen_state(overlap):
    angle = 2 * np.arcsin(overlap ** (1 / 22))
    short = qlb.compress(facilitated(11), [qp.RY(angle, j) for j in range(11)], np.inf, Z(0))
    exact = (1 - overlap) / (2**11 - 1) - overlap
    assert abs(short.expect[0, -1] - exact) <= short.error[-1] <= 1e-2


def test_a_wide_word_that_still_decays_is_not_taken_as_frozen():
    """Every window is steady from the start, while ⟨Z₀Z₁₁⟩ falls from 1 to 0."""
    jumps = [1e-3 * letter(j) for j in (0, 11) for letter in (X, Z)]
    model = qlb.Lindbladian(None, [*jumps, *map(Z, range(1, 11))])
    with pytest.warns(qlb.AccuracyWarning, match="slow mode"):
        short = qlb.compress(model, [qp.H(0), qp.CNOT([0, 11])], np.inf, Z(0) @ Z(11))
    assert abs(short.expect[0, -1]) <= short.expect_error[0, -1]


@pytest.mark.parametrize("detuning", [100, 300, 700, 1e4])
def test_a_leak_behind_detunings_is_followed_to_its_end(detuning):
    short = leak(detuning).compressed(Z(2))
    assert abs(short.expect[0, -1] + 1) <= short.error[-1] <= 1e-2


@pytest.mark.parametrize("engine", ["dense", "chain"])
def test_without_a_matrix_that_leak_warns(engine, monkeypatch):
    monkeypatch.setattr(dense_steady, "_MATRIX_ENTRIES", 0)
    with pytest.warns(qlb.AccuracyWarning, match="slow"):
        assert leak(1e4).compressed(engine=engine).error[-1] == 2


def test_a_pair_on_a_long_chain_annihilates():
    jumps = [lower(j) @ lower(j + 1) for j in range(10)]
    jumps += [lower(j) @ upper(k) for j, k in neighbours(11)]
    short = Constrained([], jumps, "00" + "1" * 9).compressed(list(map(Z, range(11))), tol=0.03)
    assert np.abs(short.expect[:, -1] + 1).max() <= short.error[-1] <= 0.03


def test_a_long_lived_active_phase_is_not_taken_for_the_limit():
    """Every start of a contact process ends empty, but only after an exponentially long time."""
    jumps = [4 * excited(j) @ upper(k) for j, k in neighbours(9)]
    case = Constrained([], [*jumps, *map(lower, range(9))], "0" * 9)
    with pytest.warns(qlb.AccuracyWarning, match='slow mode.*engine="dense"'):
        assert case.compressed(tol=0.1).error[-1] == 2


def test_a_steady_state_that_is_missed_gets_no_advice_to_end_earlier():
    model = qlb.Lindbladian(qlb.models.ising(5, ring=False), qlb.models.decay(5, 2.0))
    with pytest.warns(qlb.AccuracyWarning, match="max_bond") as caught:
        qlb.compress(model, "00000", [0, np.inf], engine="chain", max_bond=2)
    assert "earlier" not in str(caught[0].message)


@may_warn
@pytest.mark.parametrize("engine", ["dense", "chain"])
@pytest.mark.parametrize("seed", [6012, 6013, 6014, 6016, 6017, 6048, 6051])
def test_the_error_holds_under_kinetic_constraints(seed, engine):
    case = constrained.draw(seed, 3)
    short = case.compressed(engine=engine)
    assert np.abs(words_of(short.states[-1] - case.limit())).max() <= short.error[-1] + 1e-8
    has_large_detunings = seed == 6017
    assert short.converged or (has_large_detunings and engine == "chain")


@may_warn
@given(st.integers(0, 10_000))
def test_the_error_holds_for_rates_of_any_size(seed):
    case = stiff.draw(seed)
    short = qlb.compress(case.model(), case.start, [0, np.inf], tol=0.03)
    true = np.abs(words_of(short.states[-1]).ravel() - case.limit()).max()
    assert true <= short.error[-1] + 1e-12
