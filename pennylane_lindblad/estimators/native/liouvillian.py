"""The Liouvillian's action on a vector."""

import numpy as np

from pennylane_lindblad.estimators.native.machine import data, entry_point, is_query, length, moved


@entry_point
def handler(frame: int) -> int:
    """(masks, diagonals, weights, vector) → 𝓛 · vector. A row with the mask −1 is spare."""
    if is_query(frame):
        return 0
    masks, weights = data(frame, 0, np.int32), data(frame, 2, np.float64)
    vector, out, size = data(frame, 3, np.float64), data(frame, -1, np.float64), length(frame, 1, 1)
    for row in range(size):
        out[row] = 0
    for k in range(length(frame, 1, 0)):
        weight, mask, diagonal = weights[k], masks[k], moved(data(frame, 1, np.float64), k * size)
        for row in range(size if mask >= 0 else 0):
            out[row] += weight * diagonal[row] * vector[row ^ mask]
    return 0
