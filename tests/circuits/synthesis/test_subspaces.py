"""Circuits that gather a subspace on few qubits."""

import numpy as np
import pennylane as qp
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pennylane_lindblad.circuits.synthesis import subspaces
from tests.reference import random_matrix


def matrix(gates, qubits):
    tape = qp.tape.QuantumScript([qp.I(0), *(gate.operation(range(qubits)) for gate in gates)])
    return qp.matrix(tape, wire_order=range(qubits))


@settings(max_examples=40)
@given(qubits=st.integers(2, 5), count=st.integers(1, 16), seed=st.integers(0, 10**6))
@example(qubits=5, count=16, seed=0)
@example(qubits=4, count=8, seed=1)
def test_any_levels_are_gathered(qubits, count, seed):
    levels = np.random.default_rng(seed).permutation(2**qubits)[: min(count, 2 ** (qubits - 1))]
    shifts, keep = np.arange(qubits)[::-1], max(1, (len(levels) - 1).bit_length())
    gates, active = subspaces.gather_levels(levels[:, None] >> shifts & 1, keep)
    images = matrix(gates, qubits)[:, levels]
    idle = np.delete(np.arange(2**qubits)[:, None] >> shifts & 1, active, axis=1).any(axis=1)
    assert len(active) == keep and np.abs(images[idle]).max() < 1e-12
    np.testing.assert_allclose(
        subspaces.apply_gates(gates, np.eye(2**qubits)[:, levels]), images, atol=1e-12
    )


def test_any_span_is_spread():
    basis = np.linalg.qr(random_matrix(np.random.default_rng(0), 8)[:, :3])[0]
    found = matrix(subspaces.spread_subspace(basis, [0, 1, 2]), 3)[:, :3]
    np.testing.assert_allclose(found @ found.conj().T, basis @ basis.conj().T, atol=1e-10)
