"""Choosing the quicker way across each piece of a run, and the length of Taylor's steps."""

import itertools
import math

import numpy as np

from pennylane_lindblad.channels.exact.segments import (
    DERIVATIVES,
    Equation,
    Exponential,
    Segment,
    TaylorSteps,
)
from pennylane_lindblad.utils import limits

_LARGEST_MATRIX = 4096
"""The rows of a matrix that may be exponentiated, which are those of six spins."""

_SEGMENT_BYTES = 2**27
"""For a gradient, the steps of one segment keep the state at up to 16 nodes each."""

_RADII = np.array([1.5, 2, 3, 4.5, 7, 11, 20, 50])
"""The radii r that are tried in `_longest_steps`."""


def _longest_steps(equation: Equation) -> np.ndarray:
    """For each piece, a length of step h with which the series is sure to converge in time.

    If ‖𝓛(t + τ)‖ has the bounds m_j on its Taylor coefficients, the order K of the state is at most
    exp(M(rh)) / r^K for any r, where M(τ) = Σ m_j τ^(j+1) / (j + 1). That must be below e⁻²⁸. Each
    power in M gets a share of what is allowed, which halves from one power to the next.
    """
    count = equation.coeffs.shape[1]
    powers = np.arange(1, count + 1)
    half_widths = np.diff(equation.cuts)[:, None] / 2
    # Each derivative of a Legendre polynomial is largest at 1.
    largest_derivatives = DERIVATIVES[:count, :, :count].sum(axis=1)
    bounds = (np.abs(equation.coeffs) @ equation.strengths) @ largest_derivatives.T * half_widths
    shares = (bounds > 0) * 0.5**powers
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    allowed = np.maximum(equation.most_orders * np.log(_RADII) - 28, 0)[:, None, None]
    with np.errstate(all="ignore"):
        reach = np.where(bounds > 0, (allowed * shares * powers / bounds) ** (1 / powers), np.inf)
    return (reach.min(axis=2) / _RADII[:, None]).max(axis=0) * half_widths[:, 0]


def _seconds_of_exponentials(equation: Equation, angles: np.ndarray) -> np.ndarray:
    """Scaling and squaring takes six products, and one more for each doubling of the angle."""
    size = math.prod(equation.generator.shape)
    if size > _LARGEST_MATRIX:
        return np.full(len(angles), np.inf)
    return 5e-5 + (7 + np.log2(1 + angles)) * (2e-6 + 6e-11 * size**3)


def _check_cost(seconds: float, steps: float, angle: float) -> None:
    if not seconds <= limits.EXACT_SECONDS:
        cost = f"take about {seconds / 3600:.2g} hours"
    elif steps > limits.EXACT_STEPS or angle > limits.RESOLVED_ANGLE:
        cost = "be lost in rounding"
    else:
        return
    raise ValueError(
        f"The exact solution would {cost}, since the model turns or decays by {angle:.2g} "
        "radians. End earlier, use fewer spins, or write the model in a rotating frame. For the "
        "limit of long times, give np.inf."
    )


def _are_exponential(
    equation: Equation,
    is_flat: np.ndarray,
    steps: np.ndarray,
    times: np.ndarray,
    columns: int,
    backwards: bool,
) -> np.ndarray:
    """For each piece, whether exponentials are quicker than its `steps`. A long run is refused."""
    cuts, generator = equation.cuts, equation.generator
    size = math.prod(generator.shape)
    angles = np.diff(cuts) * (np.abs(equation.coeffs).sum(axis=1) @ equation.strengths)
    # A step takes about 30 orders.
    by_steps = (1 + steps) * columns * (1e-5 + 30 * generator.seconds)

    # The times cut a piece into stretches. Those of equal length share one exponential.
    stretches = np.diff(np.searchsorted(np.union1d(cuts, times), cuts))
    is_uneven = np.ptp(np.diff(times, prepend=0)[times > 0]) > 1e-15 * cuts[-1]
    exponentials = stretches if backwards or is_uneven else np.minimum(stretches, 3)
    building = size * (3e-6 + generator.seconds)
    applying = 5e-10 * stretches * size**2 * (1 + columns / 8)
    by_matrix = (
        building + exponentials * _seconds_of_exponentials(equation, angles / stretches) + applying
    )

    is_exponential = is_flat & (by_matrix < by_steps)
    # A gradient takes about three times as long, either way.
    seconds = (3 if backwards else 1) * np.where(is_exponential, by_matrix, by_steps).sum()
    _check_cost(seconds, steps[~is_exponential].sum(), angles.sum())
    return is_exponential


def plan(
    equation: Equation, is_flat: np.ndarray, times: np.ndarray, columns: int, backwards: bool
) -> list[Segment]:
    """The segments of a run. If it is to go `backwards` too, one ends at each of the `times`."""
    cuts = equation.cuts
    longest = _longest_steps(equation)
    steps = np.diff(cuts) / longest
    is_exponential = _are_exponential(equation, is_flat, steps, times, columns, backwards)

    # On the way forwards, Taylor's steps need not end at the times.
    edges = np.union1d(cuts, times)
    pieces = np.searchsorted(cuts, edges[:-1], "right") - 1
    is_kept = is_exponential[pieces] | backwards | (edges[:-1] == cuts[pieces])
    edges, pieces = np.append(edges[:-1][is_kept], edges[-1]), pieces[is_kept]
    is_whole = is_exponential[pieces]
    ends_segment = is_whole | np.append(is_whole[1:], True)
    if backwards:
        ends_segment |= times[np.searchsorted(times, edges[1:])] == edges[1:]

    segments: list[Segment] = []
    duration = 0.0
    for first, stop in itertools.pairwise([0, *(np.flatnonzero(ends_segment) + 1).tolist()]):
        if is_whole[first]:
            # Lengths that differ only by the rounding of the times share one exponential.
            length = edges[stop] - edges[first]
            duration = duration if abs(length - duration) <= 1e-15 * edges[stop] else length
            segments.append(Exponential(equation, pieces[first], edges[stop], duration))
        else:
            crossed = pieces[first:stop]
            segments += _steps(equation, crossed, edges[first : stop + 1], longest[crossed])
    return segments


def _steps(
    equation: Equation, pieces: np.ndarray, edges: np.ndarray, longest: np.ndarray
) -> list[Segment]:
    """Equal steps between each two edges, in segments of a bounded size."""
    lengths = np.diff(edges)
    counts = np.maximum(np.ceil(lengths / longest), 1).astype(int)
    stretch = np.repeat(np.arange(len(counts)), counts)
    done = np.arange(len(stretch)) - (np.cumsum(counts) - counts)[stretch]
    times = np.append(edges[stretch] + done * (lengths / counts)[stretch], edges[-1])
    most = min(max(_SEGMENT_BYTES // (16 * 8 * math.prod(equation.generator.shape)), 1), 1024)
    return [
        TaylorSteps(
            equation, pieces[stretch[first : first + most]], times[first : first + most + 1]
        )
        for first in range(0, len(stretch), most)
    ]
