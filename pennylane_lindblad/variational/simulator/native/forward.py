"""A circuit's state and tangents."""

import math

import numpy as np

from pennylane_lindblad.variational.simulator.native.gates import (
    apply_site_gate,
    flip,
    fuse,
    rotate,
)
from pennylane_lindblad.variational.simulator.native.machine import (
    data,
    entry_point,
    is_query,
    length,
    moved,
)
from pennylane_lindblad.variational.simulator.tables import (
    BITS,
    COLUMN,
    COUPLING,
    END,
    FIELDS,
    FLIP,
    KIND,
    PARAM,
    ROW,
    STOP,
)


@entry_point
def handler(frame: int) -> int:
    """(gates, weights, signs, matrices, params, offsets, initial, first) → (block, scratch).

    Column k > 0 of the block becomes the tangent numbered `first + k`. It takes part only from the
    first gate that *feeds* it, which is one with its parameter: that gate adds (∂gate/∂θ) ψ to
    the column. Columns are handled four at a time, and `k & -4` rounds k down to such a group.
    """
    if is_query(frame):
        return 0
    gates = data(frame, 0, np.int32)
    weights = data(frame, 1, np.float64)
    matrices = data(frame, 3, np.float64)
    params = data(frame, 4, np.float64)
    offsets = data(frame, 5, np.float64)
    initial = data(frame, 6, np.float64)
    first = data(frame, 7, np.int32)[0]
    block = data(frame, -1, np.float64)
    feeds = data(frame, -2, np.float64)
    size = length(frame, -1, 0)
    width = length(frame, -1, 1)
    work = moved(feeds, 16 * width)
    for k in range(size * width):
        block[k] = 0
    for k in range(size):
        block[k * width] = initial[k]

    # The columns from `live` on are still zero.
    live = 4
    start = 0
    angle = 0.0
    cos = 1.0
    sin = 0.0
    tangents = width if first >= 0 else 0
    while gates[FIELDS * start + KIND] != END:
        row = moved(gates, FIELDS * start)
        # `fed` is the first group of columns that this gate feeds.
        # `tangent_column` is the last column.
        fed = width
        tangent_column = 0
        for g in range(start, row[STOP]):
            column = gates[FIELDS * g + COLUMN] - first
            if 0 < column < tangents:
                tangent_column = column
                if column >= live:
                    live = (column + 4) & -4
                if column < fed:
                    fed = column & -4
        if row[KIND] == COUPLING:
            signs = moved(data(frame, 2, np.int8), row[ROW] * size)
            previous = angle
            angle = offsets[start] + weights[start] * params[row[PARAM]]
            if angle != previous:  # Gates that share a parameter come in a row.
                cos = math.cos(angle)
                sin = math.sin(angle)
            rotate(
                block, size, width, live, signs, row[BITS], cos, sin, tangent_column, weights[start]
            )
        elif row[KIND] == FLIP:
            flip(block, size, width, live, row[ROW], row[BITS])
        else:
            fuse(gates, weights, matrices, params, start, work)
            for k in range(16 * fed, 16 * live):
                feeds[k] = 0
            for g in range(start, row[STOP]):
                column = gates[FIELDS * g + COLUMN] - first
                if 0 < column < tangents:
                    place = 16 * (column & -4) + (column & 3)
                    for k in range(16):
                        feeds[place + 4 * k] += weights[g] * work[16 * (2 + g - start) + k]
            apply_site_gate(block, size, width, live, work, row[BITS], feeds, fed)
        start = row[STOP]
    return 0
