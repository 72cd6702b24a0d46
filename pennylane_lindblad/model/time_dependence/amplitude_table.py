"""Amplitudes as piecewise polynomials, which a compiled loop can read without calling Python.

Each step is still compared with the scan of the true amplitudes, so what the table lacks counts in
the error estimate.
"""

from typing import NamedTuple

import jax
import numpy as np

from pennylane_lindblad.model.time_dependence.time_grid import Scan, TimeGrid
from pennylane_lindblad.utils.arrays import Array, count_up_to, namespace, padded_size

# Each piece interpolates the amplitudes at eight Chebyshev nodes.
_NODES = np.polynomial.chebyshev.chebpts1(8)
_VALUES_TO_COEFFS = np.linalg.inv(np.vander(_NODES, increasing=True))


class _Table(NamedTuple):
    """Piece k begins at `starts[k]`. It is Σ_n `coeffs[k, n]` xⁿ, where x goes from −1 to 1."""

    starts: Array
    widths: Array
    coeffs: Array


def _interpolate(table: _Table, elapsed: Array) -> Array:
    """A row of amplitudes for each time, by Horner's rule."""
    xp = namespace(elapsed, *table)
    starts, widths, coeffs = map(xp.asarray, table)
    piece = xp.maximum(count_up_to(starts, elapsed) - 1, 0)
    x = xp.clip(2 * (elapsed - starts[piece]) / widths[piece] - 1, -1, 1)[:, None]
    total = coeffs[piece, -1]
    for power in reversed(range(len(_NODES) - 1)):
        total = total * x + coeffs[piece, power]
    return total


def _constant_amplitudes(elapsed: Array) -> Array:
    return np.ones((len(elapsed), 1))


def tabulated(time_grid: TimeGrid, duration: float, tol: float) -> TimeGrid:
    """The same time grid as a pytree of arrays, of few distinct shapes."""
    if time_grid.scan is None:
        return time_grid._replace(amplitudes=jax.tree_util.Partial(_constant_amplitudes))
    stops = time_grid.stops[time_grid.stops < duration]
    edges = np.union1d(np.linspace(0, duration, 64 + 1), stops)
    table = _fitted(time_grid, edges[:-1], np.diff(edges))
    allowed = 1e-3 * tol
    for _ in range(12):
        errors = _errors(table, time_grid.scan, duration)
        if errors.sum() < allowed or 2 * table.coeffs.nbytes > 128 * 2**20:
            break
        # The pieces that are not halved have at most half the allowed error together.
        table = _halved(table, errors > 0.5 * allowed / len(errors), time_grid)
    return time_grid._replace(amplitudes=jax.tree_util.Partial(_interpolate, _padded(table)))


def _fitted(time_grid: TimeGrid, starts: np.ndarray, widths: np.ndarray) -> _Table:
    nodes = starts[:, None] + widths[:, None] * (1 + _NODES) / 2
    values = time_grid.amplitudes(nodes.ravel()).reshape(*nodes.shape, -1)
    return _Table(starts, widths, _VALUES_TO_COEFFS @ values)


def _errors(table: _Table, scan: Scan, duration: float) -> np.ndarray:
    """For each piece, ∫ |the table's 𝓛 − the scan's| dt."""
    within = (scan.grid >= 0) & (scan.grid <= duration)
    times = scan.grid[within]
    distances = np.abs(_interpolate(table, times) - scan.amplitudes[within]) @ scan.strengths
    areas = distances * np.gradient(scan.grid)[within]
    pieces = count_up_to(table.starts, times) - 1
    return np.bincount(pieces, areas, len(table.starts))


def _halved(table: _Table, chosen: np.ndarray, time_grid: TimeGrid) -> _Table:
    """The table with each chosen piece replaced by its two halves."""
    starts = table.starts[chosen]
    half_widths = table.widths[chosen] / 2
    halves = _fitted(
        time_grid, np.concatenate([starts, starts + half_widths]), np.tile(half_widths, 2)
    )
    joined = [np.concatenate([old[~chosen], new]) for old, new in zip(table, halves, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    return _Table(*(field[order] for field in joined))


def _padded(table: _Table) -> _Table:
    """Pad to one of few sizes, since JAX compiles for each. The new pieces start at infinity."""
    spare = padded_size(len(table.starts), 256) - len(table.starts)
    return _Table(
        np.pad(table.starts, (0, spare), constant_values=np.inf),
        np.pad(table.widths, (0, spare), constant_values=1),
        np.pad(table.coeffs, ((0, spare), (0, 0), (0, 0))),
    )
