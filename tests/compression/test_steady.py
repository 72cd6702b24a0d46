"""Circuits for an infinite time, against QuTiP and closed forms."""

import pathlib

import numpy as np
import pennylane as qp
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from benchmarks.compression.steady import compressed
from benchmarks.judges import steady
from benchmarks.judges.fooling import hopping
from benchmarks.judges.lattices import Lattice, X, Y, Z, decay
from benchmarks.judges.spin_chains import words_of
from pennylane_lindblad.compression.dense import steady as dense_steady
from tests import channel_cases
from tests.reference import lower

DATA = pathlib.Path(__file__).parents[1] / "data"
QUBIT = qlb.Lindbladian(X(0), qlb.models.decay(1))
"""Its steady state has ⟨Z⟩ = −1/9."""


def true_error(short, exact):
    return np.abs(words_of(short.states[-1] - exact)).max()


@given(st.integers(0, 10_000))
def test_random_models_of_three_spins(seed):
    case = steady.random_model(4 * seed)
    short = compressed(case, tol=0.03)
    assert true_error(short, steady.unique_limit(case)) <= short.error[-1] <= 0.03


@pytest.mark.parametrize("is_factorised", [True, False], ids=["LU", "GMRES"])
@pytest.mark.parametrize("seed", [1, 6, 11, 16])
def test_slow_modes_are_followed_and_the_state_picks_its_limit(seed, is_factorised, monkeypatch):
    if not is_factorised:
        monkeypatch.setattr(dense_steady, "_MATRIX_ENTRIES", 0)
    case = steady.hidden_model(seed)
    short = compressed(case)
    assert true_error(short, steady.limit_from_start(case)) <= short.error[-1] <= 1e-2


@pytest.mark.parametrize("rate", [1e-6, 1e-9, 1e-12])
def test_an_extremely_slow_mode_is_right_or_warns(rate, recwarn):
    short = compressed(steady.with_slow_spin(2, 0, rate), [Z(0)])
    assert abs(short.expect[0, -1] + 1) <= short.error[-1] + 1e-9
    assert short.converged or "too slow" in short.message


def test_a_part_that_oscillates_for_ever_warns():
    model = qlb.Lindbladian(Z(0) + X(1), [lower(1)])
    with pytest.warns(qlb.AccuracyWarning, match="does not settle"):
        assert qlb.compress(model, "+0", [0, np.inf]).error[-1] >= 1
    assert qlb.compress(model, "00", [0, np.inf], Z(0)).expect[0, -1] == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize(
    ("model", "times", "cause"),
    [
        (qlb.Lindbladian(X(0)), [0, np.inf], "closed"),
        (qlb.Lindbladian([(X(0), np.sin)], [lower(0)]), [0, np.inf], "depends on time"),
        (QUBIT, [0, np.inf, 1], "must not go back"),
        (QUBIT, [-np.inf, 0], "finite"),
    ],
)
def test_what_cannot_settle_is_refused(model, times, cause):
    with pytest.raises(ValueError, match=cause):
        qlb.compress(model, "0", times)


def test_other_solvers_name_these_routes():
    large = steady.transport(12).model()
    with pytest.raises(ValueError, match=r"compress\(model, state, \[0, np.inf\]\)"):
        qlb.steady_state(large)
    with pytest.raises(ValueError, match="correlation of a result of qlb.trotter"):
        qlb.correlation(large, None, [0, 1], Z(0), Z(0))
    with pytest.raises(ValueError, match="give such a time to qlb.compress"):
        qlb.trotter(QUBIT, "0", [0, np.inf])


@pytest.mark.parametrize("engine", ["dense", "chain"])
@pytest.mark.parametrize("times", [np.inf, [0, 0.5, np.inf, np.inf]], ids=str)
def test_the_result_is_like_any_other(times, engine, tmp_path):
    arguments = QUBIT, "0", times, Z(0)
    options = {"engine": engine, "checkpoint": tmp_path / "run.npz"}
    short = qlb.compress(*arguments, **options)
    assert short.expect[0, -1] == pytest.approx(-1 / 9, abs=short.error[-1])
    short.save(tmp_path / "steady.npz")
    for again in qlb.load(tmp_path / "steady.npz"), qlb.compress(*arguments, **options):
        np.testing.assert_array_equal(again.times, short.times)
        assert again.to_openqasm(-1) == short.to_openqasm(-1)
    short.measure(Z(0), device=qp.device("default.mixed"), shots=None).save(tmp_path / "found.npz")
    found = qlb.load(tmp_path / "found.npz")
    np.testing.assert_allclose(found.expect, short.expect, atol=1e-9)
    for axes in found.plot(), *short.plot(error=True, growth=True)[-1:]:
        assert axes.get_xticklabels()[-1].get_text() == "∞"
        assert np.isfinite(axes.get_xlim()).all()


def test_a_saved_steady_state_opens():
    short = qlb.load(DATA / "compressed_3_steady.npz")
    assert short.times.tolist() == [0, np.inf]
    assert short.states[-1, 0, 0].real == pytest.approx(4 / 9, abs=1e-2)


@pytest.mark.parametrize("engine", ["dense", "chain"])
def test_under_noise(engine):
    noise = channel_cases.depolarising(0.002)
    observables, exact = steady.ballistic_values(3)
    short = compressed(steady.transport(3), tol=0.03, noise=noise, engine=engine)
    device = qp.add_noise(qp.device("default.mixed"), noise)
    found = short.measure(observables, device=device, shots=None)
    assert np.abs(found.expect[:, -1] - exact).max() <= short.error[-1] <= 0.03


@pytest.mark.parametrize("rates", [(2, 0, 0, 2), (0.7, 0.46, 1.34, 0.23)], ids=str)
def test_a_current_through_nine_spins_takes_six_cnots_for_each(rates):
    observables, exact = steady.reservoir_values(9, rates)
    short = compressed(steady.between_reservoirs(9, rates), observables, tol=0.02)
    assert np.abs(short.expect[:, -1] - exact).max() <= short.error[-1] <= 0.02
    assert short.cnots[-1] <= 6 * 9


def test_a_ring_with_one_source_and_one_sink_on_the_chain_engine():
    ring = qp.sum(*hopping(np.ones(4)), X(4) @ X(0) / 2, Y(4) @ Y(0) / 2, 0.7 * Z(1))
    case = Lattice(ring, [steady.upper(0), 0.5 * Z(1), lower(2)], "00000", np.inf)
    short = compressed(case, tol=0.05, engine="chain")
    assert true_error(short, steady.unique_limit(case)) <= short.error[-1] <= 0.05


@pytest.mark.parametrize("is_conserved", [False, True])
def test_a_chain_that_has_not_forgotten_its_start_warns(is_conserved):
    """The slow quantity is a word on two spins, which opposite starts would agree on."""
    fields = qp.sum(*(0.5 * X(j) for j in range(2, 12)), X(0) @ X(1))
    jumps = [*decay(12, 1.0)[2:], Z(0), *([] if is_conserved else [0.01 * lower(0)])]
    with pytest.warns(qlb.AccuracyWarning, match="slow mode or a conserved quantity"):
        short = compressed(Lattice(fields, jumps, "0" * 12, np.inf), [Z(0) @ Z(1), Z(5)], tol=0.03)
    assert short.error[-1] == 2
    np.testing.assert_allclose(short.expect[:, -1], [1, -1 / 3], atol=0.03)
