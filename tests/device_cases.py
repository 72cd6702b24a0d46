"""Small problems for the device estimator, with their exact numbers from dense matrices."""

from typing import NamedTuple

import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from pennylane_lindblad.execution.options import Execution
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.model.reading.operators import to_pauli_sum
from pennylane_lindblad.model.reading.states import to_superstate
from pennylane_lindblad.variational.measurement.estimator import DeviceEstimator
from tests import gate_counts, reference

ONE = np.ones(1)


class Case(NamedTuple):
    liouvillian: object
    state: Superstate
    ansatz: qlb.Ansatz
    matrix: np.ndarray
    params: np.ndarray

    @property
    def active(self):
        return np.ones(len(self.params), dtype=bool)

    def estimator(self, device=None, *, shots=None, seed=None, overlap=None, **options):
        device = device or qp.device("lightning.qubit")
        return DeviceEstimator(
            *self[:3],
            device,
            shots=shots,
            seed=seed,
            execution=Execution(**options),
            overlap=overlap,
        )

    def vector(self, params=None):
        params = self.params if params is None else params
        return gate_counts.ansatz_vector(self.ansatz, params, self.state)

    def tangents(self, params=None):
        params = self.params if params is None else params
        return gate_counts.ansatz_tangents(self.ansatz, params, self.state)

    def exact_geometry(self, params=None):
        vector, tangents = self.vector(params), self.tangents(params)
        mean = vector @ self.matrix @ vector
        pull = self.matrix @ vector - mean * vector
        return tangents.T @ tangents, tangents.T @ pull, mean, pull @ pull


def make(hamiltonian, jumps, spins, ansatz, state=None, observable=None, seed=0):
    model = qlb.Lindbladian(hamiltonian, jumps, wires=range(spins))
    ansatz = qlb.TrotterAnsatz(model, ansatz) if isinstance(ansatz, int) else ansatz
    liouvillian, matrix = model.liouvillian(), reference.liouvillian(hamiltonian, jumps, spins)
    if observable is None:
        start = to_superstate(state, model.space)
    else:
        start = Superstate.from_pauli_sum(to_pauli_sum(observable, model.space, "observable"))
        liouvillian, matrix = liouvillian.adjoint, matrix.T
    params = np.random.default_rng(seed).normal(size=ansatz.num_params)
    return Case(liouvillian, start, ansatz, matrix, params)


def ising(spins, layers, rate=0.5, **start):
    hamiltonian, jumps = reference.ising_terms(spins)
    jumps = [] if rate is None else [rate**0.5 * jump for jump in jumps]
    return make(hamiltonian, jumps, spins, layers, **(start or {"state": "0" * spins}))


def random(seed, spins=2, gates=9):
    """No symmetry, dense terms, an entangled start and gates of any weight."""
    rng = np.random.default_rng(seed)
    hamiltonian = reference.random_matrix(rng, 2**spins, hermitian=True)
    jumps = [reference.random_matrix(rng, 2**spins)]
    ansatz = gate_counts.random_ansatz(rng, spins, gates, gates - 2)
    state = reference.random_density_matrix(rng, 2**spins)
    return make(hamiltonian, jumps, spins, ansatz, state, seed=seed)


BELL = np.array([1, 0, 0, 1j]) / np.sqrt(2)
CASES = {
    "qubit": lambda: ising(1, 2),
    "closed": lambda: ising(2, 2, None),
    "closed adjoint": lambda: ising(3, 2, None, observable=-1 * qp.Y(1)),
    "open": lambda: ising(2, 2),
    "open ring": lambda: ising(3, 2),
    "open adjoint": lambda: ising(2, 2, observable=qp.Z(0) + qp.Z(1)),
    "unequal spins": lambda: ising(2, 2, state="0+"),
    "entangled": lambda: ising(2, 2, state=BELL),
    "random": lambda: random(0),
    "asymmetric circuit": lambda: ising(
        2, gate_counts.random_ansatz(np.random.default_rng(1), 2, 7, 5)
    ),
}


def assert_geometry(found, expected, atol=1e-8):
    for value, exact in zip(found, expected, strict=True):
        np.testing.assert_allclose(value, exact, atol=atol)


def noisy_device(probability):
    """Depolarising noise on both wires of each CNOT."""

    def depolarise(op, **_):
        for wire in op.wires:
            qp.DepolarizingChannel(probability, wire)

    model = qp.NoiseModel({qp.noise.op_eq(qp.CNOT): depolarise})
    return qp.add_noise(qp.device("default.mixed"), model)


def fake_chip():
    provider = pytest.importorskip("qiskit_ibm_runtime.fake_provider")
    return qp.device("qiskit.remote", wires=5, backend=provider.FakeManilaV2())
