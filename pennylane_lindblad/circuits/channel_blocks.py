"""Blocks for a given channel: one or two CNOTs for the usual ones, and a dilation for any other."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from pennylane_lindblad.circuits import conversion
from pennylane_lindblad.circuits.blocks import ANCILLA, RESET, Block
from pennylane_lindblad.circuits.tensors import matrix_of, transfer_matrix

_CLOSE = 1e-9
"""Transfer matrices that differ by less count as equal. PennyLane's own are off by 1e-14."""


def _angle(cosine: float) -> float:
    return math.acos(min(max(cosine, -1), 1))


def _flip(axis: int, shrinking: float, site: int) -> list[Block]:
    """Keeps one component of the Bloch vector, and multiplies the other two."""
    if shrinking > 1 - _CLOSE:
        return []
    flip = Block("flip", (site,), (_angle(shrinking),))
    return conversion.in_frames(flip, [conversion.frame(np.eye(3)[axis])])


def _damping(kept: float, towards: int, site: int) -> list[Block]:
    """Amplitude damping, which takes z to `kept` · z + (1 − `kept`) · `towards`."""
    angle = _angle(math.sqrt(max(kept, 0)))
    return [Block("damp", (site,), (angle, -towards * angle))] if kept < 1 - _CLOSE else []


def _candidates(matrix: np.ndarray, site: int) -> Iterator[list[Block]]:
    """From the shortest on, the blocks that have this transfer matrix if it is of their kind.

    All kinds take the Bloch vector to (x λx, y λy, z λz + shift).
    """
    factors, shift = matrix.diagonal()[1:], matrix[3, 0]
    x, y, z = factors
    yield _flip(int(factors.argmax()), factors.min(), site)
    yield [Block("damp", (site,), (_angle(x), -math.copysign(_angle(y), shift)))]
    if factors.min() > 0:
        # Flips about the three axes, where λx = c_y c_z and so on.
        shrinkings = math.sqrt(x * y * z) / factors
        yield [block for axis in range(3) for block in _flip(axis, shrinkings[axis], site)]
    # Damping up by a, then down by b: λz = (1 − a)(1 − b), and shift = (1 − b) a − b.
    kept_second = (1 + z + shift) / 2
    kept_first = z / kept_second if kept_second > _CLOSE else 1
    dephasing = _flip(2, x / math.sqrt(z), site) if z > _CLOSE else []
    yield [*_damping(kept_first, 1, site), *_damping(kept_second, -1, site), *dephasing]


def _product(blocks: Sequence[Block]) -> np.ndarray:
    matrix = np.eye(4)
    for block in blocks:
        matrix = matrix_of(block) @ matrix
    return matrix


def _fewest_kraus(kraus: np.ndarray) -> np.ndarray:
    """The same channel, with as many operators as its rank."""
    _, strengths, rows = np.linalg.svd(kraus.reshape(len(kraus), -1), full_matrices=False)
    return (strengths[:, None] * rows)[strengths**2 > _CLOSE**1.3].reshape(-1, *kraus.shape[1:])


def _dilation(kraus: np.ndarray, sites: Sequence[int], spare: int) -> list[Block]:
    """Stinespring's isometry Σ |a⟩ ⊗ K_a. Its second qubit for a, if any, is the spare site."""
    count = math.ceil(math.log2(len(kraus)))
    size = kraus.shape[1]
    isometry = np.pad(kraus, ((0, 2**count - len(kraus)), (0, 0), (0, 0))).reshape(-1, size)
    unitary = np.hstack([isometry, scipy.linalg.null_space(isometry.conj().T, rcond=1e-6)])
    all_sites = (*(spare, ANCILLA)[2 - count :], *sites)
    blocks = conversion.unitary_blocks(unitary, all_sites)
    # Full damping returns the spare site to |0⟩.
    return [*blocks, *[RESET] * (count > 0), *_damping(0, 1, spare) * (count > 1)]


def channel_blocks(kraus: np.ndarray, sites: Sequence[int], spare: int) -> list[Block] | None:
    """For Kraus operators of shape (operators, d, d). None if the channel's rank is above 4.

    The `spare` site is in |0⟩, and is left so. Only a channel of rank 3 or 4 may take it.
    """
    if len(sites) == 1:
        matrix = transfer_matrix(list(kraus))
        for blocks in _candidates(matrix, sites[0]):
            if np.abs(_product(blocks) - matrix).max() < 1e3 * _CLOSE:
                return blocks
    kraus = _fewest_kraus(kraus)
    return _dilation(kraus, sites, spare) if len(kraus) <= 4 else None
