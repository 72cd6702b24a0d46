"""The search for a fitted formula that is shorter than Strang's steps, with the same error."""

import collections
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.channels.model.formula import Formula
from pennylane_lindblad.channels.model.splitting import Slot, Splitting, strang_slots
from pennylane_lindblad.channels.stepping.estimate import Estimate
from pennylane_lindblad.channels.stepping.neighbourhoods import patches_of
from pennylane_lindblad.channels.stepping.patches import Patch
from pennylane_lindblad.channels.stepping.training import WIDEST_FITTED_JUMP, Training

_MOST_LAYERS = 12
"""In one step. A longer step has more freedom, but the work of its fit grows with the square."""

_LAYERS_PER_DAMPING = 1, 2, 3, 4, 6, 12


class _Design(NamedTuple):
    """How often a formula damps, and whether its fit starts from Suzuki's or Strang's strengths."""

    layers_per_damping: int
    is_fourth_order: bool = False


class Fitted(NamedTuple):
    """A formula, and its estimate from the patches."""

    formula: Formula
    error: float


def can_fit(splitting: Splitting) -> bool:
    """Whether a model has terms, and no jump that is too wide for a fit."""
    parts = splitting.terms.parts
    is_too_wide = any(part.is_jump and len(part.sites) > WIDEST_FITTED_JUMP for part in parts)
    return bool(parts) and not is_too_wide


def _training_patches(splitting: Splitting, judged: list[Patch], times: np.ndarray) -> list[Patch]:
    """A few patches from the fastest to the slowest, which are smaller than the judged ones."""
    size = 6 if max(patch.num_spins for patch in judged) > 6 else 5
    span = times[0], times[-1]
    patches = patches_of(splitting, None, span, (size, size))
    patches.sort(key=lambda patch: -patch.splitting.terms.rotation_angle(*span))
    places = np.unique(np.linspace(0, len(patches) - 1, 4).round().astype(int))
    return [patches[place] for place in places]


class FormulaSearch:
    """Fits formulas from the first of `times` to each.

    `report` is told the index of the time, and what is being tried.
    """

    def __init__(
        self,
        splitting: Splitting,
        estimate: Estimate,
        times: np.ndarray,
        tol: float,
        report: Callable[[int, str], None],
    ) -> None:
        self._splitting = splitting
        self._estimate = estimate
        self._times = times
        self._report = report
        self._patches = collections.deque(estimate.patches)
        _, self._jump_groups, _ = splitting.kinds
        patches = _training_patches(splitting, estimate.patches, times)
        self._training = Training(patches, self._jump_groups, tol)
        self._design: _Design | None = None

    def _unfitted(self, index: int, steps: int, design: _Design) -> Formula:
        """The shortest formula with at least so many layers."""
        repeats = math.ceil(steps / _MOST_LAYERS)
        layers = math.ceil(steps / repeats)
        grid = np.linspace(self._times[0], self._times[index], repeats + 1)
        dampings = math.ceil(layers / design.layers_per_damping) if self._jump_groups else 0
        formula = Formula.unfitted(self._splitting, grid, layers, dampings)
        if design.is_fourth_order and layers >= 5:
            return formula.of_fourth_order(self._jump_groups)
        return formula

    def _cnots(self, index: int, steps: int) -> int:
        """About the fewest that a formula with so many layers can have."""
        design = self._design or _Design(_LAYERS_PER_DAMPING[-1])
        return self._unfitted(index, steps, design).cnots(self._splitting)

    def _fitted(self, index: int, steps: int) -> Formula:
        """The first call with enough layers also chooses the design, which the later ones keep."""
        self._report(index, f"fitting {steps} layers")
        if self._design is not None:
            return self._training.fitted(self._unfitted(index, steps, self._design))[0]

        fits: dict[tuple[Slot, ...], tuple[Formula, float]] = {}

        def fit_of(design: _Design) -> tuple[Formula, float]:
            formula = self._unfitted(index, steps, design)
            if formula.slots not in fits:
                fits[formula.slots] = self._training.fitted(formula)
            return fits[formula.slots]

        def price(design: _Design) -> float:
            """The CNOTs at a given error, up to a factor, if the error falls as 1 / CNOTs²."""
            formula, residual = fit_of(design)
            return formula.cnots(self._splitting) * residual**0.5

        designs = list(map(_Design, _LAYERS_PER_DAMPING))
        best = 2
        for side in (-1, 1):
            while best + side in range(len(designs)):
                if price(designs[best + side]) >= price(designs[best]):
                    break
                best += side
        design = designs[best]
        # Suzuki's strengths suit rare dampings. With frequent ones they pay only near a good fit.
        is_rare = design.layers_per_damping > 3 or not self._jump_groups
        design = min(design, _Design(_MOST_LAYERS if is_rare else 2, True), key=price)
        if steps >= 6:
            self._design = design
        return fit_of(design)[0]

    def _error(self, index: int, formula: Formula, goal: float) -> float:
        """The largest estimate of any patch, or the first that exceeds the goal."""
        largest = 0.0
        for _ in range(len(self._patches)):
            self._report(index, f"judging {formula.steps} layers")
            error, _ = self._estimate.of_patch(self._patches[0], index, [(1.0, formula.blocks)])
            largest = max(largest, error)
            if error > goal:
                break
            self._patches.rotate(-1)
        return largest

    def with_layers(self, index: int, steps: int) -> Fitted:
        """A formula with this many layers, or with the most below that which equal steps allow."""
        repeats = math.ceil(steps / _MOST_LAYERS)
        formula = self._fitted(index, steps - steps % repeats)
        return Fitted(formula, self._error(index, formula, math.inf))

    def shortest(self, index: int, goal: float, plain: np.ndarray) -> Fitted | None:
        """A formula that meets the goal, or None if Strang's steps on the grid `plain` win."""
        of_group = self._splitting.cnots_of_groups
        plain_slots = itertools.chain(*strang_slots(len(of_group), plain))
        plain_cnots = sum(of_group[slot.group] for slot in plain_slots)
        # The search starts from 60% of Strang's steps. Each fit predicts the next number to try.
        steps = math.ceil(0.6 * (len(plain) - 1))
        most_that_failed = 0
        best = None
        while steps > most_that_failed and self._cnots(index, steps) < plain_cnots:
            formula = self._fitted(index, steps)
            error = self._error(index, formula, goal)
            if error > goal:
                most_that_failed = formula.steps
            elif best is None or formula.steps < best.formula.steps:
                best = Fitted(formula, error)
            else:
                break  # Rounding to equal repetitions has undone the saving.
            # The error of a fit falls about as 1 / steps³.
            steps = math.ceil(formula.steps * max(error / goal, 1e-2) ** (1 / 3))
            # One more layer would split the step in two, each with half the freedom.
            if most_that_failed < _MOST_LAYERS == steps - 1:
                steps = _MOST_LAYERS
            if best is not None and steps > 0.85 * best.formula.steps:
                break  # Another fit would save too little.
        return best
