"""Richardson's extrapolation to steps of zero length, and the grids of steps that it takes."""

import itertools
from collections.abc import Sequence

import numpy as np


def richardson_weights(steps: Sequence[int], lowest_power: int) -> np.ndarray:
    """The w with Σ w_i = 1 and Σ w_i / k_i^p = 0, for the first multiples p of the lowest power.

    The k_i are the numbers of `steps`. Strang's splitting with 2k and k steps gets (4/3, −1/3).
    """
    sizes = (max(steps) / np.array(steps, dtype=float)) ** lowest_power
    return np.linalg.solve(np.vander(sizes, increasing=True).T, np.eye(len(steps))[0])


def subdivided(edges: np.ndarray, counts: int | Sequence[int] | np.ndarray) -> np.ndarray:
    """The edges, with each interval between them cut into its count of equal parts."""
    spans = zip(itertools.pairwise(edges), np.broadcast_to(counts, len(edges) - 1), strict=True)
    pieces = [np.linspace(start, end, count + 1)[1:] for (start, end), count in spans]
    return np.concatenate([edges[:1], *pieces])
