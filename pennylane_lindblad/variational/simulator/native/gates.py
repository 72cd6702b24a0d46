"""Gates on a block of vectors.

A block has one row of `width` numbers for each amplitude. Its first column is the state, so a
gate mixes whole rows, four columns at a time. `simulator.tables` describes the gate table.
"""

import math

from numba import types

from pennylane_lindblad.utils.arrays import Array
from pennylane_lindblad.variational.simulator.native.machine import (
    BYTES,
    INT,
    INTS,
    REAL,
    REALS,
    blend,
    inner,
    load,
    moved,
    plus,
    store,
    times,
)
from pennylane_lindblad.variational.simulator.tables import FIELDS, KIND, PARAM, ROW, SITE, STOP


@inner(types.void, REALS, INT, INT, INT, BYTES, INT, REAL, REAL, INT, REAL)
def rotate(
    block: Array,
    size: int,
    width: int,
    live: int,
    signs: Array,
    mask: int,
    cos: float,
    sin: float,
    column: int,
    weight: float,
) -> None:
    """Apply a coupling to `live` columns, and add weight · Kψ/2 to `column` unless that is 0."""
    # The lowest bit of the mask. Inserting a zero there into `index` visits each pair of rows once.
    low = mask & -mask
    for index in range(size // 2):
        row = ((index & -low) << 1) | (index & (low - 1))
        if signs[row] != 0:
            first = moved(block, row * width)
            second = moved(block, (row ^ mask) * width)
            s = sin * signs[row]
            feed = weight * signs[row]
            k = 0
            while True:  # A counted loop would be unrolled, which a few columns do not repay.
                x = load(first, k)
                y = load(second, k)
                store(first, k, plus(times(cos, x), s, y))
                store(second, k, plus(times(cos, y), -s, x))
                k += 4
                if k == live:
                    break
            if column:
                a = feed * first[0]
                b = feed * second[0]
                first[column] += b
                second[column] -= a


@inner(types.void, REALS, INT, INT, INT, INT, INT)
def flip(block: Array, size: int, width: int, live: int, controls: int, target: int) -> None:
    """Flip the bit `target` in `live` columns, where all the bits of `controls` are set."""
    for index in range(size // 2):
        # `index`, with a zero inserted at the target's bit.
        row = ((index & -target) << 1) | (index & (target - 1))
        if row & controls == controls:
            first = moved(block, row * width)
            second = moved(block, (row | target) * width)
            for k in range(0, live, 4):
                x = load(first, k)
                y = load(second, k)
                store(first, k, y)
                store(second, k, x)


@inner(types.void, REALS, INT, INT, INT, REALS, INT, REALS, INT)
def apply_site_gate(
    block: Array,
    size: int,
    width: int,
    live: int,
    matrix: Array,
    shift: int,
    feeds: Array,
    fed: int,
) -> None:
    """Apply a site gate to `live` columns.

    Each column k from `fed` on also gains F_k ψ for the old state ψ. Entry (i, j) of F_k is
    feeds[16 · (k − k mod 4) + 16 i + 4 j + k mod 4].
    """
    low = 1 << shift
    step = width << shift
    for index in range(size // 4):
        # `index`, with two zeros inserted at the site's bits, is the first of four rows.
        rows = moved(block, (((index & -low) << 2) | (index & (low - 1))) * width)
        a = rows[0]
        b = rows[step]
        c = rows[2 * step]
        d = rows[3 * step]
        for k in range(0, live, 4):
            x = (
                load(rows, k),
                load(rows, k + step),
                load(rows, k + 2 * step),
                load(rows, k + 3 * step),
            )
            for i in range(4):
                y = blend(matrix, 4 * i, x)
                if k >= fed:
                    f = moved(feeds, 16 * (k + i))
                    y = plus(plus(y, a, load(f, 0)), b, load(f, 4))
                    y = plus(plus(y, c, load(f, 8)), d, load(f, 12))
                store(rows, k + i * step, y)


@inner(types.void, REALS, REALS, REALS)
def multiply(left: Array, right: Array, out: Array) -> None:
    """The product of two 4 × 4 matrices. `out` may be either of them."""
    rows = load(right, 0), load(right, 4), load(right, 8), load(right, 12)
    for i in range(0, 16, 4):
        store(out, i, blend(left, i, rows))


@inner(types.void, INTS, REALS, REALS, REALS, INT, REALS)
def fuse(
    gates: Array, weights: Array, matrices: Array, params: Array, start: int, work: Array
) -> None:
    """Multiply out the site gate that begins at row `start` of the table.

    `work` holds 4 × 4 matrices: the gate, a spare one, then its derivative by each row's angle.
    """
    factor = moved(work, 16)
    for i in range(16):
        work[i] = 1.0 if i % 5 == 0 else 0.0  # The diagonal of a flat 4 × 4 matrix is every fifth.
    for g in range(start, gates[FIELDS * start + STOP]):
        row = moved(gates, FIELDS * g)
        generator = moved(matrices, 16 * row[ROW])
        derivative = moved(work, 16 * (2 + g - start))
        if row[KIND] == SITE:
            angle = weights[g] * params[row[PARAM]]
            cos = math.cos(angle)
            sin = math.sin(angle)
            # Rodrigues's formula: exp(θG) = 1 + sin θ G + (1 − cos θ) G².
            multiply(generator, generator, factor)
            for i in range(16):
                identity = 1.0 if i % 5 == 0 else 0.0
                factor[i] = identity + sin * generator[i] + (1 - cos) * factor[i]
            multiply(factor, work, work)
            for earlier in range(2, 2 + g - start):
                multiply(factor, moved(work, 16 * earlier), moved(work, 16 * earlier))
        elif g == start:  # The whole damping gate stands before its first generator.
            multiply(moved(generator, -16), work, work)
        multiply(generator, work, derivative)
