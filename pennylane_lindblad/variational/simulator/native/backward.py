"""The product of a vector with all tangents of a circuit, from one backward pass."""

import math

import numpy as np

from pennylane_lindblad.variational.simulator.native import gates as apply
from pennylane_lindblad.variational.simulator.native import machine
from pennylane_lindblad.variational.simulator.native.machine import data, length, moved
from pennylane_lindblad.variational.simulator.tables import (
    BITS,
    COUPLING,
    END,
    FIELDS,
    FLIP,
    KIND,
    PARAM,
    ROW,
    START,
)


@machine.entry_point
def handler(frame: int) -> int:
    """(gates, weights, signs, matrices, params, offsets, rows) → (Tᵀv, scratch).

    Each of `rows` is an amplitude of (ψ, v, 0, 0). This is adjoint differentiation: the gates are
    undone one by one on both ψ and v, and each adds v · (∂gate/∂θ) ψ to its parameter's entry.
    """
    if machine.is_query(frame):
        return 0
    table = data(frame, 0, np.int32)
    weights = data(frame, 1, np.float64)
    params = data(frame, 4, np.float64)
    offsets = data(frame, 5, np.float64)
    given = data(frame, 6, np.float64)
    out = data(frame, -1, np.float64)
    block = data(frame, -2, np.float64)
    size = length(frame, 6, 0)
    work = moved(block, 4 * size)
    for k in range(4 * size):
        block[k] = given[k]
    for k in range(length(frame, -1, 0)):
        out[k] = 0

    # Find the end of the table, and go back from there.
    stop = 0
    while table[FIELDS * stop + KIND] != END:
        stop += 1
    while stop > 0:
        row = moved(table, FIELDS * (stop - 1))
        start = row[START]
        bits = row[BITS]
        if row[KIND] == COUPLING:
            signs = moved(data(frame, 2, np.int8), row[ROW] * size)
            total = 0.0
            for k in range(size):
                total += signs[k] * block[4 * k + 1] * block[4 * (k ^ bits)]
            out[row[PARAM]] += weights[start] * total
            angle = -offsets[start] - weights[start] * params[row[PARAM]]
            apply.rotate(block, size, 4, 4, signs, bits, math.cos(angle), math.sin(angle), 0, 0.0)
        elif row[KIND] == FLIP:
            apply.flip(block, size, 4, 4, row[ROW], bits)
        else:
            apply.fuse(table, weights, data(frame, 3, np.float64), params, start, work)
            # The inverse of the fused gate O is its transpose.
            spare = moved(work, 16)
            for k in range(16):
                spare[k] = work[4 * (k & 3) + (k >> 2)]
            apply.apply_site_gate(block, size, 4, 4, spare, bits, spare, 4)
            # Oᵀ ∂O/∂θ, for each rotation of the run.
            for g in range(2, 2 + stop - start):
                apply.multiply(spare, moved(work, 16 * g), moved(work, 16 * g))
            for k in range(16):
                spare[k] = 0
            for k in range(size):
                # The partial trace of |v⟩⟨ψ| over the other sites.
                letter = (k >> bits) & 3
                base = k & ~(3 << bits)
                for other in range(4):
                    spare[4 * letter + other] += (
                        block[4 * k + 1] * block[4 * (base | other << bits)]
                    )
            for g in range(start, stop):
                for k in range(16):
                    slope = weights[g] * work[16 * (2 + g - start) + k]
                    out[table[FIELDS * g + PARAM]] += slope * spare[k]
        stop = start
    return 0
