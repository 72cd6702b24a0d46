"""Sudden changes that a function of time does not announce, found from its values alone."""

from collections.abc import Callable

import numpy as np

from pennylane_lindblad.utils.arrays import padded_size

_MOST = 4096
_HALVINGS = 40
_SUDDEN = 8
"""How many times a cell's change must exceed that of the cells around it."""


def with_edges(
    grid: np.ndarray,
    values: np.ndarray,
    function: Callable[[np.ndarray], np.ndarray],
    returned: np.ndarray,
    least_area: float,
) -> np.ndarray:
    """The grid with a point on each side of every such change, or itself if it lacks none.

    Args:
        grid: 2^k + 1 ascending times. What comes back has that form too.
        values: The rows that `function` gives there.
        function: Maps times to rows of real values.
        returned: More times to look at. One of them may lie inside a pulse that the grid misses.
        least_area: A change is left alone if misplacing it by a whole cell would err by less.
    """
    extra = returned[:: 1 + len(returned) // _MOST]
    order = np.argsort(np.concatenate([grid, extra]), kind="stable")
    times = np.concatenate([grid, extra])[order]
    rows = np.concatenate([values, function(extra)])[order]
    changes = np.pad(np.abs(np.diff(rows, axis=0)).sum(axis=1), 2)
    around = np.stack([changes[:-4], changes[1:-3], changes[3:-1], changes[4:]])
    # The largest neighbour may be the other edge of the same pulse.
    is_sudden = changes[2:-2] > _SUDDEN * (around.sum(axis=0) - around.max(axis=0))
    widths = np.diff(times)
    areas = changes[2:-2] * widths * is_sudden * (widths > 1e-11 * grid[-1])
    cells = np.flatnonzero(areas > least_area)
    if not len(cells):
        return grid
    cells = cells[np.argsort(-areas[cells])[:_MOST]]
    ends, levels = times[[cells, cells + 1]], rows[[cells, cells + 1]]
    for _ in range(_HALVINGS):
        middle = ends.mean(axis=0)
        level = function(middle)
        side = np.abs(levels - level).sum(axis=2).argmin(axis=0), np.arange(len(cells))
        ends[side], levels[side] = middle, level
    points = np.concatenate([grid, ends.ravel()])
    spare = padded_size(len(points) - 1, 2) + 1 - len(points)
    return np.sort(np.concatenate([points, (np.arange(spare) + 0.5) / max(spare, 1) * grid[-1]]))
