"""The stock Hamiltonians and jumps."""

import jax
import numpy as np
import pennylane as qp
import pytest
import qutip

import pennylane_lindblad as qlb
from pennylane_lindblad import models
from tests.reference import dense, liouvillian

X, Y, Z = qp.X, qp.Y, qp.Z


def bond(i, j, delta=1.0):
    return X(i) @ X(j) + Y(i) @ Y(j) + delta * (Z(i) @ Z(j))


@pytest.mark.parametrize(
    ("stock", "written"),
    [
        (models.ising(1), X(0)),
        (models.ising(2, 2, 3), 2 * (Z(0) @ Z(1)) + 3 * (X(0) + X(1))),
        (models.ising(3, field=0), Z(0) @ Z(1) + Z(1) @ Z(2) + Z(2) @ Z(0)),
        (
            models.ising([2, 0, 1], [1, 2], [3, 0, 0], ring=False),
            Z(2) @ Z(0) + 2 * (Z(0) @ Z(1)) + 3 * X(2),
        ),
        (models.heisenberg(3), bond(0, 1) + bond(1, 2) + bond(2, 0)),
        (
            models.heisenberg(3, 2, [1, 0, 0], delta=[0.5, 0], ring=False),
            2 * (bond(0, 1, 0.5) + bond(1, 2, 0)) + Z(0),
        ),
    ],
)
def test_chains(stock, written):
    np.testing.assert_allclose(dense(stock, 3), dense(written, 3), atol=1e-14)


def test_ladder_operators_are_those_of_qutip():
    np.testing.assert_array_equal(qp.matrix(models.lowering("a")), qutip.sigmam().full())
    np.testing.assert_array_equal(qp.matrix(models.raising("a")), qutip.sigmap().full())


@pytest.mark.parametrize(
    ("jumps", "transverse", "longitudinal", "final"),
    [
        (models.decay(1, 0.6), 0.3, 0.6, -1),
        (models.dephasing(1, 0.6), 1.2, 0, 0),
        (models.thermal(1, 0.6, occupation=0.5), 0.6, 1.2, -0.5),
    ],
)
def test_relaxation(jumps, transverse, longitudinal, final):
    t = np.linspace(0, 2, 5)
    result = qlb.solve(qlb.Lindbladian(None, jumps), "+", t, [X(0), Z(0)], tol=1e-3)
    exact = [np.exp(-transverse * t), final * (1 - np.exp(-longitudinal * t))]
    np.testing.assert_allclose(result.expect, exact, atol=1e-3)


def test_labels_keep_their_order():
    wires = ["z", ("a", 1), 0]
    assert qlb.Lindbladian(models.ising(wires), models.decay(wires)).wires.tolist() == wires


def test_traced_coefficients():
    def parts(a, b):
        jumps = models.decay(2, [a, 1.0]) + models.dephasing([1], b)
        hamiltonian = models.ising(2, a, [b, 0.0]) + models.heisenberg(2, b, delta=a)
        return hamiltonian, jumps + models.thermal([0], a, occupation=b)

    def generator(a, b):
        terms = qlb.Lindbladian(*parts(a, b)).liouvillian().parts[0]
        return (terms.coeffs * terms.coeffs.conj()).real.sum()

    traced = jax.jit(lambda a, b: qlb.Lindbladian(*parts(a, b)))(0.3, 0.7)
    matrix = traced.superoperator().sparse_matrix(range(4)).toarray()
    np.testing.assert_allclose(matrix, liouvillian(*parts(0.3, 0.7), 2), atol=1e-5)
    slope = (generator(0.3001, 0.7) - generator(0.2999, 0.7)) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.grad(generator))(0.3, 0.7), slope, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.ising(0), "spins must be a whole number"),
        (lambda: models.ising([]), "spins must be a number of spins"),
        (lambda: models.ising([0, 0]), "spins must be distinct"),
        (lambda: models.ising(3, [1, 2]), "coupling must be one number, or 3, one for each bond"),
        (lambda: models.heisenberg(2, field=1j), "field must be a real number"),
        (lambda: models.decay(2, -1), "rate must not be negative"),
        (lambda: models.decay(2, np.cos), "rate must be a real number"),
        (lambda: models.thermal(2, occupation=np.nan), "occupation holds NaN"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
