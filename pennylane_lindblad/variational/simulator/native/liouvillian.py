"""The Liouvillian's action on a vector."""

import numpy as np

from pennylane_lindblad.variational.simulator.native.machine import (
    data,
    entry_point,
    is_query,
    length,
    moved,
)


@entry_point
def handler(frame: int) -> int:
    """(masks, diagonals, weights, block) → 𝓛 · block[:, 0]. A mask of −1 ends the table.

    A column may hold a real and an imaginary part, one after the other. 𝓛 acts on each.
    """
    if is_query(frame):
        return 0
    masks = data(frame, 0, np.int32)
    weights = data(frame, 2, np.float64)
    block = data(frame, 3, np.float64)
    out = data(frame, -1, np.float64)
    total = length(frame, 3, 0)
    width = length(frame, 3, 1)
    size = length(frame, 1, 1)
    for row in range(total):
        out[row] = 0
    for k in range(length(frame, 1, 0)):
        weight = weights[k]
        mask = masks[k]
        diagonal = moved(data(frame, 1, np.float64), k * size)
        if mask < 0:
            break
        for start in range(0, total, size):
            part = moved(block, start * width)
            image = moved(out, start)
            for row in range(size):
                image[row] += weight * diagonal[row] * part[(row ^ mask) * width]
    return 0
