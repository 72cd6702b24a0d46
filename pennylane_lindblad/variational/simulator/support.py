"""Which amplitudes of a superstate can become nonzero, and so which gates can ever move.

A Pauli word's index has two bits for each spin, and words multiply by XOR of their indices. So each
term of 𝓛, and each gate, takes amplitude b only to b XOR m, for a *mask* m of its own.
"""

import numpy as np

from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.algebra.liouvillian import Liouvillian
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.utils.arrays import ROUNDING
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.simulator import tables


def may_move(ansatz: Ansatz, liouvillian: Liouvillian, state: Superstate) -> np.ndarray:
    """For each parameter of the model's layers, whether McLachlan's equation can move it.

    It cannot if its gates break a parity that the model and the state share, since its tangent is
    then orthogonal to the motion. Nor can it if they meet only amplitudes that are still zero, as
    outside the light cone of a local observable.
    """
    is_nonzero = np.abs(state.vector()) > ROUNDING
    occupied = np.flatnonzero(is_nonzero)
    term_masks = [pauli.to_index(part.left ^ part.right) for part in liouvillian.parts]
    basis = _xor_basis(np.concatenate([occupied ^ occupied[0], *term_masks]))
    moves = np.zeros(ansatz.num_params, bool)
    for gate in ansatz.layer_rotations:
        mask, signs = tables.flips(gate.generator, ansatz.num_spins)
        if _remainder(mask, basis) == 0:
            turned = np.flatnonzero(is_nonzero & (signs != 0))
            is_nonzero[turned ^ mask] = True
            moves[gate.param] |= len(turned) > 0
    return moves


def _xor_basis(masks: np.ndarray) -> list[int]:
    """A basis of all XORs of these masks, by Gaussian elimination from the highest bit."""
    basis = []
    while masks.any():
        pivot = int(masks.max())
        basis.append(pivot)
        masks = np.minimum(masks, masks ^ pivot)
    return basis


def _remainder(mask: int, basis: list[int]) -> int:
    """What elimination leaves of a mask. It is zero for one that the basis spans."""
    for pivot in basis:
        mask = min(mask, mask ^ pivot)
    return mask


def is_confined(liouvillian: Liouvillian, state: Superstate) -> bool:
    """Whether 𝓛 leads from `state` to fewer amplitudes than one conserved parity would leave."""
    _, masks, diagonals = tables.tabulate_liouvillian(liouvillian)
    links = np.abs(diagonals) > ROUNDING * np.abs(diagonals).max()
    sources = np.arange(diagonals.shape[1]) ^ np.maximum(masks, 0)[:, None]
    reached = np.abs(state.vector()) > ROUNDING
    while reached.mean() <= 0.4:
        wider = reached | (links & reached[sources]).any(axis=0)
        if np.array_equal(wider, reached):
            return True
        reached = wider
    return False
