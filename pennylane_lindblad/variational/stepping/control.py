"""Step control and the error estimate. The rules take NumPy arrays and JAX tracers alike."""

from typing import NamedTuple

import numpy as np

from pennylane_lindblad.utils.arrays import TINY, Array, namespace
from pennylane_lindblad.variational.methods.base import StepResult

SAFETY = 1.15
"""Covers the quadrature of the residual, which is sampled at three points of a step."""


class ErrorBudget(NamedTuple):
    """The norm and the errors so far, which compare directly with `tol`.

    Attributes:
        norm: a(t), the Frobenius norm. An observable's starts at 1.
        absolute: ∫ a |r| dt. The *residual* r is the part of dψ/dt that breaks the equation.
        relative: ∫ |r| dt.
    """

    norm: Array
    absolute: Array = 0.0
    relative: Array = 0.0

    def after(self, step: StepResult) -> "ErrorBudget":
        """The budget with one more step."""
        xp = namespace(self.norm, step.log_gain)
        norm = self.norm * xp.exp(step.log_gain)
        absolute = self.absolute + xp.maximum(self.norm, norm) * step.defect
        return ErrorBudget(norm, absolute, self.relative + step.defect)

    def error(self) -> Array:
        """How far aψ may be from the exact solution, and never less than rounding.

        Dissipation can raise the norm, and old errors with it. `relative` allows for that.
        """
        xp = namespace(*self)
        return SAFETY * xp.maximum(self.absolute, self.norm * self.relative) + 1e-14


def trace_shift(norm: Array, identity: Array, num_spins: int) -> Array:
    """How far the state moves when it is scaled to trace 1. `identity` is the amplitude ψ_I."""
    xp = namespace(norm, identity)
    root = 2 ** (num_spins / 2)
    # Tr ρ = a ψ_I 2^(N/2), and the scaled state's traceless part has this norm.
    traceless = xp.sqrt(xp.abs(1 - identity**2)) / (root * xp.maximum(xp.abs(identity), TINY))
    return xp.abs(norm * identity * root - 1) * traceless


def step_end(now: Array, dt: Array, stop: Array) -> Array:
    """The end of the next step, when equal steps no longer than `dt` are to reach `stop`."""
    xp = namespace(now, dt, stop)
    count = xp.ceil((stop - now) / dt - 1e-9)  # Rounding must not cost one more step.
    return xp.where(count > 1, now + (stop - now) / xp.maximum(count, 1), stop)


def judge(
    step: StepResult, dt: Array, planned: Array, goal: Array, order: int
) -> tuple[Array, Array]:
    """Whether to keep an adaptive step of length `dt`, and how long the next one should be.

    `planned` is the length that the step would have had without a time at which it had to end.
    """
    xp = namespace(step.step_error, dt, planned, goal)
    # Where the circuit falls far behind, a step need only be exact to 2% of its whole error.
    allowed = xp.maximum(goal, 0.02 * step.defect)
    allowed = xp.minimum(allowed, 0.02)
    is_finite = xp.isfinite(step.defect + step.log_gain)
    ratio = xp.where(is_finite, step.step_error / allowed, np.inf)
    # The usual controller, with a safety factor. The error goes as δt^order, and the goal as δt.
    # For Euler's rule the exponent would be −1, which makes the steps oscillate.
    exponent = -1 / max(order - 1, 1.5)
    factor = xp.clip(0.85 * xp.maximum(ratio, TINY) ** exponent, 0.2, 4)
    # A step that was cut short says little about a longer one.
    next_dt = xp.where(factor >= 1, xp.maximum(dt * factor, planned), dt * factor)
    # Three samples of the residual could miss a full circle, so ψ turns by at most 0.7 radians.
    longest = 0.7 / xp.fmax(step.speed, 1e-300)
    return ratio <= 1, xp.minimum(next_dt, longest)
