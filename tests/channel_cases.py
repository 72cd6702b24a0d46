"""Models for `compress`, and the judge of its circuits: `default.mixed` against QuTiP."""

from typing import NamedTuple

import numpy as np
import pennylane as qp
import qutip

import pennylane_lindblad as qlb
from benchmarks.judges.spin_chains import on_default_mixed, words_of
from tests.reference import TIGHT, ising_terms, lower, random_density_matrix

X, Y, Z = qp.X, qp.Y, qp.Z


class Case(NamedTuple):
    """`drive` is an operator and a function of time, which are added to H."""

    spins: int
    hamiltonian: object
    jumps: list
    state: object
    end: float
    drive: tuple = ()

    def model(self):
        terms = [self.hamiltonian, list(self.drive)] if self.drive else self.hamiltonian
        return qlb.Lindbladian(terms, self.jumps, wires=range(self.spins))

    def exact(self, times):
        def qobj(op):
            return qutip.Qobj(qp.matrix(op, wire_order=range(self.spins))).to("csr")

        state = self.state
        state = np.eye(2**self.spins)[int(state, 2)] if isinstance(state, str) else state
        start = qutip.Qobj(np.outer(state, state.conj()) if state.ndim == 1 else state)
        terms = [qobj(self.hamiltonian)]
        terms += [[qobj(self.drive[0]), self.drive[1]]] if self.drive else []
        options = TIGHT | {"matrix_form": True}
        found = qutip.mesolve(terms, start, times, list(map(qobj, self.jumps)), options=options)
        return [state.full() for state in found.states]

    def compress(self, *observables, times=None, **options):
        times = [0, self.end] if times is None else times
        return qlb.compress(self.model(), self.state, times, observables, **options)

    def true_errors(self, result):
        """The largest error of any Pauli word, for each time."""
        pairs = enumerate(self.exact(result.times))
        gaps = [on_default_mixed(result, i, self.spins) - exact for i, exact in pairs]
        return np.array([np.abs(words_of(gap)).max() for gap in gaps])

    def check(self, result):
        assert result.converged and np.all(result.error <= result.tol)
        assert np.all(self.true_errors(result) <= result.error)


def decay(spins, rate=0.5):
    return [rate**0.5 * lower(j) for j in range(spins)]


def ring(spins):
    return Case(spins, ising_terms(spins)[0], decay(spins), "0" * spins, 2)


def chain(spins, end=2):
    return Case(spins, qlb.models.ising(spins, ring=False), decay(spins), "0" * spins, end)


def ghz(spins):
    return np.eye(2**spins)[[0, -1]].sum(axis=0) / 2**0.5


KINDS = {
    "driven qubit": Case(1, X(0), decay(1), "0", 2),
    "superradiance": Case(3, 0 * X(0), [lower(0) + lower(1) + lower(2)], "000", 3),
    "driven chain": Case(
        3, qlb.models.heisenberg(3, ring=False), [qlb.models.raising(0), lower(2)], np.eye(8) / 8, 5
    ),
    "GHZ dephasing": Case(3, ising_terms(3)[0], [0.4 * Z(j) for j in range(3)], ghz(3), 2),
    "star": Case(4, sum(X(0) @ X(j) + 0.4 * j * Z(j) for j in (1, 2, 3)), decay(4), "0110", 1),
    "three spins": Case(3, X(0) @ Y(1) @ Z(2) + 0.5 * X(2) + Z(0), decay(3), "010", 1),
    "several jumps": Case(
        2, X(0) @ X(1) + Y(0), [0.5 * lower(0), 0.3 * Z(0), 0.4 * X(0), 0.6 * lower(1)], "00", 1
    ),
    "pair jump": Case(3, chain(3).hamiltonian, [0.7 * (lower(0) @ lower(1)), lower(2)], "000", 1),
    "drive": ring(2)._replace(drive=(X(0) + Y(1), lambda t: 2 * np.sin(3 * t))),
    "mixed start": ring(3)._replace(
        state=random_density_matrix(np.random.default_rng(0), 8), end=0.5
    ),
    "closed": chain(3, 1)._replace(jumps=[]),
    "nothing happens": Case(2, 0 * X(0), [], "10", 1),
}


def depolarising(probability):
    """Two-qubit depolarising noise after each CNOT."""
    words = [qp.matrix(a(0) @ b(1)) for a in (qp.I, X, Y, Z) for b in (qp.I, X, Y, Z)]
    weights = [1 - 15 * probability / 16, *[probability / 16] * 15]
    kraus = [weight**0.5 * word for weight, word in zip(weights, words, strict=True)]
    return qp.NoiseModel(
        {qp.noise.op_eq(qp.CNOT): lambda op, **_: qp.QubitChannel(kraus, op.wires)}
    )


def with_ancillas(template, spins, ancillas, noise=None):
    """The spins' state from the form with resets, each of which is run as a channel."""
    tape = qp.tape.make_qscript(template)(ancillas=ancillas)
    operations = [
        qp.ResetError(1.0, 0.0, op.wires) if op.name == "MidMeasureMP" and op.reset else op
        for op in tape.operations
    ]
    tape = qp.tape.QuantumScript(operations, [qp.density_matrix(range(spins))])
    tapes = qp.add_noise(tape, noise)[0] if noise else [tape]
    return qp.execute(tapes, qp.device("default.mixed", wires=[*range(spins), *ancillas]))[0]
