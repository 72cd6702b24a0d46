"""Cutting a run into pieces, on each of which the amplitudes are polynomials.

A piece is sampled at 16 Gauss nodes, and is halved while the polynomial through those misses the
amplitudes. That shows in its last coefficients, at the piece's ends, or at the points of a *scan*.
The amplitudes' *slopes*, by what is differentiated, are resolved too: a pulse of height zero shows
only there.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array, is_traced, namespace, sum_by

NODES, WEIGHTS = legendre.leggauss(16)

TO_LEGENDRE = np.linalg.inv(legendre.legvander(NODES, len(NODES) - 1))
"""Takes the values at the nodes to the coefficients of Legendre's polynomials."""

_TRACED_PIECES = 1024
"""Under `jit`, the room for pieces is fixed before the functions are seen."""

_MOST_PIECES = limits.SAMPLES // len(NODES)

Sampler: TypeAlias = Callable[[Array], Array]
"""Maps times to complex values of shape (times, 1 or 2, amplitudes). Any slopes come second."""


class Pieces(NamedTuple):
    """The pieces of one run.

    Attributes:
        cuts: The ascending times between them. Under `jit`, many are equal.
        is_flat: Whether the amplitudes and their slopes are constant on each.
        roughness: ∫ |a − its polynomials| dt, of shape (1 or 2, amplitudes).
        areas: ∫ |a| dt, in the same shape.
    """

    cuts: Array
    is_flat: Array
    roughness: Array
    areas: Array


def nodes_of(starts: Array, ends: Array) -> Array:
    """Of shape (pieces, 16)."""
    return starts[:, None] + (ends - starts)[:, None] * (1 + NODES) / 2


def _polynomials_at(x: Array, coeffs: Array, piece: Array) -> Array:
    """Σ_n coeffs[piece, n] P_n(x), by n P_n = (2n − 1) x P_(n−1) − (n − 1) P_(n−2)."""
    previous, present = 0 * x, 1 + 0 * x
    total = coeffs[piece, 0]
    for n in range(1, len(NODES)):
        previous, present = present, ((2 * n - 1) * x * present - (n - 1) * previous) / n
        total = total + present[:, None, None] * coeffs[piece, n]
    return total


def _size(values: Array) -> Array:
    return abs(values.real) + abs(values.imag)


class _Survey:
    """Judges pieces against one scan. `eps` is the relative rounding of times and of values."""

    def __init__(self, sample: Sampler, scan: Array, accuracy: float, eps: float) -> None:
        self._sample = sample
        self._scan = scan
        self._scanned = sample(scan)
        xp = namespace(scan, self._scanned)
        self._cells = xp.gradient(scan)
        self.areas = xp.tensordot(self._cells, _size(self._scanned), 1)
        self._duration = xp.maximum(scan[-1] - scan[0], 1e-30)
        self._eps = eps
        self._time_rounding = eps * xp.maximum(abs(scan[0]), abs(scan[-1]))
        # A discontinuity that is so near a cut counts as lying on it.
        self._margin = 1e-13 * self._duration + 8 * self._time_rounding
        self._allowed = accuracy * self.areas + 10 * eps * self.areas[0]

    @property
    def rounding(self) -> Array:
        """The roughness that late times cause, and that no sample shows."""
        return self.areas * self._time_rounding / self._duration

    def _missed_by_scan(self, starts: Array, ends: Array, coeffs: Array) -> Array:
        xp = namespace(starts, coeffs)
        times, values, cells = self._scan, self._scanned, self._cells
        piece = xp.maximum(xp.searchsorted(starts, times, "right") - 1, 0)
        is_inside = (times > starts[piece] + self._margin) & (times < ends[piece] - self._margin)
        if xp is np:
            times, values, cells, piece, is_inside = (
                array[is_inside] for array in (times, values, cells, piece, is_inside)
            )
        widths = xp.where(is_inside, (ends - starts)[piece], 1)
        x = xp.where(is_inside, 2 * (times - starts[piece]) / widths - 1, 0)
        distances = _size(values - _polynomials_at(x, coeffs, piece))
        weights = xp.where(is_inside, xp.minimum(cells, widths), 0)
        return sum_by(weights[:, None, None] * distances, piece, len(starts))

    def __call__(self, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
        """For each of some ascending pieces: its roughness, whether to halve it, and `is_flat`."""
        xp = namespace(starts, self._scanned)
        widths = ends - starts
        margin = xp.minimum(self._margin, widths / 1000)
        times = xp.column_stack([starts + margin, nodes_of(starts, ends), ends - margin])
        values = self._sample(times.ravel()).reshape(*times.shape, *self.areas.shape)
        coeffs = xp.einsum("nk,pkoa->pnoa", TO_LEGENDRE, values[:, 1:-1])

        # P_n(±1) = (±1)ⁿ. The outermost nodes leave half a percent of a piece unseen.
        even, odd = coeffs[:, ::2].sum(axis=1), coeffs[:, 1::2].sum(axis=1)
        at_ends = _size(values[:, 0] - (even - odd)) + _size(values[:, -1] - (even + odd))
        tail = _size(coeffs[:, -1]) + _size(coeffs[:, -2]) / 4
        widths = widths[:, None, None]
        roughness = xp.maximum(
            widths * (tail + at_ends / 200), self._missed_by_scan(starts, ends, coeffs)
        )

        variation = _size(xp.diff(values, axis=1)).sum(axis=1)
        peak = _size(values).max(axis=1)
        noise = 10 * self._eps * widths * peak + 4 * self._time_rounding * variation
        allowed = self._allowed * xp.maximum(widths / self._duration, 1 / 256) + noise
        is_rough = (roughness > allowed).any(axis=(1, 2)) & (widths[:, 0, 0] > 2 * self._margin)
        is_flat = (variation <= 100 * self._eps * peak).all(axis=(1, 2))
        return roughness, is_rough, is_flat


def _halve_now(survey: _Survey, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Only the new halves are sampled again."""
    starts, ends = cuts[:-1], cuts[1:]
    finished = []
    count = len(starts)
    while len(starts):
        roughness, is_rough, is_flat = survey(starts, ends)
        count += is_rough.sum()
        is_rough &= count <= _MOST_PIECES
        finished.append((starts[~is_rough], is_flat[~is_rough], roughness[~is_rough]))
        middles = (starts + ends)[is_rough] / 2
        starts = np.column_stack([starts[is_rough], middles]).ravel()
        ends = np.column_stack([middles, ends[is_rough]]).ravel()
    starts, is_flat, roughness = map(np.concatenate, zip(*finished, strict=True))
    order = np.argsort(starts)
    return np.append(starts[order], cuts[-1]), is_flat[order], roughness.sum(axis=0)


def _halve_in_jax(survey: _Survey, cuts: Array) -> tuple[Array, Array, Array]:
    """The room that is not yet used is a run of empty pieces at the end."""
    end = cuts[-1]
    cuts = jnp.append(cuts, jnp.full(_TRACED_PIECES - 1, end))

    def halved(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        cuts = carry[0]
        roughness, is_rough, is_flat = survey(cuts[:-1], cuts[1:])
        room = jnp.count_nonzero(cuts[:-1] == end)
        is_rough &= jnp.cumsum(is_rough) <= room
        # Each cut moves back by the number of new ones before it.
        places = jnp.arange(len(cuts)) + jnp.append(0, jnp.cumsum(is_rough))
        new = jnp.full_like(cuts, end).at[places].set(cuts, mode="drop")
        middles = jnp.where(is_rough, places[:-1] + 1, len(cuts))
        new = new.at[middles].set((cuts[:-1] + cuts[1:]) / 2, mode="drop")
        return new, is_flat, roughness.sum(axis=0), is_rough.any()

    first = cuts, jnp.zeros(len(cuts) - 1, bool), jnp.zeros_like(survey.areas), True
    return jax.lax.while_loop(lambda carry: carry[-1], halved, first)[:-1]


def find_pieces(
    sample: Sampler, scan: Array, breakpoints: Array, accuracy: float, eps: float
) -> Pieces:
    """Pieces from the first time of the `scan` to the last.

    Args:
        sample: It has no derivative.
        scan: Ascending times that show all features of the amplitudes.
        breakpoints: Where a piece must end. Some may lie outside the run.
        accuracy: The roughness that is aimed at, as a share of the area.
        eps: The relative rounding of a time and of a value.
    """
    survey = _Survey(sample, scan, accuracy, eps)
    xp = namespace(scan, breakpoints)
    inner = xp.clip(xp.nan_to_num(breakpoints), scan[0], scan[-1])
    cuts = xp.concatenate([scan[:1], xp.sort(inner), scan[-1:]])
    if is_traced(survey.areas, cuts):
        cuts, is_flat, roughness = _halve_in_jax(survey, cuts)
    else:
        cuts = np.append(np.unique(cuts)[:-1], scan[-1]) if scan[-1] > scan[0] else scan[[0, -1]]
        cuts, is_flat, roughness = _halve_now(survey, cuts)
    return Pieces(cuts, is_flat, roughness + survey.rounding, survey.areas)
