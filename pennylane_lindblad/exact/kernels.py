"""The inner loops of the exact solver, which Numba compiles once and keeps on disk.

A Hermitian ρ is stored as the real matrix R = Re ρ + Im ρ, so that (1 + i) ρ = Rᵀ + iR. A state has
one or more such *blocks*. The equation is a sum of *terms*, each of which adds a(t) AρB† and its
Hermitian conjugate to a block. If (1 + i) AρB† = V + iU, that adds a(t) (U + Vᵀ) to its R.

A and B are stored by *diagonals*. The one with the mask m holds the entries (i, i XOR m), so that
all Pauli words that flip the same spins share one.

Shapes, for d levels: `terms` (terms, 7), `masks` (diagonals,), `diagonals` (diagonals, d), and a
state (blocks, d, d).

Numba is slow to import, so this module is imported only when a loop is first needed.
"""

import numpy as np

from pennylane_lindblad.exact.operators import (
    COMPONENT,
    LEFT,
    LEFT_STOP,
    RIGHT,
    RIGHT_STOP,
    SOURCE,
    TARGET,
)
from pennylane_lindblad.utils.compiling import native_loop


@native_loop
def _transpose(matrix: np.ndarray, out: np.ndarray) -> None:
    """Four columns at a time, so that each row is read fewer times."""
    size = len(matrix)
    if size < 4:
        for i in range(size):
            for j in range(size):
                out[j, i] = matrix[i, j]
        return
    tile = min(size, 16)
    for first_row in range(0, size, tile):
        for j in range(np.uint64(0), np.uint64(size), np.uint64(4)):
            for i in range(np.uint64(first_row), np.uint64(first_row + tile)):
                for k in range(np.uint64(4)):
                    out[j + k, i] = matrix[i, j + k]


@native_loop
def _add_terms(
    terms: np.ndarray,
    masks: np.ndarray,
    diagonals: np.ndarray,
    amplitudes: np.ndarray,
    source: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add a · A (source) B† to the `sums` of each term's target, row by row.

    `source` (2, d, d) and `sums` (blocks, 2, d, d) have a real and an imaginary part.
    """
    size = source.shape[-1]
    row = np.empty((2, size))
    for i in range(size):
        for t in range(len(terms)):
            target = terms[t, TARGET]
            amplitude = amplitudes[terms[t, COMPONENT]]
            has_right = terms[t, RIGHT] < terms[t, RIGHT_STOP]
            is_empty = True
            for left in range(terms[t, LEFT], terms[t, LEFT_STOP]):
                a_re, a_im = (
                    amplitude * diagonals[left, i].real,
                    amplitude * diagonals[left, i].imag,
                )
                if a_re == 0 and a_im == 0:
                    continue
                k = i ^ masks[left]
                if is_empty:
                    for j in range(size):
                        row[0, j] = a_re * source[0, k, j] - a_im * source[1, k, j]
                        row[1, j] = a_re * source[1, k, j] + a_im * source[0, k, j]
                else:
                    for j in range(size):
                        row[0, j] += a_re * source[0, k, j] - a_im * source[1, k, j]
                        row[1, j] += a_re * source[1, k, j] + a_im * source[0, k, j]
                is_empty = False
            if is_empty:
                continue
            if not has_right:
                for j in range(size):
                    sums[target, 0, i, j] += row[0, j]
                    sums[target, 1, i, j] += row[1, j]
            for right in range(terms[t, RIGHT], terms[t, RIGHT_STOP]):
                mask = np.uint64(masks[right])
                for j in range(np.uint64(size)):
                    b = diagonals[right, j]
                    x_re, x_im = row[0, j ^ mask], row[1, j ^ mask]
                    sums[target, 0, i, j] += b.real * x_re + b.imag * x_im
                    sums[target, 1, i, j] += b.real * x_im - b.imag * x_re


@native_loop
def next_order(
    terms: np.ndarray,
    masks: np.ndarray,
    diagonals: np.ndarray,
    polynomials: np.ndarray,
    series: np.ndarray,
    k: int,
    work: np.ndarray,
) -> None:
    """Taylor's recursion, (k + 1) ρ_(k+1) = Σ_j 𝓛_j ρ_(k−j), where 𝓛(s) = Σ_j 𝓛_j s^j.

    Args:
        terms: Those with the same source and component follow each other.
        masks: See above.
        diagonals: See above.
        polynomials: The coefficients of s^j in each amplitude, of shape (orders, components).
        series: Holds ρ_k at the place k modulo its length.
        k: The last order that it has.
        work: Of shape (blocks + 1, 2, d, d).
    """
    source, sums = work[0], work[1:]
    flat_source = source[1].reshape(-1)
    sums.reshape(-1)[:] = 0
    ones = np.ones(polynomials.shape[1])
    plain_block = -1
    first = 0
    while first < len(terms):
        component, block = terms[first, COMPONENT], terms[first, SOURCE]
        stop = first
        while stop < len(terms) and (terms[stop, COMPONENT], terms[stop, SOURCE]) == (
            component,
            block,
        ):
            stop += 1
        is_constant = True
        for j in range(1, len(polynomials)):
            is_constant &= polynomials[j, component] == 0
        # Constant amplitudes share one copy of ρ_k. Any other gets its own Σ_j a_j ρ_(k−j).
        if not is_constant or plain_block != block:
            flat_source[:] = 0
            for j in range(1 if is_constant else min(k + 1, len(polynomials))):
                weight = 1.0 if is_constant else polynomials[j, component]
                earlier = series[(k - j) % len(series), block].reshape(-1)
                for n in range(len(earlier) if weight else 0):
                    flat_source[n] += weight * earlier[n]
            _transpose(source[1], source[0])
            plain_block = block if is_constant else -1
        amplitudes = polynomials[0] if is_constant else ones
        _add_terms(terms[first:stop], masks, diagonals, amplitudes, source, sums)
        first = stop

    for block in range(len(sums)):
        result = series[(k + 1) % len(series), block]
        _transpose(sums[block, 0], result)
        flat, imaginary = result.reshape(-1), sums[block, 1].reshape(-1)
        for n in range(len(flat)):
            flat[n] = (flat[n] + imaginary[n]) * (1 / (k + 1))


@native_loop
def _add_and_measure(addend: np.ndarray, total: np.ndarray, scales: np.ndarray) -> float:
    """Add a state to `total`, and return the sum of its blocks' norms times their `scales`."""
    norm = 0.0
    for block in range(len(addend)):
        flat, flat_total = addend[block].reshape(-1), total[block].reshape(-1)
        square = 0.0
        for n in range(len(flat)):
            flat_total[n] += flat[n]
            square += flat[n] * flat[n]
        norm += scales[block] * np.sqrt(square)
    return norm


@native_loop
def taylor_step(
    terms: np.ndarray,
    masks: np.ndarray,
    diagonals: np.ndarray,
    polynomials: np.ndarray,
    bounds: np.ndarray,
    scales: np.ndarray,
    accuracy: float,
    most_orders: int,
    state: np.ndarray,
    series: np.ndarray,
    work: np.ndarray,
) -> tuple[int, float]:
    """Take the `state` from s = 0 to 1, in place. Return the last order, and the relative error.

    The series up to the order K misses the equation by Σ 𝓛_j ρ_i s^(i+j) over all i ≤ K ≤ i + j.
    The integral of that bounds the error, given the `bounds` on ‖𝓛_j‖. Orders are added until it
    is below `accuracy`.
    """
    flat, first = state.reshape(-1), series[0].reshape(-1)
    for n in range(len(flat)):
        first[n] = flat[n]
        flat[n] = 0
    norms = np.zeros(most_orders + 1)
    error = 0.0
    for order in range(most_orders + 1):
        norms[order] = _add_and_measure(series[order % len(series)], state, scales)
        error = 0.0
        for j in range(len(bounds)):
            for i in range(max(order - j, 0), order + 1):
                error += bounds[j] * norms[i] / (i + j + 1)
        if error <= accuracy * norms[0] or order == most_orders:
            break
        next_order(terms, masks, diagonals, polynomials, series, order, work)
    rounding = 1e-16 * norms.max()
    return order, (error + rounding) / max(norms[0], 1e-300)


@native_loop
def add_gradient(
    terms: np.ndarray,
    masks: np.ndarray,
    diagonals: np.ndarray,
    is_needed: np.ndarray,
    amplitudes: np.ndarray,
    states: np.ndarray,
    costates: np.ndarray,
    by_diagonals: np.ndarray,
) -> np.ndarray:
    """The gradient of Σ_n Tr(λ_n 𝓛 ρ_n), for pairs of a costate λ_n and a state ρ_n.

    A term gives a · Re Σ A[i, k] q[i, k], where q[i, k] = 2 Σ_l ρ[k, l] (λB)[i, l]*. So a · q is
    added to `by_diagonals` wherever it `is_needed`. The gradient by the `amplitudes`, which have
    the shape (pairs, components), is returned.
    """
    blocks, size = states.shape[1:3]
    by_amplitudes = np.zeros_like(amplitudes)
    # These are the real parts. The imaginary ones are the states themselves.
    state_re, costate_re = np.empty((blocks, size, size)), np.empty((blocks, size, size))
    row = np.empty((2, size))
    for n in range(len(states)):
        for block in range(blocks):
            _transpose(states[n, block], state_re[block])
            _transpose(costates[n, block], costate_re[block])
        for i in range(size):
            for t in range(len(terms)):
                component, source, target = terms[t, COMPONENT], terms[t, SOURCE], terms[t, TARGET]
                has_row = False
                for left in range(terms[t, LEFT], terms[t, LEFT_STOP]):
                    if not is_needed[left, i]:
                        continue
                    if not has_row:
                        # This is row i of (1 + i) λB.
                        has_row = True
                        weight = 0.0 if terms[t, RIGHT] < terms[t, RIGHT_STOP] else 1.0
                        for j in range(size):
                            row[0, j] = weight * costate_re[target, i, j]
                            row[1, j] = weight * costates[n, target, i, j]
                        for right in range(terms[t, RIGHT], terms[t, RIGHT_STOP]):
                            mask = np.uint64(masks[right])
                            for j in range(np.uint64(size)):
                                b = diagonals[right, j]
                                x_re, x_im = costate_re[target, i, j], costates[n, target, i, j]
                                row[0, j ^ mask] += b.real * x_re - b.imag * x_im
                                row[1, j ^ mask] += b.real * x_im + b.imag * x_re
                    k = i ^ masks[left]
                    q_re = q_im = 0.0
                    for j in range(size):
                        x_re, x_im = state_re[source, k, j], states[n, source, k, j]
                        q_re += x_re * row[0, j] + x_im * row[1, j]
                        q_im += x_im * row[0, j] - x_re * row[1, j]
                    q = complex(q_re, q_im)
                    by_diagonals[left, i] += amplitudes[n, component] * q
                    by_amplitudes[n, component] += (diagonals[left, i] * q).real
    return by_amplitudes
