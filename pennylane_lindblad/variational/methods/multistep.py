"""TDVA with one measurement a step, for runs with shots.

The slope f = (θ', ⟨𝓛⟩) moves the parameters and the logarithm of the norm, y = (θ, ln a). For a
step h that follows a step k, the two-step rule of Adams and Bashforth predicts

    y* = yₙ + h fₙ + h² (fₙ − fₙ₋₁) / (2k).

The one measurement is made at y*, and gives fₙ₊₁. The trapezoidal rule then corrects the step,

    yₙ₊₁ = yₙ + h (fₙ + fₙ₊₁) / 2,

and the size of that correction tells the step's error (Milne's device).
"""

import numpy as np

from pennylane_lindblad.utils.arrays import Array
from pennylane_lindblad.variational.methods import noise
from pennylane_lindblad.variational.methods.base import History, Method, StepContext, StepResult
from pennylane_lindblad.variational.methods.regularization import Regularization
from pennylane_lindblad.variational.methods.solution import McLachlanSolution, solve_mclachlan


class Multistep(Method):
    """The rule that `TDVA` takes with shots, unless it is given a solver."""

    def __init__(self, dt: float | None, regularization: Regularization) -> None:
        self.dt = dt
        self.regularization = regularization

    def history(self, memory: History | None) -> History | None:
        return memory

    def nodes(self) -> np.ndarray:
        return np.array([0.0, 1.0])

    def error_order(self) -> int:
        return 3

    def begin(
        self, context: StepContext, params: Array, amplitudes: Array, trend: Array
    ) -> History:
        solution = solve_mclachlan(self.regularization, context, params, amplitudes)
        slope = _slope(solution)
        return History(
            slope, slope, 0.0, solution.sampling or noise.SamplingNoise(), noise.ErrorSums()
        )

    def step(
        self,
        context: StepContext,
        params: Array,
        memory: History,
        dt: Array,
        amplitudes: Array,
        goal: Array,
    ) -> StepResult:
        """Predict, measure once, and correct."""
        # After a much shorter step, the difference of two slopes is mostly noise.
        has_past = dt <= 3 * memory.interval
        ratio = dt / memory.interval if has_past else 0.0
        predicted = dt * (memory.slope + ratio / 2 * (memory.slope - memory.earlier_slope))
        end = solve_mclachlan(self.regularization, context, params + predicted[:-1], amplitudes[-1])
        slope = _slope(end)
        sampling = end.sampling or noise.SamplingNoise()
        corrected = dt * (memory.slope + slope) / 2

        speed = float(np.sqrt(abs(end.geometry.variance)))
        variance = (_slope_variance(memory.sampling) + _slope_variance(sampling)) / 2
        truncation = _truncation_error(corrected - predicted, end, dt, ratio, variance, speed)
        # Each slope enters two steps by half, so its noise counts as in one whole step.
        walk_variance = dt**2 * variance
        weighted = [(0.5, memory.sampling), (0.5, sampling)]
        error_sums = memory.error_sums.after(dt, weighted, truncation, walk_variance)
        defect, step_error = error_sums.errors_since(memory.error_sums)
        following = History(slope, memory.slope, float(dt), sampling, error_sums)
        new = params + corrected[:-1]
        return StepResult(new, corrected[-1], following, defect, step_error, end.misfit(), speed)


def _slope(solution: McLachlanSolution) -> np.ndarray:
    return np.append(solution.velocity, solution.geometry.mean)


def _slope_variance(sampling: noise.SamplingNoise) -> float:
    """The variance of a whole slope."""
    return sampling.motion_variance + sampling.mean_variance


def _truncation_error(
    correction: np.ndarray,
    end: McLachlanSolution,
    dt: float,
    ratio: float,
    variance: float,
    speed: float,
) -> noise.StepTruncation:
    """The error of a step, from its correction yₙ₊₁ − y*.

    For equal steps the correction is h³ f″ / 2, and the trapezoidal rule errs by h³ f″ / 12. The
    slope was measured at y* and not at yₙ₊₁, which adds about h |b| times the correction.
    """
    length_metric = end.geometry.metric if end.length_metric is None else end.length_metric
    square = abs(correction[:-1] @ length_metric @ correction[:-1]) + correction[-1] ** 2
    if ratio == 0:
        # With no earlier slope the correction is h² f′ / 2, and f″ is taken as |b| f′.
        return noise.StepTruncation(known=float(7 / 6 * dt * speed * np.sqrt(square)))
    # The first part is Milne's factor for unequal steps, which is 1/6 for equal ones.
    share = ratio / (3 * (1 + ratio)) + dt * speed
    # The correction is h/2 · (fₙ₊₁ − (1 + ratio) fₙ + ratio fₙ₋₁), with independent noise in each.
    noise_floor = variance * (1 + (1 + ratio) ** 2 + ratio**2) / 4
    return noise.StepTruncation(share**2 * square / dt**2, share**2 * noise_floor)
