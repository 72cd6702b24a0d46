"""Models that Trotter's steps serve badly, in QuTiP's operators, and QNodes that repeat a step."""

import itertools
from typing import NamedTuple

import numpy as np
import pennylane as qp
import qutip

import pennylane_lindblad as qlb

TIGHT = {"atol": 1e-12, "rtol": 1e-11, "nsteps": 10**7}


class Question(NamedTuple):
    hamiltonian: qutip.Qobj
    jumps: list
    start: qutip.Qobj
    end: float
    observable: qutip.Qobj

    def in_qutip(self):
        solved = qutip.mesolve(
            self.hamiltonian, self.start, [0, self.end], self.jumps, options=TIGHT
        )
        return qutip.expect(self.observable, solved.final_state)

    def on(self, device):
        model = qlb.Lindbladian(self.hamiltonian, self.jumps)

        @qp.qnode(device)
        def circuit():
            model.prepare(self.start)
            qlb.evolve(model, self.end)
            return qp.expval(model.observable(self.observable))

        return circuit()


def on_spin(op, j, spins=3):
    return qutip.tensor([op if k == j else qutip.qeye(2) for k in range(spins)])


def cat():
    """Two-photon loss and drive, which make a cat state of the vacuum."""
    a = qutip.destroy(16)
    return Question(0 * a, [a**2 - 2], qutip.basis(16, 0), 2.0, a.dag() * a)


def fermi(frequency):
    return 1 / (1 + np.exp(-frequency))


def chain_and_couplings():
    z, x = ([on_spin(op(), j) for j in range(3)] for op in (qutip.sigmaz, qutip.sigmax))
    return -z[0] * z[1] - z[1] * z[2] - 1.2 * sum(x), [x[0], z[0]]


def davies():
    """An Ising chain whose first spin touches a bath at the temperature 1."""
    hamiltonian, couplings = chain_and_couplings()
    jumps = qlb.models.davies(hamiltonian, couplings, fermi)
    jumps = [qutip.Qobj(jump, dims=hamiltonian.dims) for jump in jumps]
    return Question(hamiltonian, jumps, qutip.basis([2] * 3, [0] * 3), 20.0, hamiltonian)


def bit_flip_code():
    """Flips at the rate 1, and their correction at the rate 1000."""
    z, x = ([on_spin(op(), j) for j in range(3)] for op in (qutip.sigmaz, qutip.sigmax))
    corrections = [x[j] * (1 - z[j] * z[j - 1]) * (1 - z[j] * z[j - 2]) / 4 for j in range(3)]
    start, flipped = (qutip.basis([2] * 3, [bit] * 3) for bit in (0, 1))
    jumps = x + [np.sqrt(1000) * jump for jump in corrections]
    return Question(0 * x[0], jumps, start, 1.0, flipped.proj())


QUESTIONS = {"Cat": cat, "Davies": davies, "Bit-flip code": bit_flip_code}

_COUPLINGS = np.random.default_rng(0).uniform(-0.5, 0.5, 6)


def reservoir_hamiltonian(x):
    """Four spins that all couple, in a field that carries the input x."""
    pairs = zip(_COUPLINGS, itertools.combinations(range(4), 2), strict=True)
    bonds = [coupling * qp.X(i) @ qp.X(j) for coupling, (i, j) in pairs]
    fields = qp.s_prod(1 + x, qp.sum(*map(qp.X, range(4))))
    return qp.sum(*bonds, *map(qp.Z, range(4)), fields)


def reservoir(device, **options):
    """`inputs` has a row for each evolution, and a column for each sequence."""

    @qp.qnode(device)
    def circuit(rate, inputs):
        for x in inputs:
            model = qlb.Lindbladian(reservoir_hamiltonian(x), qlb.models.decay(4), rates=rate)
            qlb.evolve(model, 1.0, **options)
        return qp.expval(qp.Z(0))

    return circuit


def error_correction(device, rounds, **options):
    """Three qubits flip at a rate. In each round, two more read the syndrome, and are reset."""

    @qp.qnode(device)
    def circuit(rate):
        flips = qlb.Lindbladian(None, [qp.X(j) for j in range(3)], rates=rate)
        for _ in range(rounds):
            qlb.evolve(flips, 1.0, **options)
            for control, target in (0, 3), (1, 3), (1, 4), (2, 4):
                qp.CNOT([control, target])
            first, second = qp.measure(3, reset=True), qp.measure(4, reset=True)
            for wire, syndrome in enumerate([first & ~second, first & second, ~first & second]):
                qp.cond(syndrome, qp.X)(wire)
        return qp.expval(qp.Z(0))

    return circuit


def corrected_value(rate, rounds):
    """A round fails if two or three qubits flip."""
    flip = (1 - np.exp(-2 * rate)) / 2
    return (1 - 2 * (3 * flip**2 - 2 * flip**3)) ** rounds
