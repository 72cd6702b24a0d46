"""What the search asks of an engine."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pennylane_lindblad.channels.circuits.blocks import Block, Circuit
from pennylane_lindblad.channels.circuits.tensors import Tensors
from pennylane_lindblad.channels.circuits.transfer import Maps

Tie = Callable[[Sequence[Block]], list[Hashable]]
"""Gives equal labels to the blocks that are to share their angles."""


class Curvature(Protocol):
    """A damped Gauss–Newton matrix, or something near it."""

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Its inverse, applied."""

    def freedom(self, site: int, params: np.ndarray) -> np.ndarray:
        """The part of its inverse for a few parameters of one site, roughly."""


class Point(Protocol):
    """A circuit's state. `residual` is its Pauli coefficients less those of the target."""

    residual: np.ndarray

    def pull(self, weights: np.ndarray) -> np.ndarray:
        """The gradient of `weights` · `residual` by the parameters."""

    def curvature(self, weights: np.ndarray, damping: float) -> Curvature:
        """Jᵀ diag(weights) J, plus `damping` times its mean diagonal entry."""


@dataclasses.dataclass(frozen=True)
class Effort:
    """How long to try. Work is counted, not timed, so that a seed gives the same circuit.

    Attributes:
        steps: Steps of descent for each new curvature.
        patience: A fit ends once its pace would need more than this many such rounds.
        failures: Pruning ends after this many failures in a row.
        pruning: It also ends after this much work.
        is_thorough: Whether fits are cheap enough to try several starts for each depth.
    """

    steps: int
    patience: float
    failures: int
    pruning: float
    is_thorough: bool


class Engine(Protocol):
    """Simulates circuits, and compares them with the target at one time.

    Attributes:
        work: What it has done so far, in seconds of a typical core.
    """

    num_spins: int
    tensors: Tensors
    effort: Effort
    work: float

    def point(self, maps: Maps, fixed: tuple[Block, ...]) -> Point:
        """The state after the `fixed` blocks and then the steps of `maps`."""

    def holds(self, circuit: Circuit) -> bool:
        """Whether there is room to fit this circuit."""


class Fit(NamedTuple):
    """A circuit, its largest residual, and the number of layers that it grew from."""

    circuit: Circuit
    error: float
    depth: int = 0
