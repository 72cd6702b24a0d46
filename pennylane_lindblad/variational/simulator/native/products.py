"""McLachlan's equation from the tangents. Only half of the symmetric TᵀT is computed."""

import numpy as np

from pennylane_lindblad.variational.simulator.native import machine
from pennylane_lindblad.variational.simulator.native.machine import (
    data,
    length,
    load,
    moved,
    plus,
    store,
)


@machine.entry_point
def handler(frame: int) -> int:
    """(block, 𝓛ψ, places, active) → (metric, force, mean, variance, scratch)."""
    if machine.is_query(frame):
        return 0
    block = data(frame, 0, np.float64)
    flow = data(frame, 1, np.float64)
    places = data(frame, 2, np.int32)
    active = data(frame, 3, np.int8)
    metric = data(frame, -1, np.float64)
    force = data(frame, -2, np.float64)
    gram = data(frame, -5, np.float64)
    size = length(frame, 0, 0)
    width = length(frame, 0, 1)
    mean = 0.0
    variance = 0.0
    for row in range(size):
        mean += flow[row] * block[row * width]
    for row in range(size):
        deviation = flow[row] - mean * block[row * width]
        variance += deviation * deviation
    data(frame, -3, np.float64)[0] = mean
    data(frame, -4, np.float64)[0] = variance

    # The scratch space holds TᵀT, a row for Tᵀb, and a row that marks the groups of four columns
    # in which there is an active one.
    count = length(frame, 3, 0)
    is_used = moved(gram, (width + 1) * width)
    for k in range((width + 2) * width):
        gram[k] = 0
    for i in range(count):
        if active[i]:
            is_used[places[i] & -4] = 1

    # The upper triangle is summed in tiles of 4 × 4, over 64 rows at a time, which fit the cache.
    for first in range(0, size, 64):
        stop = min(first + 64, size)
        for j in range(0, width, 4):
            if not is_used[j]:
                continue
            for i in range(0, j + 4, 4):
                if not is_used[i]:
                    continue
                tile = moved(gram, i * width + j)
                a = load(tile, 0)
                b = load(tile, width)
                c = load(tile, 2 * width)
                d = load(tile, 3 * width)
                for at in range(first * width, stop * width, width):
                    x = load(block, at + j)
                    a = plus(a, block[at + i], x)
                    b = plus(b, block[at + i + 1], x)
                    c = plus(c, block[at + i + 2], x)
                    d = plus(d, block[at + i + 3], x)
                store(tile, 0, a)
                store(tile, width, b)
                store(tile, 2 * width, c)
                store(tile, 3 * width, d)
            total = load(gram, width * width + j)
            for row in range(first, stop):
                deviation = flow[row] - mean * block[row * width]
                total = plus(total, deviation, load(block, row * width + j))
            store(gram, width * width + j, total)

    for i in range(count):
        force[i] = gram[width * width + places[i]] if active[i] else 0.0
        for j in range(count):
            p = places[i]
            q = places[j]
            at = p * width + q if p < q else q * width + p
            metric[i * count + j] = gram[at] if active[i] and active[j] else 0.0
    return 0
