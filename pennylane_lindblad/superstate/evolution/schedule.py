"""When a circuit must grow: the error is kept below a line that rises towards `tol`."""

from typing import NamedTuple

from pennylane_lindblad.superstate.evolution.control import SAFETY, ErrorBudget
from pennylane_lindblad.superstate.methods.base import Step
from pennylane_lindblad.utils.arrays import Array, namespace

# The line rises between these shares of `tol`.
_HEAD_START = 0.25
_SPENDABLE = 0.85
_LAST_RESERVE = 0.95
"""The share of `tol` that growth plans to have spent by the end."""


class Position(NamedTuple):
    """The fields of a `Progress` that change at each step, as a compiled loop carries them."""

    now: Array
    dt: Array
    attempts: Array
    params: Array
    trend: Array
    error_budget: ErrorBudget
    misfit: Array
    shift: Array
    step_errors: Array
    unsettled: Array


class Schedule(NamedTuple):
    """The rules for one run. They serve NumPy and a compiled loop alike.

    Attributes:
        tol: The tolerance.
        duration: The length of the run.
        grows: Whether the circuit may still grow.
        stalled_at: The residual at which growth last failed, or 0. It then waits for twice that.
    """

    tol: Array
    duration: Array
    grows: Array
    stalled_at: Array

    def slack(self, at: Position, now: Array) -> Array:
        """How far the error is below the line. Brief peaks of the residual are let pass."""
        allowed = self.tol * (_HEAD_START + (_SPENDABLE - _HEAD_START) * now / self.duration)
        return allowed - at.error_budget.error() - at.shift

    def misfit_limit(self, at: Position) -> Array:
        """The residual that what is left of `tol` can pay for until the end of the run."""
        xp = namespace(at.now)
        left = _LAST_RESERVE * self.tol - at.error_budget.error() - at.shift
        span = xp.maximum(self.duration - at.now, 1e-300)
        rate = xp.maximum(0.8 * left / span, 0.3 * self.tol / self.duration)
        return rate / (SAFETY * xp.maximum(at.error_budget.norm, 1e-100))

    def wants_gates(self, at: Position) -> Array:
        """Whether the next step would take the error over the line."""
        limit = namespace(at.now).maximum(self.misfit_limit(at), 2 * self.stalled_at)
        crosses = self.slack(at, at.now) <= at.misfit * at.error_budget.norm * at.dt
        return self.grows & (at.misfit > limit) & crosses

    def is_outrun(self, at: Position, step: Step, dt: Array) -> Array:
        """Whether a step goes past the place where the residual rises, and gates are due."""
        xp = namespace(at.now)
        spare = xp.maximum(self.slack(at, at.now + dt), 0) + 0.02 * self.tol
        allowed = xp.maximum(1.2 * self.misfit_limit(at) * dt, spare / at.error_budget.norm)
        return self.grows & (self.stalled_at == 0) & (step.defect > allowed) & step.settled


def after(at: Position, step: Step, end: Array) -> Position:
    """The position once a step is kept."""
    budget = at.error_budget.after(step)
    return at._replace(
        now=end,
        params=step.params,
        trend=(step.params - at.params) / (end - at.now),
        error_budget=budget,
        misfit=step.misfit,
        step_errors=at.step_errors + budget.norm * step.step_error,
        unsettled=at.unsettled + namespace(step.settled).logical_not(step.settled),
    )
