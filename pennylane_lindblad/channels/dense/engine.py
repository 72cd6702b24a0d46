"""Circuits simulated on all Pauli coefficients, and compared with the target on every word."""

import numpy as np

from pennylane_lindblad.channels.circuits.blocks import ANCILLA, BONDS, Block, Circuit
from pennylane_lindblad.channels.circuits.dense_pass import DensePass, Spread, simulate
from pennylane_lindblad.channels.circuits.tensors import BlockTensors
from pennylane_lindblad.channels.circuits.transfer import TransferMatrices, on_own_sites
from pennylane_lindblad.channels.fitting.curvature import (
    BandedGaussNewton,
    DenseGaussNewton,
    mean_weight,
    weighted_gram,
)
from pennylane_lindblad.channels.fitting.engine import Effort, GaussNewton
from pennylane_lindblad.utils import limits


class DenseEngine:
    """An `Engine` whose `target` has the value of every Pauli word.

    Its effort was tuned on the benchmarks. The numbers that add to `work` are a model of its time.
    """

    effort = Effort(
        steps_per_round=30,
        damping_per_error=0.03,
        first_step_scale=1,
        patience=8,
        growth_work=300,
        pruning_failures=8,
        pruning_work=20,
    )

    def __init__(self, target: np.ndarray, tensors: BlockTensors, spread: Spread = map) -> None:
        self.target = target
        self.tensors = tensors
        self.spread = spread
        self.num_spins = (len(target).bit_length() - 1) // 2  # There are 4^N words.
        self.work = 0.0
        # All evaluations of a fit have the same fixed blocks and steps, so the last ones are kept.
        self._fixed: tuple[Block, ...] | None = None
        self._after_fixed = np.empty(0)
        self._dense_pass: DensePass | None = None

    def has_room_for(self, circuit: Circuit) -> bool:
        """Whether the inputs of all steps, and the Gauss–Newton matrix, fit in memory."""
        uses_ancilla = any(ANCILLA in block.sites for block in circuit.free)
        num_sites = self.num_spins + 1 if uses_ancilla else self.num_spins
        num_steps = self.num_spins + sum(block.kind in BONDS for block in circuit.free)
        input_bytes = 8 * num_steps * 4**num_sites
        num_angles = sum(len(block.angles) for block in circuit.free)
        return input_bytes <= limits.ARRAY_BYTES // 2 and num_angles <= limits.PARAMETERS

    def evaluate(
        self, transfer: TransferMatrices, fixed: tuple[Block, ...], expected_error: float = 0.0
    ) -> "_DenseEvaluation":
        """Simulate the `fixed` blocks and then the steps of `transfer`, exactly."""
        if self._fixed is not fixed:
            self._after_fixed = simulate(fixed, self.num_spins, self.tensors)
            self._fixed = fixed
        steps = transfer.layout.steps
        if self._dense_pass is None or self._dense_pass.steps is not steps:
            self._dense_pass = DensePass(range(self.num_spins), steps)
        return _DenseEvaluation(self, transfer, self._dense_pass, self._after_fixed)


class _DenseEvaluation:
    """See `fitting.engine.Evaluation`."""

    def __init__(
        self,
        engine: DenseEngine,
        transfer: TransferMatrices,
        dense_pass: DensePass,
        start: np.ndarray,
    ) -> None:
        self._engine = engine
        self._transfer = transfer
        self._dense_pass = dense_pass
        self._matrices = list(map(on_own_sites, transfer.matrices, dense_pass.steps))
        self._inputs: list[np.ndarray] = []
        self.residual = dense_pass.forward(start, self._matrices, self._inputs) - engine.target
        work_per_step = 2e-5 + 8e-9 * dense_pass.size
        engine.work += 3e-4 + len(dense_pass.steps) * work_per_step

    def vjp(self, weights: np.ndarray) -> np.ndarray:
        by_matrix = self._dense_pass.backward(weights, self._matrices, self._inputs)
        return self._transfer.vjp(by_matrix)

    def jacobian(self) -> np.ndarray:
        """The derivative of `residual` by each parameter, as columns, in single precision."""
        # On up to four qubits, it is too quick for threads to pay.
        spread = self._engine.spread if self._dense_pass.size > 4**4 else map
        derivatives = self._transfer.derivatives()
        num_params = len(self._transfer.params)
        return self._dense_pass.jacobian(
            self._matrices, self._inputs, derivatives, num_params, spread
        )

    def gauss_newton(self, weights: np.ndarray, damping: float) -> GaussNewton:
        engine = self._engine
        num_params = len(self._transfer.params)
        size = self._dense_pass.size
        if num_params * size > 2**26:  # The Jacobian would take more than 256 MB.
            engine.work += 0.03 * engine.num_spins
            weight = mean_weight(weights, self.residual)
            return BandedGaussNewton(
                self._transfer, engine.num_spins, damping, engine.spread, weight
            )
        # For each parameter, the work is that of a column of J, of JᵀJ, and of the inversion.
        operations = size * (len(self._inputs) + num_params / 50) + num_params**2 / 20
        engine.work += 1e-9 * num_params * operations
        return DenseGaussNewton(weighted_gram(self.jacobian(), weights), damping)
