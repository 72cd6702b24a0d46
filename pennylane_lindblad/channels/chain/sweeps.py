"""Running steps on a matrix product, and the sweep back that gives their gradient."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.channels.chain import mps
from pennylane_lindblad.channels.chain.line import SWAP, Move
from pennylane_lindblad.channels.chain.mps import Change, Mps
from pennylane_lindblad.channels.circuits.tensors import swapped

_SWAP = np.eye(16).reshape(4, 4, 16).transpose(1, 0, 2).reshape(16, 16)


class Accuracy(NamedTuple):
    """How finely a chain is simulated: see `Mps` and `Line`."""

    cutoff: float
    bond: int
    margin: int = 6

    def coarser(self) -> "Accuracy":
        """For a second simulation, whose distance from this one estimates the error."""
        return Accuracy(3 * self.cutoff, max(self.bond // 2, 1), self.margin - 2)

    def finer(self) -> "Accuracy":
        """Within the same bond dimension."""
        return Accuracy(self.cutoff / 3, self.bond, self.margin + 2)


def _matrix(move: Move, matrices: Sequence[np.ndarray]) -> np.ndarray:
    if move.source == SWAP:
        return _SWAP
    return swapped(matrices[move.source]) if move.flipped else matrices[move.source]


def run(
    state: Mps,
    moves: Sequence[Move],
    matrices: Sequence[np.ndarray],
    history: list[list[Change]] | None = None,
) -> float:
    """Apply the moves, and return the work. `history` gets what each one changed."""
    work = 0.0
    for move in moves:
        if history is not None:
            state.changes = []
            history.append(state.changes)
        state.apply(move.position, mps.weighted(_matrix(move, matrices)), move.rightwards)
        bond = len(state.tensors[move.position])
        work += 2e-4 + 2e-6 * bond**2 + 1e-8 * bond**3
    return work


class _Overlap:
    """⟨operator|state⟩ with a gap, from environments that are renewed only where they are stale."""

    def __init__(self, operator: Mps, state: list[np.ndarray]) -> None:
        self._operator, self._state = operator.tensors, state
        self._lefts, self._rights = [np.ones((1, 1))], [np.ones((1, 1))]
        self._scale = 1 / mps.weights(4)[:, None]

    def forget(self, position: int) -> None:
        del self._lefts[position + 1 :], self._rights[len(self._state) - position :]

    def around(self, first: int, count: int) -> np.ndarray:
        """The derivative by a matrix that acts on `count` positions from `first`."""
        length = len(self._state)
        while (k := len(self._lefts) - 1) < first:
            upper, lower = self._operator[k], self._state[k] * self._scale
            carried = (self._lefts[-1] @ lower.reshape(len(lower), -1)).reshape(-1, lower.shape[2])
            self._lefts.append(upper.reshape(len(carried), -1).T @ carried)
        while (k := length - len(self._rights)) >= first + count:
            upper, lower = self._operator[k], self._state[k] * self._scale
            carried = (upper.reshape(-1, upper.shape[2]) @ self._rights[-1]).reshape(len(upper), -1)
            self._rights.append(carried @ lower.reshape(len(lower), -1).T)
        upper, lower = (
            mps.joined(*tensors[first : first + 2]) if count == 2 else tensors[first]
            for tensors in (self._operator, self._state)
        )
        size = upper.shape[1]
        lower = (self._lefts[first] @ lower.reshape(len(lower), -1)).reshape(-1, lower.shape[2])
        lower = (lower @ self._rights[length - first - count].T).reshape(upper.shape)
        return (upper @ lower.mT).sum(axis=0) / mps.weights(size)


def pull(
    operator: Mps,
    reach: range,
    state: Mps,
    moves: Sequence[Move],
    matrices: Sequence[np.ndarray],
    history: list[list[Change]],
) -> list[np.ndarray]:
    """The gradient of ⟨operator|state⟩ by each matrix. The operator is moved back to the start.

    Outside its `reach` it is the identity, which no step changes.
    """
    tensors, found = list(state.tensors), [np.zeros_like(matrix) for matrix in matrices]
    overlap = _Overlap(operator, tensors)
    for move, changes in zip(moves[::-1], history[::-1], strict=True):
        for position, tensor in changes[::-1]:
            tensors[position] = tensor
            overlap.forget(position)
        matrix = _matrix(move, matrices)
        first, stop = move.position, move.position + 1 + len(matrix) // 16
        if stop <= reach.start or first >= reach.stop:
            continue
        reach = range(min(first, reach.start), max(stop, reach.stop))
        if move.source != SWAP:
            own = overlap.around(first, stop - first)
            found[move.source] += swapped(own) if move.flipped else own
        operator.changes = []
        operator.apply(move.position, matrix.T, not move.rightwards)
        for position, _ in operator.changes:
            overlap.forget(position)
    return found
