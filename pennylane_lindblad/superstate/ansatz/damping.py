"""The paper's first open layer: non-unitary site gates, replaced by rotations with their effect."""

from typing import NamedTuple

import numpy as np

from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.utils.arrays import Array, namespace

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
    """The damping gates in their eigenbases, in slots of shape (depth, spins). Spares are zero."""

    params: Array
    eigenvalues: Array
    eigenvectors: Array

    @classmethod
    def of(cls, ansatz: Ansatz) -> "DampingLayer":
        """Tabulate the damping gates of an ansatz."""
        sites = [[g for g in ansatz.dampings if g.site == site] for site in range(ansatz.num_spins)]
        shape = (max(map(len, sites)), ansatz.num_spins)
        params, matrices = np.zeros(shape, dtype=int), np.zeros((*shape, 4, 4))
        for site, gates in enumerate(sites):
            for slot, gate in enumerate(gates):
                params[slot, site], matrices[slot, site] = gate.param, gate.matrix
        return cls(params, *np.linalg.eigh(matrices))

    def rotations(self, params: Array, anchors: Array) -> tuple[Array, Array]:
        """The SO(4) gate O on each site that moves its anchor as the dampings do.

        Returns:
            O, of shape (spins, 4, 4), and its derivative by each slot's parameter, of shape
            (depth, spins, 4, 4). O is the product of the new and the inverse old anchor as
            quaternions, which is smooth everywhere.
        """
        xp = namespace(params, anchors, self.params)
        vectors = anchors[None]  # The state, then its derivative by each earlier slot.
        for index, values, basis in zip(*self, strict=True):
            exponent = params[index][:, None] * values
            scale = xp.exp(exponent - exponent.max(axis=1, keepdims=True))
            turned = scale * (basis * vectors[..., None]).sum(axis=-2)
            turned = xp.concatenate([turned, values * turned[:1]])
            vectors = (basis * turned[..., None, :]).sum(axis=-1)
        vectors = vectors / xp.sqrt((vectors[0] ** 2).sum(axis=-1, keepdims=True))
        state, slopes = vectors[:1], vectors[1:]
        slopes = slopes - state * (state * slopes).sum(axis=-1, keepdims=True)
        new, old = _left(xp.concatenate([state, slopes])), _left(anchors)
        gates = (new[..., :, None, :] * old[:, None]).sum(axis=-1)
        return gates[0], gates[1:]


def _left(quaternions: Array) -> Array:
    return (quaternions[..., None, None] * QUATERNIONS).sum(axis=-3)
