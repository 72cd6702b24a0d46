"""A weighted sum of the words in some windows, as an MPO. A gradient starts from such a sum.

In the Pauli basis an MPO has one physical index of dimension 4, so it is held as an `Mps`. It is
built in the usual way, as a finite-state machine. On each bond, one state says that no word has
begun and one that the word has ended. Each window that spans the bond adds states of its own.
"""

import functools

import numpy as np

from pennylane_lindblad.channels.chain.mps import Mps

_NOT_BEGUN = 0
_ENDED = 1

_WINDOW_RANK = 12
"""A window's sum is truncated to this rank between its halves. It only steers the descent."""


@functools.cache
def _appending_tensor(num_words: int) -> np.ndarray:
    """The tensor whose right bond holds the word on its left bond, and its own letter after it."""
    return np.eye(4 * num_words).reshape(num_words, 4, -1)


def _window_tensors(window: tuple[int, ...], coeffs: np.ndarray) -> dict[int, np.ndarray]:
    """One window's sum of words, as a tensor for each of its positions.

    The coefficients form a matrix between the window's halves, whose two factors stand in the
    middle. The tensors on either side only carry their letters there.
    """
    half = len(window) // 2
    in_order = coeffs.reshape((4,) * len(window)).transpose(np.argsort(window))
    matrix = in_order.reshape(4**half, -1)
    if half == 0:
        return {window[0]: matrix.reshape(1, 4, 1)}
    _, eigenvectors = np.linalg.eigh(matrix @ matrix.T)
    basis = eigenvectors[:, -_WINDOW_RANK:]
    rank = basis.shape[1]
    left = [_appending_tensor(4**k) for k in range(half - 1)]
    middle = [basis.reshape(-1, 4, rank), (basis.T @ matrix).reshape(rank, 4, -1)]
    right = [np.eye(4**k).reshape(4**k, 4, -1) for k in range(len(window) - half - 1, 0, -1)]
    return dict(zip(sorted(window), left + middle + right, strict=True))


def _identity_tensor(num_states: int) -> np.ndarray:
    """The tensor with the letter I, which passes each state on unchanged."""
    return np.eye(num_states)[:, None] * np.eye(4, 1)


def sum_of_words(
    coeffs: np.ndarray, windows: list[tuple[int, ...]], length: int, cutoff: float, max_bond: int
) -> Mps:
    """Σ coeffs · word on `length` positions, where `coeffs` has a row for each window."""
    # Bond k is to the left of position k.
    bond_dimensions = [2] * (length + 1)
    entries = []
    for window, row in zip(windows, coeffs, strict=True):
        window_tensors = _window_tensors(window, row)
        last = max(window)
        incoming = slice(_NOT_BEGUN, _NOT_BEGUN + 1)
        for position in range(min(window), last + 1):
            if position in window_tensors:
                tensor = window_tensors[position]
            else:
                tensor = _identity_tensor(incoming.stop - incoming.start)
            if position == last:
                outgoing = slice(_ENDED, _ENDED + 1)
            else:
                first_free = bond_dimensions[position + 1]
                outgoing = slice(first_free, first_free + tensor.shape[2])
                bond_dimensions[position + 1] = outgoing.stop
            entries.append((position, incoming, outgoing, tensor))
            incoming = outgoing

    tensors = [np.zeros((bond_dimensions[k], 4, bond_dimensions[k + 1])) for k in range(length)]
    for tensor in tensors:
        tensor[_NOT_BEGUN, 0, _NOT_BEGUN] = 1
        tensor[_ENDED, 0, _ENDED] = 1
    for position, incoming, outgoing, tensor in entries:
        tensors[position][incoming, :, outgoing] += tensor
    tensors[0] = tensors[0][_NOT_BEGUN : _NOT_BEGUN + 1]
    tensors[-1] = tensors[-1][:, :, _ENDED : _ENDED + 1]
    operator = Mps(tensors, cutoff, max_bond, is_rough=True)
    operator.compress()
    return operator
