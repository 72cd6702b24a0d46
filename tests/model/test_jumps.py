"""Lists of jumps, and rate matrices."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from pennylane_lindblad import Lindbladian
from tests import reference as ref

DECAY, DEPHASING = qlb.models.decay(2, 1), qlb.models.dephasing(2, 0.1)


def generator(model, **options):
    return qp.matrix(model.superoperator(**options), wire_order=range(2 * model.num_spins))


def final(model):
    return qlb.solve(model, "01", [0, 2], qp.Z(0), tol=1e-4).expect[0, -1]


def test_stock_lists_stay_separate_jumps():
    assert final(Lindbladian(None, [DECAY, DEPHASING])) == pytest.approx(-0.7294, abs=3e-4)


@pytest.mark.parametrize(
    "jumps",
    [
        [DECAY + DEPHASING],
        [[*DECAY] + DEPHASING],
        (DECAY[:1], DECAY[1], DEPHASING.copy()),
        pickle.loads(pickle.dumps([DECAY, DEPHASING])),
        jax.tree.map(lambda leaf: leaf, [DECAY, DEPHASING]),
    ],
)
def test_stock_lists_stay_so_when_handled(jumps):
    np.testing.assert_allclose(
        generator(Lindbladian(None, jumps)), generator(Lindbladian(None, [*DECAY, *DEPHASING]))
    )


@pytest.mark.parametrize("rates", [[2, 3], [2, 2, 3, 3], np.diag([2, 2, 3, 3])])
def test_a_stock_list_takes_one_rate_or_one_for_each_jump(rates):
    expected = Lindbladian(None, qlb.models.decay(2, 2) + qlb.models.dephasing(2, 0.3))
    found = Lindbladian(None, [DECAY, DEPHASING], rates)
    np.testing.assert_allclose(generator(found), generator(expected), atol=1e-14)


def test_a_plain_inner_list_is_a_sum_and_warns(recwarn):
    Lindbladian(None, [[DECAY[0], (DECAY[1], np.cos)], [DECAY[0]], (DECAY[0], 0.5)])
    assert not recwarn
    with pytest.warns(UserWarning, match=r"jump_ops\[0\] .* their sum") as caught:
        model = Lindbladian(None, [[*DECAY]])
    assert caught[0].filename == __file__
    np.testing.assert_allclose(generator(model), generator(Lindbladian(None, qp.sum(*DECAY))))


def test_correlated_decay():
    model = Lindbladian(None, DECAY, rates=[[1, 0.6], [0.6, 1]])
    assert final(model) == pytest.approx(-0.61962, abs=3e-4)


@given(seed=st.integers(0, 10**6), rank=st.integers(0, 3))
def test_random_rate_matrices(seed, rank):
    rng = np.random.default_rng(seed)
    factor = ref.random_matrix(rng, 3)[:, :rank] * [[1], [1e-4], [1]]
    rates, jumps = factor @ factor.conj().T, [ref.random_matrix(rng, 2) for _ in range(3)]
    model = Lindbladian(None, [jumps[0], jumps[1], (jumps[2], lambda t: 1j * t)], rates)
    ops = [qutip.Qobj(op) for op in (jumps[0], jumps[1], 0.7j * jumps[2])]
    exact = 0
    for j, k in np.ndindex(3, 3):
        loss = ops[k].dag() * ops[j] / 2
        exact += rates[j, k] * (
            qutip.sprepost(ops[j], ops[k].dag()) - qutip.spre(loss) - qutip.spost(loss)
        )
    columns = np.array([matrix.T.ravel() for matrix in ref.pauli_basis(1)]).T
    expected = columns.conj().T @ exact.full() @ columns
    np.testing.assert_allclose(generator(model, t=0.7), expected, atol=1e-12)


@pytest.mark.parametrize("cross", [0.6, 1.0])
def test_the_gradient_by_a_correlation(cross):
    """From |01⟩, ⟨Z_0⟩ = (e^(−(1 + c)t/2) + e^(−(1 − c)t/2))² / 2 − 1."""
    ansatz = qlb.solve(
        Lindbladian(None, DECAY, [[1, 0.6], [0.6, 1]]), "01", [0, 1], tol=1e-4
    ).ansatz

    def value(cross):
        model = Lindbladian(None, DECAY, jnp.array([[1, cross], [cross, 1]]))
        return qlb.solve(model, "01", [0, 1], qp.Z(0), ansatz=ansatz).expect[0, -1]

    assert jax.grad(value)(cross) == pytest.approx(np.sinh(cross) / np.e, abs=1e-2)


def test_a_traced_rate_matrix_that_is_not_positive_warns():
    ansatz = qlb.TrotterAnsatz(Lindbladian(None, DECAY), 1)

    def error(rates):
        return qlb.solve(
            Lindbladian(None, DECAY, rates), "01", [0, 1], ansatz=ansatz, max_steps=9
        ).error

    with pytest.warns(qlb.AccuracyWarning, match="unsound"):
        assert np.isinf(jax.jit(error)(jnp.array([[1.0, 2], [2, 1]]))[-1])


def test_a_rate_that_varies_on_a_jump_that_is_zero_does_nothing():
    model = Lindbladian(qp.X(0), [0], rates=np.exp)
    assert qlb.trotter(model, "0", [0, 1]).steps[-1] == 1
