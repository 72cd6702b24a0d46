"""The Liouvillian's amplitudes along a run, and the times at which a step must end."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from pennylane_lindblad.system import drives, edges
from pennylane_lindblad.system.breakpoints import find_breakpoints
from pennylane_lindblad.system.liouvillian import Liouvillian
from pennylane_lindblad.utils.arrays import Array, count_up_to, is_traced, namespace, padded_size

SCAN_LEVELS = 16
"""Functions of time are scanned at 2^SCAN_LEVELS + 1 points, for pulses that a step could miss."""

TRACED_SCAN_LEVELS = 14
"""Fewer points under a JAX transform, where the scan is repeated at each call."""

_DEPTH = 12
"""Points on each side of a breakpoint. Each is four times nearer than the last."""
_NEAR_POINTS = 2**17
_SLOPE_TOL = 4e-3
_CHUNK = 32
_PEAK = 1.5
"""How far a component's action on a state may exceed its root mean square."""


class Scan(NamedTuple):
    """The amplitudes at the points of a fine grid, and the strength of each component."""

    grid: Array
    amplitudes: Array
    strengths: Array

    def backwards_from(self, end: Array) -> "Scan":
        """The scan as a run sees it that goes back from `end`."""
        return Scan(end - self.grid[::-1], self.amplitudes[::-1], self.strengths)

    def roughness(self, now: Array, end: Array, nodes: np.ndarray, seen: Array) -> Array:
        """∫ |𝓛 − the polynomial through its `seen` amplitudes| dt over a step.

        A method samples 𝓛 only at its `nodes`, so it cannot tell what lies between them.
        """
        xp = namespace(*self, now, end, seen)
        grid, amplitudes = xp.asarray(self.grid), xp.asarray(self.amplitudes)
        first, stop = count_up_to(grid, xp.stack([now, xp.nextafter(end, now)]))
        gaps = nodes[:, None] - nodes + np.eye(len(nodes))

        def area(index: Array) -> Array:
            inside, index = index < stop, xp.clip(index, 1, len(grid) - 2)
            edges = [xp.clip((grid[index] + grid[index + k]) / 2, now, end) for k in (-1, 1)]
            x = xp.where(inside, (grid[index] - now) / (end - now), 0)
            basis = xp.where(np.eye(len(nodes)), 1, (x[:, None, None] - nodes) / gaps).prod(axis=2)
            misses = xp.abs(amplitudes[index] - basis @ seen) @ self.strengths
            return _PEAK * misses @ (inside * (edges[1] - edges[0]))

        if xp is np:
            return area(np.arange(first, stop))
        return jax.lax.fori_loop(
            0,
            (stop - first + _CHUNK - 1) // _CHUNK,
            lambda k, total: total + area(first + k * _CHUNK + np.arange(_CHUNK)),
            xp.zeros(()),
        )


class Clock(NamedTuple):
    """Time as a run sees it, from 0 at its start.

    Attributes:
        amplitudes: Maps elapsed times to rows of amplitudes.
        stops: Ascending elapsed times that no step may cross. Infinity pads the end.
        rate: The typical size of the Liouvillian, which sets the unit of time.
        scan: The amplitudes on a fine grid, if they vary.
    """

    amplitudes: Callable[[Array], Array]
    stops: Array
    rate: Array
    scan: Scan | None = None

    def next_stop(self, now: Array) -> Array:
        """The first stop after `now`."""
        xp = namespace(self.stops, now)
        return xp.asarray(self.stops)[count_up_to(self.stops, now)]

    def backwards_from(self, end: Array) -> "Clock":
        """The clock of a run that starts at the elapsed time `end` and goes back to 0."""
        xp = namespace(self.stops, end)
        stops = xp.sort(xp.where(self.stops < end, end - self.stops, np.inf))
        scan = self.scan and self.scan.backwards_from(end)
        return Clock(lambda t: self.amplitudes(xp.maximum(end - t, 0)), stops, self.rate, scan)


def scan_grid(elapsed: Array, breakpoints: Array, levels: int) -> Array:
    """2^k + 1 points over a run.

    Some are evenly spaced, some are as dense as the returned times are, and the others close in on
    the `breakpoints` from both sides.
    """
    xp = namespace(elapsed, breakpoints)
    half, end = 2 ** (levels - 1), elapsed[-1]
    depth = min(_DEPTH, _NEAR_POINTS // max(2 * len(breakpoints), 1))
    gaps = 4.0 ** -np.arange(1, depth + 1) / half
    near = (breakpoints[:, None] + end * np.concatenate([[0], gaps, -gaps])).ravel()
    count = padded_size(half + half // 2 + len(near), 2 * half) - half - len(near)
    where = (np.arange(count) + 0.5) / count * (len(elapsed) - 1)
    dense = xp.interp(where, np.arange(len(elapsed)), elapsed)
    even = np.linspace(0, 1, half + 1) * end
    return xp.sort(xp.concatenate([even, dense, xp.clip(xp.nan_to_num(near), 0, end)]))


def grid_for(liouvillian: Liouvillian, times: np.ndarray, deep: bool = True) -> np.ndarray:
    """The scan of a run with concrete functions. If `deep`, their sample tables are read too."""
    marks = find_breakpoints(liouvillian.drives, times[0], times[-1], deep=deep)
    return scan_grid(times - times[0], marks - times[0], SCAN_LEVELS)


def find_stops(grid: Array, values: Array, tol: float) -> Array:
    """Halve the run until a parabola follows the values on each piece, which a step can then see.

    `values` has a row for each point of `grid`, and is scaled by the components' strengths.
    """
    xp = namespace(grid, values)
    size = len(grid) - 1
    split = xp.zeros(size // 2, dtype=bool)  # For each piece of two cells, at first.
    is_stop = xp.zeros(size + 1, dtype=bool)
    cells = 2
    while cells <= size:
        times, middle = grid[:-1].reshape(-1, cells), cells // 2
        knots = grid[:-1:cells], grid[middle::cells], grid[cells::cells]
        levels = values[:-1:cells], values[middle::cells], values[cells::cells]
        span = knots[2] - knots[0]
        x = (times - knots[0][:, None]) / xp.where(span > 0, span, 1)[:, None]
        m = xp.clip(x[:, middle, None], 0.01, 0.99)
        line = levels[0][:, None] + x[..., None] * (levels[2] - levels[0])[:, None]
        bump = (x * (1 - x) / (m * (1 - m)))[..., None] * (levels[1] - line[:, middle])[:, None]
        misses = xp.abs(values[:-1].reshape(line.shape) - line - bump).sum(axis=2)
        split |= (misses * xp.diff(grid).reshape(-1, cells)).sum(axis=1) > tol / 20
        index = np.arange(size + 1)
        is_stop |= (index % cells == middle) & split[np.minimum(index // cells, len(split) - 1)]
        split = split[::2] | split[1::2] if cells < size else split
        cells *= 2
    return xp.sort(xp.where(is_stop | _beside_jumps(grid, values, tol), grid, np.inf))


def _beside_jumps(grid: Array, values: Array, tol: float) -> Array:
    """The points on both sides of each sudden change that steps would else have to close in on."""
    xp = namespace(grid, values)
    changes = xp.pad(xp.abs(xp.diff(values, axis=0)).sum(axis=1), 2)
    around = changes[:-4] + changes[1:-3] + changes[3:-1] + changes[4:]
    jumps = (changes[2:-2] > 8 * around) & (changes[2:-2] * grid[-1] > 0.2 * tol)
    return xp.pad(jumps, (0, 1)) | xp.pad(jumps, (1, 0))


def shapes(grid: Array, values: Array) -> Array:
    """Each column of `values` over its area, so that a faint one is resolved like a strong one."""
    xp = namespace(grid, values)
    return values / xp.maximum(xp.gradient(grid) @ xp.abs(values), 1e-200)


def make_clock(
    liouvillian: Liouvillian,
    amplitudes: Callable[[Array], Array],
    grid: Array,
    tol: float,
    slopes: Array | None = None,
) -> Clock:
    """Scan the amplitudes, if they vary, over the points of `grid`.

    `slopes` are their derivatives there by some input. A pulse of height zero shows only in these.
    """
    strengths = liouvillian.strengths()
    if not liouvillian.drives:
        return Clock(amplitudes, np.array([np.inf]), strengths[0])
    scanned = amplitudes(grid)
    scanned = jax.lax.stop_gradient(scanned) if is_traced(scanned) else scanned
    values = scanned * strengths
    xp = namespace(values, slopes)
    weights = xp.gradient(grid) + 1e-300
    rate = xp.average(xp.abs(values).sum(axis=1), weights=weights)
    if slopes is not None:
        values = xp.concatenate([values, tol * shapes(grid, slopes) / _SLOPE_TOL], axis=1)
    return Clock(amplitudes, find_stops(grid, values, tol), rate, Scan(grid, scanned, strengths))


def sharpened_clock(
    liouvillian: Liouvillian,
    amplitudes: Callable[[Array], Array],
    grid: np.ndarray,
    returned: np.ndarray,
    tol: float,
) -> Clock:
    """`make_clock` for concrete functions, whose hidden edges can be found and added to `grid`."""
    clock = make_clock(liouvillian, amplitudes, grid, tol)
    if clock.scan is None:
        return clock
    _, scanned, strengths = clock.scan
    finer = edges.with_edges(
        grid, scanned * strengths, lambda t: amplitudes(t) * strengths, returned, 1e-7 * tol
    )
    return clock if finer is grid else make_clock(liouvillian, amplitudes, finer, tol)


def amplitudes_along(
    liouvillian: Liouvillian, origin: Array, end: Array, *, traced: bool = False
) -> Callable[[Array], Array]:
    """Maps times since `origin` to rows of amplitudes. `traced` functions may hold tracers."""

    def amplitudes(elapsed: Array) -> Array:
        if not liouvillian.drives:
            return np.ones((len(elapsed), 1))
        # Rounding must not leave a function's domain.
        times = namespace(origin, elapsed, end).minimum(origin + elapsed, end)
        values = drives.tabulate(liouvillian.drives, liouvillian.drive_names, times, traced)
        return liouvillian.amplitudes(values)

    return amplitudes
