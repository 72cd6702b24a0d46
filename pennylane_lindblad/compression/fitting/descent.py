"""Fitting the angles of a given circuit.

The aim is to bring the largest entry of the residual r within the goal. The cost is the smooth
surrogate ½ ‖r‖ₚ², where p rises from 2 to 8 as the error nears the goal. L-BFGS descends it in
rounds, and each round takes the Gauss–Newton matrix as its first guess of the Hessian. That matrix
costs as much as tens of gradients, and the updates of L-BFGS follow the curved valleys in which
Levenberg–Marquardt crawls. SciPy's L-BFGS takes no such first guess, so the method is written here.
Its thresholds are empirical.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits.blocks import Circuit
from pennylane_lindblad.circuits.transfer import StepLayout, TransferMatrices
from pennylane_lindblad.compression.fitting.engine import Engine, Evaluation, Fit, GaussNewton
from pennylane_lindblad.utils.arrays import TINY


class _Iterate(NamedTuple):
    params: np.ndarray
    evaluation: Evaluation
    error: float


def _p_norm_cost(residual: np.ndarray, p: int) -> tuple[float, np.ndarray]:
    """The cost ½ ‖r‖ₚ² for p = 2, 4 or 8, and the weights w for which its gradient is wᵢ rᵢ.

    Those are wᵢ = (|rᵢ| / ‖r‖ₚ)^(p − 2).
    """
    squares = residual * residual
    if p == 2 or not squares.any():
        return float(squares.sum()) / 2, np.ones(len(residual))
    # Scaled so that the high powers do not underflow.
    largest = squares.max()
    squares /= largest
    weights = squares if p == 4 else squares * squares * squares
    total = float(weights @ squares)
    return largest * total ** (2 / p) / 2, weights * total ** (2 / p - 1)


def _hessian_weights(weights: np.ndarray, p: int) -> np.ndarray:
    """The weight of each word in the Gauss–Newton matrix of the p-norm."""
    if p == 2:
        return weights
    # Without a floor, a step would be free to spoil the words whose residual is small.
    floor = 0.1 * (weights @ weights) / weights.sum()
    return (p - 1) * (weights + floor)


class _InverseHessian:
    """The estimate of L-BFGS: `scale` times the inverse Gauss–Newton matrix, and its updates."""

    def __init__(self, gauss_newton: GaussNewton, scale: float) -> None:
        self._gauss_newton = gauss_newton
        self.scale = scale
        self._updates: list[tuple[np.ndarray, np.ndarray, float]] = []

    def times(self, gradient: np.ndarray) -> np.ndarray:
        """The two-loop recursion of L-BFGS, in its usual symbols."""
        vector = gradient.copy()
        alphas = []
        for step, change, rho in reversed(self._updates):
            alpha = rho * (step @ vector)
            vector -= alpha * change
            alphas.append(alpha)
        vector = self.scale * self._gauss_newton.solve(vector)
        for (step, change, rho), alpha in zip(self._updates, reversed(alphas), strict=True):
            beta = rho * (change @ vector)
            vector += (alpha - beta) * step
        return vector

    def update(self, step: np.ndarray, change: np.ndarray) -> None:
        """Learn from the `change` of the gradient over a step, if the cost curves upwards there."""
        curvature = float(step @ change)
        if curvature > 0:
            self._updates.append((step, change, 1 / curvature))
            self.scale = curvature / float(change @ self._gauss_newton.solve(change))


class _Descent:
    """One fit, which remembers the parameters with the least error that it has seen."""

    def __init__(self, engine: Engine, layout: StepLayout, circuit: Circuit, goal: float) -> None:
        self._engine = engine
        self._layout = layout
        self._fixed = circuit.fixed
        self._goal = goal
        self._step_scale = engine.effort.first_step_scale
        self.best_error = math.inf
        self.best_params = layout.initial_params

    def evaluate(self, params: np.ndarray) -> _Iterate:
        # Within twice the goal, the engine must simulate at its full accuracy.
        is_far = 2 * self._goal < self.best_error < math.inf
        expected_error = self.best_error if is_far else 0.0
        transfer = TransferMatrices(self._layout, params)
        evaluation = self._engine.evaluate(transfer, self._fixed, expected_error)
        error = float(np.abs(evaluation.residual).max())
        if error < self.best_error:
            self.best_error = error
            self.best_params = params
        return _Iterate(params, evaluation, error)

    def run_round(self, current: _Iterate, p: int) -> tuple[_Iterate, float]:
        """Returns where the round ends, and the logarithm of the factor by which ‖r‖ₚ fell."""
        effort = self._engine.effort
        cost, weights = _p_norm_cost(current.evaluation.residual, p)
        initial_cost = cost
        gradient = current.evaluation.vjp(weights * current.evaluation.residual)
        damping = effort.damping_per_error * current.error
        gauss_newton = current.evaluation.gauss_newton(_hessian_weights(weights, p), damping)
        inverse_hessian = _InverseHessian(gauss_newton, min(self._step_scale, 1))

        for _ in range(effort.steps_per_round):
            step = -inverse_hessian.times(gradient)
            # No angle changes by more than 0.6 radians.
            step *= min(1, 0.6 / max(np.abs(step).max(), TINY))
            accepted = self._line_search(current, cost, gradient, step, p)
            if accepted is None:
                break
            current, step, cost, weights = accepted
            new_gradient = current.evaluation.vjp(weights * current.evaluation.residual)
            inverse_hessian.update(step, new_gradient - gradient)
            gradient = new_gradient

        self._step_scale = inverse_hessian.scale
        return current, math.log(initial_cost / cost) / 2

    def _line_search(
        self, start: _Iterate, cost: float, gradient: np.ndarray, step: np.ndarray, p: int
    ) -> tuple[_Iterate, np.ndarray, float, np.ndarray] | None:
        """Shorten a step until it lowers the cost enough.

        Returns:
            The new iterate, the step to it, and its cost and weights. None if the goal is met, or
            if no step helps.
        """
        for _ in range(4):
            trial = self.evaluate(start.params + step)
            slope = float(gradient @ step)
            descends = slope < -1e-9 * cost
            if self.best_error <= self._goal or not descends:
                return None
            trial_cost, weights = _p_norm_cost(trial.evaluation.residual, p)
            if trial_cost < cost + 1e-4 * slope:  # Armijo's condition.
                return trial, step, trial_cost, weights
            # The minimum of the parabola that has both costs and this slope.
            fraction = -slope / (2 * (trial_cost - cost - slope))
            step = step * max(fraction, 0.1)
        return None


def _least_p(error: float, goal: float) -> int:
    if error < 1.5 * goal:
        return 8
    if error < 4 * goal:
        return 4
    return 2


def descend(
    engine: Engine,
    circuit: Circuit,
    goal: float,
    ties: Sequence[Hashable] | None = None,
    jitter: np.random.Generator | None = None,
    patience: float = 1.0,
) -> Fit:
    """Fit until the error is within `goal`, or falls too slowly to get there.

    Args:
        engine: Has the target.
        circuit: The start.
        goal: The largest error allowed.
        ties: Blocks with the same label share their angles.
        jitter: Draws a small random change to the start, which may be a saddle point.
        patience: A factor on the engine's `Effort.patience`.
    """
    layout = StepLayout(circuit.free, engine.tensors.of(circuit.free), ties)
    num_params = len(layout.initial_params)
    descent = _Descent(engine, layout, circuit, goal)
    current = descent.evaluate(layout.initial_params)
    if jitter is not None and current.error > goal:
        current = descent.evaluate(current.params + jitter.normal(0, 0.02, num_params))

    rounds_allowed = patience * engine.effort.patience
    p = 2
    for _ in range(40):
        if descent.best_error <= goal or num_params == 0:
            break
        p = max(p, _least_p(current.error, goal))
        current, log_gain = descent.run_round(current, p)
        log_gap = math.log(max(descent.best_error / goal, 1))
        # The floor on the gap lets a near miss end too.
        has_stalled = log_gain * rounds_allowed < max(log_gap, 0.01)
        if has_stalled:
            # A higher p lowers the error by about 3.5 times from p = 2, and 1.6 times from p = 4.
            if p == 8 or log_gap > math.log(3.5 if p == 2 else 1.6):
                break
            p *= 2
    fitted = circuit._replace(free=layout.with_params(descent.best_params))
    return Fit(fitted, descent.best_error)
