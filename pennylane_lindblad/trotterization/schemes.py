"""The circuits that stand for one time: their steps, and the weights of their values.

With k steps, a value is v(k) = v + Σ_p c_p / k^p. Strang's splitting has only even powers p. The
dilation of a jump on several spins is of first order, and brings in all powers.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits.steps.factors import WIDEST_SCALED_JUMP
from pennylane_lindblad.model.local.pulses import pulse_edges
from pennylane_lindblad.model.local.terms import Terms
from pennylane_lindblad.model.local.timeline import subdivided


def richardson_weights(steps: Sequence[int], lowest_power: int) -> np.ndarray:
    """The w with Σ w_i = 1 and Σ w_i / k_i^p = 0, for the first multiples p of the lowest power.

    The k_i are the numbers of `steps`. Strang's splitting with 2k and k steps gets (4/3, −1/3).
    """
    sizes = (max(steps) / np.array(steps, dtype=float)) ** lowest_power
    return np.linalg.solve(np.vander(sizes, increasing=True).T, np.eye(len(steps))[0])


def lowest_power(terms: Terms) -> int:
    """The order of the steps' error. The channel of a jump that is one short word is exact."""
    for part in terms.parts:
        is_short_word = len(part.codes) == 1 and len(part.sites) <= WIDEST_SCALED_JUMP
        if part.is_jump and len(part.sites) > 1 and not is_short_word:
            return 1
    return 2


class Scheme(NamedTuple):
    """How many circuits a time has.

    Attributes:
        ratios: Their steps, as shares of the first one's.
        combined: How many of them give the value. The others only tell its error.
        power: The lowest power in the error of each circuit.
    """

    ratios: tuple[float, ...]
    combined: int
    power: int

    @classmethod
    def of(cls, terms: Terms, extrapolate: bool) -> "Scheme":
        """The ratios keep Σ|w|, which multiplies the sampling error, at 3, or 5 with odd powers."""
        if lowest_power(terms) == 2:
            return cls((1, 0.7, 0.5), 2, 2) if extrapolate else cls((1, 0.7), 1, 2)
        return cls((1, 0.5, 0.25, 0.75), 3, 1) if extrapolate else cls((1, 0.7, 0.4), 1, 1)

    @property
    def order(self) -> int:
        """The highest power of the step with which the value's error can fall."""
        return 2 if self.combined == 1 else self.power * self.combined

    @property
    def fewest(self) -> int:
        """The least multiple at which the combined circuits all differ."""
        count = 1
        while max(self.multiples(count)[: self.combined]) != count:
            count += 1
        return count

    def multiples(self, count: int) -> list[int]:
        """Whole numbers near `count` · ratios. A zero or a repeat becomes the largest plus one."""
        chosen: list[int] = []
        for ratio in self.ratios:
            near = round(ratio * count)
            chosen.append(near if near and near not in chosen else max(chosen) + 1)
        return chosen

    def weights(self, multiples: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Those of the value, and those of its distance from the extrapolation of all circuits."""
        value = np.zeros(len(multiples))
        value[: self.combined] = richardson_weights(multiples[: self.combined], self.power)
        return value, value - richardson_weights(multiples, self.power)


class StepGrids:
    """Lays steps over a span of time, so that they end at the edges of pulses.

    Attributes:
        fewest: The least number of steps that the scheme can have there.
    """

    def __init__(self, terms: Terms, start: float, end: float, scheme: Scheme) -> None:
        self._scheme = scheme
        self._edges = pulse_edges(terms, start, end)
        widths = np.diff(self._edges)
        angles = np.array([terms.rotation_angle(*span) for span in itertools.pairwise(self._edges)])
        # A stretch with n steps errs by about angle² · width / n², and its derivative by
        # slope · width / n². The sum is least for these n.
        shares = np.cbrt((angles**2 + terms.slope_angles(self._edges)) * widths)
        self._shares = shares / shares.sum() if shares.any() else widths / widths.sum()
        self._unit = np.maximum(np.round(self._shares * len(widths)), 1).astype(int)
        self.fewest = len(widths) if scheme.combined == 1 else scheme.fewest * self._unit.sum()

    def layout(self, steps: int) -> tuple[np.ndarray, list[int]]:
        """A unit of steps for each stretch, and each circuit's multiple of that unit.

        Extrapolation needs all stretches to be refined in proportion. The first circuit has
        `steps`, or the next number that is possible.
        """
        steps = max(steps, self.fewest)
        if self._scheme.combined > 1 or len(self._unit) == 1:
            return self._unit, self._scheme.multiples(math.ceil(steps / self._unit.sum()))
        counts = np.ones(len(self._unit), dtype=int)
        for _ in range(steps - len(counts)):
            counts[np.argmax(self._shares / counts)] += 1
        return counts, self._scheme.multiples(1)

    def grid(self, counts: np.ndarray) -> np.ndarray:
        """The times between steps, if each stretch has this many."""
        return subdivided(self._edges, counts)
