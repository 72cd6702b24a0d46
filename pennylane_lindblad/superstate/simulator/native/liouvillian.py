"""The Liouvillian's action on a vector."""

import numpy as np

from pennylane_lindblad.superstate.simulator.native.machine import (
    data,
    entry_point,
    is_query,
    length,
    moved,
)


@entry_point
def handler(frame: int) -> int:
    """(masks, diagonals, weights, block) → 𝓛 · block[:, 0]. A mask of −1 ends the table."""
    if is_query(frame):
        return 0
    masks, weights = data(frame, 0, np.int32), data(frame, 2, np.float64)
    block, out = data(frame, 3, np.float64), data(frame, -1, np.float64)
    size, width = length(frame, 3, 0), length(frame, 3, 1)
    for row in range(size):
        out[row] = 0
    for k in range(length(frame, 1, 0)):
        weight, mask, diagonal = weights[k], masks[k], moved(data(frame, 1, np.float64), k * size)
        if mask < 0:
            break
        for row in range(size):
            out[row] += weight * diagonal[row] * block[(row ^ mask) * width]
    return 0
