"""Ansätze as dense matrices, written without the package's circuits."""

import functools

import numpy as np
import scipy.linalg

from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.damping import DampingLayer
from pennylane_lindblad.variational.ansatz.gates import Generator, Rotation
from tests.reference import PAULI, pauli_basis


@functools.cache
def generator_matrix(generator, spins):
    letters = generator.letters()
    p, q = (
        functools.reduce(
            np.kron, [PAULI["IXYZ".index(letters.get(j, "II")[side])] for j in range(spins)]
        )
        for side in (0, 1)
    )
    basis = pauli_basis(spins)
    return np.einsum("aij,bji->ab", basis, -1j * (p @ basis @ q - q @ basis @ p)).real


def ansatz_matrix(ansatz, params, state=None):
    matrix = np.eye(4**ansatz.num_spins)
    if ansatz.dampings:
        gates = DampingLayer.of(ansatz).rotations(np.asarray(params), state.anchors())[0]
        matrix = functools.reduce(np.kron, gates)
    for generator, param, weight in ansatz.rotations:
        step = weight * params[param] * generator_matrix(generator, ansatz.num_spins)
        matrix = scipy.linalg.expm(step) @ matrix
    return matrix


def ansatz_vector(ansatz, params, state):
    return ansatz_matrix(ansatz, params, state) @ state.vector()


def ansatz_tangents(ansatz, params, state, step=1e-3):
    """∂ψ/∂θ by a five-point stencil, good to about 1e-10."""
    stencil = {-2: 1, -1: -8, 1: 8, 2: -1}
    return np.transpose(
        [
            sum(c * ansatz_vector(ansatz, params + k * shift, state) for k, c in stencil.items())
            for shift in step * np.eye(len(params))
        ]
    ) / (12 * step)


def random_generator(rng, spins):
    while True:
        letters = {j: tuple(rng.choice(list("IXYZ"), 2).tolist()) for j in range(spins)}
        if any(p != q for p, q in letters.values()):
            return Generator.ordered(letters)[0]


def random_ansatz(rng, spins, gates, params):
    """Gates of any weight that share parameters at random."""
    rotations = tuple(
        Rotation(random_generator(rng, spins), k % params, float(rng.uniform(0.5, 1)))
        for k in range(gates)
    )
    return Ansatz(spins, rotations, (0.0,) * params)
