"""Random models of three spins whose rates span many orders, and their limits in 150 digits.

Each term is a simple operator times a number. The operator's superoperator is exact in double
precision, so the Liouvillian keeps every conserved quantity when it is summed in more digits.
"""

import decimal
import itertools
from typing import NamedTuple

import numpy as np
import pennylane as qp
import qutip

from benchmarks.judges.constrained import excited
from benchmarks.judges.fooling import hopping
from benchmarks.judges.lattices import X, Y, Z
from benchmarks.judges.steady import upper
from pennylane_lindblad import Lindbladian
from tests.reference import lower

SPINS = 3

_PAULIS = qutip.qeye(2), qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
_WORDS = [qutip.tensor(*letters) for letters in itertools.product(_PAULIS, repeat=SPINS)]
_BLOCH = {"0": [1, 0, 0, 1], "1": [1, 0, 0, -1], "+": [1, 1, 0, 0]}


def _on_words(superoperator):
    """The real matrix Tr(P 𝓢 Q) / 2^N, as exact decimals."""
    basis = np.column_stack([word.full().ravel("F") for word in _WORDS])
    matrix = (basis.conj().T @ superoperator.full() @ basis).real / 2**SPINS
    return np.frompyfunc(decimal.Decimal, 1, 1)(matrix)


def _qobj(op):
    return qutip.Qobj(qp.matrix(op, range(SPINS)))


def _solved(matrix, vector):
    """Gauss–Jordan elimination with partial pivoting, for numbers of any type."""
    rows = np.column_stack([matrix, vector])
    for k in range(len(rows)):
        pivot = k + np.argmax(np.abs(rows[k:, k]))
        rows[[k, pivot]] = rows[[pivot, k]]
        row = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], row)
        rows[k] = row
    return rows[:, -1]


class Stiff(NamedTuple):
    """`terms` has pairs of a coefficient and a term of H, and `jumps` of a rate and a jump."""

    terms: list
    jumps: list
    start: str

    def model(self):
        hamiltonian = qp.sum(0 * Z(0), 0 * Z(1), *(size * term for size, term in self.terms))
        rates, jumps = zip(*self.jumps, strict=True)
        return Lindbladian(hamiltonian, list(jumps), rates=list(rates), wires=range(SPINS))

    def limit(self):
        """Every word's average over a time of τ = 10⁸⁰, which is (1 − τ ℒ)⁻¹ ρ."""
        pieces = [(size, qutip.liouvillian(_qobj(term))) for size, term in self.terms]
        pieces += [(rate, qutip.lindblad_dissipator(_qobj(jump))) for rate, jump in self.jumps]
        start = np.ones(1, int)
        for letter in self.start:
            start = np.kron(start, _BLOCH[letter])
        with decimal.localcontext(prec=150):
            generator = sum(decimal.Decimal(size) * _on_words(piece) for size, piece in pieces)
            matrix = np.eye(4**SPINS, dtype=object) - 10**80 * generator
            return _solved(matrix, start.astype(object)).astype(float)


def draw(seed):
    """A few terms and jumps, of which some are constrained, very weak, or very strong."""
    rng = np.random.default_rng(seed)

    def some(operators, count, exponents):
        chosen = rng.choice(len(operators), count, replace=False)
        sizes = [float(rng.choice([1, 1, 0.7]) * 10.0 ** rng.choice(exponents)) for _ in chosen]
        return [(size, operators[k]) for size, k in zip(sizes, chosen, strict=True)]

    bonds = [(0, 1), (1, 0), (1, 2), (2, 1)]
    couplings = [qp.sum(*hopping([1, 1])), X(0) @ X(1) + Y(0) @ Y(1), X(1) @ X(2) + Y(1) @ Y(2)]
    couplings += [X(0), X(1) @ X(2), *(excited(j) @ X(k) for j, k in bonds)]
    energies = [Z(0), Z(1), Z(2), Z(0) @ Z(1), Z(1) @ Z(2)]
    jumps = [jump(j) for jump in (lower, lower, upper, Z) for j in range(SPINS)]
    jumps += [excited(j) @ flip(k) for j, k in bonds for flip in (X, upper)]
    jumps += [lower(0) @ lower(1), lower(1) @ upper(2), lower(0) + lower(1)]
    jumps += [lower(1) + (1 + 2**-12) * lower(2), lower(2) + 2**-20 * upper(2)]

    terms = some(couplings, rng.integers(4), [0, 0, 0, -3, -6])
    terms += some(energies, rng.integers(4), [0, 1, 2.5, 4])
    jumps = some(jumps, rng.integers(1, 5), [0, 0, 0, 0, 3, -5, -11])
    return Stiff(terms, jumps, "".join(rng.choice(list("00111+"), SPINS)))
