"""What `compress` was asked, and what it finds for each time."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from pennylane_lindblad.circuits.blocks import Circuit
from pennylane_lindblad.circuits.dense_pass import Spread
from pennylane_lindblad.circuits.preparation import PreparedState
from pennylane_lindblad.circuits.steps.splitting import Splitting
from pennylane_lindblad.circuits.tensors import BlockTensors
from pennylane_lindblad.compression.fitting.engine import Engine, Fit
from pennylane_lindblad.compression.fitting.search import Search
from pennylane_lindblad.compression.fitting.starts import TrotterLayers
from pennylane_lindblad.execution.outcome import Places
from pennylane_lindblad.model.algebra.pauli import PauliSum
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.model.local.terms import Terms
from pennylane_lindblad.utils import limits

MARGIN = 1e-4
"""The share of `tol` that is added to a target's error, for what its estimate may miss."""


class Entry(NamedTuple):
    """One time's circuit, the layers that it grew from, what it gives, and its noise on a chip."""

    circuit: Circuit
    depth: int
    error: float
    expect: np.ndarray
    expect_error: np.ndarray
    block_noise: np.ndarray | None = None


class Tools(NamedTuple):
    """What a fit gets from the process that runs it.

    Attributes:
        spread: A `map` over threads.
        report: Shows the progress.
        explain: Takes the reason why a target's error is large, for the warning.
    """

    spread: Spread = map
    report: Callable[[Fit], None] = lambda fit: None
    explain: Callable[[str], None] = lambda cause: None


@dataclasses.dataclass(frozen=True, eq=False)
class CompressRequest:
    """The checked arguments of `compress`, which describes them."""

    terms: Terms
    state: Superstate | PreparedState
    times: np.ndarray
    observables: tuple[PauliSum, ...]
    labels: tuple[str, ...]
    tol: float
    tensors: BlockTensors
    max_cnots: int | None
    max_bond: int
    seed: int
    places: Places | None

    @functools.cached_property
    def splitting(self) -> Splitting:
        return Splitting(self.terms)

    @property
    def finite_times(self) -> np.ndarray:
        """The times, without those that stand for the steady state."""
        return self.times[np.isfinite(self.times)]

    def is_steady(self, index: int) -> bool:
        """Whether a time is infinite."""
        return bool(np.isinf(self.times[index]))

    def goal(self, taken: float) -> float:
        """What is left of `tol` for the fit, once other errors have `taken` their part."""
        # If they take nearly all, `tol` is missed anyway, and a long circuit would be wasted. The
        # factor just below 1 keeps the sum of the errors from exceeding `tol` by rounding.
        left = (self.tol - taken) * (1 - 1e-9) if taken < 0.95 * self.tol else self.tol / 2
        # A device's noise is never quite that of its model, so a noisy fit leaves a reserve.
        return 0.7 * left if self.tensors.is_noisy else left

    def check_rotation_angle(self, limit: int) -> None:
        """Refuse a run whose target would take too many steps."""
        times = self.finite_times
        angle = self.terms.rotation_angle(times[0], times[-1]) if len(times) else 0
        what = "The model turns a spin by {} radians or more"
        advice = "Shorten the run, or write the model in a rotating frame."
        limits.check_limit(math.ceil(min(angle, 1e18)), limit, what, advice)

    def search(
        self, index: int, engine: Engine, origin: Circuit, goal: float, tools: Tools
    ) -> Search:
        """The search for one time, whose random numbers depend on nothing else."""
        span = float(self.times[0]), float(self.times[index])
        layers = TrotterLayers(self.splitting, origin, span)
        if self.is_steady(index):
            # Over so long a span, the layers are always scaled down to `angle_per_cycle`. On an
            # Ising chain, fits from 1.2 or 3.2 radians ended with four times the error or more.
            span = 0.0, 1e3 / self.terms.rotation_angle(0, 1)
            layers = layers._replace(span=span, angle_per_cycle=2.0)
        rng = np.random.default_rng([self.seed, index])
        max_cnots = math.inf if self.max_cnots is None else self.max_cnots
        return Search(engine, layers, goal, rng, max_cnots, tools.report)

    def sums(
        self, values: list[np.ndarray], errors: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The observables and their errors, from those of their words."""
        totals = np.array([op.coeffs @ v for op, v in zip(self.observables, values, strict=True)])
        bounds = []
        for op, error in zip(self.observables, errors, strict=True):
            # The identity is exact, and a word with no weight may have an infinite error.
            counted = op.codes.any(axis=1) & (op.coeffs != 0)
            bounds.append(np.abs(op.coeffs[counted]) @ error[counted])
        return totals, np.array(bounds, dtype=float)


class Fitter(Protocol):
    """Finds the targets and fits them, on one engine. It can be sent to another process."""

    @property
    def chain(self) -> Any:
        """The order of the spins whose neighbours are compared. None if all words are."""

    def targets(self, tools: Tools) -> Iterator[Any]:
        """The classical solution at each time, for as long as it can be followed."""

    def fit(
        self, index: int, target: Any, first: Entry | None, previous: Entry | None, tools: Tools
    ) -> Entry:
        """The circuit for one time, given those for the first time and the one before."""
