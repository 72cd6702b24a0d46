"""Amplitudes as piecewise polynomials, which a compiled loop can read without calling Python.

Each step is still compared with the scan of the true amplitudes, so what the table lacks counts in
the error estimate.
"""

from typing import NamedTuple

import jax
import numpy as np

from pennylane_lindblad.system.clock import Clock
from pennylane_lindblad.utils.arrays import Array, count_up_to, namespace, padded_size

_ORDER = 8
_NODES = np.polynomial.chebyshev.chebpts1(_ORDER)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_FIRST_PIECES = 64
_ROUNDS = 12
_MOST_ENTRIES = 2**24
_SHARE = 1e-3
"""The share of `tol` that the table's own error should stay below."""


class _Table(NamedTuple):
    """Piece k begins at `starts[k]`, and has the coefficients `powers[k]` on −1 to 1."""

    starts: Array
    widths: Array
    powers: Array


def _read(table: _Table, elapsed: Array) -> Array:
    xp = namespace(elapsed, *table)
    starts, widths, powers = map(xp.asarray, table)
    piece = xp.maximum(count_up_to(starts, elapsed) - 1, 0)
    x = xp.clip(2 * (elapsed - starts[piece]) / widths[piece] - 1, -1, 1)[:, None]
    total = powers[piece, -1]
    for k in range(_ORDER - 2, -1, -1):
        total = total * x + powers[piece, k]
    return total


def _ones(elapsed: Array) -> Array:
    return np.ones((len(elapsed), 1))


def tabulated(clock: Clock, duration: float, tol: float) -> Clock:
    """The same clock as a pytree of arrays, of few distinct shapes."""
    if clock.scan is None:
        return clock._replace(amplitudes=jax.tree_util.Partial(_ones))
    grid, scanned, strengths = clock.scan
    within = (grid >= 0) & (grid <= duration)
    times, wanted, weights = grid[within], scanned[within], np.gradient(grid)[within]
    stops = clock.stops[clock.stops < duration]
    edges = np.union1d(np.linspace(0, duration, _FIRST_PIECES + 1), stops)
    starts, widths = edges[:-1], np.diff(edges)
    table = _Table(starts, widths, _fit(clock, starts, widths))
    for _ in range(_ROUNDS):
        misses = np.abs(_read(table, times) - wanted) @ strengths * weights
        areas = np.bincount(count_up_to(table.starts, times) - 1, misses, len(table.starts))
        if areas.sum() < _SHARE * tol or 2 * table.powers.size > _MOST_ENTRIES:
            break
        table = _halved(table, areas > 0.5 * _SHARE * tol / len(areas), clock)
    spare = padded_size(len(table.starts), 4 * _FIRST_PIECES) - len(table.starts)
    table = _Table(
        np.pad(table.starts, (0, spare), constant_values=np.inf),
        np.pad(table.widths, (0, spare), constant_values=1),
        np.pad(table.powers, ((0, spare), (0, 0), (0, 0))),
    )
    return clock._replace(amplitudes=jax.tree_util.Partial(_read, table))


def _fit(clock: Clock, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    nodes = starts[:, None] + widths[:, None] * (1 + _NODES) / 2
    return _TO_POWERS @ clock.amplitudes(nodes.ravel()).reshape(*nodes.shape, -1)


def _halved(table: _Table, which: np.ndarray, clock: Clock) -> _Table:
    widths = np.tile(table.widths[which] / 2, 2)
    starts = np.concatenate([table.starts[which], table.starts[which] + table.widths[which] / 2])
    new = _Table(starts, widths, _fit(clock, starts, widths))
    joined = [np.concatenate([old[~which], more]) for old, more in zip(table, new, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    return _Table(*(part[order] for part in joined))
