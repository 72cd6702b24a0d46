"""Expectation values from a matrix product, and the sum of words that has them as its gradient."""

import functools

import numpy as np

from pennylane_lindblad.channels.chain import mps
from pennylane_lindblad.channels.chain.line import Line
from pennylane_lindblad.channels.chain.mps import Mps

_RANK = 12
"""In the gradient, each window's words are cut to this rank between its halves."""


class Reader:
    """The values of a state. Truncation does not keep the trace, so each is divided by that."""

    def __init__(self, state: Mps, line: Line) -> None:
        self._line = line
        self._tensors = [tensor / mps.weights(4)[:, None] for tensor in state.tensors]
        self._lefts, self._rights = [np.ones(1)], [np.ones(1)]
        for left, right in zip(self._tensors, self._tensors[::-1], strict=True):
            self._lefts.append(self._lefts[-1] @ left[:, 0])
            self._rights.append(right[:, 0] @ self._rights[-1])
        self._rights.reverse()
        self.trace = float(self._lefts[-1][0])

    def windows(self) -> np.ndarray:
        """A row of all words for each window, with zeros for those that an earlier one has."""
        return once(np.array([self._window(window) for window in self._line.windows]), self._line)

    def _window(self, window: tuple[int, ...]) -> np.ndarray:
        ordered = sorted(window)
        middle = ordered[len(ordered) // 2]
        left, right = self._lefts[ordered[0]][None], self._rights[ordered[-1] + 1][:, None]
        for position in range(ordered[0], middle):
            tensor = self._tensors[position][:, : 4 if position in window else 1]
            left = (left @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
        for position in range(ordered[-1], middle - 1, -1):
            tensor = self._tensors[position][:, : 4 if position in window else 1]
            right = (tensor.reshape(-1, len(right)) @ right).reshape(len(tensor), -1)
        values = (left @ right / self.trace).reshape((4,) * len(window))
        return values.transpose([ordered.index(position) for position in window]).ravel()

    def words(self) -> np.ndarray:
        """The value of each of the line's words."""
        values = []
        for word in self._line.words:
            first, last = min(word, default=0), max(word, default=0)
            vector = self._lefts[first]
            for position in range(first, last + 1):
                vector = vector @ self._tensors[position][:, word.get(position, 0)]
            values.append(vector @ self._rights[last + 1] / self.trace)
        return np.array(values)


def once(windows: np.ndarray, line: Line) -> np.ndarray:
    """Clear the words that end in I, which the window before has too."""
    windows[int(line.has_first) :, ::4] = 0
    return windows


@functools.cache
def _gathering(size: int) -> np.ndarray:
    """The tensor that adds a letter to `size` remembered words."""
    return np.eye(4 * size).reshape(size, 4, -1)


def _factors(window: tuple[int, ...], coeffs: np.ndarray) -> dict[int, np.ndarray]:
    """A window's sum of words as a tensor on each of its positions."""
    ordered, half = sorted(window), len(window) // 2
    table = coeffs.reshape((4,) * len(window)).transpose(np.argsort(window)).reshape(4**half, -1)
    if not half:
        return {window[0]: table.reshape(1, 4, 1)}
    basis = np.linalg.eigh(table @ table.T)[1][:, -_RANK:]
    rank = basis.shape[1]
    heads = [_gathering(4**k) for k in range(half - 1)]
    tails = [np.eye(4**k).reshape(4**k, 4, -1) for k in range(len(window) - half - 1, 0, -1)]
    middle = [basis.reshape(-1, 4, rank), (basis.T @ table).reshape(rank, 4, -1)]
    return dict(zip(ordered, heads + middle + tails, strict=True))


def sum_of_words(
    coeffs: np.ndarray, windows: list[tuple[int, ...]], length: int, cutoff: float, bond: int
) -> Mps:
    """Σ coeffs · word over some windows, on `length` positions.

    Channel 0 of each bond is "no letter yet", and channel 1 is "the word has ended".
    """
    used, pieces = [2] * (length + 1), []
    for window, row in zip(windows, coeffs, strict=True):
        factors, rows, last = _factors(window, row), slice(0, 1), max(window)
        for position in range(min(window), last + 1):
            if (tensor := factors.get(position)) is None:
                tensor = np.eye(rows.stop - rows.start)[:, None] * np.eye(4, 1)
            first = 1 if position == last else used[position + 1]
            columns = slice(first, first + tensor.shape[2])
            used[position + 1] = max(used[position + 1], columns.stop)
            pieces.append((position, rows, columns, tensor))
            rows = columns
    tensors = [np.zeros((used[k], 4, used[k + 1])) for k in range(length)]
    for tensor in tensors:
        tensor[[0, 1], 0, [0, 1]] = 1
    for position, rows, columns, tensor in pieces:
        tensors[position][rows, :, columns] += tensor
    tensors[0] = tensors[0][:1]
    tensors[-1] = tensors[-1][:, :, 1:2]
    operator = Mps(tensors, cutoff, bond, is_rough=True)
    operator.compress()
    return operator
