"""The steps of one evolution: how many there are, where they end, and their error."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pennylane_lindblad.channels.model.pulses import pulse_edges
from pennylane_lindblad.channels.model.splitting import Splitting
from pennylane_lindblad.channels.model.terms import Terms, model_times, read_terms
from pennylane_lindblad.channels.operation import long_steps
from pennylane_lindblad.channels.operation.stand_ins import stand_in
from pennylane_lindblad.channels.stepping.estimate import Estimate
from pennylane_lindblad.channels.stepping.planning import Planner
from pennylane_lindblad.channels.stepping.schemes import Scheme, StepGrids
from pennylane_lindblad.output import accuracy
from pennylane_lindblad.output.digest import digest
from pennylane_lindblad.system.lindbladian import Lindbladian
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array, concrete_double_precision
from pennylane_lindblad.utils.interfaces import Constants, primal
from pennylane_lindblad.utils.threads import one_blas_thread


class Problem(NamedTuple):
    """What is evolved. `breakpoints` are those of traced functions of time."""

    model: Lindbladian
    start: Array
    end: Array
    breakpoints: Array


class Grid(NamedTuple):
    """The times between the steps, and those of them that bound a pulse or the run."""

    times: np.ndarray
    fixed: np.ndarray
    error: float | None = None


class Schedule:
    """Holds a problem without its traced numbers, which are the operation's parameters.

    Args:
        constants: Those of the `Problem`.
        values: Its traced numbers. The steps are chosen for the values that they have now.
        tol: The tolerance.
        steps: Their number, in place of `tol`.
        is_even: Whether the steps are equal, and do not end at the edges of pulses.
    """

    def __init__(
        self,
        constants: Constants,
        values: Sequence[Array],
        tol: float,
        steps: int | None,
        is_even: bool = False,
    ) -> None:
        self.constants = constants
        self.tol = tol
        self.given_steps = steps
        self._values = list(map(primal, values))
        self._is_even = is_even
        self.is_traced = bool(values)
        self.has_values = all(value is not None for value in self._values)

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        options = self.tol, self.given_steps, self._is_even
        return self.constants.structure, digest((self.constants.leaves, self._values, options))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and self._key == other._key

    def __deepcopy__(self, memo: Any) -> "Schedule":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """What was worked out is left behind, since it holds compiled functions."""
        return {key: own for key, own in vars(self).items() if not hasattr(Schedule, key)}

    def _read(self, for_derivatives: bool) -> tuple[Terms, np.ndarray] | None:
        found = stand_in(self.constants, self._values, for_derivatives)
        if found is None:
            return None
        model, times = found
        times = model_times(model, times)
        return read_terms(model, times, self.tol, "evolve"), times

    @functools.cached_property
    def known(self) -> tuple[Terms, np.ndarray] | None:
        """The terms and both times, unless a time or a function of time has no value yet."""
        with concrete_double_precision():
            return self._read(for_derivatives=False)

    def problem(self, values: Sequence[Array]) -> Problem:
        """With these traced numbers, and with terms for all that the model's functions return."""
        problem = self.constants.filled(values)
        if not problem.model.has_bundles or self.known is None:
            return problem
        return problem._replace(model=problem.model.covering(self.known[0].timeline.scanned))

    @functools.cached_property
    def grid(self) -> Grid:
        """The steps. Where the times are not known or are equal, they run from 0 to 1."""
        if self.given_steps is None and not self.has_values:
            raise ValueError(
                "Under jit or vmap, the steps for tol cannot be chosen, since the values of the "
                "model or of t are not known. Give evolve(..., steps=...). For the number, take "
                "qlb.evolve(model, t).steps outside the transform, with the largest values that "
                "you expect."
            )
        limits.check_limit(self.given_steps or 1, limits.GATES, "steps is {}", "Take fewer.")
        if self.known is None or self.known[1][0] == self.known[1][1]:
            return Grid(np.linspace(0, 1, 1 + (self.given_steps or 1)), np.array([0, 1]), 0.0)
        terms, times = self.known
        with concrete_double_precision():
            if self.given_steps is None:
                return self._planned()
            if self._is_even:
                grid = Grid(np.linspace(times[0], times[1], self.given_steps + 1), times)
            else:
                grid = _laid_out(terms, times, self.given_steps)
            if self.has_values:
                long_steps.warn_of_known(terms, grid.times)
        return grid

    def _planned(self) -> Grid:
        found = self._read(for_derivatives=True) if self.is_traced else self.known
        assert found is not None
        terms, times = found
        if terms.timeline.model.is_time_dependent:
            grid = _fewest_steps(terms, times, self.tol)
        else:
            grid = _remembered_steps(_ConstantModel(terms, times, self.tol))
        if text := accuracy.missed(times[1:], np.array([grid.error]), self.tol):
            accuracy.warn(text + "The limit of many steps could not be found more exactly.")
        return grid

    @functools.cached_property
    def error(self) -> float:
        """As `TrotterResult.error`."""
        if self.is_traced:
            return np.nan
        if self.grid.error is not None:
            return self.grid.error
        assert self.known is not None
        with concrete_double_precision(), one_blas_thread():
            terms, times = self.known
            return Estimate(Splitting(terms), None, times, self.tol).of_steps(self.grid.times)


def _laid_out(terms: Terms, times: np.ndarray, steps: int) -> Grid:
    """So many steps, or one for each stretch between the edges of pulses if those are more."""
    grids = StepGrids(terms, times[0], times[1], Scheme.of(terms, extrapolate=False))
    unit, multiples = grids.layout(steps)
    return Grid(grids.grid(unit * multiples[0]), pulse_edges(terms, *times))


def _fewest_steps(terms: Terms, times: np.ndarray, tol: float) -> Grid:
    with one_blas_thread():
        planner = Planner(Splitting(terms), None, times, tol, Scheme.of(terms, extrapolate=False))
        found = planner.steps(1, None)
    return _laid_out(terms, times, found.number)._replace(error=found.error)


class _ConstantModel(NamedTuple):
    """The arguments of `_fewest_steps`, compared by their contents."""

    terms: Terms
    times: np.ndarray
    tol: float

    def __hash__(self) -> int:
        return hash(digest((self.terms.num_spins, self.terms.parts, self.times, self.tol)))

    def __eq__(self, other: object) -> bool:
        return hash(self) == hash(other)


@functools.lru_cache(maxsize=16)
def _remembered_steps(model: _ConstantModel) -> Grid:
    """A QNode makes its operations anew at each call."""
    return _fewest_steps(*model)
