"""The paper's first open layer: non-unitary site gates, replaced by rotations with their effect."""

from typing import NamedTuple

import numpy as np

from pennylane_lindblad.utils.arrays import Array, namespace
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.gates import Damping

# Left multiplication by the quaternions 1, i, j, k.
QUATERNIONS = np.array(
    [
        [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
        [[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 0, -1], [0, 0, 1, 0]],
        [[0, 0, -1, 0], [0, 0, 0, 1], [1, 0, 0, 0], [0, -1, 0, 0]],
        [[0, 0, 0, -1], [0, 0, -1, 0], [0, 1, 0, 0], [1, 0, 0, 0]],
    ],
    dtype=float,
)


class DampingLayer(NamedTuple):
    """The damping gates exp(θS), each as the eigendecomposition of its S.

    The leading axes of each field are (slot, site), where a site's k-th gate is in slot k. A slot
    with no gate has S = 0.
    """

    params: Array
    eigenvalues: Array
    eigenvectors: Array

    @classmethod
    def of(cls, ansatz: Ansatz) -> "DampingLayer":
        """Tabulate the damping gates of an ansatz."""
        by_site: list[list[Damping]] = [[] for _ in range(ansatz.num_spins)]
        for gate in ansatz.dampings:
            by_site[gate.site].append(gate)
        shape = (max(map(len, by_site)), ansatz.num_spins)
        params = np.zeros(shape, dtype=int)
        matrices = np.zeros((*shape, 4, 4))
        for site, gates in enumerate(by_site):
            for slot, gate in enumerate(gates):
                params[slot, site] = gate.param
                matrices[slot, site] = gate.matrix
        return cls(params, *np.linalg.eigh(matrices))

    def rotations(self, params: Array, anchors: Array) -> tuple[Array, Array]:
        """The SO(4) gate O on each site that moves its anchor as the dampings do.

        A site's *anchor* is its initial unit 4-vector in the Pauli basis.

        Returns:
            O, of shape (spins, 4, 4), and its derivative by each slot's parameter, of shape
            (depth, spins, 4, 4). O is the product of the new and the inverse old anchor as
            quaternions, which is smooth everywhere.
        """
        xp = namespace(params, anchors, self.params)
        vectors = anchors[None]  # The state, then its derivative by each earlier slot.
        for index, values, basis in zip(*self, strict=True):
            exponent = params[index][:, None] * values
            # The vectors are normalised below, so this shift only prevents an overflow.
            scale = xp.exp(exponent - exponent.max(axis=1, keepdims=True))
            in_eigenbasis = scale * (basis * vectors[..., None]).sum(axis=-2)
            # ∂/∂θ exp(θS) v = S exp(θS) v
            in_eigenbasis = xp.concatenate([in_eigenbasis, values * in_eigenbasis[:1]])
            vectors = (basis * in_eigenbasis[..., None, :]).sum(axis=-1)
        vectors = vectors / xp.sqrt((vectors[0] ** 2).sum(axis=-1, keepdims=True))
        state = vectors[:1]
        derivatives = vectors[1:]
        # The derivative of a unit vector is orthogonal to it.
        derivatives = derivatives - state * (state * derivatives).sum(axis=-1, keepdims=True)
        new = _left_multiplication(xp.concatenate([state, derivatives]))
        old = _left_multiplication(anchors)
        # O = new · oldᵀ
        gates = (new[..., :, None, :] * old[:, None]).sum(axis=-1)
        return gates[0], gates[1:]


def _left_multiplication(quaternions: Array) -> Array:
    """For each quaternion q along the last axis, the 4 × 4 matrix of x → qx."""
    return (quaternions[..., None, None] * QUATERNIONS).sum(axis=-3)
