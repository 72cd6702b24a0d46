"""A model's functions of time: their values, their integrals, and where they change abruptly."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from pennylane_lindblad.model.algebra.liouvillian import Drive, identity_of
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.scan import absolute_times, scan_model
from pennylane_lindblad.model.time_dependence import drives
from pennylane_lindblad.model.time_dependence.time_grid import TimeGrid, grid_for
from pennylane_lindblad.utils.arrays import Array, namespace, sum_by

# The Gauss–Legendre rule on [−1, 1] by which each piece between two stops is integrated.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)

Product = tuple[int, int, int]
"""The columns k, l and m of the integrand f_k f_l* f_m."""


def distinct_drives(model: Lindbladian) -> list[Drive]:
    """The functions f_1, f_2, … of a model. f_0 is the constant 1."""
    return list({identity_of(drive): drive for drive in model.drives}.values())


def column_finder(model: Lindbladian) -> Callable[[Drive | None], int]:
    """Gives the k for which a drive of the model is f_k."""
    columns = {identity_of(drive): k for k, drive in enumerate(distinct_drives(model), 1)}
    return lambda drive: 0 if drive is None else columns[identity_of(drive)]


def _sampled(functions: Sequence[Drive], times: np.ndarray) -> np.ndarray:
    columns = [drives.sample(function, times, "the model") for function in functions]
    return np.stack([np.ones(len(times)), *columns], axis=1)


@dataclasses.dataclass(eq=False)
class Timeline:
    """A model's functions of time over one run. Column k of their values is f_k.

    Attributes:
        model: The model, with terms for all that its functions return.
        span: The first and the last time.
        functions: Maps times to values of shape (times, columns). None for a constant model.
        stops: Times between which every function is smooth.
        time_grid: The scan that found the stops, if there was one.
        slopes: Like `functions`, for their derivatives in natural units, if any are taken. Steps
            must follow those too, and for a pulse that moves they are far larger than the pulse.
    """

    model: Lindbladian
    span: tuple[float, float]
    functions: Callable[[np.ndarray], np.ndarray] | None = None
    stops: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))
    time_grid: TimeGrid | None = None
    slopes: Callable[[np.ndarray], np.ndarray] | None = None

    def __post_init__(self) -> None:
        # The last interval and its quadrature, in one attribute so that threads see a true pair.
        self._cached: tuple[tuple[float, float], tuple[np.ndarray, np.ndarray]] | None = None

    @classmethod
    def scan(
        cls, model: Lindbladian, times: np.ndarray, tol: float, breakpoints: Sequence[float] = ()
    ) -> "Timeline":
        """Check and scan the functions. `breakpoints` are those that a search would not find."""
        span = times[0], times[-1]
        if not model.is_time_dependent:
            return cls(model, span)
        grid = grid_for(model.liouvillian(), times, known=breakpoints)
        covering = model.covering(absolute_times(times, grid))
        if covering is not model:
            model = covering
            grid = grid_for(model.liouvillian(), times, known=breakpoints)
        # The scan takes a tenth of `tol`, and the rest is for the circuits.
        time_grid = scan_model(model, times, grid, 0.1 * tol)
        stops = np.unique(times[0] + time_grid.stops[np.isfinite(time_grid.stops)])
        functions = functools.partial(_sampled, distinct_drives(model))
        return cls(model, span, functions, stops, time_grid)

    @functools.cached_property
    def num_columns(self) -> int:
        """The number of functions, with the constant."""
        return 1 + len(distinct_drives(self.model))

    def values(self, times: np.ndarray) -> np.ndarray:
        """A row for each time."""
        if self.functions is None:
            return np.ones((len(times), 1))
        return self.functions(np.clip(times, *self.span))

    def with_slopes(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The `values` at some times, and any `slopes`. The shape is (1 or 2, times, columns)."""
        return np.array([values] if self.slopes is None else [values, self.slopes(times)])

    def sample_times(self) -> np.ndarray:
        """Ascending times, from the first to the last, that show all features of the functions."""
        if self.time_grid is not None and self.time_grid.scan is not None:
            return self.span[0] + self.time_grid.scan.grid
        return np.concatenate([self.span[:1], self.nodes(*self.span), self.span[1:]])

    def edges(self, start: float, end: float) -> np.ndarray:
        """Both ends, and the stops between them."""
        first = np.searchsorted(self.stops, start, "right")
        stop = np.searchsorted(self.stops, end)
        return np.concatenate([[start], self.stops[first:stop], [end]])

    def nodes(self, start: float, end: float) -> np.ndarray:
        """The times at which `quadrature` takes the values."""
        return gauss_nodes(self.edges(start, end))

    def quadrature(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """Weights, and the rows of values that they integrate over the interval."""
        if self.functions is None:
            return np.array([end - start]), np.ones((1, 1))
        cached = self._cached
        if cached:
            interval, rule = cached
            if interval == (start, end):
                return rule
        half_widths = np.diff(self.edges(start, end))[:, None] / 2
        rule = (half_widths * WEIGHTS).ravel(), self.values(self.nodes(start, end))
        self._cached = (start, end), rule
        return rule

    def unseen(self, start: float, end: float) -> float:
        """A word's error from features of the functions that are too small to have a stop."""
        time_grid = self.time_grid
        if time_grid is None or time_grid.scan is None:
            return 0.0
        nodes = (1 + NODES) / 2
        total = 0.0
        for left, right in itertools.pairwise(self.edges(start, end) - self.span[0]):
            if right > left:
                at_nodes = time_grid.amplitudes(left + (right - left) * nodes)
                total += 2 * float(time_grid.scan.roughness(left, right, nodes, at_nodes))
        return total


def subdivided(edges: np.ndarray, counts: int | Sequence[int] | np.ndarray) -> np.ndarray:
    """The edges, with each interval between them cut into its count of equal parts."""
    spans = zip(itertools.pairwise(edges), np.broadcast_to(counts, len(edges) - 1), strict=True)
    pieces = [np.linspace(start, end, count + 1)[1:] for (start, end), count in spans]
    return np.concatenate([edges[:1], *pieces])


def gauss_nodes(cuts: Array) -> Array:
    """The nodes of the pieces between ascending times. The shape is (pieces × 8,)."""
    half_widths = namespace(cuts).diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half_widths * (1 + NODES)).ravel()


def integrands(values: Array, products: Sequence[Product]) -> Array:
    """f_k f_l* f_m, of shape (times, products), from `values` of shape (times, functions)."""
    first, second, third = np.transpose(products)
    return values[:, first] * values[:, second].conj() * values[:, third]


def integrate(samples: Array, cuts: Array, edges: Array) -> Array:
    """The integrals between each two `edges`, of shape (intervals, columns).

    Args:
        samples: The integrands at the `gauss_nodes` of the cuts, of shape (nodes, columns).
        cuts: Ascending times between which the integrands are smooth. All edges are among them.
        edges: Ascending times.
    """
    xp = namespace(samples, cuts, edges)
    half_widths = xp.diff(cuts) / 2
    by_piece = xp.reshape(samples, (len(half_widths), len(NODES), -1))
    pieces = (by_piece * WEIGHTS[:, None]).sum(axis=1) * half_widths[:, None]
    interval_of = xp.searchsorted(edges[1:-1], cuts[:-1] + half_widths)
    return sum_by(pieces, interval_of, len(edges) - 1)
