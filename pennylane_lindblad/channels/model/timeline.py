"""A model's functions of time: their values, their integrals, and where they change abruptly."""

import itertools
from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.system.algebra.liouvillian import Drive, identity_of
from pennylane_lindblad.system.lindbladian import Lindbladian
from pennylane_lindblad.system.scan import absolute_times, scan_model
from pennylane_lindblad.system.time_dependence import drives
from pennylane_lindblad.system.time_dependence.time_grid import TimeGrid, grid_for

# The Gauss–Legendre rule on [−1, 1] by which each piece between two stops is integrated.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)


class Timeline:
    """Scans the functions once. Column 0 of their values is the constant 1.

    Attributes:
        model: The model, with terms for all that its functions return.
        stops: Times between which every function is smooth.
        scanned: The times at which the functions were first called.
    """

    def __init__(self, model: Lindbladian, times: np.ndarray, tol: float) -> None:
        self._first = times[0]
        self._last = times[-1]
        self.stops = np.empty(0)
        self.scanned = times
        self._time_grid: TimeGrid | None = None
        if model.is_time_dependent:
            grid = grid_for(model.liouvillian(), times)
            self.scanned = absolute_times(times, grid)
            covering = model.covering(self.scanned)
            if covering is not model:
                model = covering
                grid = grid_for(model.liouvillian(), times)
            # The scan takes a tenth of `tol`, and the rest is for the circuits.
            self._time_grid = scan_model(model, times, grid, 0.1 * tol)
            elapsed = self._time_grid.stops
            self.stops = np.unique(times[0] + elapsed[np.isfinite(elapsed)])
        self.model = model
        self._drives = {identity_of(drive): drive for drive in model.drives}
        self._columns = {key: column for column, key in enumerate(self._drives, 1)}
        # The last interval and its quadrature, in one attribute so that threads see a true pair.
        self._cached: tuple[tuple[float, float], tuple[np.ndarray, np.ndarray]] | None = None

    def column(self, drive: Drive | None) -> int:
        """Where a function's values are."""
        return 0 if drive is None else self._columns[identity_of(drive)]

    def values(self, times: np.ndarray) -> np.ndarray:
        """A row for each time."""
        times = np.clip(times, self._first, self._last)
        columns = [drives.sample(drive, times, "the model") for drive in self._drives.values()]
        return np.stack([np.ones(len(times)), *columns], axis=1)

    def edges(self, start: float, end: float) -> np.ndarray:
        """Both ends, and the stops between them."""
        first = np.searchsorted(self.stops, start, "right")
        stop = np.searchsorted(self.stops, end)
        return np.concatenate([[start], self.stops[first:stop], [end]])

    def nodes(self, start: float, end: float) -> np.ndarray:
        """The times at which `quadrature` takes the values."""
        edges = self.edges(start, end)
        return (edges[:-1, None] + np.diff(edges)[:, None] / 2 * (1 + NODES)).ravel()

    def quadrature(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """Weights, and the rows of values that they integrate over the interval."""
        if self._time_grid is None:
            return np.array([end - start]), np.ones((1, 1))
        if cached := self._cached:
            interval, rule = cached
            if interval == (start, end):
                return rule
        half_widths = np.diff(self.edges(start, end))[:, None] / 2
        rule = (half_widths * WEIGHTS).ravel(), self.values(self.nodes(start, end))
        self._cached = (start, end), rule
        return rule

    def unseen(self, start: float, end: float) -> float:
        """A word's error from features of the functions that are too small to have a stop."""
        time_grid = self._time_grid
        if time_grid is None or time_grid.scan is None:
            return 0.0
        nodes = (1 + NODES) / 2
        total = 0.0
        for left, right in itertools.pairwise(self.edges(start, end) - self._first):
            if right > left:
                at_nodes = time_grid.amplitudes(left + (right - left) * nodes)
                total += 2 * float(time_grid.scan.roughness(left, right, nodes, at_nodes))
        return total


def subdivided(edges: np.ndarray, counts: int | Sequence[int] | np.ndarray) -> np.ndarray:
    """The edges, with each interval between them cut into its count of equal parts."""
    spans = zip(itertools.pairwise(edges), np.broadcast_to(counts, len(edges) - 1), strict=True)
    pieces = [np.linspace(start, end, count + 1)[1:] for (start, end), count in spans]
    return np.concatenate([edges[:1], *pieces])
