"""The classical solution on a chain, by TEBD with Richardson extrapolation.

Several simulations run side by side. Three have steps whose lengths are as 1 : 2 : 4, which gives
two extrapolations, and so the error of the better one. One or two more have the shortest steps and
truncate more, which gives the error of truncation.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from pennylane_lindblad.channels.chain import sweeps
from pennylane_lindblad.channels.chain.expectations import Expectations, expectations_of
from pennylane_lindblad.channels.chain.layout import MpsLayout
from pennylane_lindblad.channels.chain.line import Chain
from pennylane_lindblad.channels.chain.mps import Mps
from pennylane_lindblad.channels.chain.spin_channels import SpinChannels
from pennylane_lindblad.channels.chain.sweeps import Accuracy
from pennylane_lindblad.channels.chain.tebd import BondLiouvillians, TebdSteps
from pennylane_lindblad.channels.circuits.blocks import Circuit
from pennylane_lindblad.channels.circuits.tensors import BlockTensors
from pennylane_lindblad.channels.fitting.curvature import Spread
from pennylane_lindblad.channels.model.terms import Terms
from pennylane_lindblad.channels.request import MARGIN
from pennylane_lindblad.errors import BudgetSpent

# These numbers are empirical.

_FIRST_CUTOFF = 0.007
"""The cutoff of the first attempt is this times `tol`."""

ERROR_SHARE = 0.1
"""The share of `tol` that the error of the steps should stay below."""

_TRUNCATION_SHARE = 1.5 * ERROR_SHARE
"""The same for the error of truncation."""

_HOPELESS_SHARE = 5 * ERROR_SHARE
"""The run stops if truncation takes this share of `tol`, and cannot be made finer."""

_STEP_ANGLE = 1.2
"""At `_REFERENCE_TOL`, the longest step rotates the fastest spin by this angle."""

_REFERENCE_TOL = 1e-2

_LARGEST_STEP_ANGLE = 1.5
"""The most that this angle may be, however large `tol` is."""

_LEAST_MARGIN = 4
"""The margin of an unrolled ring in a short run."""

_ANGLE_PER_MARGIN_SPIN = 2
"""Correlations spread with time, so the margin gains a spin for each such angle of rotation."""

_LARGEST_FIRST_MARGIN = 8
"""A wider margin comes only with a finer attempt."""

_STEPS_BETWEEN_CHECKS = 8
"""Errors are estimated after this many of the longest steps, so a poor attempt ends soon."""

_MOST_ATTEMPTS = 6

_ROUNDING = 1e-12
"""The error of a product state at the first time."""


class Simulation:
    """One run of TEBD."""

    def __init__(
        self, chain: Chain, start: SpinChannels, words: Sequence[np.ndarray], accuracy: Accuracy
    ) -> None:
        self._layout = MpsLayout(chain, accuracy.margin, words)
        self.state = Mps.all_zero(len(self._layout.sites), accuracy.cutoff, accuracy.bond)
        sweeps.forward(self.state, self._layout.updates(start.sites), start.matrices)

    def expectations(self) -> Expectations:
        """The present values."""
        return expectations_of(self.state, self._layout)

    def advance(self, steps: TebdSteps, repeats: int = 1) -> Expectations:
        """The values after these steps."""
        updates = self._layout.updates(steps.sites)
        for _ in range(repeats):
            sweeps.forward(self.state, updates, steps.matrices)
            self.state.normalise()
        return self.expectations()


class ChainTarget:
    """Gives the target at one time after another, and starts again more finely where it must.

    Args:
        terms: The model.
        chain: Its order.
        start: The circuit that prepares the initial state.
        words: Further words to read, besides those in the windows.
        tol: That of the whole fit.
        bond: The largest bond dimension.
        spread: Shares out work between threads.

    Attributes:
        accuracy: The settings that have sufficed so far.
        largest_bond: The largest bond dimension that they have needed.
    """

    def __init__(
        self,
        terms: Terms,
        chain: Chain,
        start: Circuit,
        words: Sequence[np.ndarray],
        tol: float,
        bond: int,
        spread: Spread = map,
    ) -> None:
        self._terms = terms
        self._chain = chain
        self._start = SpinChannels.of(start.blocks, BlockTensors())
        self._words = words
        self._tol = tol
        self._spread = spread
        self._liouvillians = BondLiouvillians(terms, chain)
        # After extrapolation, the error goes as the fourth power of the step.
        self._step_angle = min(_STEP_ANGLE * (tol / _REFERENCE_TOL) ** 0.25, _LARGEST_STEP_ANGLE)
        self.accuracy = Accuracy(_FIRST_CUTOFF * tol, bond)
        self.largest_bond = 1

    def at(self, times: np.ndarray) -> Iterator[Expectations]:
        """The target at each time. `BudgetSpent` ends it if the bond dimension does not suffice."""
        angle = self._terms.rotation_angle(times[0], times[-1])
        margin = min(_LEAST_MARGIN + round(angle / _ANGLE_PER_MARGIN_SPIN), _LARGEST_FIRST_MARGIN)
        self.accuracy = self.accuracy._replace(margin=margin)
        num_done = 0
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            targets = self._attempt(times, is_last=attempt == _MOST_ATTEMPTS)
            # Each attempt starts from the first time again, and passes those that are done.
            for target in itertools.islice(targets, num_done, None):
                num_done += 1
                yield target
            if num_done == len(times):
                return

    def _longest_steps(self, start: float, end: float) -> np.ndarray:
        """The times between the longest steps, which include the edges of all pulses."""
        pieces = [np.array([start])]
        for begins, ends in itertools.pairwise(self._terms.timeline.edges(start, end).tolist()):
            count = math.ceil(self._terms.rotation_angle(begins, ends) / self._step_angle)
            if count == 0 and ends > begins:
                count = 1
            pieces.append(np.linspace(begins, ends, count + 1)[1:])
        return np.concatenate(pieces)

    def _attempt(self, times: np.ndarray, is_last: bool) -> Iterator[Expectations]:
        """The target at each time. This ends early, with finer settings, if those would help."""
        fine, *coarser = self.accuracy.with_checks(self._chain)
        accuracies = [fine, fine, *coarser, fine]
        simulations = [
            Simulation(self._chain, self._start, self._words, accuracy) for accuracy in accuracies
        ]
        finest, _, truncated, *_ = simulations
        finest_state = finest.state
        target = finest.expectations()
        unseen_error = MARGIN * self._tol
        is_product = finest_state.largest_bond == 1
        if is_product:
            yield target.with_added_error(_ROUNDING)
        else:
            target = target.checked_against(truncated.expectations())
            self._check_truncation(target.error, times[0])
            yield target.with_added_error(unseen_error)

        for start, end in itertools.pairwise(times):
            grid = self._longest_steps(start, end)
            for first in range(0, len(grid) - 1, _STEPS_BETWEEN_CHECKS):
                segment = grid[first : first + _STEPS_BETWEEN_CHECKS + 1]
                target, step_error, truncation_error = self._advance(simulations, segment)
                self.largest_bond = max(self.largest_bond, finest_state.largest_bond)
                at_max_bond = finest_state.reached_max_bond
                if at_max_bond or is_last:
                    self._check_truncation(truncation_error, segment[-1])
                if not is_last and self._refine(step_error, truncation_error, at_max_bond):
                    return
            unseen_error += self._terms.timeline.unseen(start, end)
            yield target.with_added_error(unseen_error)

    def _advance(
        self, simulations: list[Simulation], grid: np.ndarray
    ) -> tuple[Expectations, float, float]:
        """The extrapolated values at the end of a grid, and the errors of steps and truncation."""
        long_steps = self._liouvillians.strang_steps(_subdivided(grid, 1))
        medium_steps = self._liouvillians.strang_steps(_subdivided(grid, 2))
        short_steps = self._liouvillians.strang_steps(_subdivided(grid, 4))
        # The slowest simulations come first, which keeps the threads evenly busy.
        _, _, *more_truncated, _ = simulations
        steps = [short_steps, medium_steps, *(short_steps for _ in more_truncated), long_steps]
        short, medium, *truncated, long = self._spread(Simulation.advance, simulations, steps)
        short = short.checked_against(*truncated)

        return *extrapolated(short, medium, long), short.error

    def _check_truncation(self, error: float, time: float) -> None:
        if error >= _HOPELESS_SHARE * self._tol:
            raise BudgetSpent(
                f"by t = {time:g} the entanglement outgrows "
                f"max_bond={self.accuracy.bond}. Raise max_bond or tol, or end earlier and "
                "go on from the last circuit with qlb.trotter"
            )

    def _refine(self, step_error: float, truncation_error: float, at_max_bond: bool) -> bool:
        """Make the truncation or the steps finer if either needs it, and say whether one did."""
        if truncation_error > _TRUNCATION_SHARE * self._tol and not at_max_bond:
            self.accuracy = self.accuracy.finer()
            return True
        if step_error > max(ERROR_SHARE * self._tol, truncation_error):
            self._step_angle /= 2
            return True
        return False


def _subdivided(grid: np.ndarray, parts: int) -> np.ndarray:
    """A grid with each interval split into equal parts."""
    places = np.arange(parts * (len(grid) - 1) + 1) / parts
    return np.interp(places, np.arange(len(grid)), grid)


def extrapolated(
    short: Expectations, medium: Expectations, long: Expectations
) -> tuple[Expectations, float]:
    """The values for a step of zero, and the part of their error that is from the steps."""
    windows, window_errors = _richardson(short.windows, medium.windows, long.windows)
    words, word_errors = _richardson(short.words, medium.words, long.words)
    step_error = float(window_errors.max())
    error = step_error + short.error
    target = Expectations(windows, error, words, word_errors + short.word_errors, short.shifts)
    return target, step_error


def _richardson(
    short: np.ndarray, medium: np.ndarray, long: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Extrapolated values and their errors, from steps of the lengths h, 2h and 4h.

    Strang's splitting errs as h², so (4 f(h) − f(2h)) / 3 errs as h⁴. In theory the same formula
    from 2h and 4h errs 16 times more. Only a factor of 4 is relied on, for which the error is a
    third of the distance between the two.
    """
    better = (4 * short - medium) / 3
    worse = (4 * medium - long) / 3
    return better, np.abs(better - worse) / 3
