"""Choosing the number of Trotter steps for each time, and building their circuits.

The whole model is too large to simulate. So the error is estimated on *patches*, which are a few
neighbouring spins with their terms. On a patch, the circuit's values are compared with a reference,
their extrapolation to δt → 0. The *start* is the initial state, with the circuit that prepares it.

Several circuits are built for each output time, with different numbers of steps. Richardson's
extrapolation of their measured values gives a check on the error, and on request a better value.
"""

import collections
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits.blocks import Circuit, Repeated
from pennylane_lindblad.circuits.rewriting import shorten_repeated
from pennylane_lindblad.circuits.steps.splitting import Splitting
from pennylane_lindblad.trotterization.estimate import Combination, PatchEstimator
from pennylane_lindblad.trotterization.fitted_steps import FormulaSearch, can_fit
from pennylane_lindblad.trotterization.patches import StrangCircuit
from pennylane_lindblad.trotterization.schemes import Scheme, StepGrids, richardson_weights
from pennylane_lindblad.trotterization.starts import Start
from pennylane_lindblad.trotterization.variations import Variations
from pennylane_lindblad.utils import limits

START_GROWTH = 1.5
"""The factor by which an error in the initial state may grow in later expectation values.

In the Heisenberg picture a Pauli word becomes a sum of many, whose errors add.
"""

_LEAST_ERROR = 1e-10
"""An allowance for rounding, in the error at every time."""


def without_circuit(num_spins: int) -> str:
    """A further sentence for the refusal of a circuit that is too long."""
    if num_spins > limits.MIXED_WIRES:
        return ""
    return " To simulate the model with no circuit, run qlb.evolve on lindblad.exact."


class TrotterCircuits(NamedTuple):
    """The circuits for one output time.

    Attributes:
        circuits: The main circuit, and then those with other numbers of steps.
        steps: The Trotter steps of each.
        weights: The w_i for which Σ w_i v_i is the returned value, if circuit i measures v_i.
        check: The c_i with Σ c_i v_i = returned value − Richardson's extrapolation of all v_i.
        error: The estimate from the patches.
    """

    circuits: tuple[Circuit, ...]
    steps: tuple[int, ...]
    weights: np.ndarray
    check: np.ndarray
    error: float


class Steps(NamedTuple):
    """The steps to one time: where they begin and end, their number, and the estimated error."""

    grids: StepGrids | None
    number: int
    error: float


class Planner:
    """Plans the circuits from the first of `times` to each.

    With `start=None`, the error estimate must hold for every input state.
    `report` is told the share of the times that are done, and the steps that are being tried.
    `variations` are as for an `PatchEstimator`.
    """

    def __init__(
        self,
        splitting: Splitting,
        start: Start | None,
        times: np.ndarray,
        tol: float,
        scheme: Scheme,
        report: Callable[[float, str], None] = lambda share, status: None,
        variations: Variations | None = None,
    ) -> None:
        self._splitting = splitting
        self._start = start
        self._scheme = scheme
        self._tol = tol
        self._show = report
        self._times = np.unique(times)
        self._asked = np.searchsorted(self._times, times)
        # At least one step is needed per 2π of rotation. If even that is too many, refuse at once.
        self._check_size(splitting.terms.rotation_angle(times[0], times[-1]) / (2 * np.pi))
        self._estimate = PatchEstimator(splitting, start, self._times, tol, variations)
        self._patches = collections.deque(self._estimate.patches)

    def _check_size(self, steps: float) -> None:
        """Refuse a circuit with this number of steps, if that is past the limits."""
        advice = "Raise tol, end earlier, or write the model in a rotating frame."
        if self._splitting.terms.num_spins <= limits.SIMULATOR_SPINS:
            advice += " For so few spins, qlb.compress makes far shorter circuits."
        advice += without_circuit(self._splitting.terms.num_spins)
        count = math.ceil(min(steps, 1e12))
        limits.check_limit(count, limits.TROTTER_STEPS, "A circuit takes {} steps or more", advice)
        cnots = count * self._splitting.cnots
        limits.check_limit(cnots, limits.GATES, "A circuit takes about {} CNOTs or more", advice)

    def _report(self, index: int, status: str) -> None:
        """Report the progress. The times are planned from the last to the first."""
        self._show(1 - index / len(self._times), status)

    def _combination(self, grids: StepGrids, steps: int) -> Combination:
        unit, multiples = grids.layout(steps)
        weights, _ = self._scheme.weights(multiples)
        return [
            (weight, StrangCircuit(grids.grid(unit * multiple)))
            for weight, multiple in zip(weights[: self._scheme.combined], multiples, strict=False)
        ]

    def _fewest_steps(self, index: int, grids: StepGrids, goal: float) -> tuple[int, float]:
        """A number of steps, and the largest estimate of any patch with them.

        The number is raised until each patch meets `goal`, or more steps would not help it.
        """
        steps = grids.fewest
        errors: list[float] = []
        while len(errors) < len(self._patches):
            self._report(index, f"{steps} steps")
            circuits = self._combination(grids, steps)
            error, reference_error = self._estimate.of_patch(self._patches[0], index, circuits)
            # More steps do not help if much of the estimate is the reference's own uncertainty.
            if error <= goal or reference_error > error / 3:
                errors.append(error)
                self._patches.rotate(-1)
                continue
            # error ∝ steps^(−order) holds only for small δt, so the number at most doubles.
            wanted = steps * (error / goal) ** (1 / self._scheme.order)
            self._check_size(wanted // 2)
            # A long step can match a period of the model, and then more steps may give a larger
            # error. While that is possible, the patches that met the goal are tried again.
            coarsest = steps * self._scheme.ratios[self._scheme.combined - 1]
            if coarsest < self._estimate.monotonic_from(index):
                errors.clear()
            steps = max(min(math.ceil(wanted), 2 * steps), steps + 1)
            self._check_size(steps)
        return steps, max(errors, default=0.0)

    def _other_errors(self, index: int) -> tuple[float, float]:
        """The error from other sources than the steps, and the goal for the Trotter error.

        The first comes from state preparation, and from variations of the time-dependent
        coefficients that are too brief for the time grid to sample.
        """
        start_error = self._start.error if self._start else 0.0
        other = START_GROWTH * start_error + self._estimate.of_drives(index) + _LEAST_ERROR
        # Past 0.9 tol, the tolerance is likely to be missed however many steps are taken.
        goal = self._tol - other if other < 0.9 * self._tol else self._tol / 2
        return other, goal

    def steps(self, index: int, given: int | None) -> Steps:
        """The steps up to `self._times[index]`: `given` of them, or if None, enough for `tol`."""
        if index == 0:
            return Steps(None, 0, (self._start.error if self._start else 0.0) + _LEAST_ERROR)
        grids = StepGrids(self._splitting.terms, self._times[0], self._times[index], self._scheme)
        self._check_size(max(grids.fewest, given or 0))
        other, goal = self._other_errors(index)
        if given is not None:
            circuits = self._combination(grids, given)
            errors = [self._estimate.of_patch(patch, index, circuits)[0] for patch in self._patches]
            return Steps(grids, given, other + max(errors, default=0.0))
        steps, error = self._fewest_steps(index, grids, goal)
        return Steps(grids, steps, other + error)

    def plans(self, given_steps: Sequence[int] | None, fit: bool) -> list[TrotterCircuits]:
        """One plan per output time.

        `given_steps` has a number for each time. If it is None, they are chosen to meet `tol`.
        """
        self._check_size(max(given_steps or [0]))
        wanted = list(
            zip(self._asked.tolist(), given_steps or itertools.repeat(None), strict=False)
        )
        # The last time is the likeliest to be refused, so it comes first.
        steps_by_key = {key: self.steps(*key) for key in dict.fromkeys(reversed(wanted))}
        total = self._splitting.cnots * sum(steps.number for steps in steps_by_key.values())
        advice = "Ask for fewer times, or raise tol."
        limits.check_limit(total, limits.PLANNED_GATES, "All times take about {} CNOTs", advice)
        plans = {key: self._build(steps) for key, steps in steps_by_key.items()}
        if fit and self._patches and can_fit(self._splitting):
            search = FormulaSearch(
                self._splitting, self._estimate, self._times, self._tol, self._report
            )
            for (index, given), steps in steps_by_key.items():
                unfitted = plans[index, given]
                fitted = self._fitted(search, index, given, steps, unfitted)
                plans[index, given] = fitted or unfitted
        return [plans[key] for key in wanted]

    def _fitted(
        self,
        search: FormulaSearch,
        index: int,
        given: int | None,
        steps: Steps,
        unfitted: TrotterCircuits,
    ) -> TrotterCircuits | None:
        """A plan whose angles are fitted on the patches, if it beats the `unfitted` plan."""
        # A fit repeats one step of fixed length, so it cannot stop at the edge of a pulse. There is
        # such an edge if the fewest possible steps are more than one.
        if steps.grids is None or steps.grids.fewest > 1:
            return None
        other, goal = self._other_errors(index)
        if given is None:
            fitted = search.shortest(index, goal, steps.grids.grid(np.array([unfitted.steps[0]])))
        else:
            fitted = search.with_layers(index, unfitted.steps[0])
        if fitted is None or (given is not None and other + fitted.error >= unfitted.error):
            return None
        circuit = self._circuit(fitted.formula.blocks(self._splitting))
        # If `tol` chose the steps, the fit must save CNOTs. If the user gave them, the fit is
        # already known to be more accurate, so equal CNOTs are enough.
        saved = unfitted.circuits[0].cnots - circuit.cnots
        if saved < 0 or (saved == 0 and given is None):
            return None
        # Richardson's extrapolation needs an error that is a power series in δt, which a fit's is
        # not. So the fit's value is checked against the extrapolation of the unfitted circuits.
        limit = richardson_weights(unfitted.steps, self._scheme.power)
        weights = np.append(1.0, np.zeros_like(limit))
        counts = fitted.formula.steps, *unfitted.steps
        check = np.append(1.0, -limit)
        return TrotterCircuits(
            (circuit, *unfitted.circuits), counts, weights, check, other + fitted.error
        )

    def _circuit(self, stepped: Iterable[Repeated]) -> Circuit:
        first = Repeated(self._start.blocks if self._start else ())
        from_zero = self._start is not None and self._start.factors is not None
        return Circuit((), tuple(shorten_repeated([first, *stepped], from_zero)))

    def _build(self, steps: Steps) -> TrotterCircuits:
        if steps.grids is None:
            first = Circuit((), self._start.blocks if self._start else ())
            return TrotterCircuits((first,), (0,), np.ones(1), np.zeros(1), steps.error)
        unit, multiples = steps.grids.layout(steps.number)
        grids = [steps.grids.grid(unit * multiple) for multiple in multiples]
        circuits = tuple(self._circuit(self._splitting.strang(grid)) for grid in grids)
        counts = tuple(len(grid) - 1 for grid in grids)
        return TrotterCircuits(circuits, counts, *self._scheme.weights(multiples), steps.error)
