"""The edges of a model's pulses: the times at which a Trotter step should end."""

import itertools

import numpy as np

from pennylane_lindblad.model.local.terms import Terms

_INSTANT = 1e-5
"""A change within this share of the run counts as sudden."""

_SAMPLES = np.linspace(0, 1, 5)
"""Where each smooth piece is looked at. A parabola follows it, so five points see its extremes."""

_LEVELS = 1e-3, 1e-2, 1e-1
"""A pulse ends where it has fallen to one of these shares of its height."""

_SLOPE_LEVELS = 1e-7, 1e-5, *_LEVELS
"""The same for its derivative, whose tails count as much as the middle where the pulse moves."""


def pulse_edges(terms: Terms, start: float, end: float) -> np.ndarray:
    """Both ends, and between them the edges of all pulses, in order."""
    stops = terms.timeline.edges(start, end)
    if len(stops) == 2:
        return stops
    widths = np.diff(stops)
    times = stops[:-1, None] + widths[:, None] * _SAMPLES
    values = terms.timeline.values(times.ravel()).reshape(*times.shape, -1)
    is_instant = widths < _INSTANT * (end - start)
    is_edge = np.zeros(len(stops), dtype=bool)
    # Each function has a row of samples for each piece. Function 0 is the constant 1.
    for function in np.moveaxis(values, 2, 0)[1:]:
        value_range = np.abs(function - function[0, 0]).max()
        change = np.abs(function[:, -1] - function[:, 0])
        # The many small jumps of a sampled waveform are no edges.
        is_edge[1:] |= is_instant & (change > 0.1 * value_range)
        is_edge[1:-1] |= np.diff(_pieces_in_pulses(function, widths, _LEVELS))
    if terms.timeline.slopes is not None:
        for slope in terms.timeline.slopes(times.ravel()).T[1:]:
            in_pulse = _pieces_in_pulses(slope.reshape(times.shape), widths, _SLOPE_LEVELS)
            is_edge[1:-1] |= np.diff(in_pulse)
    is_edge[[0, -1]] = True
    return _without_empty_instants(terms, stops[is_edge])


def _pieces_in_pulses(
    function: np.ndarray, widths: np.ndarray, levels: tuple[float, ...]
) -> np.ndarray:
    """For each piece, whether the function stands out there from its median."""
    middles = function[:, len(_SAMPLES) // 2]
    median = _weighted_median(middles.real, widths) + 1j * _weighted_median(middles.imag, widths)
    heights = np.abs(function[:, 1:-1] - median).max(axis=1)
    # Pulses take less than 40% of the run. The lowest level that gives such pulses is taken.
    for level in levels:
        stands_out = heights > level * heights.max()
        if widths[stands_out].sum() < 0.4 * widths.sum():
            return stands_out
    return np.zeros(len(widths), dtype=bool)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    return np.quantile(values, 0.5, weights=weights, method="inverted_cdf")


def _without_empty_instants(terms: Terms, edges: np.ndarray) -> np.ndarray:
    """The scan marks both sides of a sudden change, and one edge will do."""
    kept = [edges[0]]
    for earlier, later in itertools.pairwise(edges):
        is_instant = later - earlier < _INSTANT * (edges[-1] - edges[0])
        if not is_instant or terms.rotation_angle(earlier, later) > 1e-4:
            kept.append(later)
    kept[-1] = edges[-1]
    return np.array(kept if len(kept) > 1 else edges[[0, -1]])


def shortest_pulse(terms: Terms, start: float, end: float) -> tuple[float, float] | None:
    """Its start and its end. At either end of the run, a pulse must have twice the mean rate."""
    stretches = list(itertools.pairwise(pulse_edges(terms, start, end).tolist()))
    if len(stretches) == 1:
        return None
    mean_rate = terms.rotation_angle(start, end) / (end - start)
    pulses = stretches[1:-1]
    for first, last in stretches[0], stretches[-1]:
        if terms.rotation_angle(first, last) > 2 * mean_rate * (last - first):
            pulses.append((first, last))
    return min(pulses, key=lambda pulse: pulse[1] - pulse[0], default=None)


def edge_motion(times: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """How far each time of a grid moves with the start and with the end, of shape (2, times).

    The `fixed` times are the `pulse_edges`. Those between both ends stay where they are.
    """
    ends = np.arange(len(fixed)) == np.array([[0], [len(fixed) - 1]])
    return np.array([np.interp(times, fixed, row) for row in ends])
