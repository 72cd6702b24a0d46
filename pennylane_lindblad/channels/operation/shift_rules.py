"""Parameter-shift rules for one factor of a Trotter step, by its own numbers.

The angles of a factor's gates have no bounded derivative at a rate of zero, or where its axes are
undefined. Shifting them would multiply the sampling error by up to 10⁸. But every measured value is
linear in the factor's channel Λ(x), and the channels along one number x span a space of few
dimensions, which holds ∂Λ/∂x too. So there are nodes x_j and coefficients c_j with

    ∂Λ/∂x = Σ c_j Λ(x_j).

They are found from the transfer matrices, and checked to rounding. Decay has three nodes, dephasing
two, and other factors up to about a dozen.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

Recipe = list[list[float]]
"""PennyLane's form: a coefficient, a multiplier and a shift for each node."""

_RESIDUAL = 1e-9
"""A rule may miss the derivative by this share of its size, or of the size at which it counts."""


def shift_rule(
    channels: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    number: int,
    shifts: np.ndarray,
) -> Recipe:
    """The rule with the fewest of some shifts, for the derivative by one number.

    Args:
        channels: Maps rows of numbers to rows of entries of their channels.
        points: The numbers at which the rule must hold, of shape (points, numbers).
        number: Which of them is shifted.
        shifts: The candidates. They spread over a range in which the channel changes by order 1.
    """
    direction = np.eye(points.shape[1])[number]

    def shifted(offsets: np.ndarray) -> np.ndarray:
        """A column for each offset, with the entries at all points."""
        moved = points + offsets[:, None, None] * direction
        return channels(moved.reshape(-1, points.shape[1])).reshape(len(offsets), -1).T

    # A central difference of sixth order, which errs by about 1e-13.
    scale = np.ptp(shifts)
    step = 3e-4 * scale
    stencil = np.array([-1, 9, -45, 45, -9, 1]) / 60
    derivative = shifted(step * np.array([-3, -2, -1, 1, 2, 3])) @ stencil / step
    allowed = _RESIDUAL * max(np.linalg.norm(derivative), 1 / scale)

    if np.linalg.norm(derivative) <= allowed:
        return [[1.0, 1.0, 0.0], [-1.0, 1.0, 0.0]]  # PennyLane takes no empty rule.

    # Pivoting takes each next node as far as possible from the span of those before it.
    candidates = shifted(shifts)
    _, order = scipy.linalg.qr(candidates, mode="r", pivoting=True)
    for count in range(2, len(shifts) + 1):
        chosen = order[:count]
        coeffs = np.linalg.lstsq(candidates[:, chosen], derivative)[0]
        if np.linalg.norm(candidates[:, chosen] @ coeffs - derivative) <= allowed:
            return [[c, 1.0, shift] for c, shift in zip(coeffs, shifts[chosen], strict=True)]
    raise ValueError(
        "No exact shift rule was found for a factor of qlb.evolve. Take more steps, or "
        "differentiate by backpropagation."
    )
