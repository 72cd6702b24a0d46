"""What the search asks of an engine, which simulates circuits and compares them with a target.

The target is the classical solution of the master equation at one time. A circuit's residual holds
its expectation value less the target's, for each Pauli word that is compared. Its error is the
largest magnitude in the residual, and the goal is the largest error that is allowed.
"""

import dataclasses
from typing import NamedTuple, Protocol

import numpy as np

from pennylane_lindblad.circuits.blocks import Block, Circuit
from pennylane_lindblad.circuits.tensors import BlockTensors
from pennylane_lindblad.circuits.transfer import TransferMatrices


class GaussNewton(Protocol):
    """A damped Gauss–Newton matrix, or an approximation of one."""

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """The inverse of the matrix, times a vector or some columns."""

    def inverse_submatrix(self, site: int, params: np.ndarray) -> np.ndarray:
        """The rows and columns of the inverse for a few parameters of one site, roughly."""

    def submatrix(self, site: int, params: np.ndarray) -> np.ndarray:
        """The same rows and columns of the matrix itself, without the damping."""


class Evaluation(Protocol):
    """One simulation of a circuit: its `residual`, and the derivatives of that."""

    residual: np.ndarray

    def vjp(self, weights: np.ndarray) -> np.ndarray:
        """The vector–Jacobian product: the gradient of `weights` · `residual` by the parameters."""

    def gauss_newton(self, weights: np.ndarray, damping: float) -> GaussNewton:
        """Jᵀ diag(weights) J for the Jacobian J, plus `damping` times its mean diagonal entry."""


@dataclasses.dataclass(frozen=True)
class Effort:
    """How long a search tries. Work is counted, not timed, so that a seed gives the same circuit.

    Attributes:
        steps_per_round: Steps of L-BFGS for each new Gauss–Newton matrix.
        damping_per_error: The damping of that matrix is this times the circuit's error.
        first_step_scale: The fraction of the Gauss–Newton step that is tried first.
        patience: A fit ends once it would need more than this many rounds at its present rate.
        growth_work: No layers are added after this much work.
        pruning_failures: Pruning ends after this many failures in a row.
        pruning_work: It also ends after this much work. At zero, only gates near 1 are removed.
    """

    steps_per_round: int
    damping_per_error: float
    first_step_scale: float
    patience: float
    growth_work: float
    pruning_failures: int
    pruning_work: float


class Engine(Protocol):
    """Simulates circuits, and compares them with the target at one time.

    Attributes:
        work: An estimate of what it has done so far, in seconds of a typical core.
    """

    num_spins: int
    tensors: BlockTensors
    effort: Effort
    work: float

    def evaluate(
        self, transfer: TransferMatrices, fixed: tuple[Block, ...], expected_error: float = 0.0
    ) -> Evaluation:
        """Simulate `fixed` and then `transfer`. A large `expected_error` allows a rough result."""

    def has_room_for(self, circuit: Circuit) -> bool:
        """Whether there is enough memory to fit this circuit."""


class Fit(NamedTuple):
    """A circuit, its error, and the number of layers that it grew from."""

    circuit: Circuit
    error: float
    depth: int = 0
