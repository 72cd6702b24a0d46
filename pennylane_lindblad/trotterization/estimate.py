"""The error of a model's circuits, estimated from the same circuits on its patches."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.circuits.steps.splitting import Splitting
from pennylane_lindblad.trotterization.limit import CoarseGrid, Limit
from pennylane_lindblad.trotterization.neighbourhoods import patches_of
from pennylane_lindblad.trotterization.patches import CircuitOf, Patch, StrangCircuit
from pennylane_lindblad.trotterization.schemes import lowest_power
from pennylane_lindblad.trotterization.starts import Start
from pennylane_lindblad.trotterization.variations import Variations

Combination = Sequence[tuple[float, CircuitOf]]
"""The circuits that give one value: the weight of each, and its blocks for a patch's terms."""

_LIMIT_SHARE = 0.05
"""The share of `tol`, or of a larger error, to which the limit must be known."""


def _rounding(patch: Patch, tol: float) -> float:
    """The rounding error that is allowed for the speed of single precision."""
    return 0.01 * tol if patch.start is None and patch.num_spins > 4 else 0.0


class PatchEstimator:
    """Estimates errors at the distinct `times`, from the model's distinct `patches`.

    With `variations`, whose `guide` is the splitting, the errors of derivatives count too.
    """

    def __init__(
        self,
        splitting: Splitting,
        start: Start | None,
        times: np.ndarray,
        tol: float,
        variations: Variations | None = None,
    ) -> None:
        self._terms = splitting.terms
        self._times = times
        self._tol = tol
        self._coarse = coarse = CoarseGrid.of(self._terms, times, _LIMIT_SHARE * tol)
        self.patches = patches_of(splitting, start, (times[0], times[-1]))
        if variations is not None:
            self.patches = list(map(variations.on_patch, self.patches))

        # Few are kept, since a limit for any state on eight spins takes about 30 MB.
        @functools.lru_cache(maxsize=12)
        def limit(patch: Patch) -> Limit:
            return Limit(patch, coarse, times, lowest_power(splitting.terms), _rounding(patch, tol))

        self._limit = limit

    def monotonic_from(self, index: int) -> float:
        """With more steps than this, none is resonant, so more of them only lower the error."""
        if self._terms.timeline.model.is_time_dependent:
            return math.inf
        return self._coarse.steps_to(self._times[index])

    def of_drives(self, index: int) -> float:
        """The error at a time from features of the drives that no patch shows."""
        unseen = self._terms.timeline.unseen(self._times[0], self._times[index])
        return unseen + float(self._coarse.unresolved[self._coarse.steps_to(self._times[index])])

    def of_steps(self, grid: np.ndarray) -> float:
        """The estimate at the last time, for Strang's steps between the times of `grid`."""
        index = len(self._times) - 1
        circuits = [(1.0, StrangCircuit(grid))]
        errors = [self.of_patch(patch, index, circuits)[0] for patch in self.patches]
        return self.of_drives(index) + max(errors, default=0.0)

    def of_patch(self, patch: Patch, index: int, circuits: Combination) -> tuple[float, float]:
        """One patch's estimate at a time, and the part of it that is the limit's own error."""
        rounding = _rounding(patch, self._tol)
        runs = [patch.values(circuit, rounding) for _, circuit in circuits]
        values = np.tensordot([weight for weight, _ in circuits], runs, 1)
        limit = self._limit(patch)
        limit.refine(index, 2.0)
        error = patch.error(values - limit.values)
        while limit.error > _LIMIT_SHARE * max(self._tol, error - limit.error):
            accuracy = _LIMIT_SHARE * max(self._tol, error - limit.error)
            before = limit.error
            limit.refine(index, max(accuracy, before / 2))
            error = patch.error(values - limit.values)
            if limit.error == before:
                break
        if len(runs) > 1 and patch.start is None:
            # If m circuits each err by a phase φ_i, their extrapolation errs by Π φ_i / m!. A
            # patch may cancel that by chance, but the model's series holds only if it is small.
            phases = [patch.error(run - limit.values) for run in runs]
            error = max(error, math.prod(phases) / math.factorial(len(runs)))
        return error + limit.error + rounding, limit.error
